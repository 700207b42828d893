"""The estimating equations Z' W r = 0, summed in blocks that can be compared or left out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kslit._data.arguments import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Equations:
    """``matrices[k] @ theta = right_sides[k] + noise``, linearised, for each block k of data."""

    matrices: Floats  # Z' W X
    right_sides: Floats
    gram: Floats  # Z' W Z of all blocks: the covariance of the noise, if the weights are right
    shares: Floats  # each block's part of its diagonal

    @cached_property
    def whole(self) -> tuple[Floats, Floats, Floats]:
        """The whitener of all the equations, with their design and target."""
        whitener = self.whitener(every := np.arange(len(self.gram)))
        return whitener, *self.whitened(whitener, every)

    def scores(self, theta: Floats) -> Floats:
        """What is left of each block's equations once all the coefficients have been fitted.

        `theta` may be smoothed too much or lack a term, and that must not pass for noise. It only
        settles the combinations that the equations leave almost free.
        """
        _, design, target = self.whole
        lengths = np.linalg.norm(design, axis=0)
        lengths[lengths == 0] = np.inf
        scaled = design / lengths
        normal = scaled.T @ scaled + 1e-4 * np.eye(len(theta))
        change = np.linalg.solve(normal, scaled.T @ (target - design @ theta))
        return self.right_sides - self.matrices @ (theta + change / lengths)

    def dispersion(self, theta: Floats, groups: list[Ints]) -> Floats:
        """For each equation, the variance seen between blocks over the variance expected, or 1.

        Few blocks say little, so the ratio is pooled with its neighbours' and drawn toward 1.
        """
        expected = self.shares.sum(axis=0)
        seen = expected > 0
        expected = np.where(seen, expected, 1.0)
        blocks = seen / np.maximum(((self.shares / expected) ** 2).sum(axis=0), 1e-12)
        freedom = np.maximum(blocks - 1, 0.0)
        evidence = blocks * (self.scores(theta) ** 2).sum(axis=0) / expected
        for values in evidence, freedom:
            for group in filter(len, groups):
                values[group] = 3 * gaussian_filter1d(values[group], 2.0)
        return np.maximum((evidence + 10) / (freedom + 10), 1.0)

    def spectrum(self, chosen: Ints) -> tuple[Floats, Floats, Floats]:
        """What scales the `chosen` equations to unit variance, and the eigenvalues and vectors
        that then count."""
        gram = self.gram[np.ix_(chosen, chosen)]
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
        strengths, directions = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = strengths > 1e-11 * max(strengths[-1], 1.0)
        return scale, strengths[kept], directions[:, kept]

    def whitener(self, chosen: Ints) -> Floats:
        """The matrix that turns the `chosen` equations into independent ones of unit noise.

        The symmetric root keeps each near the one that it came from.
        """
        scale, strengths, directions = self.spectrum(chosen)
        return (directions / np.sqrt(strengths)) @ directions.T * scale

    def whitened(
        self, whitener: Floats, chosen: Ints, blocks: Flags | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Design and target of the least-squares problem that some `blocks` amount to."""
        matrix = self.matrices[blocks].sum(axis=0)[np.ix_(chosen, chosen)]
        return whitener @ matrix, whitener @ self.right_sides[blocks].sum(axis=0)[chosen]
