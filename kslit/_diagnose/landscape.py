"""Does the place where a step starts predict what the fit leaves of it?"""

import numpy as np
from scipy.fft import fftn
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtrc

from kslit._data.arguments import Floats
from kslit._data.frames import squared
from kslit._infer.levels import RARE
from kslit._infer.tracks.steps import Steps
from kslit._model.waves import Waves

MOST_WAVES = 120  # the most plane waves in a field
FALSE_WAVES = 0.2  # the share of the waves that may be false discoveries
CELLS = 2**18, 128  # the most cells of the periodogram's grid, in all and along one axis


def _periodogram(steps: Steps) -> tuple[Floats, Floats, Floats]:
    """Wave vectors, one of each opposite pair, the innovations' amplitudes in standard units, and
    the power of the density of points.

    An open axis is given twice its extent as a period, so that the waves can fit any pattern.
    """
    frames = steps.problem.recording.frames
    history = steps.history
    errors = steps.errors
    x = np.vstack([outcome.batch.points[outcome.batch.steps] for outcome in steps.sample])
    values = np.nan_to_num(errors.filter.innovations(history)) * errors.weights(history)[:, None]
    box = np.array(frames.box or [np.inf] * frames.dim)
    periods = np.where(np.isfinite(box), box, 2 * np.ptp(x, axis=0).clip(steps.problem.spacing))
    shape = (side := min(int(CELLS[0] ** (1 / frames.dim) + 1e-9), CELLS[1]),) * frames.dim
    cell = np.ravel_multi_index(np.floor(x / periods * side).astype(int).T, shape, mode="wrap")
    modes = np.indices((2 * (side // 4) + 1,) * frames.dim).reshape(frames.dim, -1) - side // 4
    modes = modes[:, modes.shape[1] // 2 + 1 :]
    vectors = 2 * np.pi * modes.T / periods

    def transformed(columns: Floats) -> Floats:
        grids = (np.bincount(cell, each, side**frames.dim).reshape(shape) for each in columns.T)
        return np.transpose([fftn(grid)[*modes] for grid in grids])

    # What neighbours share by chance shows in the same sum with a sign that alternates in time.
    signs = (-1.0) ** (np.concatenate([each.batch.frame_of_step for each in steps.sample]) // 4)
    noise = np.abs(transformed(values * signs[:, None])) ** 2
    by_length = np.argsort(squared(vectors))
    noise = uniform_filter1d(noise.mean(axis=1)[by_length], 30)[np.argsort(by_length)]
    variance = np.maximum(noise, (values**2).sum() / frames.dim or 1.0) / 2
    density = np.abs(transformed(np.ones((len(x), 1)))[:, 0]) ** 2
    return vectors, transformed(values) / np.sqrt(variance)[:, None], density


def finer(steps: Steps, gathered: bool) -> Waves | None:
    """The drift's waves with those that the residuals call for, if they call for any.

    A wave along its own vector gathers particles, and one across it stirs them, so each is tested.
    The choice is Benjamini and Hochberg's, which suits a few strong waves and many weak ones. At
    most it doubles their number, since crowded points give each true wave many aliases. If places
    are known to have `gathered` the particles, a force has taken up the residuals. The density
    then chooses.
    """
    dim = steps.problem.recording.frames.dim
    waves = steps.drift.terms.get("waves")
    if CELLS[0] ** (1 / dim) < 8:
        return None
    known = waves if isinstance(waves, Waves) else Waves(*np.zeros((2, 0, dim)))
    vectors, amplitudes, density = _periodogram(steps)
    along = np.abs((amplitudes * vectors).sum(axis=1)) ** 2 / (vectors**2).sum(axis=1)
    across = ((np.abs(amplitudes) ** 2).sum(axis=1) - along).clip(0)
    chances = np.r_[chdtrc(2, along), chdtrc(2 * dim - 2, across) if dim > 1 else []]
    order = np.argsort(chances, kind="stable")
    passed = np.flatnonzero(chances[order] * len(order) < FALSE_WAVES * (1 + np.arange(len(order))))
    if gathered:
        order = np.argsort(-density * (along + 2), kind="stable")[: 2 * MOST_WAVES]
        passed = np.arange(len(order))
    elif not len(passed) or (waves is None and chances.min() * len(order) > RARE):
        return None
    rows = np.hstack([known.vectors, known.directions]).tolist()
    for is_across, mode in zip(*np.divmod(order[: passed[-1] + 1], len(vectors)), strict=True):
        axes = np.linalg.svd(vectors[mode, None])[2]
        new = ([*vectors[mode], *axis] for axis in (axes[1:] if is_across else axes[:1]))
        if len(rows) < min(2 * len(known.vectors) + 6, MOST_WAVES):
            rows += [row for row in new if row not in rows]
    if not (added := 2 * len(rows) - len(known.coefficients)):
        return None
    return Waves(*np.hsplit(np.array(rows), 2), coefficients=np.pad(known.coefficients, (0, added)))
