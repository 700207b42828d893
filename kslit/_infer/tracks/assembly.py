"""Sum the estimating equations over linked steps, and eliminate the filter's coefficients."""

from functools import partial

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Frames
from kslit._infer.equations import Equations
from kslit._infer.levels import BLOCKS
from kslit._infer.problem import Problem
from kslit._infer.tracks.errors import Errors
from kslit._infer.tracks.rule import Outcome, Rule
from kslit._model.drift import Drift


def blocks_of(batches: list[Frames]) -> list[Ints]:
    """The block of each step. A batch is one piece, or several stretches of time if batches are
    few, and the pieces are dealt out in turn."""
    sizes = [len(batch.steps) for batch in batches]
    pieces = np.ceil(BLOCKS * np.array(sizes) / sum(sizes)).astype(int)
    return [
        (first + np.arange(size) * count // size) % BLOCKS
        for size, count, first in zip(sizes, pieces, np.cumsum(pieces) - pieces, strict=True)
    ]


def _sums(
    rule: Rule, drift: Drift, errors: Errors, task: tuple[Outcome, Ints]
) -> list[tuple[int, Floats, Floats, Floats]]:
    """Z' W X, Z' W r and Z' W Z for each piece of a batch. The filter's unknowns come last."""
    (outcome, blocks) = task
    whitening = errors.filter
    batch = outcome.batch
    history = outcome.history(whitening.terms)
    z, x = outcome.whitened(rule.derivatives(drift, batch), rule.ahead, whitening, history.known)
    weights = errors.weights(history)
    weights /= 1 + weights * rule.own_variance(drift, batch, x)
    if outcome.effects:
        weights *= outcome.effects.left
    past = np.nan_to_num(whitening.past(history))
    r = np.nan_to_num(whitening.innovations(history))
    root = np.sqrt(weights)[:, None, None]
    trust = whitening.trust[history.known, None, None]
    sums = []
    cuts = np.flatnonzero(np.diff(blocks, prepend=-1, append=-1))
    for k in map(slice, cuts, cuts[1:]):
        zs = np.dstack([z[k], past[k]])
        xs = np.dstack([x[k], past[k], r[k]])
        zs *= root[k] * trust[k]
        xs *= root[k]
        zs = zs.reshape(r[k].size, -1)
        xs = xs.reshape(r[k].size, -1)
        both = zs.T @ xs
        sums.append((blocks[k.start], both[:, :-1], both[:, -1], zs.T @ zs))
    return sums


def assemble(
    problem: Problem, rule: Rule, drift: Drift, errors: Errors, outcomes: list[Outcome]
) -> Equations:
    """Linearise about the drift and the filter, then eliminate the filter's unknowns.

    What remains allows for their having been fitted, and for their still being a little off.
    """
    blocks = blocks_of(problem.batches)
    size = len(drift.coefficients)
    count = max(each.max() for each in blocks) + 1
    unknowns = size + errors.filter.terms
    matrices = np.zeros((count, unknowns, unknowns))
    gram = np.zeros((unknowns, unknowns))
    scores, shares = np.zeros((2, count, unknowns))
    for sums in problem.map(
        partial(_sums, rule, drift, errors), zip(outcomes, blocks, strict=True)
    ):
        for block, matrix, score, part in sums:
            matrices[block] += matrix
            scores[block] += score
            shares[block] += np.diag(part)
            gram += part
    whole = matrices.sum(axis=0)
    eliminate = np.hstack(
        [np.eye(size), -whole[:size, size:] @ np.linalg.pinv(whole[size:, size:])]
    )
    matrices = eliminate @ matrices[..., :size]
    reduced = eliminate @ gram @ eliminate.T
    shares = shares[:, :size] * np.diag(reduced) / np.diag(gram)[:size].clip(np.finfo(float).tiny)
    return Equations(
        matrices, scores @ eliminate.T + matrices @ drift.coefficients, reduced, shares
    )
