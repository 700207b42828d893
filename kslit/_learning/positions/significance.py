"""Is there an interaction? Is there an external field? Score tests on the estimating equations."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc

from kslit._checks import Floats
from kslit._learning.basis import Basis
from kslit._learning.positions.equations import Equations

FIELD_SIGNIFICANCE = 1e-3
RESOLUTIONS = 1, 3, 6, 12


@dataclass(frozen=True, eq=False)
class Tests:
    """The equations in whitened form. Hypotheses are matrices whose columns are coefficients."""

    design: Floats
    instruments: Floats
    target: Floats
    block_scores: Floats
    persistence: float
    basis: Basis
    field_levels: tuple[int, ...]

    @classmethod
    def of(
        cls,
        equations: Equations,
        theta: Floats,
        correlation: float,
        basis: Basis,
        field_levels: tuple[int, ...],
    ) -> "Tests":
        """`theta` leaves only noise, and `correlation` is that of its successive residuals."""
        size = len(equations.gram)
        whitener = equations.whitener(np.ones(size), size)
        design, target = equations.whitened(whitener)
        persistence = min(max(correlation, 0.0), 0.9)
        scores = equations.scores(theta) @ whitener.T
        inflation = (1 + persistence) / (1 - persistence)
        return cls(
            design, whitener @ equations.gram, target, scores, inflation, basis, field_levels
        )

    def p_value(self, added: Floats, given: Floats) -> float:
        """The chance of so large a score along `added`, whatever the coefficients of `given`."""
        explained = _span(self.design @ given)
        directions = _span(self.instruments @ added)
        directions = (
            orth(directions - explained @ (explained.T @ directions), 1e-6)
            if directions.size
            else directions
        )
        count = directions.shape[1]
        if not count:
            return 1.0
        inflation = max(self.persistence, ((self.block_scores @ directions) ** 2).sum() / count)
        return float(chdtrc(count, ((self.target @ directions) ** 2).sum() / inflation))

    def interaction(self, beyond: float = 0.0) -> float:
        """The p-value of "no force at distances `beyond`", with any field allowed for.

        Smooth alternatives at several resolutions have more power than one test of everything.
        """
        identity, far = np.eye(self.design.shape[1]), np.flatnonzero(self.basis.sites >= beyond)
        given = np.delete(identity, far, axis=1)
        r = self.basis.sites[far]
        values = []
        for count in RESOLUTIONS:
            nodes = np.linspace(far[0], far[-1], count)
            forces = np.array([np.interp(far, nodes, one) for one in np.eye(count)]).T
            added = identity[:, far] @ (forces / np.maximum(r, self.basis.sites[1])[:, None])
            values.append(self.p_value(added, given))
        return min(1.0, len(values) * min(values))

    def field_size(self, within: float) -> int:
        """How many field columns the data call for, beside any force `within` a distance."""
        identity, splines = np.eye(self.design.shape[1]), self.basis.size
        near = np.flatnonzero(self.basis.sites < within)
        for fewer, more in reversed(
            list(zip((0, *self.field_levels), self.field_levels, strict=False))
        ):
            given = identity[:, np.r_[near, splines : splines + fewer]]
            if (
                self.p_value(identity[:, splines + fewer : splines + more], given)
                < FIELD_SIGNIFICANCE
            ):
                return more
        return 0


def _span(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return orth(columns, 1e-8) if columns.size else columns
