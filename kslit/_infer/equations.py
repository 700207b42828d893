"""The estimating equations Z' W r = 0, summed in blocks that can be compared or left out.

Z holds the instruments, W the weights and r the residuals. X is minus the derivative of r by the
coefficients theta. So, to first order, Z' W X theta = Z' W (r + X theta_0).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kslit._data.arguments import Flags, Floats, Ints

PRIOR_BLOCKS = 10  # the weight, in blocks, by which a dispersion is drawn toward 1


@dataclass(frozen=True, eq=False)
class Equations:
    """``matrices[k] @ theta = right_sides[k] + noise``, for each block k of the data."""

    matrices: Floats  # Z' W X
    right_sides: Floats
    gram: Floats  # Z' W Z of all blocks: the covariance of the noise, if the weights are right
    shares: Floats  # each block's part of its diagonal

    @cached_property
    def whole(self) -> tuple[Floats, Floats, Floats]:
        """The whitener of all the equations, with their design and target."""
        every = np.arange(len(self.gram))
        whitener = self.whitener(every)
        return whitener, *self.whitened(whitener, every)

    def scores(self, theta: Floats) -> Floats:
        """What is left of each block's equations once all the coefficients have been fitted.

        `theta` may be smoothed too much or lack a term, and that must not pass for noise. So we
        solve again, with a slight ridge toward `theta` for what the equations leave almost free.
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

        Few blocks say little, so the ratio is pooled with its neighbours' in the same group.
        """
        expected = self.shares.sum(axis=0)
        has_data = expected > 0
        expected = np.where(has_data, expected, 1.0)
        # Kish's effective number of blocks, which is small if a few hold all the information.
        blocks = has_data / np.maximum(((self.shares / expected) ** 2).sum(axis=0), 1e-12)
        freedom = np.maximum(blocks - 1, 0.0)
        chi_squared = blocks * (self.scores(theta) ** 2).sum(axis=0) / expected
        for values in chi_squared, freedom:
            for group in filter(len, groups):
                values[group] = 3 * gaussian_filter1d(values[group], 2.0)
        return np.maximum((chi_squared + PRIOR_BLOCKS) / (freedom + PRIOR_BLOCKS), 1.0)

    def spectrum(self, chosen: Ints) -> tuple[Floats, Floats, Floats]:
        """What scales the `chosen` equations to unit variance, and the eigenvalues and vectors of
        their correlation matrix that rise above rounding error."""
        gram = self.gram[np.ix_(chosen, chosen)]
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
        eigenvalues, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = eigenvalues > 1e-11 * max(eigenvalues[-1], 1.0)
        return scale, eigenvalues[kept], vectors[:, kept]

    def whitener(self, chosen: Ints) -> Floats:
        """(Z' W Z)^(-1/2), which turns the `chosen` equations into independent ones of unit noise.

        The symmetric root keeps each near the one that it came from.
        """
        scale, eigenvalues, vectors = self.spectrum(chosen)
        return (vectors / np.sqrt(eigenvalues)) @ vectors.T * scale

    def whitened(
        self, whitener: Floats, chosen: Ints, blocks: Flags | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Design and target of the least-squares problem that some `blocks` amount to."""
        matrix = self.matrices[blocks].sum(axis=0)[np.ix_(chosen, chosen)]
        return whitener @ matrix, whitener @ self.right_sides[blocks].sum(axis=0)[chosen]
