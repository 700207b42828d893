"""The Euler-Maruyama scheme, and the stochastic increments of noise and self-propulsion."""

import math

import numpy as np

from kslit._data.arguments import Floats
from kslit._model.model import Model
from kslit._model.steering import pace, relaxation
from kslit._simulate.state import (
    CONVERGED,
    DIVERGED,
    EVALUATIONS,
    POSITION,
    STEPS,
    VELOCITY,
    Dynamics,
    combine,
    evaluate,
    longest,
)
from kslit._sums.jit import kernel
from kslit._sums.neighbour_sums import neighbour_sums
from kslit._sums.system import unpack

INCREMENT, BEFORE, CHANGE, STATE_ROWS = range(VELOCITY + 1, VELOCITY + 5)


class Increments:
    """The random moves, drawn on a grid of `draws` parts to a `step` and exact on any grid."""

    def __init__(
        self, model: Model, step: float, draws: int, shape: tuple[int, ...], seed: int, run: int
    ) -> None:
        self.model = model
        self.tick = step / draws
        self.draws = draws
        self.shape = shape
        self.noise, self.speed, lasts = map(model._of_each, ("noise", "speed", "persistence"))
        self.persistence = np.where(lasts, lasts, 1.0)  # any will do without a speed
        # Separate streams keep a run's Brownian path the same at every speed.
        self.brownian, self.steering = (
            np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
            for key in ((run,), (run, 1))
        )
        self.heading = self.steering.standard_normal(shape)  # u, in units of its deviation

    def draw(self, steps: int, x: Floats) -> Floats:
        """The next moves from the positions `x`, shaped (steps, particles, dim).

        If neighbours steer the particles, there is only one step.
        """
        if np.any(self.noise):
            increments = self._summed(
                self.brownian.standard_normal((steps * self.draws, *self.shape))
            )
            increments *= self.noise * math.sqrt(self.tick)
        else:
            increments = np.zeros((steps, *self.shape))
        if np.any(self.speed):
            deviation = self.speed / math.sqrt(self.shape[1])
            factor = self._steer(x, deviation) * deviation * self.persistence
            increments += factor * self._summed(
                self._swim(steps * self.draws, self.tick / self.persistence)
            )
        return increments

    def _steer(self, x: Floats, deviation: Floats | float) -> Floats:
        """Align the headings for one step, and return the factor by which crowds slow each."""
        u = deviation * self.heading
        factor = np.ones(1)
        reach = self.model.max_distance or math.inf
        for name, law, acted_on in self.model._steering:
            carried = np.column_stack([np.ones(len(u)), u])
            sums = acted_on * neighbour_sums(law, self.model._particles(x), carried, reach)
            if name == "crowding":
                factor = factor * pace(sums[:, :1])
            else:
                own, others = relaxation(sums[:, :1], self.tick * self.draws)
                self.heading += (own * u + others * sums[:, 1:]) / np.where(
                    deviation, deviation, np.inf
                )
        return factor

    def _swim(self, ticks: int, h: Floats) -> Floats:
        """Integrals of a unit Ornstein-Uhlenbeck process over `ticks` intervals of length `h`.

        Given the values at its two ends, each integral is normal, with the mean
        (u + u') tanh(h / 2) and the variance 2 h - 4 tanh(h / 2).
        """
        keep = np.exp(-h)
        renew = np.sqrt(-np.expm1(-2 * h))
        half = np.tanh(h / 2)
        draws = self.steering.standard_normal((ticks, 2, *self.shape))
        moves = np.sqrt(np.maximum(2 * h - 4 * half, 0.0)) * draws[:, 1]
        for move, fresh in zip(moves, draws[:, 0], strict=True):
            before = self.heading
            self.heading = keep * self.heading + renew * fresh
            move += half * (before + self.heading)
        return moves

    def _summed(self, moves: Floats) -> Floats:
        return moves.reshape(-1, self.draws, *self.shape).sum(axis=1) if self.draws > 1 else moves


@kernel
def explicit_steps(
    system: Dynamics,
    state: Floats,
    count: int,
    increments: Floats,
    tau: float,
    tolerance: float,
    tally: Floats,
) -> int:
    """Advance `state` by one Euler-Maruyama step for each of the `increments`.

    A step errs by about tau times the change of the drift. It has blown up if that is over the
    `tolerance`, and is no small part of the step.
    """
    axes = system.axes
    y = state[POSITION]
    v = state[VELOCITY]
    before = state[BEFORE]
    for step in range(len(increments)):
        unpack(increments[step], state[INCREMENT])
        combine(y, y, tau, v, axes)
        combine(y, y, 1.0, state[INCREMENT], axes)
        combine(before, v, 0.0, v, axes)
        evaluate(system, y, count, v)
        tally[EVALUATIONS] += 1
        combine(state[CHANGE], v, -1.0, before, axes)
        change = longest(state[CHANGE], axes)
        if not tau * change <= tolerance and not change < longest(before, axes) / 2:
            return DIVERGED
        tally[STEPS] += 1
    return CONVERGED
