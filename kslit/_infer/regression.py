"""The paper's estimator: least squares on given, uniform or adaptively bisected knots.

With y a step's velocity less the known drift, and Psi the drift that each spline would give it,
the coefficients minimise sum dt |y - Psi alpha|^2. So they solve the normal equations

    A alpha = b,    A = mean(dt Psi' Psi),    b = mean(dt Psi' y).
"""

from dataclasses import dataclass
from functools import partial
from typing import TypedDict

import numpy as np
from scipy.special import chdtrc

from kslit._data.arguments import TINY, Flags, Floats
from kslit._data.density import PairDensity
from kslit._data.frames import Frames
from kslit._infer.problem import Problem, steps_in
from kslit._infer.velocities import left_over
from kslit._model.drift import Drift
from kslit._model.pair_force import SplineForce
from kslit._model.profiles import Spline
from kslit._model.splines import Bases, Basis

RANK_TOLERANCE = 1e-13  # weaker directions of the paper's scaled matrix take the least rough values


class Round(TypedDict):
    """One round of adaptive knots."""

    profile: Spline
    bisected: Spline  # the fit with every span halved
    change: Floats  # (spans,) the relative difference of the two
    split: Flags


@dataclass(frozen=True, eq=False)
class Regression:
    """The solution of A alpha = b, with what is needed to judge it."""

    basis: Basis
    matrix: Floats
    right_side: Floats
    coefficients: Floats
    covariance: Floats
    residual_variance: float  # per coordinate and unit of time
    p_value: float  # of "no force", by Wald's test
    rank: int
    condition_number: float

    @property
    def profile(self) -> Spline:
        return self.basis.profile(self.coefficients)


def _sums(force: SplineForce, known: Drift, velocities: bool, batch: Frames) -> Floats:
    """The Gram matrix of [Psi, y] over a batch, weighted by dt. The design goes no further."""
    columns = np.empty((*batch.points.shape, force.bases.size + 1))
    force.columns(batch, columns[..., :-1])
    columns = columns[batch.steps]
    columns[..., -1] = left_over(known, velocities, batch)
    columns *= np.sqrt(batch.durations)[:, None, None]
    rows = columns.reshape(-1, columns.shape[2])
    return rows.T @ rows


def regress(problem: Problem, known: Drift, knots: Floats, velocities: bool) -> Regression:
    """Minimise the loss on `knots`, against recorded velocities or frame differences.

    The covariance is s^2 A^-1 / steps, with s^2 the residual variance. Under "no force", Wald's
    statistic steps * alpha' b / s^2 is chi-squared, with the rank of A for its degrees of freedom.
    """
    basis = problem.basis(knots)
    force = SplineForce(Bases((basis,)))
    parts = problem.map(partial(_sums, force, known, velocities), problem.batches)
    gram = np.asarray(sum(parts))
    steps = steps_in(problem.batches)
    matrix = gram[:-1, :-1] / steps
    right_side = gram[:-1, -1] / steps

    # The pseudo-inverse of A, scaled to a unit diagonal so that no spline is dropped as too small.
    diagonal = np.diag(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    strengths, directions = np.linalg.eigh(matrix * np.outer(scale, scale))
    seen = strengths > RANK_TOLERANCE * strengths[-1]
    directions *= scale[:, None]
    inverse = directions[:, seen] / strengths[seen] @ directions[:, seen].T
    coefficients = inverse @ right_side

    # The classical covariance, which takes the residuals for independent.
    explained = steps * coefficients @ right_side
    rank = int(seen.sum())
    freedom = max(steps * problem.recording.frames.dim - rank, 1)
    variance = max(gram[-1, -1] - explained, 0.0) / freedom
    covariance = variance / steps * inverse
    if rank < basis.size:
        # Empty spans leave some combinations free. They take the least rough values, and an
        # uncertainty as large as the profile itself.
        free = np.linalg.qr(directions[:, ~seen])[0]
        coefficients -= free @ np.linalg.lstsq(np.diff(free, axis=0), np.diff(coefficients))[0]
        covariance += np.abs(coefficients).max() ** 2 * free @ free.T
    return Regression(
        basis,
        matrix,
        right_side,
        coefficients,
        covariance,
        variance,
        p_value=float(chdtrc(rank, explained / variance)) if variance else float(explained <= 0),
        rank=rank,
        condition_number=float(strengths[-1] / strengths[seen][0]) if rank else 1.0,
    )


def _relative_change(coarse: Spline, fine: Spline, density: PairDensity) -> Floats:
    """The norm in L2(rho) of the change on each span, over the norm of the profile there.

    The paper defines it so, then approximates both integrals at the span's midpoint. That is
    blind where the two fits cross, and divides by zero where the profile does.
    """
    r = density.centres
    span = np.searchsorted(coarse.knots[1:-1], r)
    moved, size = (
        np.bincount(span, density.mass * values**2, minlength=len(coarse.knots) - 1)
        for values in (fine(r) - coarse(r), coarse(r))
    )
    return np.sqrt(moved / np.maximum(size, 1e-24 * size.sum() + TINY))


def refine(
    problem: Problem, known: Drift, velocities: bool, tolerance: float, rounds: int
) -> tuple[Regression, list[Round]]:
    """The paper's Algorithm 2: bisect each span where bisecting them all would change the fit."""
    fit = regress(problem, known, np.array(problem.interval()), velocities)
    history = list[Round]()
    for _ in range(rounds):
        knots = fit.basis.knots
        middles = (knots[:-1] + knots[1:]) / 2
        finer = regress(problem, known, np.union1d(knots, middles), velocities)
        change = _relative_change(fit.profile, finer.profile, problem.density)
        split = change > tolerance
        history.append(
            Round(profile=fit.profile, bisected=finer.profile, change=change, split=split)
        )
        if not split.any():
            break
        knots = np.union1d(knots, middles[split])
        fit = finer if split.all() else regress(problem, known, knots, velocities)
    return fit, history
