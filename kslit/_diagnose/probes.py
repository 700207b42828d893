"""Try further velocities against what a fit has left, without fitting it again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._infer.tracks.rule import Outcome, Trapezoid
from kslit._infer.tracks.steps import Steps


@dataclass(frozen=True, eq=False)
class Probe:
    """Z' W Z, Z' W X and Z' W r for the multiples of some velocities, along a first axis."""

    gram: Floats
    matrix: Floats
    score: Floats

    @classmethod
    def of(cls, steps: Steps, outcome: Outcome, velocities: Floats) -> Self:
        """For each step of a batch. `velocities` is shaped (points, dim, any number)."""
        errors = steps.errors
        history = outcome.history(errors.filter.terms)
        z, x = outcome.whitened(velocities, Trapezoid.ahead, errors.filter, history.known)
        weighted = (
            z.mT * (errors.weights(history) * errors.filter.trust[history.known])[:, None, None]
        )
        fresh = np.nan_to_num(errors.filter.innovations(history))
        return cls(weighted @ z, weighted @ x, np.einsum("skd,sd->sk", weighted, fresh))

    def summed(self, part: Ints, parts: int) -> Floats:
        """The three side by side, added up within each part."""
        table = np.dstack([self.gram, self.matrix, self.score])
        sums = [np.bincount(part, each, parts) for each in table.reshape(len(part), -1).T]
        return np.array(sums, float).T.reshape(parts, *table.shape[1:])


def split(sums: Floats) -> Probe:
    """The three again, from what `Probe.summed` gives."""
    size = sums.shape[-2]
    return Probe(sums[..., :size], sums[..., size:-1], sums[..., -1])
