"""What the fits to snapshots and to densities share: weigh their balances, and judge the result."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from kslit._diagnose import causes
from kslit._diagnose.finding import SURELY_SEEN, contact_force
from kslit._infer.knots import no_force
from kslit._infer.levels import BEYOND_DOUBT, SIGNIFICANCE, SLACK
from kslit._infer.loop import Estimate, fit
from kslit._infer.problem import Problem
from kslit._infer.weak.weak_form import Constant, WeakForm
from kslit._model.drift import Drift
from kslit._model.external import Field
from kslit._results.curve import NORMAL_QUANTILE
from kslit._results.fit import Fit
from kslit._results.parameter import Parameter
from kslit._results.parametric import with_form
from kslit._select.options import Options

MOST_PASSES = 6  # over the data, each from a better guess of what is not linear in the balances
NUISANCE_NUDGE = 0.01  # of a background or a missed share, for the slope of the balances
LOG_DIFFUSION = Constant(5.0, coefficients=np.zeros(1))
BACKGROUND = Constant(1.0, coefficients=np.zeros(1))  # in units of the mean density


@dataclass(frozen=True, eq=False)
class Result:
    """An estimate, the relative error that its posterior omits, and what else was noticed."""

    estimate: Estimate[WeakForm]
    share: float
    diagnostics: dict[str, float]
    warnings: dict[str, bool]
    only_ratio: bool = False
    doubted: float = 0.0  # the distance below which a force may be the detector's
    rivalled: bool = False  # whether what is unexplained is large enough to have made the force
    mixed: bool = False  # whether successive frames have nothing in common


def blank_drift(problem: Problem, options: Options, blur: float) -> Drift:
    field = None if options.field is False else Field.blank(problem.recording)
    force = no_force(problem, options.break_points(problem), blur)
    drift = Drift({"pair": force}).having(potential=options.potential, field=field)
    drift = drift.having(diffusion=LOG_DIFFUSION if options.diffusion is None else None)
    return drift.keeping({"field": len(field.coefficients) * bool(options.field)} if field else {})


def fitted(start: WeakForm) -> Estimate[WeakForm]:
    """Weigh and fit, and again with as much of a field as the data call for."""
    estimate = fit(start.reweighted().solved())
    estimate = fit(estimate.observation.reweighted())
    drift = estimate.drift
    if (
        "field" in drift.terms
        and (more := estimate.tests.needed("field", np.inf)) > drift.kept["field"]
    ):
        return fitted(replace(estimate.observation, drift=drift.keeping({"field": more})))
    return estimate


def log_deviation(estimate: Estimate[WeakForm]) -> float:
    """The relative standard error of the diffusion."""
    learned = "diffusion" in estimate.drift.terms
    return math.sqrt(estimate.solution.covariance("diffusion")[0, 0]) if learned else 0.0


def reported(result: Result, options: Options, method: str) -> Fit:
    estimate = result.estimate
    tests = result.estimate.tests
    weak = estimate.observation
    problem = estimate.observation.problem
    force = estimate.drift.force
    basis = force.bases.each[0]
    scale = 1 / weak.constant if result.only_ratio else 1.0
    p_value = tests.interaction(result.doubted)
    unseen = SURELY_SEEN * tests.standard_error(contact_force(problem, basis), 0)
    blank = options.no_fit(problem, 0, {})
    blank = replace(blank, diagnostics=blank.diagnostics | result.diagnostics)
    # Without noise any error of approximation is significant, so a force must also matter.
    matters = weak.forced > SLACK / 2
    significant = p_value < SIGNIFICANCE and matters
    field = estimate.drift.terms.get("field")
    obstacles = {
        causes.UNEXPLAINED: significant and result.rivalled,
        causes.AT_REST: significant and result.only_ratio and not result.mixed,
        causes.UNRESOLVED: matters and p_value >= SIGNIFICANCE > tests.interaction(),
        causes.PULLED: matters
        and not significant
        and tests.gain("pair") > chdtri(basis.size, BEYOND_DOUBT),
        causes.FEW_PAIRS: not significant
        and method == "snapshots"
        and unseen * blank._weight * problem.spacing > 5 * weak.constant,
    }
    cause = next((words for words, holds in obstacles.items() if holds), "")
    error = result.share * force.coefficients
    spread = NORMAL_QUANTILE * math.hypot(log_deviation(estimate), result.share)
    diffusion = Parameter(*(weak.constant * np.exp([0, -spread, spread])).tolist())
    if options.diffusion:
        diffusion = Parameter(*[options.diffusion] * 3)
    diagnostics = {
        "p_value": p_value,
        "unseen_force": scale * unseen,
        "unseen_within": problem.spacing,
        "unresolved_below": result.doubted,
        "only_ratio": int(result.only_ratio),
        "iterations": estimate.iterations,
    }
    warnings = result.warnings | {
        causes.ONLY_RATIO: result.only_ratio,
        causes.UNFINISHED.format(estimate.iterations): not estimate.converged,
    }
    free = replace(
        blank,
        profile=basis.profile(scale * force.coefficients),
        covariance=scale**2 * (estimate.solution.covariance("pair") + np.outer(error, error)),
        method=method,
        interaction_detected=significant and not cause,
        cause=cause,
        spoiled_below=result.doubted,
        diffusion=1.0 if result.only_ratio else float(weak.constant),
        estimates={"diffusion": Parameter(1.0) if result.only_ratio else diffusion},
        field=field.at(scale * field.coefficients)
        if isinstance(field, Field) and estimate.drift.kept["field"]
        else None,
        converged=bool(estimate.converged),
        warnings=tuple(words for words, holds in warnings.items() if holds),
        diagnostics=blank.diagnostics | diagnostics,
    )
    if options.form is None:
        return free
    seen = np.eye(basis.size) / scale
    return with_form(free, options.form, estimate.solution, 0, seen, result.share)
