"""Gaussians on a periodic mesh: add them up, and read a field's gradient through them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from kslit._data.arguments import Floats
from kslit._data.memory import fits_in_memory
from kslit._sums.jit import kernel

WIDTH = 12  # mesh points under a Gaussian along each axis; it is cut at 4.5 deviations or more


@kernel
def _transfer(places: Floats, widths: Floats, mesh: Floats, values: Floats, work: Floats) -> None:
    """With one column of `values`, add so much of each Gaussian to the `mesh`. With three, write
    there the gradient of its sum over the mesh. An axis of one point is absent."""
    for p in range(len(places)):
        for axis in range(3):
            first = math.floor(places[p, axis]) - WIDTH // 2 + 1
            for m in range(WIDTH if mesh.shape[axis] > 1 else 0):
                z = (first + m - places[p, axis]) / widths[axis]
                work[axis, 0, m] = math.exp(-z * z / 2) / (widths[axis] * math.sqrt(2 * math.pi))
                work[axis, 1, m] = work[axis, 0, m] * z / widths[axis]
                work[axis, 2, m] = (first + m) % mesh.shape[axis]
        for a in range(WIDTH if mesh.shape[0] > 1 else 1):
            for b in range(WIDTH if mesh.shape[1] > 1 else 1):
                row = mesh[int(work[0, 2, a]), int(work[1, 2, b])]
                across = work[0, 0, a] * work[1, 0, b]
                level = 0.0
                slope = 0.0
                if values.shape[1] == 1:
                    for c in range(WIDTH):
                        row[int(work[2, 2, c])] += values[p, 0] * across * work[2, 0, c]
                    continue
                for c in range(WIDTH):
                    level += row[int(work[2, 2, c])] * work[2, 0, c]
                    slope += row[int(work[2, 2, c])] * work[2, 1, c]
                values[p, 0] += level * work[0, 1, a] * work[1, 0, b]
                values[p, 1] += level * work[0, 0, a] * work[1, 1, b]
                values[p, 2] += slope * across


@dataclass(frozen=True, eq=False)
class BlobMesh:
    """Its points are no further apart than the Gaussians' deviation, the `size`."""

    corner: Floats
    spacing: Floats
    shape: tuple[int, ...]
    size: float

    @classmethod
    def over(cls, corner: Floats, sides: Floats, size: float) -> Self:
        remedy = "give the cells a larger size, or the chemical a shorter reach"
        fits_in_memory("the chemical's mesh", 12 * np.prod(sides / size), remedy)
        shape = tuple(fft.next_fast_len(max(math.ceil(n), 2), real=True) for n in sides / size)
        return cls(corner, sides / shape, shape, size)

    @property
    def axes(self) -> list[Floats]:
        return [
            x + h * np.arange(n)
            for x, h, n in zip(self.corner, self.spacing, self.shape, strict=True)
        ]

    @cached_property
    def squares(self) -> Floats:
        """k^2 for each entry of a transform."""
        waves = [fft.fftfreq(n, h) for n, h in zip(self.shape, self.spacing, strict=True)]
        waves[-1] = fft.rfftfreq(self.shape[-1], self.spacing[-1])
        return np.asarray(sum((2 * np.pi * k) ** 2 for k in np.ix_(*waves)))

    def _call(self, points: Floats, mesh: Floats, values: Floats) -> None:
        absent = 3 - len(self.shape)
        places = np.zeros((len(points), 3))
        work = np.zeros((3, 3, WIDTH))
        places[:, absent:] = (points - self.corner) / self.spacing
        work[:, 0] = 1.0
        widths = np.r_[np.ones(absent), self.size / self.spacing]
        _transfer(places, widths, mesh.reshape((1,) * absent + self.shape), values, work)

    def source(self, points: Floats, weights: Floats) -> Floats:
        """The transform of the density of Gaussians with these masses."""
        self._call(points, mesh := np.zeros(self.shape), weights[:, None] / self.spacing.prod())
        return fft.rfftn(mesh)

    def values(self, transform: Floats) -> Floats:
        return fft.irfftn(transform, self.shape)

    def gradient(self, transform: Floats, points: Floats) -> Floats:
        """Of a field, averaged over the Gaussian at each point."""
        self._call(points, self.values(transform), out := np.zeros((len(points), 3)))
        return out[:, -len(self.shape) :] / self.spacing
