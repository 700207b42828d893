"""How a particle moves on its own: diffusion, self-propulsion and localisation error.

The fit does not need these names for its errors. They are read off afterwards, for the report.
Self-propulsion is that of an active Ornstein-Uhlenbeck particle.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import solve_triangular, toeplitz
from scipy.optimize import minimize_scalar, nnls
from scipy.special import stdtrit

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import squared
from kslit._infer.levels import BLOCKS, SURE
from kslit._infer.tracks.autoregression import (
    AVERAGES,
    LAGS,
    Autoregression,
    History,
    Prediction,
    filtered,
)
from kslit._infer.tracks.errors import scale_of
from kslit._infer.tracks.rule import Outcome
from kslit._infer.tracks.steps import Steps
from kslit._results.parameter import Parameter
from kslit._results.parts import OwnMotion

PERSISTENCES = 0.3, 1000.0  # the range of persistence times that is searched, in frames
UNEXPLAINED = 0.06  # what intervals of the own motion allow for a force as large as the noise


def _swimming(persistence: float) -> Floats:
    """The covariance by lag of the steps of a unit velocity that lasts so many frames."""
    h = 1 / persistence
    later = (np.expm1(-h) / h) ** 2 * np.exp(-h * np.arange(LAGS[-1]))
    return np.append(2 * (h + np.expm1(-h)) / h**2, later)


def _left_alone(outcome: Outcome, whitening: Autoregression) -> History:
    """A turn, or a force with inertia, goes on moving a particle in the steps that follow."""
    lags = np.eye(LAGS[-1] + 1)
    (mean, forecast) = outcome.prediction
    taps = np.pad(whitening.taps[-1], (0, len(lags) - whitening.taps.shape[1]))
    response = solve_triangular(np.tril(toeplitz(taps)), lags[0], lower=True)
    pushes = (1 - whitening.at_once) * whitening.gain * forecast
    if outcome.headings:  # a crowd scales the heading and does not turn it
        flock = replace(
            outcome.headings, drift=outcome.headings.drift.having(crowding=None, damping=None)
        )
        pushes = pushes + flock.spread(pushes) + flock.turn(flock.velocities(whitening))
    every = np.arange(len(mean))
    ones = np.ones(len(mean))
    later = filtered(outcome.batch, every, pushes, response[None, None], 0 * every, ones)[0]
    mean = whitening.at_once * mean + later
    return replace(
        outcome, prediction=Prediction(mean, mean), headings=None, remembered=None
    ).history(len(LAGS) - 1)


def _covariances(table: Floats, largest: float, groups: Ints) -> tuple[Floats, Floats]:
    """Of a step with each term of its past, and from how many numbers. The first row is of all
    the steps, and each other leaves out one of their `groups`."""
    kept = (squared(table).max(axis=0) < largest) * (groups != np.arange(-1, BLOCKS)[:, None])
    counts = kept.sum(axis=1) * table.shape[2]
    products = np.einsum("tsd,sd->st", *map(np.nan_to_num, (table, table[0])))
    return kept @ products / counts.clip(1)[:, None], counts


@lru_cache
def _causes(frames: float, blurred: bool) -> Floats:
    """The covariances that a unit of diffusion, of localisation error and of swimming gives."""
    now, last = np.eye(2, LAGS[-1] + 1)
    swimming = _swimming(frames) if frames else 0 * now
    return AVERAGES @ np.transpose([now, blurred * (2 * now - last), swimming])


def _explained(seen: Floats, frames: float, blurred: bool) -> tuple[float, Floats, Floats]:
    """The misfit of some covariances, the sizes of the three causes, and their correlations."""
    causes = _causes(frames, blurred)[: len(seen)]
    sizes, miss = nnls(causes, seen / (seen[0] or 1.0))
    return miss**2, sizes, causes @ sizes


def _persistence(seen: Floats, blurred: bool) -> float:
    def misfit(log: float) -> float:
        return _explained(seen, math.exp(log), blurred)[0]

    grid = np.log(np.geomspace(*PERSISTENCES, 16))
    k = int(np.argmin([misfit(each) for each in grid]))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    return math.exp(minimize_scalar(misfit, bounds=bounds).x)


def own_motion(steps: Steps) -> OwnMotion:
    """Fit the covariances of what the forces leave with the fewest causes that will do.

    The intervals come from the jackknife over groups of tracks.
    """
    history = steps.history
    whitening = steps.errors.filter
    dt = steps.interval
    if whitening.at_once != 1 or steps.drift.steering:
        history = History.joined([_left_alone(outcome, whitening) for outcome in steps.sample])
    terms = int(np.median(history.known))
    dim = history.mean.shape[2]
    gross = 4 * scale_of(squared(history.residuals[0]), history)
    long = history.known >= terms
    tracks = [np.asarray(each.batch.track)[each.batch.steps] for each in steps.sample]
    groups = np.unique(np.concatenate(tracks), return_inverse=True)[1] % BLOCKS
    seen, counts = _covariances(history.residuals[: terms + 1, long], gross, groups[long])
    if steps.exact or not seen[0, 0]:
        none = dict.fromkeys(["diffusion", "speed"], Parameter(0.0, 0.0, 0.0))
        return OwnMotion(
            estimates=none, diagnostics={"autocorrelation": 0.0}, checks={"memory": {}}
        )

    def cost(rival: tuple[float, bool]) -> float:
        return counts[0] * _explained(seen[0], *rival)[0] + SURE**2 * np.count_nonzero(rival)

    rivals = [(0.0, False)]
    if whitening.terms:
        rivals += [(0.0, True), *((_persistence(seen[0], each), each) for each in (False, True))]
    swims, blurred = min(rivals, key=cost)
    left = effects.left if (effects := steps.sample[0].effects) else 1.0
    variances = _covariances(history.residuals[:1], gross, groups)[0][:, 0]
    paces = np.hstack([each.headings.paces if each.headings else 1.0 for each in steps.sample])
    found = []
    for each, variance in zip(seen, variances * steps.confinement / left, strict=True):
        frames = swims and _persistence(each, blurred)
        noise, blur, swim = variance * _explained(each, frames, blurred)[1]
        speed = math.sqrt(dim * swim / dt / np.mean(paces**2))
        found.append([noise / 2, speed, frames * dt * bool(swim), math.sqrt(blur * dt)])
    (values, *others) = np.array(found)
    groups_used = groups.max() + 1
    errors = np.std(others[:groups_used], axis=0) * math.sqrt(groups_used - 1)
    half = stdtrit(max(groups_used - 1, 1), 0.975) * errors
    # What a rule misses of the forces passes for motion, and adds to the least of the causes.
    forced = min(math.sqrt(squared(np.nan_to_num(history.mean[0])).mean() / dim / variances[0]), 1)
    half = np.hypot(half, UNEXPLAINED * forced * np.r_[variances[0] / 2, values[1:]])
    names = "diffusion", "speed", "persistence"
    table = np.transpose([values, (values - half).clip(0), values + half]).tolist()
    estimates = {name: Parameter(*row) for name, row in zip(names, table, strict=False)}
    diffusion, speed, persistence, localisation_error = values.tolist()
    if not speed:  # a heading that lasted a frame or more would have shown above this speed
        shown = max(seen[0, 1:2].sum(), 0) + 2 * seen[0, 0] / math.sqrt(counts[0])
        estimates["speed"] = Parameter(0.0, 0.0, math.sqrt(dim * shown / dt / _swimming(1.0)[1]))
        del estimates["persistence"]
    correlations = (seen[0] / seen[0, 0]).clip(-1, 1)
    memory = {
        "time": dt * AVERAGES[: terms + 1] @ np.arange(LAGS[-1] + 1),
        "seen": correlations,
        "explained": _explained(seen[0], swims, blurred)[2],
    }
    return OwnMotion(
        diffusion=diffusion,
        speed=speed,
        persistence=persistence or None,
        localisation_error=localisation_error,
        estimates=estimates,
        diagnostics={"autocorrelation": float(correlations[1:2].sum())},
        checks={"memory": memory},
    )
