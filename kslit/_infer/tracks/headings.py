"""The velocity that each particle's past foretells, and how its neighbours turn that."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Frames
from kslit._infer.tracks.autoregression import (
    AVERAGES,
    Autoregression,
    History,
    Prediction,
    filtered,
)
from kslit._model.drift import Drift
from kslit._model.steering import Crowding, Factors, Steering, pace
from kslit._model.term import NUDGE
from kslit._sums.neighbour_sums import neighbour_sums


@dataclass(frozen=True, eq=False)
class Headings:
    """Of one batch, given what the drift predicts. Arrays have a row for each point."""

    batch: Frames
    drift: Drift
    prediction: Prediction

    def turned(self, history: History) -> History:
        """With every earlier step as the neighbours have since turned it. One filter then serves
        particles with any number of them."""
        batch = self.batch
        (mean, forecast) = map(np.nan_to_num, self.prediction)
        tables = np.dstack([batch.rates(batch.moves) - mean, mean, forecast])
        every = np.arange(len(mean))
        terms = len(history.mean)
        if not self._counts or terms == 1:
            return history
        lags = filtered(
            batch, every, tables, AVERAGES[None, 1:terms], 0 * every, np.ones(len(every))
        )
        turns = self.turn(lags.swapaxes(0, 1))[batch.steps].swapaxes(0, 1)
        roots = np.sqrt(batch.durations)[:, None]
        for k, table in enumerate(history[:3]):
            table[1:] += turns[..., k] * roots
        history.push[0] += self.spread(forecast)[batch.steps] * roots
        return history

    def velocities(self, errors: Autoregression) -> Floats:
        """What the past foretells. What does not act at once of the force is a part of that."""
        at_once = errors.at_once * np.nan_to_num(self.prediction.mean)
        return errors.foretold(self.batch, self.batch.rates(self.batch.moves) - at_once)

    def turn(self, velocities: Floats, forecast: bool = False) -> Floats:
        """What the neighbours add to them. That is linear, so they may have further axes."""
        return self._change(velocities, lambda term, n: term.factors(self.batch, n, forecast))

    def spread(self, pushes: Floats) -> Floats:
        """What they add to a force with inertia, which they share out."""
        return self._change(pushes, lambda term, n: term.spreading(self.batch, n))

    @property
    def paces(self) -> Floats:
        """The factor by which its crowd slows each step."""
        slowing = (counts for term, counts in self._counts if isinstance(term, Crowding))
        return pace(sum(slowing, start=0 * self.batch.points))[self.batch.steps, 0]

    def _change(self, values: Floats, factors: Callable[[Steering, Floats], Factors]) -> Floats:
        flat = values.reshape(len(values), -1)
        out = np.zeros(flat.shape)
        for term, counts in self._counts:
            own, others = factors(term, counts)
            change = np.zeros(flat.shape)
            # Two sweeps of Jacobi's method make the step implicit in the neighbours' u as well.
            for _ in range(2 * bool(others.any())):
                change = own * flat + others * self._sums(term, term.coefficients, flat + change)
            out += change if others.any() else own * flat
        return out.reshape(values.shape)

    def _sums(self, term: Steering, coefficients: Floats, values: Floats) -> Floats:
        return neighbour_sums(term.basis.law(coefficients), self.batch, values, term.basis.reach)

    @cached_property
    def _counts(self) -> list[tuple[Steering, Floats]]:
        """Each term that is kept, with its n as a column."""
        kept = (term for name, term in self.drift.steering.items() if self.drift.kept[name])
        ones = np.ones((len(self.batch.points), 1))
        return [(term, self._sums(term, term.coefficients, ones)) for term in kept]

    def of_columns(self, columns: Floats, ahead: float, errors: Autoregression) -> Floats:
        """What the turn adds to the prewhitened `columns` of a drift, since a heading is what the
        drift leaves of the earlier steps."""
        q = errors.at_once
        change = np.zeros(columns.shape)
        if self._counts and q:
            mean = columns + ahead * (columns[self.batch.successor] - columns)
            change -= q * self.turn(errors.foretold(self.batch, mean), forecast=True)
        if self._counts and q < 1:
            change += errors.through[-1] * self.spread(columns)
        return change

    def derivatives(self, errors: Autoregression) -> Iterator[tuple[Ints, Floats]]:
        """The block of each term, with its instruments and with the turn's derivatives."""
        batch = self.batch
        u = self.velocities(errors)
        pushes = errors.through[-1] * np.nan_to_num(self.prediction.forecast)
        carried = np.column_stack([np.ones(len(u)), u, pushes])
        first = next(iter(self.drift.steering.values()))  # all have the same splines
        each = np.dstack([self._sums(first, one, carried) for one in np.eye(first.basis.size)])
        for name, term in self.drift.steering.items():
            nudged = term.coefficients + NUDGE * np.eye(first.basis.size + 1, first.basis.size, -1)
            counts, of_u, of_pushes = np.split(each @ nudged.T, [1, 1 + batch.dim], axis=1)
            spread = _changed(term.spreading(batch, counts[:, 0]), pushes, of_pushes)
            factors = (term.factors(batch, counts[:, 0], forecast) for forecast in (True, False))
            turns = spread + np.array([_changed(each, u, of_u) for each in factors])
            yield self.drift.blocks[name], (turns[..., 1:] - turns[..., :1]) / NUDGE


def _changed(factors: Factors, values: Floats, sums: Floats) -> Floats:
    return factors[0][:, None] * values[..., None] + factors[1][:, None] * sums
