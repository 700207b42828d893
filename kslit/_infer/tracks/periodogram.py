"""Does the place where a step starts predict what the fit leaves of it?

The score for a plane wave is the Fourier transform of the weighted innovations,

    sum over steps of weight * innovation * exp(-i k . x).

So one FFT makes the score test for thousands of waves at once.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.fft import fftn
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtrc

from kslit._data.arguments import Floats
from kslit._data.frames import squared
from kslit._infer.score import Score
from kslit._infer.tracks.steps import Steps
from kslit._model.waves import half_lattice

CELLS = 128, 128, 64, 22, 12, 8  # along each axis of the periodogram's grid, by dimension


@dataclass(frozen=True, eq=False)
class Periodogram:
    """A wave along its own vector gathers particles, and one across it stirs them.

    Each is tested. The arrays of scores have a row for each kind, and a column for each vector.
    """

    vectors: Floats  # (vectors, dim) k, one of each opposite pair
    chi_squared: Floats
    freedom: Floats  # (kinds, 1)
    density: Floats  # the power of the density of the points

    @classmethod
    def of(cls, steps: Steps) -> Self:
        view = steps.problem.recording.view
        batches = [outcome.batch for outcome in steps.sample]
        x = view.coordinates(np.vstack([batch.points[batch.steps] for batch in batches]))
        dim = x.shape[1]
        side = CELLS[dim - 1]
        periods = view.periods.clip(steps.problem.spacing)
        places = np.floor(x / periods * side).astype(int)
        cell = np.ravel_multi_index(places.T, (side,) * dim, mode="wrap")
        orders = half_lattice(side // 4, dim)
        vectors = 2 * np.pi * orders / periods @ view.axes

        def transformed(columns: Floats) -> Floats:
            grids = (np.bincount(cell, c, side**dim).reshape((side,) * dim) for c in columns.T)
            return np.transpose([fftn(grid)[*orders.T] for grid in grids])

        innovations = np.nan_to_num(steps.errors.filter.innovations(steps.history))
        values = innovations * steps.errors.weights(steps.history)[:, None]
        # What neighbours share by chance shows in the same sum with a sign that alternates in time.
        signs = (-1.0) ** (np.concatenate([batch.frame_of_step for batch in batches]) // 4)
        by_chance = (np.abs(transformed(values * signs[:, None])) ** 2).mean(axis=1)
        by_length = np.argsort(squared(vectors))
        by_chance[by_length] = uniform_filter1d(by_chance[by_length], 30)
        variance = np.maximum(by_chance, (values**2).sum() / dim or 1.0) / 2
        amplitudes = transformed(values) / np.sqrt(variance)[:, None]

        along = np.abs((amplitudes * vectors).sum(axis=1)) ** 2 / squared(vectors)
        across = (squared(np.abs(amplitudes)) - along).clip(0)
        density = np.abs(transformed(np.ones((len(x), 1)))[:, 0]) ** 2
        freedom = np.array([[2], [2 * dim - 2]])
        return cls(vectors, np.array([along, across])[:dim], freedom[:dim], density)

    @property
    def p_values(self) -> Floats:
        """Of each wave on its own, in one row."""
        return chdtrc(self.freedom, self.chi_squared).ravel()

    @property
    def strongest(self) -> Score:
        """The score of the one wave that stands out most."""
        kind = (self.chi_squared - self.freedom).max(axis=1).argmax()
        return Score(self.chi_squared[kind].max(), self.freedom[kind, 0], self.chi_squared.size)

    def waves(self, place: int) -> list[list[float]]:
        """The vector and the direction of each wave that one of the `p_values` stands for."""
        is_across, column = divmod(place, len(self.vectors))
        axes = np.linalg.svd(self.vectors[column, None])[2]
        return [[*self.vectors[column], *axis] for axis in (axes[1:] if is_across else axes[:1])]
