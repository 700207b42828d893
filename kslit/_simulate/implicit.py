"""Implicit Euler: each step minimises J(y) = |y - x|^2 / (2 tau) + E_h(y).

The residual y - x - tau v(y) is tau times the gradient of J. A quick Barzilai-Borwein descent from
a predicted point does nearly every step, and a guarded one takes over where J is not convex.

The quick descent serves one run, or several small ones abreast, one in each SIMD lane. Rows of
pairs are then never partly empty, and nothing is summed across the lanes. A lane never feels the
others, so a run comes out the same in any company.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from kslit._data.arguments import Floats, Ints
from kslit._simulate.state import (
    CONVERGED,
    DIVERGED,
    EVALUATIONS,
    GUARDED,
    POSITION,
    STEPS,
    UNCONVERGED,
    VELOCITY,
    WORST_RESIDUAL,
    Dynamics,
    combine,
    dot,
    evaluate,
    longest,
    measure,
)
from kslit._sums import lanes
from kslit._sums.jit import OPTIONS, inline, kernel
from kslit._sums.lanes import WIDTH, Axes, Lanes, aligned_zeros, load, masked, repeat, store
from kslit._sums.system import ABREAST, ONE_ROW, System

# Further rows of the state. OLD_VELOCITY is followed by its backward differences.
START, RESIDUAL, OLD_RESIDUAL, ANCHOR, OLD_VELOCITY = range(VELOCITY + 1, VELOCITY + 6)
STATE_ROWS = OLD_VELOCITY + 4
# Rows of `Runs.numbers`. STIFFNESS is a running mean of 1 - the descent's step LENGTH.
STIFFNESS, LENGTH, SETTLED, OLD_SIZE, GREATEST, SIZE, OVERLAP, NUMBERS = range(8)

FORGETTING = 0.2  # the newest value's share in the stiffness
QUICK_ITERATIONS = 30
GUARDED_ITERATIONS = 5000


class Runs(NamedTuple):
    """What tells apart the runs that share one state."""

    layout: Axes  # ONE_ROW for a single run, or ABREAST
    columns: Ints  # (runs, particles) where each particle lies in the state
    tolerances: Floats  # (runs,)
    tallies: Floats  # (runs, TALLY_SIZE)
    numbers: Floats  # (NUMBERS, WIDTH) with a column for each run
    aside: Floats  # the state of one run, for the guarded descent


def side_by_side(single: System, states: list[Floats], count: int) -> tuple[System, Floats, Ints]:
    """One system and state for several runs, and their columns. Spare lanes hold idle copies."""
    every = np.stack([states[lane % len(states)][..., :count] for lane in range(WIDTH)], axis=2)
    state = aligned_zeros(*every.shape[:2], count * WIDTH)
    weights, species, pressure = aligned_zeros(3, count * WIDTH)
    # Sorted along the first axis, the same pairs are near in every run, and the rest are skipped.
    ranks = np.argsort(np.argsort(every[POSITION, 0], kind="stable"))
    columns = ranks * WIDTH + np.arange(WIDTH)[:, None]
    state[:, :, columns] = every
    weights[columns] = single.weights[:count]
    species[columns] = single.species[:count]
    blocks = count * count // 2 + 1
    system = single._replace(
        weights=weights,
        species=species,
        pressure=pressure,
        near=np.zeros((2, blocks), np.int64),
        overlap=aligned_zeros(WIDTH * blocks),
        layout=ABREAST,
    )
    return system, state, columns[: len(states)]


@inline
def _of_run(runs: Runs, row: int) -> Lanes:
    """In each lane, the number of its own run."""
    numbers = runs.numbers[row]
    return load(numbers, 0, ONE_ROW) if len(runs.layout) > 1 else repeat(numbers, 0, ONE_ROW)


@inline
def _by_run(runs: Runs, parts: Lanes) -> Lanes:
    """In each lane, the sum over its own run."""
    return parts if len(runs.layout) > 1 else lanes.sum_lanes(parts)


@inline
def _note(runs: Runs, greatest: Lanes, size: Lanes, overlap: Lanes) -> None:
    """Keep each run's greatest length, from its square, and two sums. NaN spreads to the first."""
    if len(runs.layout) == 1:
        greatest = lanes.zeros(ONE_ROW) + lanes.largest(greatest)
    store(runs.numbers[GREATEST], 0, lanes.sqrt(greatest + _by_run(runs, size) * 0.0))
    store(runs.numbers[SIZE], 0, _by_run(runs, size))
    store(runs.numbers[OVERLAP], 0, _by_run(runs, overlap))


