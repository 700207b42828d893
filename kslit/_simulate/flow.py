"""Carry each frame forward for a time, and with it the sensitivity to the unknowns."""

import math

import numpy as np

from kslit._data.arguments import Floats
from kslit._data.frames import Configurations
from kslit._model.term import NUDGE
from kslit._simulate.runge_kutta import (
    BOGACKI_SHAMPINE,
    ERROR,
    FORCING,
    NEXT_STEP,
    STATE_ROWS,
    TIME_LEFT,
    Tableau,
    adaptive_steps,
)
from kslit._simulate.state import POSITION, STEPS, TALLY_SIZE, VELOCITY, combine, longest
from kslit._simulate.tangent import Tangent, advance_tangent
from kslit._sums.jit import inner, kernel
from kslit._sums.lanes import aligned_zeros
from kslit._sums.pair_loops import drift
from kslit._sums.parallel import stop_if_cancelled
from kslit._sums.system import Flat, Forces, System, enter, flat, pack, system_of, unpack

NODE = STATE_ROWS  # where the sensitivity was last advanced
NODE_VELOCITY = NODE + 1
MOST_ATTEMPTS = 1500  # in one frame, after which it counts as too stiff
FEWEST_NODES = 2  # intervals of the sensitivity's own grid in one frame
PAIRS_PER_CALL = 100_000  # frames go to the kernel in groups of this size, so Ctrl-C gets through


def flow(
    forces: Forces,
    particles: Configurations,
    durations: Floats,
    forcing: Floats,
    tolerance: float,
    tangent: Tangent | None = None,
) -> Floats:
    """Where dx/dt = drift + forcing takes each set in its duration; NaN if that is too stiff.

    `tolerance` is the error allowed in one step, as a length. A `tangent` is advanced in place.
    """
    system = system_of(forces, particles)
    ends = particles.points.copy()
    state = aligned_zeros(NODE_VELOCITY + 1, particles.dim, len(system.weights))
    scratch = state, np.zeros(2), np.zeros(TALLY_SIZE)
    wider = system._replace(bandwidth=system.bandwidth * math.exp(NUDGE))
    group = max(1, PAIRS_PER_CALL // len(system.weights) ** 2)
    for k in range(0, len(durations), group):
        stop_if_cancelled()
        frames = flat(particles, k, k + group), durations[k:], forcing
        _flow(system, wider, tangent, BOGACKI_SHAMPINE, float(tolerance), *frames, *scratch, ends)
    return ends


@kernel
def _flow(
    system: System,
    wider: System,
    tangent: Tangent | None,
    tableau: Tableau,
    tolerance: float,
    frames: Flat,
    durations: Floats,
    forcing: Floats,
    state: Floats,
    clock: Floats,
    tally: Floats,
    ends: Floats,
) -> None:
    axes = system.axes
    x = state[POSITION]
    v = state[VELOCITY]
    for frame in range(len(frames.offsets) - 1):
        if durations[frame] == 0.0:
            continue
        start, stop = enter(system, frames, frame, x)
        for row in range(VELOCITY, STATE_ROWS):  # a larger frame may have left something there
            unpack(forcing[start : stop if row == FORCING else start], state[row])
        drift(system, x, stop - start, v)
        combine(v, v, 1.0, state[FORCING], axes)
        _mark_node(system, state)
        clock[TIME_LEFT] = clock[NEXT_STEP] = left_at_node = durations[frame]
        gap = durations[frame] / FEWEST_NODES
        last_gap = 0.0
        for _ in range(MOST_ATTEMPTS):
            if tangent is not None:
                clock[NEXT_STEP] = min(clock[NEXT_STEP], gap)
            steps = tally[STEPS]
            once = np.int64(1)
            adaptive_steps(system, state, stop - start, tableau, once, clock, tolerance, tally)
            if tangent is not None and tally[STEPS] > steps:
                since = left_at_node - clock[TIME_LEFT]
                due = since > 0.7 * gap or not clock[TIME_LEFT]
                if due or _has_turned(system, state, since, tolerance):
                    # The trapezoid rule: a node acts for half of each interval beside it.
                    advance_tangent(
                        system, wider, tangent, state[NODE], (last_gap + since) / 2, start, stop
                    )
                    _mark_node(system, state)
                    left_at_node = clock[TIME_LEFT]
                    last_gap = since
            if not clock[TIME_LEFT]:
                break
        if clock[TIME_LEFT]:
            combine(x, x, math.nan, x, axes)
        elif tangent is not None:
            advance_tangent(system, wider, tangent, state[NODE], last_gap / 2, start, stop)
        pack(x, ends[start:stop])


@inner
def _mark_node(system: System, state: Floats) -> None:
    combine(state[NODE], state[POSITION], 0.0, state[POSITION], system.axes)
    combine(state[NODE_VELOCITY], state[VELOCITY], 0.0, state[VELOCITY], system.axes)


@inner
def _has_turned(system: System, state: Floats, elapsed: float, tolerance: float) -> bool:
    """Whether the velocities have changed enough since the last node to need another."""
    combine(state[ERROR], state[VELOCITY], -1.0, state[NODE_VELOCITY], system.axes)
    change = longest(state[ERROR], system.axes)
    speed = longest(state[NODE_VELOCITY], system.axes)
    return change > 0.4 * speed and change * elapsed > 10 * tolerance
