"""A fine external field, as a sum of plane waves."""

from dataclasses import dataclass

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Configurations
from kslit._model.term import Term


def half_lattice(highest: int, dim: int) -> Ints:
    """Whole vectors with entries up to the `highest`: one of each opposite pair, and not zero."""
    orders = np.indices((2 * highest + 1,) * dim).reshape(dim, -1).T - highest
    return orders[len(orders) // 2 + 1 :]


@dataclass(frozen=True, eq=False)
class Waves(Term):
    """The sum of ``direction * (a cos(k . x) + b sin(k . x))``, with coefficients a, b, a, ..."""

    vectors: Floats  # (waves, dim) k
    directions: Floats  # (waves, dim)
    linear = True

    def __call__(self, points: Floats) -> Floats:
        a, b = self.coefficients.reshape(-1, 2).T
        phases = points @ self.vectors.T - np.arctan2(b, a)
        return np.cos(phases) @ (np.hypot(a, b)[:, None] * self.directions)

    def drift(self, particles: Configurations) -> Floats:
        return self(particles.points)

    def columns(self, particles: Configurations, out: Floats) -> None:
        phases = particles.points @ self.vectors.T
        for part, wave in enumerate([np.cos, np.sin]):
            out[..., part::2] = wave(phases)[:, None] * self.directions.T
