"""What the residuals say about the noise."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from kslit._checks import Floats, Ints
from kslit._frames import Frames
from kslit._learning.positions.equations import Task
from kslit._learning.positions.predictors import Predictor
from kslit._learning.problem import Problem


@dataclass(frozen=True, eq=False)
class Sample:
    """Some batches, with their steps laid end to end."""

    batches: list[Frames]

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum([0] + [len(batch.steps) for batch in self.batches])

    @cached_property
    def durations(self) -> Floats:
        return np.concatenate([batch.durations for batch in self.batches])

    @cached_property
    def displacements(self) -> Floats:
        return np.concatenate([batch.displacements for batch in self.batches])

    @cached_property
    def typical_move(self) -> float:
        """The median length of a step."""
        return math.sqrt(np.median((self.displacements**2).sum(axis=1)))

    @cached_property
    def successive(self) -> tuple[Ints, Ints]:
        """The places of each two steps that one particle takes in a row."""
        pairs = []
        for start, batch in zip(self.starts, self.batches, strict=False):
            place = np.full(len(batch.points), -1)
            place[batch.steps] = start + np.arange(len(batch.steps))
            pairs.append([place[batch.steps], place[batch.successor[batch.steps]]])
        first, second = np.hstack(pairs)
        return first[second >= 0], second[second >= 0]

    def tasks(self, residuals: Floats, weights: Floats) -> list[Task]:
        """Each batch with its own residuals and weights."""
        parts = (np.split(values, self.starts[1:-1]) for values in (residuals, weights))
        return list(zip(self.batches, *parts, strict=True))


@dataclass(frozen=True, eq=False)
class Residuals:
    """Observed minus predicted steps; NaN where the model could not be integrated."""

    sample: Sample
    values: Floats
    scatter: Floats  # of the model's own noisy paths, if it has any

    @cached_property
    def squared(self) -> Floats:
        return np.nan_to_num(np.einsum("ij,ij->i", self.values, self.values), nan=np.inf)

    @cached_property
    def correlation(self) -> tuple[float, float]:
        """The correlation of successive residuals, and its size in standard errors.

        Localisation error ends one step and starts the next, so it makes this negative.
        Persistent motion makes it positive. The largest residuals are capped.
        """
        first, second = self.sample.successive
        cap = 10 * np.median(self.squared)
        if len(first) < 10 or not 0 < cap < np.inf:
            return 0.0, 0.0
        capped = np.nan_to_num(self.values) / np.sqrt(np.maximum(self.squared / cap, 1.0))[:, None]
        products = np.einsum("ij,ij->i", capped[first], capped[second])
        if not products.any():
            return 0.0, 0.0
        variance = np.vdot(capped, capped) / len(capped)
        return float(products.mean() / variance), products.sum() / math.sqrt(products @ products)

    @property
    def mislocated(self) -> bool:
        """Whether localisation error shows."""
        return self.correlation[1] < -2.5

    @cached_property
    def typical(self) -> float:
        """The median length."""
        return math.sqrt(np.median(self.squared))

    @cached_property
    def worst(self) -> float:
        """The length that 1% exceed."""
        return math.sqrt(np.quantile(self.squared, 0.99, method="lower"))

    @cached_property
    def unexplained(self) -> float:
        """The typical residual over the typical step."""
        moved = self.sample.typical_move
        return self.typical / moved if moved else float(self.typical > 0)

    @cached_property
    def random(self) -> bool:
        """Whether these look like noise. Errors of approximation are tiny, lasting or uneven."""
        even = self.worst < 8 * self.typical
        return self.correlation[0] < 0.25 and self.unexplained > (3e-3 if even else 0.1)

    @property
    def persistent(self) -> bool:
        """Whether much of the motion is unexplained and keeps its direction, as with inertia."""
        correlation, significance = self.correlation
        return correlation > 0.15 and significance > 3 and self.unexplained > 1 / 3

    @property
    def exact(self) -> bool:
        """Whether these are errors of approximation in data that have next to no noise."""
        return (
            not self.random
            and self.unexplained < 0.1
            and (self.typical > 0 or not self.squared.any())
        )

    def justify_field(self, without: "Residuals") -> bool:
        """Without noise any small misfit is significant, so a field must also halve it."""
        return not self.exact or self.typical < without.typical / 2

    def noise(self, simulated: float) -> tuple[float, float]:
        """sigma^2, and the variance of the localisation error of one coordinate.

        A cluster holds its members in, so they scatter less than free particles do. Paths that
        were `simulated` with a known sigma show by how much.
        """
        durations, finite = self.sample.durations, np.isfinite(self.squared)
        rates = (self.squared / durations)[finite]
        total = rates.sum() / max(len(rates), 1) / self.values.shape[1]
        if simulated and len(self.scatter):
            reference = np.nanmedian((self.scatter**2).sum(axis=1) / durations)
            total = simulated**2 * np.median(rates) / reference
        share = min(-2 * self.correlation[0], 1.0) if self.mislocated else 0.0
        return float(total * (1 - share)), float(total * share / 2 / (1 / durations).mean())


def _residuals(predictor: Predictor, task: tuple[int, Frames]) -> tuple[Floats, Floats]:
    return predictor.residuals(task[1], seed=task[0])


def residuals_of(problem: Problem, predictor: Predictor, sample: Sample) -> Residuals:
    """Predict every step of the sample. A batch draws the same noise each time."""
    predictor.model._law  # noqa: B018 - tabulate once here, not in every thread
    parts = list(problem.map(partial(_residuals, predictor), enumerate(sample.batches)))
    return Residuals(sample, *(np.concatenate(each) for each in zip(*parts, strict=True)))
