"""Sums over listed pairs of splines in the squared distance, with their derivatives."""

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._sums.jit import kernel


@kernel
def add_spline_sums(
    pairs: Ints,
    apart: Floats,
    weights: Floats,
    times: Floats,
    knots: Floats,
    cubics: Floats,
    out: Floats,
    counts: Floats,
) -> None:
    """For each spline g(r^2), add sum_j w_j g to ``out[i, 0]``, its Laplacian in x_i to
    ``out[i, 1]``, and its gradient to the rest. `counts` gains w_i w_j times[i], in parts of each
    span."""
    dim = apart.shape[1]
    parts = counts.shape[1]
    for p in range(len(pairs)):
        i = pairs[p, 0]
        j = pairs[p, 1]
        u = 0.0
        for k in range(dim):
            u += apart[p, k] ** 2
        s = min(int(np.searchsorted(knots, u, side="right")), len(cubics)) - 1
        t = u - knots[s]
        c = cubics[s]
        part = min(int(parts * t / (knots[s + 1] - knots[s])), parts - 1)
        counts[s, part] += weights[i] * weights[j] * times[i]
        for m in range(4):
            value = c[0, m] + t * (c[1, m] + t * (c[2, m] + t * c[3, m]))
            slope = 2 * (c[1, m] + t * (2 * c[2, m] + 3 * t * c[3, m]))
            laplacian = dim * slope + 8 * u * (c[2, m] + 3 * t * c[3, m])
            out[i, 0, s + m] += weights[j] * value
            out[j, 0, s + m] += weights[i] * value
            out[i, 1, s + m] += weights[j] * laplacian
            out[j, 1, s + m] += weights[i] * laplacian
            for k in range(dim):
                out[i, 2 + k, s + m] += weights[j] * slope * apart[p, k]
                out[j, 2 + k, s + m] -= weights[i] * slope * apart[p, k]
