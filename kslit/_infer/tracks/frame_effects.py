"""Fixed effects for each frame: any velocity that is smooth across many neighbours.

An outside pull that changes with time would pass for a force between the particles that it moves
together. So the steps and the instruments are both replaced by their residuals from a regression,
frame by frame, on smooth functions of place. This is the "within" estimator of panel data.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kslit._data.arguments import TINY, Floats, Ints
from kslit._data.frames import Frames, squared
from kslit._data.view import View
from kslit._infer.groups import group_means
from kslit._model.external import MOST_CENTRES

PARTICLES_PER_CELL = 6  # a pull is what is smooth over so many neighbours, and a force is not


@dataclass(frozen=True, eq=False)
class FrameEffects:
    """Smooth functions of the places where steps start, orthonormal within each frame."""

    frame: Ints  # (steps,) counting only the frames in which a step starts
    slot: Ints  # (steps,) the place of each among those of its frame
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
                circle = period / (2 * np.pi) * np.c_[np.cos(angle), np.sin(angle)]
                x = np.c_[np.delete(x, axis, 1), circle]
        cuts = int(np.log2(min(len(x) / len(first) / PARTICLES_PER_CELL, MOST_CENTRES)))
        columns = np.ones((len(x), 1))
        if cuts > 0:
            columns = np.c_[columns, x]
        if cuts > 1:
            columns = np.c_[columns, _cones(x, frame, cuts)]
        # Rows of zeros bring the frames to one size, so that one call orthonormalises them all.
        padded = np.zeros((len(first), slot.max() + 1, columns.shape[1]))
        padded[frame, slot] = columns
        padded /= np.linalg.norm(padded, axis=1, keepdims=True).clip(TINY)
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


def _cones(x: Floats, frame: Ints, cuts: int) -> Floats:
    """sqrt(|x - centre|^2 + width^2) for each cell of a point's frame: shaped (points, 2^cuts).

    A frame starts as one cell. Each is halved at its mean across its widest axis, `cuts` times.
    """
    cell = frame
    frames = frame.max() + 1
    for cut in range(cuts + 1):
        means = group_means(cell, x, frames << cut)
        offsets = x - means[cell]
        variances = group_means(cell, offsets**2, len(means))
        widest = variances.argmax(axis=1)[cell]
        cell = 2 * cell + (offsets[np.arange(len(x)), widest] > 0)
    centres = means.reshape(frames, -1, x.shape[1])[frame]
    squared_widths = variances.sum(axis=1).reshape(frames, -1)[frame]
    return np.sqrt(squared(x[:, None] - centres) + squared_widths)
