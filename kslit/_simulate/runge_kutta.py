"""Embedded Runge-Kutta pairs, with control of the step's length."""

import math
from typing import NamedTuple

import numpy as np

from kslit._data.arguments import Floats
from kslit._simulate.state import (
    CONVERGED,
    DIVERGED,
    EVALUATIONS,
    POSITION,
    STEPS,
    VELOCITY,
    WORST_RESIDUAL,
    Dynamics,
    combine,
    evaluate,
    longest,
)
from kslit._sums.jit import kernel


class Tableau(NamedTuple):
    """Row k holds the weights of the slopes before stage k + 2. The last of those rows is the step,
    and the row after it is that step's difference from one of an order less."""

    order: int
    weights: Floats


def dormand_prince() -> Tableau:
    """The pair of orders 5 and 4, with the coefficients that SciPy's ``RK45`` holds."""
    from scipy.integrate import RK45  # slow to import, and the other schemes have no use for it

    weights = np.zeros((7, 7))
    weights[:5, :5] = RK45.A[1:]
    weights[5, :6] = RK45.B
    weights[6] = RK45.E
    return Tableau(5, weights)


# Where stability and not accuracy limits the step, this goes further for each evaluation.
BOGACKI_SHAMPINE = Tableau(
    3, np.array([[36, 0, 0, 0], [0, 54, 0, 0], [16, 24, 32, 0], [-5, 6, 8, -9]]) / 72
)
# Further rows of the state, after the slopes. FORCING is a velocity that is added to the drift.
TRIAL, ERROR, FORCING, STATE_ROWS = range(VELOCITY + 7, VELOCITY + 11)
TIME_LEFT, NEXT_STEP = range(2)  # entries of the clock
SHORTEST_STEP = 1e-14  # of the time left; any shorter, and time stands still


@kernel
def adaptive_steps(
    system: Dynamics,
    state: Floats,
    count: int,
    tableau: Tableau,
    attempts: np.int64,
    clock: Floats,
    tolerance: float,
    tally: Floats,
) -> int:
    """Advance `state` until the clock runs out, or for so many `attempts`."""
    axes = system.axes
    x = state[POSITION]
    y = state[TRIAL]
    error = state[ERROR]
    slopes = state[VELOCITY : VELOCITY + len(tableau.weights)]
    weights = tableau.weights
    for _ in range(attempts):
        left = clock[TIME_LEFT]
        if left == 0.0:
            break
        step = left if left < 1.05 * clock[NEXT_STEP] else min(clock[NEXT_STEP], left / 2)
        for stage in range(1, len(slopes)):
            for k in range(stage):
                combine(y, y if k else x, step * weights[stage - 1, k], slopes[k], axes)
            evaluate(system, y, count, slopes[stage])
            combine(slopes[stage], slopes[stage], 1.0, state[FORCING], axes)
        tally[EVALUATIONS] += len(slopes) - 1
        combine(error, x, -1.0, x, axes)
        for k in range(len(slopes)):
            combine(error, error, step * weights[-1, k], slopes[k], axes)
        size = longest(error, axes)
        growth = 0.85 / max(size / tolerance, 1e-4) ** (1 / tableau.order)
        clock[NEXT_STEP] = step * (max(growth, 0.1) if math.isfinite(size) else 0.1)
        if size <= tolerance:
            combine(x, y, 0.0, y, axes)
            combine(slopes[0], slopes[-1], 0.0, slopes[-1], axes)
            clock[TIME_LEFT] -= step
            tally[STEPS] += 1
            tally[WORST_RESIDUAL] = max(tally[WORST_RESIDUAL], size)
        if clock[NEXT_STEP] < SHORTEST_STEP * clock[TIME_LEFT]:
            return DIVERGED
    return CONVERGED
