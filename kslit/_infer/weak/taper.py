"""A weight that fades out toward the edge of the view, so that no test function sees the edge."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import Box

WIDEST, NARROWEST = 0.25, 0.05  # of the extent: the fade where particles cross the edge, or do not


@dataclass(frozen=True, eq=False)
class Taper:
    """A product of fades, each toward one plane that touches the data."""

    normals: Floats  # (planes, dim), pointing inward
    offsets: Floats
    widths: Floats
    crowded: bool  # whether the data fill the view up to an edge

    @classmethod
    def around(cls, points: Floats, box: Box, corners: Floats | None = None) -> Self:
        """Oblique planes follow a round dish. A view with known `corners` needs none."""
        open_ = np.isinf(box or [np.inf] * points.shape[1])
        normals = np.vstack([np.eye(len(open_)), -np.eye(len(open_))])[np.tile(open_, 2)]
        if corners is None and len(open_) <= 3 and open_.sum() > 1:
            oblique = np.unique(np.array([*product([-1, 1], repeat=len(open_))]) * open_, axis=0)
            normals = np.vstack([normals, oblique / np.sqrt(open_.sum())])
        depths = points @ normals.T
        ends = depths if corners is None else corners @ normals.T
        offsets = ends.min(axis=0)
        extents = np.ptp(ends, axis=0)
        # An even crowd has a twentieth of its members in the outer twentieth, and a disc 2%.
        crowded = (depths < offsets + NARROWEST * extents).mean(axis=0) > NARROWEST / 4
        widths = extents * np.where(crowded, WIDEST, NARROWEST)
        widths[2 * open_.sum() :] /= 2
        if corners is not None:  # a film can spare a margin, in which unseen neighbours act
            offsets += crowded * extents * 2 * NARROWEST
        return cls(normals, offsets, widths, bool(crowded.any()))

    def __call__(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The weight of each point, its gradient and its Laplacian."""
        s = ((points @ self.normals.T - self.offsets) / self.widths).clip(1e-6, 1)
        fade = s**3 * (10 - 15 * s + 6 * s**2)
        slope = 30 * (s * (1 - s)) ** 2 / fade / self.widths
        bend = 60 * s * (1 - s) * (1 - 2 * s) / fade / self.widths**2 - slope**2
        weight = fade.prod(axis=1)
        gradient = slope @ self.normals
        laplacian = (gradient**2).sum(axis=1) + bend.sum(axis=1)
        return weight, weight[:, None] * gradient, weight * laplacian
