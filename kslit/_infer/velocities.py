"""Recorded velocities as an observation."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import Frames, squared
from kslit._infer.equations import Equations
from kslit._infer.levels import ENOUGH_STEPS
from kslit._infer.loop import Observation
from kslit._infer.problem import leading
from kslit._infer.tracks.errors import OUTLIER, OUTLIER_QUANTILE
from kslit._model.drift import Drift


@dataclass(frozen=True, eq=False)
class Velocities(Observation):
    """Exact velocities, so that what the drift leaves of them is a misfit."""

    @cached_property
    def scale(self) -> float:
        """The squared misfit at which a velocity counts half."""
        batches = leading(self.problem.batches, ENOUGH_STEPS)
        misses = np.concatenate([squared(left_over(self.drift, True, batch)) for batch in batches])
        return float(OUTLIER**2 * np.quantile(misses, OUTLIER_QUANTILE))

    def equations(self) -> Equations:
        """One step of iteratively reweighted least squares, as a single block."""
        parts = self.problem.map(partial(_gram, self.drift, self.scale), self.problem.batches)
        gram = np.asarray(sum(parts))
        matrix = gram[:-1, :-1]
        right_side = gram[-1, :-1] + matrix @ self.drift.coefficients
        return Equations(matrix[None], right_side[None], matrix, np.diag(matrix)[None])

    def agrees_with(self, earlier: Self, precision: float) -> bool:
        """The weights have settled once an iteration no longer halves the misfit's scale."""
        return self.scale > earlier.scale / 2


def left_over(drift: Drift, velocities: bool, batch: Frames) -> Floats:
    """What a drift leaves of each step's recorded velocity, or of its forward difference."""
    seen = np.asarray(batch.velocities) if velocities else batch.rates(batch.moves)
    return (seen - drift(batch))[batch.steps]


def _gram(drift: Drift, scale: float, batch: Frames) -> Floats:
    """[X, r]' W [X, r], for the drift's derivatives X and what it leaves of the velocities, r.

    W has Cauchy's weights, 1 / (scale + |r|^2).
    """
    misses = left_over(drift, True, batch)
    columns = np.dstack([drift.columns(batch)[batch.steps], misses])
    rows = (columns / np.sqrt(scale + squared(misses))[:, None, None]).reshape(misses.size, -1)
    return rows.T @ rows
