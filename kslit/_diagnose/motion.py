"""How a particle moves on its own: diffusion, self-propulsion and localisation error.

The fit does not need these names for its errors. They are read off afterwards, for the report,
from the covariance of what the forces leave of two steps k frames apart. Along one axis, and over
the duration dt of a step, each cause adds to it:

    diffusion D              2 D at k = 0
    localisation error s     2 s^2 / dt at k = 0, and -s^2 / dt at k = 1
    swimming at the speed v  v^2 dt / dim, times `_swimming` at k

Self-propulsion is that of an active Ornstein-Uhlenbeck particle. Given its persistence, the three
sizes come from non-negative least squares.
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
    filtered_everywhere,
)
from kslit._infer.tracks.errors import scale_of
from kslit._infer.tracks.rule import Outcome
from kslit._infer.tracks.steps import Steps
from kslit._results.parameter import Parameter
from kslit._results.parts import OwnMotion

PERSISTENCES = 0.3, 1000.0  # the range of persistence times that is searched, in frames
UNEXPLAINED = 0.06  # what intervals of the own motion allow for a force as large as the noise


def _swimming(persistence: float) -> Floats:
    """The covariance by lag of the steps of a unit velocity that lasts so many frames.

    With h = 1 / persistence, the velocity's own covariance is exp(-h t). Averaged over two steps,
    it is 2 (h - 1 + e^-h) / h^2 at lag 0, and ((1 - e^-h) / h)^2 e^(-h (k - 1)) at lag k.
    """
    h = 1 / persistence
    later = (np.expm1(-h) / h) ** 2 * np.exp(-h * np.arange(LAGS[-1]))
    return np.append(2 * (h + np.expm1(-h)) / h**2, later)


def _left_alone(outcome: Outcome, whitening: Autoregression) -> History:
    """The steps less all that the forces and the neighbours have done to them.

    A turn, or a force with inertia, goes on moving a particle in the steps that follow. It does so
    by the impulse response of the inverse filter, 1 / a(L).
    """
    impulse = np.eye(LAGS[-1] + 1)[0]
    taps = np.pad(whitening.taps[-1], (0, len(impulse) - whitening.taps.shape[1]))
    response = solve_triangular(toeplitz(taps), impulse, lower=True)
    pushes = (1 - whitening.at_once) * whitening.gain * outcome.prediction.forecast
    if headings := outcome.headings:  # a crowd scales the heading and does not turn it
        flock = replace(headings, drift=headings.drift.having(crowding=None, damping=None))
        pushes = pushes + flock.spread(pushes) + flock.turn(flock.velocities(whitening))
    later = filtered_everywhere(outcome.batch, pushes, response[None, None])[0]
    mean = whitening.at_once * outcome.prediction.mean + later
    return Outcome(outcome.batch, Prediction(mean, mean), effects=outcome.effects).history(
        len(LAGS) - 1
    )


def _covariances(table: Floats, largest: float, groups: Ints) -> tuple[Floats, Floats]:
    """The covariances of a step with each term of its past, and from how many numbers they come.

    The `table` is shaped (terms, steps, dim), and the covariances (1 + BLOCKS, terms). The first
    row is of all the steps, and each other leaves out one of their `groups`. A step is skipped if
    any of its terms has a squared length over the `largest`.
    """
    # No step is in group -1, so the first row keeps them all.
    kept = (squared(table).max(axis=0) < largest) * (groups != np.arange(-1, BLOCKS)[:, None])
    counts = kept.sum(axis=1) * table.shape[2]
    products = np.einsum("tsd,sd->st", *map(np.nan_to_num, (table, table[0])))
    return kept @ products / counts.clip(1)[:, None], counts


@lru_cache
def _causes(frames: float, blurred: bool) -> Floats:
    """The covariances that a unit of diffusion, of localisation error and of swimming gives.

    They are shaped (terms, 3). Swimming lasts so many `frames`, and is left out if that is 0.
    Localisation error is left out unless the tracks are `blurred`.
    """
    now, last = np.eye(2, LAGS[-1] + 1)
    swimming = _swimming(frames) if frames else 0 * now
    return AVERAGES @ np.transpose([now, blurred * (2 * now - last), swimming])


def _explained(seen: Floats, frames: float, blurred: bool) -> tuple[float, Floats, Floats]:
    """The misfit of some covariances, the sizes of the three causes, and their correlations.

    All are in units of the variance, ``seen[0]``, so that the sizes are shares of it.
    """
    causes = _causes(frames, blurred)[: len(seen)]
    sizes, miss = nnls(causes, seen / (seen[0] or 1.0))
    return miss**2, sizes, causes @ sizes


def _persistence(seen: Floats, blurred: bool) -> float:
    """In frames: the best on a coarse grid, then refined between its two neighbours there."""

    def misfit(log: float) -> float:
        return _explained(seen, math.exp(log), blurred)[0]

    # The misfit is flat wherever swimming gets no share, and there a local search would stall.
    grid = np.log(np.geomspace(*PERSISTENCES, 16))
    k = int(np.argmin([misfit(each) for each in grid]))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    return math.exp(minimize_scalar(misfit, bounds=bounds).x)


def _fewest_causes(seen: Floats, count: int) -> tuple[float, bool]:
    """The persistence in frames, or 0 without swimming, and whether there is localisation error.

    A correlation from `count` numbers has a variance of about 1 / count, so count times the misfit
    is a chi-squared. Each cause must lower that by SURE^2.
    """

    def cost(rival: tuple[float, bool]) -> float:
        return count * _explained(seen, *rival)[0] + SURE**2 * np.count_nonzero(rival)

    swimmers = [(_persistence(seen, blurred), blurred) for blurred in (False, True)]
    return min((0.0, False), (0.0, True), *swimmers, key=cost)


def _jackknife(estimates: Floats) -> Floats:
    """Half the width of 95% intervals, from n rows of `estimates` that each leave out one group.

    The standard error is sqrt(n - 1) times their deviation, on n - 1 degrees of freedom.
    """
    freedom = len(estimates) - 1
    return stdtrit(max(freedom, 1), 0.975) * (estimates.std(axis=0) * math.sqrt(freedom))


def _quantities(
    steps: Steps, covariances: Floats, variances: Floats, swims: bool, blurred: bool
) -> Floats:
    """Diffusion, speed, persistence and localisation error, for each row of the jackknife.

    The causes share out the `variances` of all the steps, with what confinement and the frames'
    effects took from them put back.
    """
    dt = steps.interval
    dim = steps.problem.recording.frames.dim
    left = effects.left if (effects := steps.sample[0].effects) else 1.0
    # A crowd slows a swimmer, and the speed that is reported is that of one on its own.
    paces = np.hstack([each.headings.paces if each.headings else 1.0 for each in steps.sample])
    rows = []
    for seen, variance in zip(covariances, variances * steps.confinement / left, strict=True):
        frames = _persistence(seen, blurred) if swims else 0.0
        noise, blur, swim = variance * _explained(seen, frames, blurred)[1]
        speed = math.sqrt(dim * swim / dt / np.mean(paces**2))
        rows.append([noise / 2, speed, frames * dt * bool(swim), math.sqrt(blur * dt)])
    return np.array(rows)


def own_motion(steps: Steps) -> OwnMotion:
    """Fit the covariances of what the forces leave with the fewest causes that will do.

    The causes are chosen once, from all the steps. Their sizes are then estimated again with each
    group of tracks left out, for the jackknife's intervals. Whole tracks are left out, since the
    steps of one track are correlated.

    Returns
    -------
    OwnMotion
        The four quantities in the data's units, and 95% intervals for all but the localisation
        error. Its check "memory" has the correlation by lag, as seen and as explained. Exact paths
        have no motion of their own.
    """
    history = steps.history
    whitening = steps.errors.filter
    dt = steps.interval
    # Where the whole force acts at once and nothing steers, the residuals are the own motion.
    if whitening.at_once != 1 or steps.drift.steering:
        history = History.joined([_left_alone(outcome, whitening) for outcome in steps.sample])
    dim = history.mean.shape[2]

    # The covariances go as far back as the past of half of the steps does.
    terms = int(np.median(history.known))
    long = history.known >= terms
    gross = 4 * scale_of(squared(history.residuals[0]), history)
    tracks = [np.asarray(each.batch.track)[each.batch.steps] for each in steps.sample]
    groups = np.unique(np.concatenate(tracks), return_inverse=True)[1] % BLOCKS
    covariances, counts = _covariances(history.residuals[: terms + 1, long], gross, groups[long])
    seen = covariances[0]
    if steps.exact or not seen[0]:
        none = dict.fromkeys(["diffusion", "speed"], Parameter(0.0, 0.0, 0.0))
        return OwnMotion(
            estimates=none, diagnostics={"autocorrelation": 0.0}, checks={"memory": {}}
        )
    swims, blurred = _fewest_causes(seen, counts[0]) if whitening.terms else (0.0, False)

    variances = _covariances(history.residuals[:1], gross, groups)[0][:, 0]
    found = _quantities(steps, covariances, variances, bool(swims), blurred)
    values = found[0]
    diffusion, speed, persistence, localisation_error = values.tolist()

    half = _jackknife(found[1 : groups.max() + 2])
    # What a rule misses of the forces passes for motion, and adds to the least of the causes.
    forced = min(math.sqrt(squared(np.nan_to_num(history.mean[0])).mean() / dim / variances[0]), 1)
    half = np.hypot(half, UNEXPLAINED * forced * np.r_[variances[0] / 2, values[1:]])
    rows = np.c_[values, (values - half).clip(0), values + half].tolist()  # value, lower, upper
    estimates = {"diffusion": Parameter(*rows[0])}
    if speed:
        estimates |= {"speed": Parameter(*rows[1]), "persistence": Parameter(*rows[2])}
    else:  # a heading that lasted a frame or more would have shown above this speed
        # The bound is the covariance at lag 1, plus two of its standard errors.
        shown = max(seen[1:2].sum(), 0) + 2 * seen[0] / math.sqrt(counts[0])
        estimates["speed"] = Parameter(0.0, 0.0, math.sqrt(dim * shown / dt / _swimming(1.0)[1]))

    correlations = (seen / seen[0]).clip(-1, 1)
    memory = {
        "time": dt * AVERAGES[: terms + 1] @ np.arange(LAGS[-1] + 1),
        "seen": correlations,
        "explained": _explained(seen, swims, blurred)[2],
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
