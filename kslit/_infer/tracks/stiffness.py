"""How far the spacing of the frames biases a difference rule."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import squared
from kslit._infer.levels import PILOT_STEPS
from kslit._infer.problem import Problem, leading
from kslit._infer.tracks.steps import Steps
from kslit._model.profiles import Spline
from kslit._model.term import summed
from kslit._sums.system import Forces

CROWDING = 2.0  # the close pairs that show a force are so much stiffer than the usual particle
STIFFEST = 0.25  # the share of the force that a cluster's fastest modes carry


def frame_interval_bias(
    problem: Problem, blob: Forces, profiles: Sequence[Spline], order: int
) -> float:
    """A rough relative error in L2(rho) of the forward rule (order 1) or the trapezoid rule (2).

    A pair relaxes by a factor exp(-z) in one step. The rules then miss z / 2 and z^2 / 12 of its
    force. The `blob` term relaxes in the time h^2 / D, over a blob's density to the power m - 1.
    """
    frames = problem.recording.frames
    bias = 0.0
    dt = frames.durations.mean()
    weight = frames.weights.mean()

    def missed(z: Floats) -> Floats:
        return np.minimum(z / 2 if order == 1 else CROWDING * z**2 / 12, 1.0)

    def missed_force(profile: Spline, r: Floats) -> Floats:
        inside = np.minimum(r, profile.knots[-1] / 1.1)
        slope = (1.05 * profile(1.05 * inside) - 0.95 * profile(0.95 * inside)) / 0.1
        rate = np.maximum(np.abs(slope), np.abs(profile(r)) * (frames.dim > 1))
        return profile(r) * missed(2 * weight * rate * dt)

    if blob.bandwidth and problem.density.below(5 * blob.bandwidth) > 0:
        peak = weight * (2 * math.pi * blob.bandwidth**2) ** (-frames.dim / 2)
        rate = blob.blob_diffusion * peak ** (blob.exponent - 1) / blob.bandwidth**2
        bias = float(missed(dt * rate))
    if not profiles or not (size := problem.norm(profiles)):
        return bias
    return max(bias, problem.norm([partial(missed_force, each) for each in profiles]) / size)


def trapezoid_bias(steps: Steps) -> float:
    """That bias, or more if the drift is seen to change more within a step, as in a cluster.

    Each step is measured against its expected length, or a few fast ones would hide the rest.
    """
    mean = steps.history.mean[0]
    forecast = steps.history.forecast[0]
    weights = 1 / (squared(mean) + steps.typical**2 / steps.interval).clip(np.finfo(float).tiny)
    total = weights @ squared(steps.history.residuals[0] + mean)
    z = math.sqrt(weights @ squared(2 * (mean - forecast)) / total) if 0 < total < np.inf else 0.0
    crowded = min(steps.errors.filter.at_once * (CROWDING * z) ** 2 / 12, 1.0)
    drift = steps.drift
    if steps.errors.filter.persistent:  # there is then no shooting to fall back on
        half = max(_fastest_rate(steps) * steps.interval / 2, 1e-9)
        crowded = max(
            crowded, STIFFEST * steps.errors.filter.at_once * (1 - math.tanh(half) / half)
        )
    return max(crowded, frame_interval_bias(steps.problem, drift.forces, drift.force.profiles, 2))


def _fastest_rate(steps: Steps) -> float:
    """The rate at which the stiffest modes relax, by two steps of the power method.

    Their size is that of the particle that 5% exceed, since one close pair could swamp a norm.
    """
    random = np.random.default_rng(0)
    nudge = 1e-4 * steps.problem.spacing
    sizes = []
    for batch in leading(steps.problem.batches, PILOT_STEPS):
        now = summed(steps.drift.forces, batch)
        mode = random.standard_normal(batch.points.shape)
        for _ in range(2):
            small = nudge / (np.abs(mode).max() or 1.0)
            mode = (summed(steps.drift.forces, batch.at(batch.points + small * mode)) - now) / small
            sizes.append(squared(mode[batch.steps]))
    once, twice = (np.quantile(np.concatenate(sizes[power::2]), 0.95) for power in range(2))
    return math.sqrt(twice / (once or 1.0))
