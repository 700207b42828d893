"""One linearisation, solved: the step that both estimators share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kslit._checks import Floats
from kslit._learning.positions.equations import Equations
from kslit._learning.positions.knots import refined
from kslit._learning.positions.predictors import Predictor
from kslit._learning.positions.residuals import Residuals
from kslit._learning.positions.significance import Tests
from kslit._learning.positions.smoothing import Posterior, smooth
from kslit._learning.problem import SIGNIFICANCE
from kslit._measures import PairDensity


@dataclass(frozen=True, eq=False)
class Solution:
    """Smoothed coefficients for some equations."""

    predictor: Predictor  # at the posterior mean
    equations: Equations
    whitener: Floats
    posterior: Posterior

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        equations: Equations,
        field_size: int,
        calibrate: bool,
    ) -> Self:
        """Solve for the splines and `field_size` columns of the field.

        If the predictor is near the answer, the scatter between blocks can `calibrate` the noise.
        Otherwise the standard errors are a rough guide, and it takes more of them to convince.
        """
        splines = predictor.basis.size
        dispersion = np.ones(predictor.size)
        if calibrate:
            dispersion = equations.dispersion(predictor.theta, splines)
        whitener = equations.whitener(dispersion, splines + field_size)
        basis = predictor.basis
        values, places = basis.splines(basis.sites), predictor.scale(basis.sites)
        guess, resolved = predictor.theta[:splines], 3.0 if calibrate else 10.0
        posterior = smooth(*equations.whitened(whitener), values, places, guess, resolved)
        return cls(predictor.at(posterior.mean), equations, whitener, posterior)

    @property
    def field_size(self) -> int:
        return len(self.posterior.mean) - self.predictor.basis.size

    @cached_property
    def covariance(self) -> Floats:
        """Of the spline coefficients."""
        splines = self.predictor.basis.size
        return self.posterior.covariance[:splines, :splines]

    def size_of(self, theta: Floats, density: PairDensity) -> float:
        """The norm in L2(rho) of the force with these coefficients."""
        basis = self.predictor.basis
        return density.norm(basis.profile(theta[: basis.size]))

    def uncertainty(self, density: PairDensity) -> float:
        """The norm in L2(rho) of the force's standard error."""
        basis = self.predictor.basis

        def deviation(r: Floats) -> Floats:
            splines = basis.splines(r.clip(*basis.knots[[0, -1]]))
            return np.sqrt(np.abs(((splines @ self.covariance) * splines).sum(axis=1)))

        return density.norm(deviation)

    def distance(self, step: Floats) -> float:
        """The length of a change of coefficients, in standard errors of the equations."""
        design = self.equations.whitened(self.whitener)[0]
        return float(np.linalg.norm(design @ step[: design.shape[1]]))

    def strengths(self) -> Floats:
        """The eigenvalues that count, of the splines' Gram matrix scaled to a unit diagonal."""
        splines = self.predictor.basis.size
        gram = self.equations.gram[:splines, :splines]
        whitener = self.equations.whitener(np.ones(splines), splines)
        return 1 / (whitener**2 @ np.diag(gram))

    def tests(self, residuals: Residuals) -> Tests:
        runs = len({batch.run for batch in residuals.sample.batches})
        return Tests.of(self.equations, self.predictor, residuals.correlation[0], runs)

    def finer_knots(self, density: PairDensity, finest: float) -> Floats:
        """The knots, with more where the profile asks for them."""
        basis, theta = self.predictor.basis, self.predictor.theta
        return refined(basis, theta[: basis.size], self.covariance, density, finest)


def field_called_for(tests: Tests, density: PairDensity, wish: bool | None) -> int:
    """How many columns of the field to fit.

    A pull toward one place and a long-range attraction look much alike. So the profile may keep a
    range only if it shows there with the field allowed for; otherwise the field has first claim.
    """
    if wish is not None:
        return tests.field_levels[-1] if wish else 0
    near = float(density.quantile(0.1))
    if tests.interaction(beyond=near) < SIGNIFICANCE:
        return tests.field_size(within=np.inf)
    return tests.field_size(within=near if tests.interaction() < SIGNIFICANCE else 0.0)
