"""From the paper's estimator to ours, one change at a time."""

import warnings

import numpy as np

from kslit._data.recording import flatten
from kslit._infer.knots import no_force
from kslit._infer.loop import fit
from kslit._infer.problem import Problem
from kslit._infer.velocities import Velocities
from kslit._results.measures import profile_error
from kslit._select.learn import learn
from kslit._sums.parallel import progress_bar, single_threaded_blas
from kslit.paper._cache import cached
from kslit.paper._cases import SETTINGS, Case
from kslit.paper._experiments import data, named_case, result


def ablation(case: Case | str, continuous: bool = False) -> dict[str, float]:
    """Err_phi of a case without noise, after each step from the paper's estimator to ours.

    The keys are ``paper``, ``knots``, ``prior``, ``positions``, ``scheme`` and ``bandwidth``.
    The data are the paper's 500 runs or, if `continuous`, 100 runs of the adaptive scheme. The last
    two steps are told the scheme's step, if it has one.
    """
    case = named_case(case)
    if case.stochastic:
        raise ValueError("the ablation starts from velocities; choose a case without noise")
    untold = result(case, "continuous" if continuous else "positions")
    errors = _on_velocities(case, untold.runs, "adaptive" if continuous else None)
    if continuous:
        last = untold.err_phi, result(case, "continuous-learned-bandwidth").err_phi
    else:
        last = _told_the_scheme(case, SETTINGS.bandwidth), _told_the_scheme(case, "learn")
    return errors | {"positions": untold.err_phi, "scheme": last[0], "bandwidth": last[1]}


@cached
def _on_velocities(case: Case, runs: int, scheme: str | None) -> dict[str, float]:
    truth = data(case, runs, scheme=scheme)
    h = case.model.bandwidth
    problem = Problem.of(flatten(truth), h, np.inf, 0, None, progress_bar("", None, False))
    blank = case.model._drift.having(pair=no_force(problem))
    graded = blank.force.bases.each[0].knots
    profiles = {
        name: learn(truth, h, method="velocities", knots=knots).profile
        for name, knots in (("paper", case.knots), ("knots", graded))
    }
    with single_threaded_blas():
        [profiles["prior"]] = fit(Velocities(problem, blank), refine=True).drift.force.profiles
    return {
        k: profile_error(phi, case.model.profile, problem.density) for k, phi in profiles.items()
    }


@cached
def _told_the_scheme(case: Case, bandwidth: float | str) -> float:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        profile = learn(data(case), bandwidth, euler_step=SETTINGS.step).profile
    return profile_error(profile, case.model.profile, data(case))
