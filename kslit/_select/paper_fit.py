"""The paper's estimators, with the diagnostics that every fit carries."""

import math
from dataclasses import replace

import numpy as np

from kslit._data.arguments import LARGEST_VALUE, positive, whole
from kslit._data.frames import Frames, squared
from kslit._diagnose import causes
from kslit._diagnose.finding import SURELY_SEEN, contact_force, is_strong
from kslit._infer.levels import SIGNIFICANCE, WORRYING
from kslit._infer.tracks.stiffness import frame_interval_bias
from kslit._infer.velocities import left_over
from kslit._model.drift import Drift
from kslit._model.pair_force import PairForce
from kslit._results.curve import NORMAL_QUANTILE
from kslit._results.fit import Fit, Round
from kslit._results.parameter import Parameter
from kslit._select.options import Options
from kslit._select.regression import refine, regress

DIAGNOSTIC_BATCHES = 100  # batches on which the paper's estimators are cross-validated


def fits(options: Options) -> list[Fit]:
    """The one fit by least squares, on given knots or on those of the paper's Algorithm 2."""
    problem = options.problem(options.recording)
    known = Drift({}).having(blob=options.blob, potential=options.potential)
    velocities = options.method == "velocities"
    history = list[Round]()
    limits = positive("tolerance", options.tolerance), whole("rounds", options.rounds)
    if (knots := options.break_points(problem)) is None:
        fit, history = refine(problem, known, velocities, *limits)
    else:
        fit = regress(problem, known, knots, velocities)

    sample = problem.batches[:DIAGNOSTIC_BATCHES]
    held_out = sample[: max(1, len(sample) // 5)]
    rest = sample[len(sample) // 5 :]
    trained = regress(replace(problem, batches=rest), known, fit.basis.knots, velocities)
    rivals = known.having(pair=PairForce((trained.profile,))), known
    error, error_without = (_step_error(held_out, drift, velocities) for drift in rivals)
    bias = 0.0 if velocities else frame_interval_bias(problem, known.forces, [fit.profile], order=1)
    notes = []
    move = np.median(np.linalg.norm(np.vstack([batch.displacements for batch in sample]), axis=1))
    if bias > WORRYING or (not velocities and move > problem.spacing):
        notes.append(
            "The frames are too far apart for forward differences, which may be off by "
            f"{max(bias, WORRYING):.0%} or more. Record more often, or choose the method "
            "'auto'."
        )
    contact = contact_force(problem, fit.basis)
    steps = len(problem.recording.frames.steps)
    signal = max(steps * float(contact @ fit.matrix @ contact), 1 / LARGEST_VALUE)
    unseen = SURELY_SEEN * math.sqrt(fit.residual_variance / signal)
    if fit.p_value < SIGNIFICANCE:
        cause = causes.NO_BETTER if error >= error_without else ""
    else:
        cause = causes.FEW_PAIRS * (is_strong(problem, unseen, sample[0].durations.mean(), move))
    diagnostics = {
        "p_value": fit.p_value,
        "held_out_error": error,
        "held_out_error_without_interaction": error_without,
        "unseen_force": unseen,
        "unseen_within": problem.spacing,
        "frame_interval_bias": bias,
        "steps_used": steps,
        "iterations": len(history) or 1,
        "rank": fit.rank,
        "condition_number": fit.condition_number,
    }
    diffusion = 0.0 if velocities else fit.residual_variance / 2
    spread = math.exp(NORMAL_QUANTILE * math.sqrt(2 / steps / problem.recording.frames.dim))
    result = replace(
        options.no_fit(problem, 0, diagnostics),
        profile=fit.profile,
        covariance=fit.covariance,
        method=options.method,
        interaction_detected=fit.p_value < SIGNIFICANCE and not cause,
        cause=cause,
        diffusion=diffusion,
        estimates={"diffusion": Parameter(diffusion, diffusion / spread, diffusion * spread)},
        warnings=tuple(notes),
        history=tuple(history),
        normal_equations=(fit.matrix, fit.right_side),
    )
    return [result]


def _step_error(batches: list[Frames], drift: Drift, velocities: bool) -> float:
    errors = [
        squared(left_over(drift, velocities, batch)) * batch.durations**2 for batch in batches
    ]
    return math.sqrt(np.concatenate(errors).mean())
