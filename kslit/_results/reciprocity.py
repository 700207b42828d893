"""Are the forces between two species equal and opposite?"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from kslit._data.arguments import TINY, Floats
from kslit._data.density import PairDensity
from kslit._infer.hypotheses import RESOLUTIONS
from kslit._infer.levels import SIGNIFICANCE
from kslit._model.profiles import Spline
from kslit._model.splines import Basis
from kslit._results import causes

SURE_SIGN = 3.0  # standard errors by which each of two forces must have its sign in a chase
UNMOVED = causes.FEW_PAIRS, causes.VIBRATING  # undecided, but with a band that can be trusted
PRECISE = 0.2  # the most that two forces' difference may be in doubt, if they are called equal
LEAST_DIFFERENCE = 0.05  # the relative difference under which two forces are never called unequal


class Fitted(Protocol):
    """What the comparison needs of a `Fit`."""

    @property
    def pair(self) -> tuple[str, ...]: ...
    @property
    def finding(self) -> str: ...
    @property
    def cause(self) -> str: ...
    @property
    def profile(self) -> Spline: ...
    @property
    def covariance(self) -> Floats: ...
    @property
    def density(self) -> PairDensity: ...
    @property
    def support(self) -> tuple[float, float]: ...
    @property
    def spoiled_below(self) -> float: ...


@dataclass(frozen=True)
class Reciprocity:
    """How the forces between two species compare.

    Attributes
    ----------
    finding : str
        ``"mutual"``: equal and opposite. ``"chase"``: one is drawn to the other, which is driven
        from it. ``"one-way"``: only one is seen to respond. ``"unequal"``: they differ otherwise,
        as when one is more mobile. ``"none"``: neither is moved. Otherwise ``"undecided"``.
    mover : str or None
        The species that chases, or that alone responds.
    p_value : float
        Of "equal and opposite", allowing for the number of pairs compared.
    """

    finding: str
    mover: str | None
    p_value: float


def compared(one: Fitted, other: Fitted, comparisons: int) -> Reciprocity:
    """Compare the mean profiles over ranges of distance. The two have independent errors.

    Each range gives a z-test of the difference. The p-value is the least of theirs, with
    Bonferroni's allowance for the ranges and for the number of `comparisons`.
    """
    pair = one, other
    knots = np.union1d(one.profile.knots, other.profile.knots)
    r = (knots[:-1] + knots[1:]) / 2
    shortest = max(one.support[0], one.spoiled_below, other.spoiled_below)
    r = r[(r >= shortest) & (r <= one.support[1])]
    if not len(r):
        return Reciprocity("undecided", None, 1.0)

    # Each window is a mean over a range of r, weighted by the precision of the difference.
    splines = [Basis(each.profile.knots, each.profile.reach).splines(r) for each in pair]
    covariances = np.array(
        [s @ each.covariance @ s.T for s, each in zip(splines, pair, strict=True)]
    )
    precision = 1 / np.diag(covariances.sum(axis=0)).clip(TINY**0.5)
    parts = (np.array_split(np.diag(precision), min(count, len(r))) for count in RESOLUTIONS)
    windows = np.array([rows.sum(axis=0) / rows.sum() for part in parts for rows in part])
    means = np.array([windows @ each.profile(r) for each in pair])  # (2, windows)
    errors = np.sqrt(((windows @ covariances) * windows).sum(axis=2).clip(TINY))
    difference = np.abs(means[0] - means[1])
    doubt = np.hypot(*errors)
    p_value = min(1.0, float(2 * ndtr(-(difference / doubt).max()) * len(windows) * comparisons))

    norm = one.density.norm
    findings = [each.finding for each in pair]
    largest = max(norm(each.profile) for each in pair)
    differ = norm(lambda r: one.profile(r) - other.profile(r)) > LEAST_DIFFERENCE * largest
    finding = "undecided"
    mover = None
    if findings == ["none", "none"]:
        finding = "none"
    elif differ and p_value < SIGNIFICANCE and "interaction" in findings:
        # For each of the two: how surely it is drawn in where the other is driven off.
        z = means / errors
        chases = np.minimum(z, -z[::-1]).max(axis=1)
        if any(each.finding == "none" or each.cause in UNMOVED for each in pair):
            finding = "one-way"
            mover = pair[findings.index("interaction")].pair[0]
        elif "undecided" not in findings and chases.max() > SURE_SIGN:
            finding = "chase"
            mover = pair[chases.argmax()].pair[0]
        elif "undecided" not in findings:
            finding = "unequal"
    elif set(findings) == {"interaction"} and (doubt < PRECISE * np.abs(means).min(axis=0)).any():
        finding = "mutual"
    return Reciprocity(finding, mover, p_value)
