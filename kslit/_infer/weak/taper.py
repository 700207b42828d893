"""A weight that fades out toward the edge of the view, so that no test function sees the edge."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from kslit._data.arguments import Flags, Floats
from kslit._data.frames import squared
from kslit._data.view import View, periods_of

WIDEST = 0.25  # the share of the extent that the taper fades over, where particles cross the edge
NARROWEST = 0.05  # the same where they do not


@dataclass(frozen=True, eq=False)
class Taper:
    """A product of fades, each toward one plane that touches the data."""

    normals: Floats  # (planes, dim), pointing inward
    offsets: Floats  # (planes,) where along its normal each fade begins
    widths: Floats
    crowded: bool  # whether the data fill the view up to an edge

    @classmethod
    def around(cls, view: View) -> Self:
        """For detections. Oblique planes, between the view's axes, follow a round dish."""
        axes = view.axes[np.isinf(periods_of(view.box, len(view.axes)))]
        normals = np.vstack([axes, -axes])
        if len(axes) in (2, 3):
            oblique = np.array([*product([-1, 1], repeat=len(axes))]) @ axes
            normals = np.vstack([normals, oblique / np.sqrt(len(axes))])
        offsets, widths, crowded = _planes(normals, view.points, view.points)
        widths[2 * len(axes) :] /= 2
        return cls(normals, offsets, widths, bool(crowded.any()))

    @classmethod
    def within(cls, sides: Floats, periodic: bool, sample: Floats) -> Self:
        """For a film with these `sides`. It can spare a margin, in which unseen neighbours act."""
        axes = np.eye(len(sides))[: 0 if periodic else None]
        normals = np.vstack([axes, -axes])
        offsets, widths, crowded = _planes(normals, np.array([0 * sides, sides]), sample)
        margins = crowded * widths / WIDEST * 2 * NARROWEST
        return cls(normals, offsets + margins, widths, bool(crowded.any()))

    def __call__(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The weight w of each point, its gradient and its Laplacian.

        Each fade is the smootherstep 10 s^3 - 15 s^4 + 6 s^5 of the depth s beyond its plane, in
        widths. Their logarithms add, so lap w = w (|grad log w|^2 + lap log w).
        """
        s = ((points @ self.normals.T - self.offsets) / self.widths).clip(1e-6, 1)
        fade = s**3 * (10 - 15 * s + 6 * s**2)
        # The first two derivatives of the log of each fade, along its normal.
        slope = 30 * (s * (1 - s)) ** 2 / fade / self.widths
        bend = 60 * s * (1 - s) * (1 - 2 * s) / fade / self.widths**2 - slope**2
        weight = fade.prod(axis=1)
        gradient = slope @ self.normals
        laplacian = squared(gradient) + bend.sum(axis=1)
        return weight, weight[:, None] * gradient, weight * laplacian


def _planes(normals: Floats, outline: Floats, sample: Floats) -> tuple[Floats, Floats, Flags]:
    """Along each normal: where the `outline` begins, the width of the fade, and whether the
    `sample` fills the view up to that edge."""
    heights = outline @ normals.T
    offsets = heights.min(axis=0)
    extents = np.ptp(heights, axis=0)
    # An even crowd has a twentieth of its members in the outer twentieth, and a disc 2%.
    outermost = sample @ normals.T < offsets + NARROWEST * extents
    crowded = outermost.mean(axis=0) > NARROWEST / 4
    return offsets, extents * np.where(crowded, WIDEST, NARROWEST), crowded
