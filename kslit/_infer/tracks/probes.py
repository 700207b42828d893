"""Equations for a few known velocities, in each part of the steps, from what a fit has left."""

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._infer.tracks.rule import Outcome, Trapezoid
from kslit._infer.tracks.steps import Steps


def moments(steps: Steps, outcome: Outcome, velocities: Floats) -> Floats:
    """Z' W [Z, X, r] of each step, for the multiples of k `velocities` shaped (points, dim, k).

    The result is shaped (steps, k, 2 k + 1).
    """
    errors = steps.errors
    history = outcome.history(errors.filter.terms)
    z, x = outcome.whitened(velocities, Trapezoid.ahead, errors.filter, history.known)
    weights = errors.weights(history) * errors.filter.trust[history.known]
    innovations = np.nan_to_num(errors.filter.innovations(history))
    return (z.mT * weights[:, None, None]) @ np.dstack([z, x, innovations])


def by_part(each: Floats, part: Ints, parts: int) -> Floats:
    """The moments of `each` step, added up within its part."""
    sums = [np.bincount(part, column, parts) for column in each.reshape(len(part), -1).T]
    return np.array(sums, float).T.reshape(parts, *each.shape[1:])


def whitened(sums: Floats) -> tuple[Floats, Floats]:
    """(Z' W Z)^(-1/2) times Z' W X and Z' W r: the design and the target of each part."""
    size = sums.shape[-2]
    eigenvalues, vectors = np.linalg.eigh(sums[..., :size])
    seen = eigenvalues > 1e-12 * eigenvalues.max()
    table = vectors.mT @ sums[..., size:] / np.sqrt(np.where(seen, eigenvalues, np.inf))[..., None]
    return table[..., :-1], table[..., -1]
