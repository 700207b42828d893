"""A candidate model as a predictor of steps, and the simplest one: the trapezoid rule."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kslit._checks import Floats
from kslit._frames import Frames
from kslit._learning.basis import Basis
from kslit._learning.positions.field import Field
from kslit._learning.positions.knots import Scale
from kslit._model import Model


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """A candidate model. `theta` holds the spline coefficients, then the field's."""

    known: Model
    basis: Basis
    scale: Scale  # along which the profile is taken to be smooth
    field: Field | None
    theta: Floats
    lagged: bool = False  # take instruments from one frame earlier, before the localisation error

    def at(self, theta: Floats) -> Self:
        """The candidate with the leading coefficients `theta`, and zeros after them."""
        return replace(self, theta=np.pad(theta, (0, self.size - len(theta))))

    def on(self, basis: Basis) -> Self:
        """The candidate interpolated by other splines, exactly if they have all of its knots."""
        splines = np.linalg.solve(basis.splines(basis.sites), self.model.profile(basis.sites))
        return replace(self, basis=basis, theta=np.r_[splines, self.theta[self.basis.size :]])

    @property
    def size(self) -> int:
        return self.basis.size + (self.field.levels[-1] if self.field else 0)

    @cached_property
    def model(self) -> Model:
        coefficients = self.theta[: self.basis.size]
        return self.known.replace(profile=self.basis.profile(coefficients))

    def pull(self, points: Floats) -> Floats:
        """The external field's velocity."""
        coefficients = self.theta[self.basis.size :]
        if self.field is None or not coefficients.any():
            return np.zeros_like(points)
        return self.field.with_coefficients(coefficients)(points)

    @abstractmethod
    def residuals(self, batch: Frames, seed: int) -> tuple[Floats, Floats]:
        """Observed minus predicted steps, and a sample of the scatter that the model implies."""

    @abstractmethod
    def columns(self, batch: Frames) -> tuple[Floats, Floats, float]:
        """Instruments and the prediction's derivative, each (steps, dim, size), and their cost."""

    def own_variance(self, derivative: Floats) -> Floats | float:
        """What the predictor's own approximations add to the variance of each residual."""
        return 0.0

    def forecast_errors(self, batch: Frames, seed: int) -> Floats:
        """Residuals of a prediction that does not look at the end of the step."""
        return self.residuals(batch, seed)[0]

    def _instruments(self, batch: Frames, by_point: Floats) -> Floats:
        if not self.lagged:
            return by_point[batch.steps]
        earlier = batch.predecessor[batch.steps]
        instruments = by_point[earlier]
        instruments[earlier < 0] = 0.0
        return instruments


@dataclass(frozen=True, eq=False)
class Trapezoid(Predictor):
    """A step is the mean of the drift at its two ends, times its duration: linear in `theta`."""

    def residuals(self, batch: Frames, seed: int) -> tuple[Floats, Floats]:
        drift = self._drift(batch)
        mean = (drift[batch.steps] + drift[batch.successor[batch.steps]]) / 2
        return batch.displacements - mean * batch.durations[:, None], np.empty((0, batch.dim))

    def forecast_errors(self, batch: Frames, seed: int) -> Floats:
        return batch.displacements - self._drift(batch)[batch.steps] * batch.durations[:, None]

    def _drift(self, batch: Frames) -> Floats:
        return batch.drift(self.model if self.theta.any() else self.known) + self.pull(batch.points)

    def columns(self, batch: Frames) -> tuple[Floats, Floats, float]:
        design = self.basis.design(batch, self.size - self.basis.size)
        if self.field:
            self.field.columns(batch.points, design[..., self.basis.size :])
        derivative = design[batch.steps]
        derivative += design[batch.successor[batch.steps]]
        derivative *= batch.durations[:, None, None] / 2
        instruments = self._instruments(batch, design)
        instruments *= batch.durations[:, None, None]
        return instruments, derivative, 0.0
