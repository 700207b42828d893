"""The estimating equations Z' W r = 0, summed in blocks that can be compared or left out."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kslit._checks import Floats
from kslit._frames import Frames
from kslit._learning.positions.predictors import Predictor
from kslit._learning.problem import Problem

MOST_BLOCKS = 60
Task = tuple[Frames, Floats, Floats]  # a batch, its residuals and their weights


@dataclass(frozen=True, eq=False)
class Equations:
    """``matrices[k] @ theta = right_sides[k] + noise``, linearised, for each block k of batches."""

    matrices: Floats  # Z' W X
    right_sides: Floats
    gram: Floats  # Z' W Z of all blocks: the covariance of the noise, if the weights are right
    shares: Floats  # each block's part of its diagonal
    cost: float

    def weighted(self, factor: float) -> "Equations":
        """The equations with every weight multiplied by `factor`."""
        sums = self.matrices, self.right_sides, self.gram, self.shares
        matrices, right_sides, gram, shares = (factor * each for each in sums)
        return Equations(matrices, right_sides, gram, shares, self.cost)

    def scores(self, theta: Floats) -> Floats:
        """What is left of each block's equations once all the coefficients have been fitted.

        `theta` may be smoothed too much or lack the field, and that must not pass for noise. It
        only settles the combinations that the equations leave almost free.
        """
        design, target = self.whitened(self.whitener(np.ones(len(theta)), len(theta)))
        lengths = np.linalg.norm(design, axis=0)
        scaled = design / np.where(lengths > 0, lengths, np.inf)
        normal = scaled.T @ scaled + 1e-4 * np.eye(len(theta))
        change = np.linalg.solve(normal, scaled.T @ (target - design @ theta))
        return self.right_sides - self.matrices @ (
            theta + change / np.where(lengths > 0, lengths, 1)
        )

    def dispersion(self, theta: Floats, splines: int) -> Floats:
        """For each equation, the variance seen between blocks over the variance expected.

        Few blocks say little, so the ratio is pooled with its neighbours' and drawn toward 1.
        """
        expected = self.shares.sum(axis=0)
        seen = expected > 0
        expected = np.where(seen, expected, 1.0)
        blocks = seen / np.maximum(((self.shares / expected) ** 2).sum(axis=0), 1e-12)
        freedom = np.maximum(blocks - 1, 0.0)
        evidence = blocks * (self.scores(theta) ** 2).sum(axis=0) / expected
        for values in evidence, freedom:
            values[:splines] = 3 * gaussian_filter1d(values[:splines], 2.0)
            values[splines:] = 3 * values[splines:].sum() / max(len(values) - splines, 1)
        return (evidence + 10) / (freedom + 10)

    def whitener(self, dispersion: Floats, size: int) -> Floats:
        """The matrix that turns the first `size` equations into independent ones of unit noise."""
        diagonal = np.diag(self.gram)[:size]
        scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        strengths, directions = np.linalg.eigh(self.gram[:size, :size] * np.outer(scale, scale))
        kept = strengths > 1e-11 * max(strengths[-1], 1.0)
        return (
            (directions[:, kept] / np.sqrt(strengths[kept])).T * scale / np.sqrt(dispersion[:size])
        )

    def whitened(self, whitener: Floats, blocks: Any = slice(None)) -> tuple[Floats, Floats]:
        """Design and target of the least-squares problem that some `blocks` amount to."""
        size = whitener.shape[1]
        matrix = self.matrices[blocks].sum(axis=0)[:size, :size]
        return whitener @ matrix, whitener @ self.right_sides[blocks].sum(axis=0)[:size]


def _sums(predictor: Predictor, task: Task) -> tuple[Floats, Floats, Floats, float]:
    batch, residuals, weights = task
    instruments, derivative, cost = predictor.columns(batch)
    weights = weights / (1 + weights * predictor.own_variance(derivative))
    root = np.sqrt(weights)[:, None]
    z = np.multiply(instruments, root[..., None], out=instruments).reshape(-1, predictor.size)
    gram = matrix = z.T @ z
    if derivative is not instruments:
        matrix = z.T @ np.multiply(derivative, root[..., None], out=derivative).reshape(z.shape)
    return (
        matrix,
        (np.nan_to_num(residuals) * root).ravel() @ z + matrix @ predictor.theta,
        gram,
        cost,
    )


def assemble(problem: Problem, predictor: Predictor, tasks: list[Task]) -> Equations:
    """Linearise about the predictor's coefficients. Batch k goes to block k modulo their number."""
    blocks, size = min(len(tasks), MOST_BLOCKS), predictor.size
    matrices, gram = np.zeros((blocks, size, size)), np.zeros((size, size))
    right_sides, shares = np.zeros((2, blocks, size))
    total = 0.0
    for k, (matrix, right_side, part, cost) in enumerate(
        problem.map(partial(_sums, predictor), tasks)
    ):
        matrices[k % blocks] += matrix
        right_sides[k % blocks] += right_side
        shares[k % blocks] += np.diag(part)
        gram += part
        total += cost
    return Equations(matrices, right_sides, gram, shares, total)
