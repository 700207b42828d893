"""The formulas written out in plain NumPy: slow, short, and sharing no code with the package."""

import math

import numpy as np
from scipy.interpolate import BSpline


def gaps(x, box=None):
    """gaps[i, j] = x_j - x_i, to the nearest image."""
    apart = x[None, :, :] - x[:, None, :]
    for axis, side in enumerate(box or ()):
        if side < math.inf:
            apart[..., axis] = (apart[..., axis] + side / 2) % side - side / 2
    return apart


def pair_distances(frames, box=None):
    return np.concatenate(
        [np.linalg.norm(gaps(x, box), axis=2)[np.triu_indices(len(x), 1)] for x in frames]
    )


def keller_segel_profile(dim, chi, cutoff):
    if dim == 1:
        return lambda r: 2 * chi / np.maximum(r, cutoff) ** 2
    sphere = {2: 2 * np.pi, 3: 4 * np.pi, 4: 2 * np.pi**2, 5: 8 * np.pi**2 / 3}[dim]
    return lambda r: chi / (sphere * np.maximum(r, cutoff) ** dim)


def mollifier(r, bandwidth, dim):
    return np.exp(-(r**2) / (2 * bandwidth**2)) / (2 * np.pi * bandwidth**2) ** (dim / 2)


def drift(x, profile=None, bandwidth=None, exponent=1.0, weights=None, box=None):
    count, dim = x.shape
    w = np.full(count, 1 / count) if weights is None else weights
    apart = gaps(x, box)
    r = np.linalg.norm(apart, axis=2)
    pull = np.zeros_like(r) if profile is None else profile(r)
    if bandwidth:
        overlap = mollifier(r, bandwidth, dim)
        pressure = (overlap @ w) ** (exponent - 2)
        pull = pull - (pressure[:, None] + pressure) * overlap / bandwidth**2
    return np.einsum("ij,j,ijk->ik", pull, w, apart)


def splines(knots):
    """Maps distances to the value of each clamped cubic B-spline."""
    return BSpline(np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3], np.eye(len(knots) + 2), 3)


def design(x, knots, weight=None, box=None):
    """The drift under each spline, shaped (particles, dim, splines); none past the last knot."""
    apart = gaps(x, box)
    r = np.linalg.norm(apart, axis=2)
    values = splines(knots)(r.clip(knots[0], knots[-1])) * (r <= knots[-1] * (1 + 1e-13))[..., None]
    return np.einsum("ijs,ijk->iks", values, apart) * (weight or 1 / len(x))


def normal_equations(designs, velocities, durations):
    """A and b from one design, velocity and duration for each step."""
    psi, y, dt = np.array(designs), np.array(velocities), np.array(durations)
    matrix = np.einsum("n,nks,nkt->st", dt, psi, psi, optimize=True)
    return matrix / len(dt), np.einsum("n,nks,nk->s", dt, psi, y) / len(dt)


def assert_close(actual, expected, tolerance=1e-11):
    """Compare on the scale of the largest entry, since a sum of forces may cancel."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
