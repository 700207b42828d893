"""Data without links as an observation: Ito's formula, for test functions G of a whole frame.

    change in G = integral of (drift . grad G + D lap G) dt + noise

Each test function gives one such balance. There are more of them than unknowns, and the generalised
method of moments (Hansen 1982) weighs them by their noise, which depends on the diffusion D.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize

from kslit._data.arguments import Floats
from kslit._data.frames import Configurations
from kslit._infer.equations import Equations
from kslit._infer.loop import Observation
from kslit._model.drift import Drift
from kslit._model.term import Inert, Normal, Smooth

FLOOR = 1e-6  # of each balance's variance, which keeps near copies from counting twice


@dataclass(frozen=True, eq=False)
class Constant(Inert):
    """An unknown number that moves nothing, with a normal prior about zero."""

    deviation: float
    stride = 0.5

    def prior(self, speed: float) -> list[Normal | Smooth]:
        return [Normal(np.zeros(1), self.deviation)]


@dataclass(frozen=True, eq=False)
class Balances:
    """``table @ [1, -D, *-coefficients, -1] = noise``, with a row for each test function.

    So its columns are the change, the spreading, each term's drift, and that of the known terms.
    """

    table: Floats  # (rows, 3 + coefficients)
    noise: Floats  # (sources, 3, rows, rows): covariances, in powers of D
    contrast: Floats  # a table with no signal, and with the errors of measurement of this one
    slope: Floats | float = 0.0  # of the table in a nuisance: a background, or a share missed

    def beside(self, other: "Balances") -> "Balances":
        """With some more, whose noise is independent."""
        count = len(self.table)
        noise = np.pad(self.noise, [(0, 0), (0, 0), *[(0, len(other.table))] * 2])
        noise[..., count:, count:] = other.noise
        return Balances(np.r_[self.table, other.table], noise, np.r_[self.contrast, other.contrast])


@dataclass(frozen=True, eq=False)
class WeakForm(Observation):
    """The drift's term "diffusion", if it has one, is log(D / `diffusion`)."""

    balances: Balances
    diffusion: float
    sizes: Floats  # the factor on each source of noise
    resolution: float  # the shortest length that the data resolve
    speed: float  # the greatest that is plausible

    @property
    def fastest(self) -> float:
        return self.speed

    @property
    def jitter(self) -> float:
        return self.resolution

    def value(self, name: str) -> float:
        """Of a constant, which is zero if it is not fitted."""
        return float(self.drift.terms[name].coefficients[0]) if name in self.drift.terms else 0.0

    @property
    def constant(self) -> float:
        """D."""
        return self.diffusion * math.exp(self.value("diffusion"))

    @cached_property
    def _sources(self) -> Floats:
        """The covariance that each source of noise gives at this D: (sources, rows, rows)."""
        return np.einsum("p,spmn->smn", self.constant ** np.arange(3), self.balances.noise)

    def _whitened(self, sizes: Floats, table: Floats | None = None) -> tuple[Floats, Floats, float]:
        """The design, the target, and the log of the determinant of their noise.

        The noise has the covariance L L' = sum(sizes * sources). Multiplied by L^-1, the balances
        (or those of another `table`) read ``target = design @ coefficients + unit noise``.
        """
        if table is None:
            table = self.balances.table + self.value("nuisance") * self.balances.slope
        covariance = np.tensordot(sizes, self._sources, 1)
        floor = FLOOR * np.diag(covariance)
        root = cholesky(covariance + np.diag(np.where(floor > 0, floor, 1.0)), lower=True)
        change, spreading, *columns, known = solve_triangular(root, table, lower=True).T
        target = change - self.constant * spreading - known
        return np.transpose(columns), target, 2 * np.log(np.diag(root)).sum()

    @cached_property
    def residuals(self) -> Floats:
        """Whitened. The constants come last among the coefficients, and have no columns."""
        design, target, _ = self._whitened(self.sizes)
        return target - design @ self.drift.coefficients[: design.shape[1]]

    def _unsmoothed(self, sizes: Floats) -> tuple[Floats, float, int, float]:
        """Least squares for the drift, with a slight ridge in place of its prior.

        It gives the coefficients, the misfit chi^2, its degrees of freedom, and the term that
        restricted maximum likelihood (REML) adds to it: log det(noise) + log det(design' design).
        """
        design, target, volume = self._whitened(sizes)
        free = self.drift.free[self.drift.free < design.shape[1]]
        lengths = np.linalg.norm(design[:, free], axis=0).clip(1e-150)
        # Columns of unit length, so that the ridge does not depend on their units.
        u, strengths, v = np.linalg.svd(design[:, free] / lengths, full_matrices=False)
        damped = strengths**2 + 1e-10
        theta = self.drift.coefficients.copy()
        theta[free] = (target @ u * strengths / damped) @ v / lengths
        misfit = float(((target - design @ theta[: design.shape[1]]) ** 2).sum())
        volume += np.log(damped).sum() + 2 * np.log(lengths).sum()
        return theta, misfit, max(int(np.count_nonzero(target)) - len(free), 1), volume

    @cached_property
    def misfit(self) -> tuple[float, int]:
        """The least chi-squared that any drift leaves, and its degrees of freedom."""
        return self._unsmoothed(self.sizes)[1:3]

    @property
    def forced(self) -> float:
        """The force's part in the whitened balances, over that of diffusion."""
        design = self._whitened(self.sizes)[0]
        only_spreading = np.zeros_like(self.balances.table)
        only_spreading[:, 1] = self.balances.table[:, 1]
        spreading = self._whitened(self.sizes, only_spreading)[1]
        force = self.drift.force.coefficients
        return float(np.linalg.norm(design[:, : len(force)] @ force) / np.linalg.norm(spreading))

    def solved(self) -> Self:
        """With the drift that least squares gives."""
        return replace(self, drift=self.drift.at(self._unsmoothed(self.sizes)[0]))

    def reweighted(self) -> Self:
        """With the sizes of the noises that the misfit shows, by REML.

        Their ratios minimise freedom * log(chi^2) + the term of `_unsmoothed`, and their common
        factor is chi^2 / freedom. The first is known, and is never taken for less: a drift that
        cancels noise would otherwise seem exact.
        """

        def sizes(logs: Floats) -> Floats:
            return self.sizes * np.exp(np.r_[0, logs].clip(-50, 50))

        def cost(logs: Floats) -> float:
            _, misfit, freedom, volume = self._unsmoothed(sizes(logs))
            return freedom * math.log(misfit or 1e-300) + volume

        logs = np.zeros(len(self.sizes) - 1)
        if len(logs):
            corners = np.vstack([logs, 4 * np.eye(len(logs))])
            options = {"initial_simplex": corners, "xatol": 0.5, "fatol": 1.0, "maxfev": 60}
            logs = minimize(cost, logs, method="Nelder-Mead", options=options).x
        _, misfit, freedom, _ = self._unsmoothed(sizes(logs))
        return replace(self, sizes=(sizes(logs) * misfit / freedom).clip(np.r_[1, 0 * logs]))

    def equations(self) -> Equations:
        """The Gauss-Newton equations of the continuously updated estimator (Hansen, Heaton and
        Yaron 1996), as a single block.

        A constant also changes the weights, and its column includes that. Otherwise the fit would
        favour a diffusion that makes the noise small.
        """
        theta = self.drift.coefficients
        design = self._whitened(self.sizes)[0]
        for nudge in 1e-5 * np.eye(len(theta))[design.shape[1] :]:
            nudged = replace(self, drift=self.drift.at(theta + nudge))
            design = np.c_[design, (self.residuals - nudged.residuals) / 1e-5]
        gram = design.T @ design
        score = design.T @ self.residuals
        matrix = gram.copy()
        if self.balances.contrast.any():
            # Errors in variables: the design has noise too, and shares some with the target. The
            # contrast holds that noise alone, so its products are the bias to take off.
            noise, target, _ = self._whitened(self.sizes, self.balances.contrast)
            own = slice(noise.shape[1])
            matrix[own, own] -= noise.T @ noise
            score[own] -= noise.T @ (target - noise @ theta[own])
        return Equations(matrix[None], (score + matrix @ theta)[None], gram, np.diag(gram)[None])


def drift_columns(drift: Drift, sets: Configurations) -> Floats:
    """The drift's derivatives and then its known part: shaped (points, dim, coefficients + 1)."""
    known = drift.terms.get("potential")
    whole = replace(sets, offsets=sets.offsets[[0, -1]])
    steady = known.drift(whole) if known else 0 * sets.points
    return np.dstack([drift.having(diffusion=None).columns(sets), steady])


def totals(parts: Iterable[Sequence[Floats]]) -> Sequence[Floats]:
    """The sums, place by place, of some lists of arrays."""
    return reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], parts)
