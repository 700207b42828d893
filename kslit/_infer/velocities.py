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
from kslit._infer.tracks.errors import OUTLIER, QUANTILE
from kslit._model.drift import Drift


@dataclass(frozen=True, eq=False)
class Velocities(Observation):
    """Exact velocities, so that what the drift leaves of them is a misfit."""

    @cached_property
    def scale(self) -> float:
        """The squared misfit at which a velocity counts half."""
        batches = leading(self.problem.batches, ENOUGH_STEPS)
        misses = np.concatenate([squared(left_over(self.drift, True, batch)) for batch in batches])
        return float(OUTLIER**2 * np.quantile(misses, QUANTILE))

    def equations(self) -> Equations:
        gram = sum(self.problem.map(partial(_gram, self.drift, self.scale), self.problem.batches))
        matrix = np.asarray(gram)[:-1, :-1]
        score = np.asarray(gram)[-1, :-1]
        right_side = score + matrix @ self.drift.coefficients
        return Equations(matrix[None], right_side[None], matrix, np.diag(matrix)[None])

    def agrees_with(self, earlier: Self, precision: float) -> bool:
        return self.scale > earlier.scale / 2


def left_over(drift: Drift, velocities: bool, batch: Frames) -> Floats:
    """What a drift leaves of each step's recorded velocity, or of its forward difference."""
    seen = np.asarray(batch.velocities) if velocities else batch.rates(batch.moves)
    return (seen - drift(batch))[batch.steps]


def _gram(drift: Drift, scale: float, batch: Frames) -> Floats:
    misses = left_over(drift, True, batch)
    columns = np.dstack([drift.columns(batch)[batch.steps], misses])
    rows = (columns / np.sqrt(scale + squared(misses))[:, None, None]).reshape(misses.size, -1)
    return rows.T @ rows
