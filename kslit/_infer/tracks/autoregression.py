"""Autoregressive errors, and the prewhitening filter that turns them into innovations.

    e_t = a_1 e_(t-1) + ... + a_p e_(t-p) + innovation_t

Self-propulsion, localisation error and smoothing are all shapes of this filter.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from kslit._data.arguments import Floats, Ints
from kslit._data.frames import Frames
from kslit._infer.levels import FEWEST, SURE
from kslit._sums.jit import kernel

LAGS = np.array([0, 1, 2, 3, 4, 5, 7, 10, 16])  # the last lag of each term of the filter
PERSISTENT = 0.3  # the sum of the a_k from which a heading lasts, and there may be inertia
LEAST_GAIN = 0.01  # the least 1 - sum(a_k), which sets a force's scale where there is no friction
ALIGNED = 0.1  # the share of a track's unseen past that may line up with the forces
# Row k averages the lags of term k.
AVERAGES = np.repeat(np.diag(1 / np.diff(LAGS, prepend=-1)), np.diff(LAGS, prepend=-1), axis=1)


class Prediction(NamedTuple):
    """For every point, the mean of the drift over its step."""

    mean: Floats
    forecast: Floats  # the same, without a look at the end of the step


class History(NamedTuple):
    """Steps with their past, in arrays shaped (terms, steps, dim).

    Entries are velocities, since it is those that persist, times the root of the latest step's
    duration, which gives diffusion the same variance in all.
    """

    residuals: Floats  # e: what was seen, less the mean
    mean: Floats
    forecast: Floats
    push: Floats  # (1, steps, dim) the force at the start, as it would act through inertia
    known: Ints  # how many terms of the past each step has

    @classmethod
    def of(cls, batch: Frames, prediction: Prediction, terms: int) -> Self:
        known = known_terms(batch, batch.steps, terms)
        taps = AVERAGES[None, : terms + 1, : LAGS[terms] + 1]
        residuals, mean, forecast = (
            filtered(batch, batch.steps, rates, taps, 0 * known, np.sqrt(batch.durations))
            for rates in (batch.rates(batch.moves) - prediction.mean, *prediction)
        )
        return cls(residuals, mean, forecast, forecast[:1].copy(), known)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        *tables, known = zip(*parts, strict=True)
        return cls._make([*(np.hstack(each) for each in tables), np.hstack(known)])

    def each(self, change: Callable[[Floats], Floats]) -> Self:
        """With the same `change` to every table."""
        residuals, mean, forecast, push = map(change, self[:4])
        return type(self)(residuals, mean, forecast, push, self.known)


def known_terms(batch: Frames, points: Ints, most: int) -> Ints:
    """How many terms of their past some `points` have, up to the `most`."""
    depth = 0 * points
    back = np.append(batch.predecessor, -1)
    for _ in range(LAGS[most]):
        points = back[points]
        depth += points >= 0
    return np.searchsorted(LAGS[1:], depth, side="right")


def filtered(
    batch: Frames, starts: Ints, values: Floats, taps: Floats, which: Ints, factors: Floats
) -> Floats:
    """Apply the filters ``taps[which]``, shaped (filters, lags), back along the tracks from some
    `starts`. The result is shaped (filters, starts, ...)."""
    out = np.zeros((taps.shape[1], len(starts), values[0].size))
    used = np.argwhere(taps.any(axis=0).T)
    sizes = np.ascontiguousarray(taps[:, used[:, 1], used[:, 0]])
    columns = np.ascontiguousarray(values.reshape(len(values), -1))
    _along_tracks(columns, batch.predecessor, starts, used.copy(), sizes, which, factors, out)
    return out.reshape(*out.shape[:2], *values.shape[1:])


@kernel
def _along_tracks(
    values: Floats,
    back: Ints,
    starts: Ints,
    used: Ints,
    taps: Floats,
    which: Ints,
    factors: Floats,
    out: Floats,
) -> None:
    for s in range(len(starts)):
        point = starts[s]
        lag = 0
        for k in range(len(used)):
            while lag < used[k, 0] and point >= 0:
                point = back[point]
                lag = lag + 1
            tap = taps[which[s], k] * factors[s]
            if point >= 0 and tap != 0.0:
                source = values[point]
                target = out[used[k, 1], s]
                for column in range(len(source)):
                    target[column] += tap * source[column]


@dataclass(frozen=True, eq=False)
class Autoregression:
    """Row k of each array serves the steps that have k terms of their past."""

    filters: Floats = field(default_factory=lambda: np.ones((1, 1)))  # 1, -a_1, -a_2, ...
    spreads: Floats = field(default_factory=lambda: np.ones(1))  # innovation's, over the last's
    trust: Floats = field(default_factory=lambda: np.ones(1))
    at_once: float = 1.0  # the share of a force that does not act through inertia

    @property
    def terms(self) -> int:
        return len(self.filters) - 1

    @property
    def gain(self) -> float:
        """1 - sum(a_k): the share of a steady force that shows in the innovations."""
        return float(self.filters[-1].sum())

    @property
    def persistent(self) -> bool:
        return 1 - self.gain >= PERSISTENT

    @property
    def smoothed(self) -> bool:
        """Whether the coefficients swing by more than a heading or a localisation error could."""
        return bool(self.at_once == 1 and self.gain < 1 < np.abs(self.filters[-1, 2:]).sum())

    @property
    def taps(self) -> Floats:
        """The filters, lag by lag."""
        return self.filters @ AVERAGES[: self.terms + 1, : LAGS[self.terms] + 1]

    @property
    def through(self) -> Floats:
        """The share of the force at the start of a step that shows in it through inertia."""
        return (1 - self.at_once) * self.filters.sum(axis=1).clip(LEAST_GAIN)

    def row(self, history: History) -> Ints:
        return np.minimum(history.known, self.terms)

    def innovations(self, history: History, forecast: bool = False) -> Floats:
        """What neither the forces nor the past explain, scaled to one variance for all rows."""
        return self._filtered(history, self._errors(history, forecast))

    def foretold(self, batch: Frames, values: Floats) -> Floats:
        """For every point, sum_k a_k times the `values` at the earlier points of its track."""
        every = np.arange(len(values))
        taps = -self.taps[:, None]
        taps[..., 0] = 0.0
        rows = known_terms(batch, every, self.terms)
        return filtered(batch, every, values, taps, rows, np.ones(len(every)))[0]

    def whitened(self, batch: Frames, columns: Floats, ahead: float, rows: Ints) -> Floats:
        """Instruments Z and derivatives X, both prewhitened, from the `columns` of a forecast.

        For X, the share `ahead` of each is read at the end of its step.
        """
        forecast = np.pad(self.at_once * self.taps, [(0, 0), (1, 0)])  # from one frame ahead
        taps = np.stack([forecast, (1 - ahead) * forecast + ahead * np.roll(forecast, -1, 1)], 1)
        taps[:, :, 1] += self.through[:, None]
        if self.smoothed:  # undoing that magnifies the errors that the instruments share
            taps[:, 0] = np.eye(taps.shape[2])[1]
        factors = np.sqrt(batch.durations) / self.spreads[rows]
        return filtered(batch, batch.successor[batch.steps], columns, taps, rows, factors)

    def past(self, history: History) -> Floats:
        """What each a_k multiplies, shaped (steps, dim, terms)."""
        has = np.arange(self.terms)[:, None] < history.known
        factors = has / self.spreads[self.row(history)]
        return np.moveaxis(self._errors(history)[1 : self.terms + 1] * factors[..., None], 0, 2)

    def _parts(self, history: History, forecast: bool) -> Floats:
        """The force's part in the innovations if it all acted at once, and if none of it did."""
        through = (replace(self, at_once=0.0).through / self.spreads)[self.row(history), None]
        at_once = self._filtered(history, history.forecast if forecast else history.mean)
        return np.dstack([at_once, through * history.push[0]])

    def _errors(self, history: History, forecast: bool = False) -> Floats:
        if self.at_once == 1 and not forecast:
            return history.residuals
        e = history.residuals + (1 - self.at_once) * history.mean
        e[0] += forecast * self.at_once * (history.mean[0] - history.forecast[0])
        e[0] -= self.through[self.row(history), None] * history.push[0]
        return e

    def _filtered(self, history: History, table: Floats) -> Floats:
        filters = self.filters / self.spreads[:, None]
        out = np.tensordot(filters[-1], table[: self.terms + 1], 1)
        short = history.known < self.terms
        young = table[: self.terms + 1].compress(short, axis=1)
        out[short] = np.einsum("nk,knd->nd", filters[history.known[short]], young)
        return out

    def refitted(self, history: History, weights: Floats) -> "Autoregression":
        """Weighted regressions of a step on more and more of its past, as far as BIC allows."""
        e = self._errors(history) * np.sqrt(weights)[:, None]
        if self.at_once < 1 and (push := history.push[0] * np.sqrt(weights)[:, None]).any():
            # The data show the gain times the force, so here the force's strength is left free.
            e -= np.multiply.outer(np.tensordot(e, push) / np.vdot(push, push), push)
        counts = np.bincount(history.known, minlength=len(LAGS))
        dim = e.shape[2]
        filters = np.eye(len(LAGS))[[0] * len(LAGS)]
        shrinks = np.ones(len(LAGS))
        gains = [0.0]
        parts = [e.compress(history.known == k, 1).reshape(len(LAGS), -1) for k in range(len(LAGS))]
        grams = np.cumsum([part @ part.T for part in parts[::-1]], axis=0)[::-1]
        for k, gram in list(enumerate(grams))[1:]:
            if counts[k:].sum() < FEWEST * k or not gram[0, 0]:
                break
            # The ridge stands for rounding error, where the past predicts a step exactly.
            inverse = np.linalg.inv(gram[: k + 1, : k + 1] / gram[0, 0] + 1e-9 * np.eye(k + 1))
            filters[k, : k + 1] = inverse[0] / inverse[0, 0]
            shrinks[k] = 1 - inverse[0, k] ** 2 / (inverse[0, 0] * inverse[k, k])
            gains.append(-dim * counts[k:].sum() * np.log(shrinks[k]) - np.log(e[0].size))
        rows = int(np.argmax(np.cumsum(gains))) + 1
        if rows == 1:
            return Autoregression()
        variances = np.cumprod(shrinks[:rows]) / np.prod(shrinks[:rows])
        trust = 1 / (1 + ALIGNED * counts[:rows] * (1 - 1 / variances))
        return Autoregression(filters[:rows, :rows], np.sqrt(variances), trust, self.at_once)

    def with_inertia(self, history: History, weights: Floats) -> Self:
        """Let a part of the force act through inertia, if the steps show that one does.

        Each part gets a strength of its own, so that the force need only have the right shape.
        """
        if not self.persistent:
            return replace(self, at_once=1.0)
        rows = self.row(history)
        past = self.past(history)
        z, x = (np.dstack([self._parts(history, forecast), past]) for forecast in (True, False))
        z *= (weights * self.trust[rows])[:, None, None]
        z, x = (each.reshape(-1, self.terms + 2) for each in (z, x))
        seen = self._filtered(history, history.residuals + history.mean).ravel()
        inverse = np.linalg.pinv(z.T @ x)
        strengths = inverse @ (seen @ z)
        error = np.linalg.norm(z @ inverse[1] * (seen - x @ strengths))
        # Under a third of the force is as likely to come of smoothing as of inertia.
        if not strengths[1] > max(SURE * error, strengths[0] / 2):
            return replace(self, at_once=1.0)
        return replace(self, at_once=max(strengths[0], 0) / (max(strengths[0], 0) + strengths[1]))
