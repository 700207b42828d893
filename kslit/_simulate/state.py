"""What the steppers share: the rows of their state, and their one way to reach the model.

Compiled, `evaluate` and `measure` are the pair loops. The same steppers also run uncompiled, and
then these are methods of an `Evaluator`, which can call any term and use any summation.
"""

import math
from collections.abc import Callable

from numba.core import types
from numba.extending import overload

from kslit._data.arguments import Floats
from kslit._model.drift import Evaluator
from kslit._sums import lanes, pair_loops
from kslit._sums.energy import energy
from kslit._sums.jit import OPTIONS, kernel
from kslit._sums.lanes import WIDTH, Axes, load, store
from kslit._sums.system import ONE_ROW, System

Dynamics = System | Evaluator
POSITION, VELOCITY = range(2)  # the first rows of every state, each shaped (dim, padded)
EVALUATIONS, GUARDED, WORST_RESIDUAL, STEPS, TALLY_SIZE = range(5)  # entries of a run's tally
CONVERGED, UNCONVERGED, DIVERGED = range(3)


def evaluate(system: Dynamics, x: Floats, count: int, out: Floats) -> None:
    """Write the drift at `x` to `out`."""
    if isinstance(system, System):
        pair_loops.drift(system, x, count, out)
    else:
        system.drift(x, out)


def measure(system: Dynamics, x: Floats, count: int) -> tuple[float, float]:
    """The energy at `x`, and the size of its terms."""
    return energy(system, x, count) if isinstance(system, System) else system.energy(x)


@overload(evaluate, jit_options=OPTIONS, strict=False)
def _evaluate(system: types.Type, x: types.Type, count: types.Type, out: types.Type) -> Callable:
    return lambda system, x, count, out: pair_loops.drift(system, x, count, out)


@overload(measure, jit_options=OPTIONS, strict=False)
def _measure(system: types.Type, x: types.Type, count: types.Type) -> Callable:
    return lambda system, x, count: energy(system, x, count)


@kernel
def combine(out: Floats, x: Floats, factor: float, y: Floats, axes: Axes) -> None:
    """out = x + factor * y."""
    for j in range(0, out.shape[1], WIDTH):
        store(out, j, load(x, j, axes) + factor * load(y, j, axes))


@kernel
def dot(weights: Floats, x: Floats, y: Floats, axes: Axes) -> float:
    """The inner product in which the drift is minus the gradient of the energy."""
    parts = lanes.zeros(axes)
    for j in range(0, x.shape[1], WIDTH):
        parts = parts + load(weights, j, ONE_ROW) * load(x, j, axes) * load(y, j, axes)
    return lanes.total(parts)


@kernel
def longest(x: Floats, axes: Axes) -> float:
    """The greatest length of a column, or NaN if any entry is not finite."""
    best = lanes.zeros(ONE_ROW)
    poison = lanes.zeros(ONE_ROW)
    for j in range(0, x.shape[1], WIDTH):
        block = load(x, j, axes)
        squared = lanes.sum_rows(block * block)
        best = lanes.maximum(best, squared)
        poison = poison + squared * 0.0
    return math.sqrt(lanes.largest(best) + lanes.total(poison))
