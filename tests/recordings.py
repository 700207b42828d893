"""Recordings with a known force and known faults, made without kslit's simulator."""

from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment

import kslit

SIDE = 24.0


def sticky(r):
    """A soft core inside a weak well. One frame lasts a unit of time."""
    return 0.02 * np.exp(-((r / 2.2) ** 2)) - 0.3 * np.exp(-((r / 0.8) ** 2))


def wrapped(apart):
    return apart - SIDE * np.round(apart / SIDE)


def paths(
    seed, phi=None, *, count=90, frames=90, noise=0.1, speed=0.0, inertia=False, pull=None, **rivals
):
    """Positions (frames, count, 2) in a periodic square. A heading lasts five frames.

    `rivals` may hold a rate of `alignment`, and a `pace` and a `response` that depend on the count
    of neighbours and on the time.
    """
    random, tau = np.random.default_rng(seed), 1 / 12
    x, heading = SIDE * random.random((count, 2)), random.normal(0, speed / 2**0.5, (count, 2))
    recorded, keep, pace = [], np.exp(-tau / 5), 1.0
    for tick in range(12 * frames):
        if tick % 12 == 0:
            recorded.append(x)
        force = np.zeros_like(x) if pull is None else pull(x, tick * tau)
        if phi:
            apart = wrapped(x[None] - x[:, None])
            force += (phi(np.hypot(*apart.T))[..., None] * apart).sum(axis=1)
        if rivals:
            near = sight(distances(x, x)) - np.eye(count)
            company = near.sum(axis=1, keepdims=True)
            heading += tau * rivals.get("alignment", 0) * (near @ heading - company * heading)
            pace = rivals.get("pace", np.ones_like)(company)
            force *= rivals.get("response", lambda *_: 1)(company, tick * tau)
        heading = keep * heading + random.normal(0, speed * ((1 - keep**2) / 2) ** 0.5, x.shape)
        if inertia:
            heading, force = heading + (1 - keep) * force, 0.0
        x = x + tau * (force + pace * heading) + random.normal(0, noise * tau**0.5, x.shape)
    return np.array(recorded)


def sight(r):
    return np.exp(-((r / 1.6) ** 2))


def tracks(x, seen=None, labels=None, box=SIDE):
    frame, particle = np.nonzero(np.ones(x.shape[:2], bool) if seen is None else seen)
    names = particle if labels is None else labels[frame, particle]
    return kslit.Tracks(x[frame, particle], frame, names, box=box)


def repulsion(r):
    return -0.3 * np.exp(-r / 0.8)


def far_repulsion(r):
    return -0.2 * np.exp(-r / 1.4)


@cache
def _packed(seed, phi):
    return paths(seed, phi, count=230)


def packed_layer(seed=0, phi=repulsion, width=0.56, shift=0.0):
    """Particles that repel, seen through a window. Its `width` and `shift` are shares of SIDE."""
    x = (_packed(seed, phi) + SIDE * np.asarray(shift)) % SIDE
    seen = (np.abs(x - SIDE / 2) < width / 2 * SIDE).all(axis=2)
    return tracks(x, seen, np.arange(230) + 230 * np.cumsum(~seen, axis=0), None)


def distances(one, other):
    return np.linalg.norm(wrapped(other[None] - one[:, None]), axis=2)


def relinked(x):
    x = x.copy()
    for before, frame in zip(x[:-1], x[1:], strict=True):
        frame[:] = frame[linear_sum_assignment(distances(before, frame) ** 2)[1]]
    return x


def resolved(x, resolution):
    """Of two spots closer than the resolution, the later is lost."""
    return np.array([~np.triu(distances(f, f) < resolution, 1).any(axis=0) for f in x])


def score(fit, data, phi):
    """The relative error of the force, and the share of the pairs at which the band holds it."""
    rho = kslit.pair_density(data, max_distance=6)
    lower, upper = fit.band(rho.centres)
    inside = (lower <= phi(rho.centres)) & (phi(rho.centres) <= upper)
    return kslit.profile_error(fit.profile, phi, rho), rho.mass @ inside
