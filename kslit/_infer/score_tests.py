"""Is there an interaction? Is a further term needed? Score tests on the estimating equations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, chdtri

from kslit._data.arguments import LARGEST_VALUE, Floats, Ints
from kslit._infer.equations import Equations
from kslit._infer.levels import RARE, SURE
from kslit._model.drift import Drift
from kslit._model.splines import hats

WALK_BIAS = 1.5  # the mean t statistic of one demeaned random walk, tested for mean reversion
RESOLUTIONS = 1, 3, 6, 12  # the numbers of hat functions by which a force is looked for


@dataclass(frozen=True, eq=False)
class ScoreTests:
    """The equations in whitened form. Hypotheses are matrices whose columns are coefficients."""

    design: Floats
    target: Floats
    block_scores: Floats
    drift: Drift
    runs: int

    @classmethod
    def of(cls, equations: Equations, fitted: Drift, runs: int) -> Self:
        whitener, design, target = equations.whole
        return cls(design, target, equations.scores(fitted.coefficients) @ whitener.T, fitted, runs)

    def p_value(self, alternatives: list[Floats], given: Ints) -> float:
        """The chance of so large a score along any of the `alternatives`, whatever the
        coefficients of the columns `given`.

        The paths depend on their own earlier noise. So projecting out `given` leaves a spurious
        score in any direction that it nearly spans, as demeaning does to a random walk (the
        Dickey-Fuller bias). Each direction's score is first reduced by a bound on that bias.
        """
        explained = _span(self.design[:, given])
        chances = [self._chance(_span(self.design @ added), explained) for added in alternatives]
        return min(1.0, len(chances) * min(chances))

    def _chance(self, tested: Floats, explained: Floats) -> float:
        if not tested.size:
            return 1.0
        left = tested - explained @ (explained.T @ tested)
        directions, sines, _ = np.linalg.svd(left, full_matrices=False)
        directions = directions[:, sines > 1e-6]
        sines = sines[sines > 1e-6]
        if not len(sines):
            return 1.0
        scores = np.abs(self._scores(directions))
        modes = min(
            explained.shape[1], self.design[:, self.drift.force.bases.size :].any(axis=0).sum()
        )
        # More runs add nothing to the bias, and their differences soon swamp it.
        bias = WALK_BIAS * math.sqrt(modes / self.runs**3) * (1 - sines**2) ** 2
        return float(chdtrc(len(sines), ((scores - bias).clip(0) ** 2).sum()))

    def standard_error(self, force: Floats, by: int) -> float:
        """Of the multiple of one profile, which has these coefficients."""
        block = self.drift.force.bases.blocks[by]
        explained = _span(np.delete(self.design, block, axis=1))
        signal = self.design[:, block] @ force
        strength = np.linalg.norm(signal - explained @ (explained.T @ signal))
        return 1 / max(float(strength), 1 / LARGEST_VALUE)

    def interaction(self, beyond: float = 0.0, by: int | None = None) -> float:
        """The p-value of "no force at distances `beyond`", `by` one species or by any.

        Every optional term is allowed for, and any force by the others. Smooth alternatives at
        several resolutions have more power than one test of everything.
        """
        if by is None:
            each = [self.interaction(beyond, by) for by in range(len(self.drift.force.bases.each))]
            return min(1.0, len(each) * min(each))
        sites = self.drift.force.bases.each[by].sites
        columns = np.arange(self.design.shape[1])
        if not len(far := np.flatnonzero(sites >= beyond)):
            return 1.0
        tested = columns[self.drift.force.bases.blocks[by]][far]
        alternatives = []
        for count in RESOLUTIONS:
            forces = hats(far, np.linspace(far[0], far[-1], count)).T
            alternatives.append(np.zeros((len(columns), count)))
            alternatives[-1][tested] = forces / np.maximum(sites[far], sites[1])[:, None]
        tests = self._without_field if self.spares_field else self
        return tests.p_value(alternatives, np.delete(columns, tested))

    @cached_property
    def spares_field(self) -> bool:
        """A force can also outdo a field that is too coarse, or a pull that changes. But no pull
        could make it depend on the species that acts."""
        bases = self.drift.force.bases
        if len(bases.each) < 2 or not self.outdone:
            return False
        first = bases.each[0]
        pair = self.design[:, : bases.size]
        alike = [first.splines(basis.sites.clip(*first.knots[[0, -1]])) for basis in bases.each]
        rival = np.hstack([pair @ np.vstack(alike), self.design[:, bases.size :]])
        gain, freedom = self._gain(pair, rival)
        return bool(gain > chdtri(freedom, RARE))

    @cached_property
    def _without_field(self) -> Self:
        design = self.design.copy()
        design[:, self.drift.blocks["field"]] = 0
        return replace(self, design=design)

    @cached_property
    def outdone(self) -> bool:
        """Whether the force explains what the field does, and surely more.

        Each gains on the other by the Dickey-Fuller bias, so that cancels from their difference.
        """
        if "field" not in self.drift.terms or self.needed("field", np.inf):
            return False
        force, modes = self._gain(*self._beside("pair", ["field"]))
        field, centres = self._gain(*self._beside("field", ()))
        return force - modes - (field - centres) > SURE * math.sqrt(2 * (modes + centres))

    def gain(self, name: str, beside: Sequence[str] = ()) -> float:
        """The chi-squared that a term removes, `beside` some others and all else that is fitted."""
        return self._gain(*self._beside(name, beside))[0]

    def _beside(self, name: str, beside: Sequence[str]) -> tuple[Floats, Floats]:
        allowed = np.concatenate([self.drift.free, *(self.drift.blocks[each] for each in beside)])
        own = self.drift.blocks[name]
        return self.design[:, own], self.design[:, np.setdiff1d(allowed, own)]

    def _gain(self, added: Floats, given: Floats) -> tuple[float, int]:
        """With its degrees of freedom."""
        explained = _span(given)
        directions = _span(added - explained @ (explained.T @ added))
        return float((self._scores(directions) ** 2).sum()), directions.shape[1]

    def _scores(self, directions: Floats) -> Floats:
        """In standard errors, which grow if the blocks scatter more than the weights say."""
        scatter = ((self.block_scores @ directions) ** 2).sum() / max(directions.shape[1], 1)
        return self.target @ directions / math.sqrt(max(scatter, 1.0))

    def needed(self, name: str, within: float) -> int:
        """How much of an optional term the data call for, beside any force `within` a distance."""
        drift = self.drift
        identity = np.eye(self.design.shape[1])
        block = drift.blocks[name]
        sites = np.concatenate([b.sites for b in drift.force.bases.each])
        given = np.setdiff1d(drift.free, np.r_[block, np.flatnonzero(sites >= within)])
        for fewer, more in reversed(list(pairwise((0, *drift.terms[name].levels)))):
            if self.p_value([identity[:, block[fewer:more]]], np.r_[given, block[:fewer]]) < RARE:
                return more
        return 0


def _span(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return orth(columns, 1e-8) if columns.size else columns
