"""The state of the search for a model, and the criterion that ranks rivals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kslit._data.arguments import Floats
from kslit._diagnose.placebo import Placebo
from kslit._infer.levels import SURE
from kslit._infer.loop import ROUGHLY, Estimate, fit
from kslit._infer.problem import Problem
from kslit._infer.tracks.steps import Steps
from kslit._model.external import KnownPotential


@dataclass(frozen=True, eq=False)
class Request:
    """What the caller asked for. Without `knots` the estimator places and refines its own."""

    method: str = "auto"
    knots: Floats | None = None
    field: bool | None = None
    euler_step: float = 0.0
    potential: KnownPotential | None = None
    all_steps: bool = False


@dataclass(frozen=True, eq=False)
class Choice:
    """The latest estimate for the whole of a problem, and what was settled on the way to it."""

    problem: Problem
    request: Request
    estimate: Estimate[Steps]
    ambiguous: bool = False  # whether a pull and a long-range force would do about as well
    placebo: Placebo = Placebo()
    margin: float = 0.0  # at the edge of the view
    edge_steps: int = 0  # set aside there
    over_budget: int = 0  # steps that shooting left out

    @property
    def steps(self) -> Steps:
        return self.estimate.observation

    def taking(self, steps: Steps) -> Self:
        """The choice with another model, which is not fitted yet."""
        return replace(self, estimate=replace(self.estimate, observation=steps))

    def refitted(self, steps: Steps, pilot: bool = False) -> Self:
        """The choice with another model. A `pilot` is fitted roughly, on the knots that it has."""
        estimate = fit(steps, ROUGHLY) if pilot else fit(steps, refine=self.request.knots is None)
        iterations = self.estimate.iterations + estimate.iterations
        return replace(self, estimate=replace(estimate, iterations=iterations))


def best(rivals: Sequence[Steps]) -> int:
    """The place of the one with the least Cauchy loss. The first must be beaten surely."""
    losses = [each.loss(rivals[0].errors.scale) for each in rivals]
    losses[0] *= math.exp(-(SURE**2) / rivals[0].history.mean[0].size)
    return int(np.argmin(losses))
