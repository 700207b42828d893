"""Simulate, learn and score one case."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kslit._data.arguments import Floats, one_of, whole
from kslit._data.trajectories import Trajectories
from kslit._model.model import Model
from kslit._results.fit import Fit
from kslit._results.measures import profile_error, trajectory_error
from kslit._select.learn import learn
from kslit.paper._cache import SIMULATOR, cached, cached_in
from kslit.paper._cases import ADAPTIVE_CASES, CASES, SETTINGS, Case

CONTINUOUS = "continuous", "continuous-learned-bandwidth"
METHODS = "paper", "adaptive", "uniform", "positions", *CONTINUOUS
KEPT_RUNS = 3


@dataclass(frozen=True, eq=False)
class Result:
    """One estimator's score on one case.

    Attributes
    ----------
    case, method, runs
        As requested.
    fit : Fit
    err_phi, err_traj : float
        The paper's two errors, over all the runs.
    err_traj_by_run : ndarray, shape (runs,)
    err_unseen : float
        Trajectory error relative to displacement, from starts that the fit has not seen.
    true_paths, learned_paths : Trajectories
        The first three runs under each profile.
    """

    case: Case
    method: str
    runs: int
    fit: Fit
    err_phi: float
    err_traj: float
    err_traj_by_run: Floats
    err_unseen: float
    true_paths: Trajectories
    learned_paths: Trajectories


def data(
    case: Case | str,
    runs: int = SETTINGS.runs,
    seed: int = SETTINGS.seed,
    executor: Executor | None = None,
    scheme: str | None = None,
) -> Trajectories:
    """The true trajectories of a case, from the cache when they are there.

    They come from the paper's scheme, or from another `scheme` of `kslit.simulate`.
    """
    case = named_case(case)
    # Cases that differ only in their knots share one simulation.
    physics = Case("", case.dim, case.chi, case.cutoff, None)
    return _trajectories(physics, whole("runs", runs), seed, scheme, executor)


def result(
    case: Case | str,
    method: str = "paper",
    runs: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """Learn and score a case, from the cache when it is there.

    Parameters
    ----------
    case : Case or str
        A value or key of `CASES` or `ADAPTIVE_CASES`.
    method : str
        ``"paper"``, ``"adaptive"`` and ``"uniform"`` are the paper's regression: on its uniform
        knots, on the knots of its Algorithm 2, or on as many uniform knots as that gives. It reads
        recorded velocities in the deterministic cases. ``"positions"`` is `kslit.learn` on the
        positions alone, told the bandwidth. ``"continuous"`` is the same on deterministic runs of
        the adaptive scheme, and ``"continuous-learned-bandwidth"`` is not told the bandwidth.
    runs : int, optional
        Omitted, 500, or 100 for the two continuous methods.
    executor : concurrent.futures.Executor, optional
    """
    case = named_case(case)
    continuous = one_of("method", method, METHODS) in CONTINUOUS
    if continuous and case.stochastic:
        raise ValueError(f"method={method!r} needs a case without noise; use method='positions'")
    usual = SETTINGS.continuous_runs if continuous else SETTINGS.runs
    runs = usual if runs is None else whole("runs", runs)
    scheme = "adaptive" if continuous else None
    fit = fitted(case, method, runs, executor)
    learned = case.model.replace(profile=fit.profile, bandwidth=fit.bandwidth)
    return Result(case, method, runs, fit, **_scores(case, learned, runs, scheme, executor))


def named_case(case: Case | str) -> Case:
    every = CASES | ADAPTIVE_CASES
    return case if isinstance(case, Case) else every[one_of("case", case, every)]


@partial(cached_in, SIMULATOR)
def _trajectories(
    case: Case, runs: int, seed: int, scheme: str | None, executor: Executor | None
) -> Trajectories:
    return case.simulate(runs, seed, executor=executor, scheme=scheme)


@cached
def fitted(case: Case, method: str, runs: int, executor: Executor | None = None) -> Fit:
    truth = data(case, runs, executor=executor, scheme="adaptive" if method in CONTINUOUS else None)
    bandwidth = "learn" if method == "continuous-learned-bandwidth" else case.model.bandwidth
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # kept in fit.warnings
        if method == "positions" or method in CONTINUOUS:
            return learn(Trajectories(truth.positions, truth.times), bandwidth, executor=executor)
        knots = "adaptive" if method == "adaptive" else case.knots
        return learn(
            truth,
            bandwidth,
            method="differences" if case.stochastic else "velocities",
            knots=len(fitted(case, "adaptive", runs, executor).knots)
            if method == "uniform"
            else knots,
            tolerance=SETTINGS.tolerance,
            rounds=SETTINGS.rounds,
            executor=executor,
        )


@partial(cached_in, SIMULATOR)
def _scores(
    case: Case, learned: Model, runs: int, scheme: str | None, executor: Executor | None
) -> dict[str, Any]:
    """Keyed by the `learned` model, so an edit that leaves a fit as it was simulates nothing."""
    truth = data(case, runs, executor=executor, scheme=scheme)
    paths = case.simulate(runs, model=learned, executor=executor, scheme=scheme)
    unseen = min(runs, SETTINGS.unseen_runs), SETTINGS.unseen_seed
    return {
        "err_phi": profile_error(learned.profile, case.model.profile, truth),
        "err_traj": trajectory_error(paths, truth),
        "err_traj_by_run": np.array(
            [trajectory_error(paths.select([k]), truth.select([k])) for k in range(runs)]
        ),
        "err_unseen": trajectory_error(
            case.simulate(*unseen, learned, executor, scheme),
            data(case, *unseen, executor, scheme),
            "displacement",
        ),
        "true_paths": truth.select(slice(KEPT_RUNS)),
        "learned_paths": paths.select(slice(KEPT_RUNS)),
    }
