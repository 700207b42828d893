"""Fixed effects for each frame: any velocity that is smooth across many neighbours."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Frames
from kslit._data.view import View
from kslit._model.external import MOST_CENTRES

PARTICLES_PER_CELL = 6  # a pull is what is smooth over so many neighbours, and a force is not


@dataclass(frozen=True, eq=False)
class FrameEffects:
    """Smooth functions of the places where steps start, orthonormal within each frame."""

    frame: Ints
    slot: Ints
    basis: Floats  # (frames, slots, functions)

    @classmethod
    def of(cls, batch: Frames, view: View) -> Self:
        """A constant and, as far as there are particles for them, a linear map and cones."""
        _, first, frame = np.unique(batch.frame_of_step, return_index=True, return_inverse=True)
        slot = np.arange(len(frame)) - first[frame]
        x = view.coordinates(batch.points[batch.steps])
        # A periodic axis is bent into a circle.
        for axis, period in reversed(list(enumerate(batch.box or ()))):
            if np.isfinite(period):
                angle = 2 * np.pi * x[:, axis] / period
                radius = period / (2 * np.pi)
                x = np.column_stack([np.delete(x, axis, 1), radius * np.cos(angle)])
                x = np.column_stack([x, radius * np.sin(angle)])
        cuts = int(np.log2(min(len(x) / len(first) / PARTICLES_PER_CELL, MOST_CENTRES)))
        columns = [np.ones((len(x), 1)), *[x] * (cuts > 0)]
        if cuts > 1:
            centres, widths = _cells(x, frame, cuts)
            columns.append(np.sqrt(((x[:, None] - centres) ** 2).sum(axis=2) + widths))
        padded = np.zeros((len(first), slot.max() + 1, sum(each.shape[1] for each in columns)))
        padded[frame, slot] = np.hstack(columns)
        padded /= np.linalg.norm(padded, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        basis, strengths, _ = np.linalg.svd(padded, full_matrices=False)
        return cls(frame, slot, basis * (strengths > 1e-9)[:, None])

    @property
    def left(self) -> float:
        """The share of independent noise that `removed` leaves."""
        return max(1 - (self.basis**2).sum() / len(self.frame), 1 / len(self.frame))

    def removed(self, values: Floats) -> Floats:
        """`values`, one row for each step, less their least-squares fit in each frame."""
        padded = np.zeros((*self.basis.shape[:2], values[0].size))
        padded[self.frame, self.slot] = values.reshape(len(values), -1)
        padded -= self.basis @ (self.basis.mT @ padded)
        return padded[self.frame, self.slot].reshape(values.shape)


def _cells(x: Floats, frame: Ints, cuts: int) -> tuple[Floats, Floats]:
    """Halve each frame's cells at their means, `cuts` times.

    For each point, this gives the centres of its frame's cells and their squared widths.
    """
    cell = frame
    frames = frame.max() + 1
    for cut in range(cuts + 1):
        count = np.bincount(cell, minlength=frames << cut).clip(1)
        means = np.column_stack([np.bincount(cell, c, len(count)) / count for c in x.T])
        offsets = x - means[cell]
        spreads = np.column_stack([np.bincount(cell, c**2, len(count)) / count for c in offsets.T])
        cell = 2 * cell + (offsets[np.arange(len(x)), spreads.argmax(axis=1)[cell]] > 0)
    return means.reshape(frames, -1, x.shape[1])[frame], spreads.sum(1).reshape(frames, -1)[frame]
