"""Compare conditions, with the film as the unit: its profile is a draw about its condition's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtrc, stdtrit

from kslit._data.arguments import Floats, one_of
from kslit._data.storage import PathLike, load_record, save_record
from kslit._results.curve import NORMAL_QUANTILE
from kslit._results.display import draw_speeds, html_table
from kslit._results.fit import Fit
from kslit._results.parameter import Parameter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVEL = 0.05  # the level at which the verdict says that conditions differ


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean profile of some films, perhaps less that of `others`. Call it for phi(r)."""

    films: tuple[Fit, ...]
    others: tuple[Fit, ...] = ()

    def __call__(self, r: ArrayLike) -> Floats:
        return _moments(self.films, r)[0] - (_moments(self.others, r)[0] if self.others else 0)

    profile = __call__

    def band(self, r: ArrayLike) -> tuple[Floats, Floats]:
        """Lower and upper ends of a pointwise 95% band, with the spread between the films."""
        groups = [films for films in (self.films, self.others) if films]
        within, between = np.swapaxes([_moments(films, r)[1:] for films in groups], 0, 1)
        half = _half_width(within.sum(axis=0), between, [len(films) for films in groups])
        return self(r) - half, self(r) + half


def _moments(films: tuple[Fit, ...], r: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The mean, and the parts of its variance that lie within the films and between them.

    It is a random-effects model, fitted by moments. The variance within a film is read from its
    band, and that between films is what their scatter has beyond it.
    """
    r = np.asarray(r, dtype=float)
    values = np.array([film.profile(r) for film in films])
    within = np.mean([np.ptp(film.band(r), axis=0) ** 2 for film in films], axis=0)
    within = within / (2 * NORMAL_QUANTILE) ** 2
    between = np.maximum(values.var(axis=0, ddof=min(len(films) - 1, 1)) - within, 0)
    return values.mean(axis=0), within / len(films), between / len(films)


def _half_width(within: Floats, between: Floats, counts: list[int]) -> Floats:
    """Of a 95% interval: sqrt(z^2 within + t^2 sum(between)).

    Each row of `between` is known from only so many films. So t is Student's quantile, with the
    degrees of freedom of Welch (1947) and Satterthwaite: 1 / sum(share^2 / (count - 1)).
    """
    total = between.sum(axis=0)
    shares = (between / (total + 1e-300)).T
    freedom = 1 / np.maximum((shares**2 / np.subtract(counts, 1).clip(1)).T.sum(axis=0), 1e-9)
    return np.sqrt(NORMAL_QUANTILE**2 * within + stdtrit(freedom, 0.975) ** 2 * total)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` found.

    Attributes
    ----------
    films : dict
        From each condition to a `Fit` for each of its films.
    means : dict
        From each condition to its mean profile: a function of r, with a method ``band(r)``.
    p_value : float or None
        Of "all the conditions have one mean profile". None if a condition has only one film.
    verdict : str
        The result in a few sentences.
    warnings : tuple of str
        Reasons to distrust it.
    """

    films: dict[str, tuple[Fit, ...]]

    def __repr__(self) -> str:
        return f"Comparison({list(self.films)}, p_value={self.p_value})"

    def _repr_html_(self) -> str:
        return html_table([("verdict", self.verdict), *(("warning", w) for w in self.warnings)])

    @property
    def means(self) -> dict[str, Mean]:
        return {name: Mean(films) for name, films in self.films.items()}

    def difference(self, one: str | None = None, other: str | None = None) -> Mean:
        """The mean of `one` less that of the `other`, like an entry of `means`. Omitted, they are
        the second condition and the first."""
        first, second, *_ = self.films
        names = second if one is None else one, first if other is None else other
        return Mean(*(self.films[one_of("a condition", name, self.films)] for name in names))

    def ratio(self, one: str | None = None, other: str | None = None) -> Parameter:
        """The same two means, one over the other, at the `peak`.

        The interval is Fieller's: the ratios q with (top - q bottom)^2 <= a + q^2 b, where a and b
        are the variances of the two means times a squared quantile.
        """
        pair = self.difference(one, other)
        groups = pair.films, pair.others
        means, within, between = np.transpose([_moments(films, self.peak) for films in groups])
        top, bottom = means
        value = float(top / bottom)
        # The quantile is that for top - q bottom, at the best q.
        factors = np.array([1, value**2])
        half = _half_width(within @ factors, between * factors, list(map(len, groups)))
        variances = within + between
        a, b = variances * half**2 / (variances @ factors)
        if bottom**2 <= b or self.p_value is None:
            return Parameter(value, -np.inf, np.inf)
        ends = np.sort(np.roots([bottom**2 - b, -2 * top * bottom, top**2 - a]).real)
        return Parameter(value, *ends.tolist())

    @property
    def _every(self) -> tuple[Fit, ...]:
        return sum(self.films.values(), ())

    @cached_property
    def _distances(self) -> Floats:
        """Those that all the films support."""
        grids = [film._trusted() for film in self._every]
        r = np.unique(np.concatenate(grids))
        r = r[(r >= max(grid[0] for grid in grids)) & (r <= min(grid[-1] for grid in grids))]
        if not len(r):
            raise ValueError("the films share no distances; give their positions in the same unit")
        return np.quantile(r, np.linspace(0, 1, 300))

    @cached_property
    def peak(self) -> float:
        """The distance at which the films together surely attract most, or else repel most."""
        r = self._distances
        mean, within, _ = _moments(self._every, r)
        sure = r * np.sign(mean) * (np.abs(mean) - 4 * np.sqrt(within)).clip(0)
        return float(r[sure.argmax() if sure.max() > 0 else sure.argmin()])

    @cached_property
    def p_value(self) -> float | None:
        """By Brown and Forsythe's F, for conditions with n_c of the n films and variances s_c^2:

            F = sum n_c (mean_c - mean)^2 / sum (1 - n_c / n) s_c^2.

        Both parts are summed over the distances, with the weights of the films' own precision.
        The distances count as one degree of freedom, which is the safe bound.
        """
        r = self._distances
        counts = np.array([len(films) for films in self.films.values()])
        if counts.min() < 2:
            return None
        error = np.sqrt(_moments(self._every, r)[1]).clip(1e-150)
        curves = [np.array([f.profile(r) / error for f in films]) for films in self.films.values()]
        means = np.array([each.mean(axis=0) for each in curves])
        apart = counts @ ((means - counts @ means / counts.sum()) ** 2).sum(axis=1)
        spreads = (1 - counts / counts.sum()) * [each.var(axis=0, ddof=1).sum() for each in curves]
        freedom = spreads.sum() ** 2 / (spreads**2 / (counts - 1)).sum()
        return float(fdtrc(len(counts) - 1, freedom, apart / spreads.sum()))

    @property
    def verdict(self) -> str:
        first, *rest = self.films
        if self.p_value is None:
            return (
                "No test is possible. A condition has only one film, so its effect cannot be told "
                "from the spread between films. Record at least two of each, and better five."
            )
        counts = ", ".join(f"{len(films)} of “{name}”" for name, films in self.films.items())
        said = "The conditions differ" if self.p_value < LEVEL else "No difference was shown"
        sentences = [f"{said} (p = {self.p_value:.2g}).", f"The unit is the film: {counts}."]
        if any(film.interaction_detected for film in self.films[first]):
            kind = "attraction" if self.means[first](self.peak) > 0 else "repulsion"
            at = f"{self.peak:.3g} {self._every[0]._units['length']}".strip()
            sentences += [
                f"At a distance of {at}, the {kind} in “{name}” is {self.ratio(name, first)} "
                f"times that in “{first}”."
                for name in rest
            ]
        return " ".join(sentences)

    @property
    def warnings(self) -> tuple[str, ...]:
        notes = [self.verdict] * (self.p_value is None)
        for name, films in self.films.items():
            for number, film in enumerate(films, start=1):
                said = filter(None, (film.cause, *film.warnings))
                notes += [f"Film {number} of “{name}”: {each}" for each in said]
        return tuple(notes)

    def _speeds(self, mean: Mean) -> list[Floats]:
        """Under the scaling "mean", the weight is that of a film of the usual count."""
        r = self._distances
        weight = np.median([film.neighbour_weight for film in self._every])
        return [r, *(weight * r * phi for phi in (mean(r), *mean.band(r)))]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each condition's mean with its band, and its films as thin lines."""
        curves = {name: self._speeds(mean) for name, mean in self.means.items()}
        axes = draw_speeds(ax, curves, self._every[0]._units)
        for line, films in zip(axes.lines[-len(curves) - 1 :], self.films.values(), strict=False):
            for film in films:
                axes.plot(*self._speeds(Mean((film,)))[:2], color=line.get_color(), lw=0.5)
        return axes

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, atomically."""
        films = [[name, films] for name, films in self.films.items()]
        save_record(path, "Comparison", {"films": films})

    @classmethod
    def load(cls, path: PathLike) -> "Comparison":
        """Read a file written by `save`."""

        def build(stored: Mapping[str, Any]) -> Comparison:
            return cls({name: tuple(map(Fit._from_record, fits)) for name, fits in stored["films"]})

        return load_record(path, build, "Comparison")
