"""From an estimate to its curves, with allowances for what the model only approximates."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from kslit._data.arguments import Floats
from kslit._infer.levels import RARE, SLACK
from kslit._infer.loop import Estimate
from kslit._infer.tracks.rule import Trapezoid
from kslit._infer.tracks.steps import Steps
from kslit._model.profiles import Spline
from kslit._model.splines import Basis
from kslit._results.curve import Curve
from kslit._select.pilots import TOLERABLE_BIAS

# The force is evaluated at recorded positions and at the frames alone, which no filter undoes.
FILTER_BIAS = 0.05  # the force's relative error for each unit of sum |a_k|; checked by simulation
SHARED_BIAS = 0.12  # the same where one filter serves unlike particles; checked by simulation
WEAKENING = 0.8  # the same for each unit of the unseen share of the force; checked by simulation


def allowance(estimate: Estimate[Steps], bias: float, unlike: float) -> float:
    """The force's relative error that the posterior omits.

    `bias` is the rule's own, and `unlike` the share by which the force differs between parts.
    """
    steps = estimate.observation
    solution = estimate.solution
    # With exact data the loop stops about as far from its limit as its last step was long.
    unfinished = solution.change(steps.problem) if steps.exact and not steps.linear else 0.0
    unseen = FILTER_BIAS * np.abs(steps.errors.filter.filters[-1, 1:]).sum()
    shared = SHARED_BIAS * max(steps.errors.unequal, bool(steps.drift.steering))
    # In a cluster a swimmer's step bends, and the midpoint of its chord is off its path.
    bias *= 1 + (steps.rule.straight if isinstance(steps.rule, Trapezoid) else 0.0)
    return math.hypot(bias, unlike, unfinished, unseen, shared)


def averaging(steps: Steps, bias: float, basis: Basis) -> Floats:
    """From a true profile's coefficients to those that the rule would find."""
    # A pair that the force holds within a step does not diffuse freely.
    if steps.rule.linear and steps.blur and bias < TOLERABLE_BIAS:
        return basis.averaging(steps.blur**2, steps.history.mean.shape[2])
    return np.eye(basis.size)


def forces(
    estimate: Estimate[Steps], bias: float, share: float, unseen: float
) -> Iterator[tuple[Spline, Floats]]:
    """Each profile with its covariance: the posterior's, and that of an error of some `share`.

    The `unseen` neighbours weaken the force, and also shift it alike at all distances.
    """
    force = estimate.drift.force
    problem = estimate.observation.problem
    edge = WEAKENING * unseen
    r = np.concatenate([basis.sites for basis in force.bases.each]).clip(problem.spacing)
    shift = edge * problem.norm(force.profiles) / r
    errors = np.c_[math.hypot(share, edge) * force.coefficients, shift]
    covariance = estimate.solution.covariance("pair") + errors @ errors.T
    for basis, block in force.bases:
        # The inverse to first order. In full it would magnify the noise without bound.
        sharpen = 2 * np.eye(basis.size) - averaging(estimate.observation, bias, basis)
        profile = basis.profile(sharpen @ force.coefficients[block])
        yield profile, sharpen @ covariance[block, block] @ sharpen.T


def steering(estimate: Estimate[Steps], name: str) -> Curve | None:
    """The alignment or the crowding, if it was fitted and is surely not zero.

    Where a step is noisy the filter trusts it less, and a turn goes on showing in the innovations.
    In all it shows as one over the filter's first coefficient, which is the Kalman gain.
    """
    steps = estimate.observation
    term = estimate.drift.steering.get(name)
    if term is None or estimate.tests.gain(name) < chdtri(term.basis.size, RARE):
        return None
    factor = float(np.clip(-steps.errors.filter.filters[-1, 1:2].sum(), SLACK, 1))
    values = factor * term.coefficients
    covariance = factor**2 * estimate.solution.covariance(name)
    covariance = (
        covariance + np.outer(values, values) * math.hypot(SHARED_BIAS, (1 - factor) / 2) ** 2
    )
    return Curve(term.basis.knots, values, term.basis.reach, covariance)