@kernel
def _extrapolate(runs: Runs, state: Floats, weights: Floats, tau: float, axes: Axes) -> None:
    """Start a step: move on at the velocity that Newton's backward series predicts.

    Each particle cuts the series where its terms stop halving. That would shift the centre of mass,
    so the terms after the first lose their mean.
    """
    momentum = lanes.zeros(axes)
    mass = lanes.zeros(ONE_ROW)
    share = _of_run(runs, STIFFNESS) / tau
    for j in range(0, state.shape[2], WIDTH):
        # The last velocity belongs to a point that missed the solution by the residual.
        v = load(state[VELOCITY], j, axes) + share * load(state[RESIDUAL], j, axes)
        x = load(state[POSITION], j, axes)
        first = v - load(state[OLD_VELOCITY], j, axes)
        store(state[OLD_VELOCITY], j, v)
        difference = first
        rest = lanes.zeros(axes)
        bound = lanes.sum_rows(first * first)
        for k in range(OLD_VELOCITY + 1, STATE_ROWS):
            older = load(state[k], j, axes)
            store(state[k], j, difference)
            difference = difference - older
            size = lanes.sum_rows(difference * difference)
            halved = 4.0 * size < bound
            rest = rest + masked(halved, difference)
            bound = masked(halved, size)
        store(state[START], j, x)
        store(state[POSITION], j, x + tau * (v + first + rest))
        weight = load(weights, j, ONE_ROW)
        momentum = momentum + weight * rest
        mass = mass + weight
    shift = tau * _by_run(runs, momentum) / _by_run(runs, mass)
    for j in range(0, state.shape[2], WIDTH):
        real = load(weights, j, ONE_ROW) > 0.0
        store(state[POSITION], j, load(state[POSITION], j, axes) - masked(real, shift))


@kernel
def _renew_residual(runs: Runs, state: Floats, weights: Floats, tau: float, axes: Axes) -> None:
    """Note its greatest length, and its products with itself and with the last residual."""
    worst = size = overlap = lanes.zeros(ONE_ROW)
    for j in range(0, state.shape[2], WIDTH):
        moved = load(state[POSITION], j, axes) - load(state[START], j, axes)
        residual = moved - tau * load(state[VELOCITY], j, axes)
        squared = lanes.sum_rows(residual * residual)
        weight = load(weights, j, ONE_ROW)
        worst = lanes.maximum(worst, squared)
        size = size + weight * squared
        overlap = overlap + weight * lanes.sum_rows(residual * load(state[RESIDUAL], j, axes))
        store(state[RESIDUAL], j, residual)
    _note(runs, worst, size, overlap)


@kernel
def _note_speeds(runs: Runs, state: Floats, weights: Floats, axes: Axes) -> None:
    """Note the greatest speed, and the squared norms of the velocity and of its change."""
    fastest = speed = change = lanes.zeros(ONE_ROW)
    for j in range(0, state.shape[2], WIDTH):
        v = load(state[VELOCITY], j, axes)
        weight = load(weights, j, ONE_ROW)
        gain = v - load(state[OLD_VELOCITY], j, axes)
        squared = lanes.sum_rows(v * v)
        fastest = lanes.maximum(fastest, squared)
        speed = speed + weight * squared
        change = change + weight * lanes.sum_rows(gain * gain)
    _note(runs, fastest, speed, change)


@kernel
def _descend(runs: Runs, state: Floats, axes: Axes) -> None:
    length = _of_run(runs, LENGTH)
    for j in range(0, state.shape[2], WIDTH):
        y = load(state[POSITION], j, axes)
        store(state[POSITION], j, y - length * load(state[RESIDUAL], j, axes))


@register_jitable(**OPTIONS)
def _quick(system: Dynamics, runs: Runs, state: Floats, count: int, tau: float) -> None:
    """Try one step of every run, and mark those that settle. A LENGTH of 0 stops a run."""
    numbers = runs.numbers
    going = len(runs.columns)
    for run in range(going):
        numbers[LENGTH, run] = 1.0 - numbers[STIFFNESS, run]
    for iteration in range(QUICK_ITERATIONS):
        evaluate(system, state[POSITION], count, state[VELOCITY])
        _renew_residual(runs, state, system.weights, tau, system.axes)
        for run in range(len(runs.columns)):
            own = numbers[:, run]
            tally = runs.tallies[run]
            if not own[LENGTH]:
                continue
            tally[EVALUATIONS] += 1
            curvature = (1.0 - own[OVERLAP] / own[OLD_SIZE]) / own[LENGTH] if iteration else 1.0
            own[SETTLED] = own[GREATEST] <= runs.tolerances[run]
            own[OLD_SIZE] = own[SIZE]
            if own[SETTLED]:
                tally[WORST_RESIDUAL] = max(tally[WORST_RESIDUAL], own[GREATEST])
            if own[SETTLED] or not (curvature > 0.25 and math.isfinite(own[GREATEST])):
                own[LENGTH] = 0.0
                going -= 1
            elif iteration:
                own[LENGTH] = 1.0 / curvature
                own[STIFFNESS] += FORGETTING * (max(1.0 - own[LENGTH], 0.0) - own[STIFFNESS])
        if not going:
            break
        _descend(runs, state, system.axes)
    # The energy changes by about -tau (v_old + v) . v / 2. That is surely negative only if the
    # velocity hardly changed; otherwise the energy itself must decide.
    _note_speeds(runs, state, system.weights, system.axes)
    for run in range(len(runs.columns)):
        moving = tau * numbers[GREATEST, run] > 100 * runs.tolerances[run]
        if moving and 4 * numbers[OVERLAP, run] > numbers[SIZE, run]:
            numbers[SETTLED, run] = 0.0


@register_jitable(**OPTIONS)
def _guarded(system: Dynamics, runs: Runs, run: int, tau: float) -> int:
    """Make the step of the run that lies aside from its start, and backtrack until J is below a
    running mean of its earlier values (Zhang and Hager's rule). So E_h(y) <= E_h(x) at the end."""
    axes = system.axes
    weights = system.weights
    state = runs.aside
    count = runs.columns.shape[1]
    y = state[POSITION]
    v = state[VELOCITY]
    x = state[START]
    anchor = state[ANCHOR]
    residual = state[RESIDUAL]
    old_residual = state[OLD_RESIDUAL]
    tally = runs.tallies[run]
    length = 0.8
    ceiling = math.inf
    old_size = 0.0
    own = runs.numbers[:, run]
    combine(y, x, 0.0, x, axes)
    for iteration in range(GUARDED_ITERATIONS):
        combine(residual, y, -1.0, x, axes)
        value, size = measure(system, y, count)
        value += dot(weights, residual, residual, axes) / (2 * tau)
        if iteration and not value <= ceiling - 1e-4 * length * old_size / tau + 1e-14 * size:
            length *= 0.25
            combine(y, anchor, -length, old_residual, axes)
            continue
        ceiling = 0.85 * ceiling + 0.15 * value if iteration else value
        evaluate(system, y, count, v)
        tally[EVALUATIONS] += 1
        combine(residual, residual, -tau, v, axes)
        worst = longest(residual, axes)
        if worst <= runs.tolerances[run]:
            tally[WORST_RESIDUAL] = max(tally[WORST_RESIDUAL], worst)
            return CONVERGED
        if not math.isfinite(worst):
            return DIVERGED
        if iteration:
            curvature = (1.0 - dot(weights, residual, old_residual, axes) / old_size) / length
            length = 1.0 / max(curvature, 0.1)
            own[STIFFNESS] += FORGETTING * (max(1 - length, 0.0) - own[STIFFNESS])
        old_size = dot(weights, residual, residual, axes)
        combine(old_residual, residual, 0.0, residual, axes)
        combine(anchor, y, 0.0, y, axes)
        combine(y, y, -length, residual, axes)
    return UNCONVERGED


@kernel
def _exchange(state: Floats, columns: Ints, aside: Floats) -> None:
    """Swap the leading rows of one run with those that lie aside."""
    for row in range(RESIDUAL + 1):
        for axis in range(state.shape[1]):
            for i, j in enumerate(columns):
                state[row, axis, j], aside[row, axis, i] = aside[row, axis, i], state[row, axis, j]


@kernel
def implicit_steps(
    system: Dynamics, single: Dynamics, runs: Runs, state: Floats, steps: int, tau: float
) -> tuple[int, int]:
    """Advance `state`, and say how the last step ended and, if badly, in which run."""
    count = runs.columns.shape[1] * (WIDTH if len(runs.layout) > 1 else 1)
    for _ in range(steps):
        _extrapolate(runs, state, system.weights, tau, system.axes)
        if runs.tallies[0, STEPS] > 0:
            _quick(system, runs, state, count, tau)
        for run in range(len(runs.columns)):
            if not runs.numbers[SETTLED, run]:
                runs.tallies[run, GUARDED] += 1
                _exchange(state, runs.columns[run], runs.aside)
                status = _guarded(single, runs, run, tau)
                if status != CONVERGED:
                    return status, run
                _exchange(state, runs.columns[run], runs.aside)
            runs.tallies[run, STEPS] += 1
    return CONVERGED, 0
