"""Any function of distance as a table that the kernels can read, and the reverse."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kslit._data.arguments import Floats
from kslit._sums.lanes import CELL_BITS, CELL_SHIFT, aligned_zeros, look_up
from kslit._sums.system import TABULATED, PairLaw

Profile = Callable[[Floats], Floats]

# A function is tabulated over distances from 1e-15 to 1e12, which covers any unit of length.
FUNCTION_RANGE = 2.0**-50, 2.0**40


def evaluated(law: PairLaw, pair: int, squared: Floats) -> Floats:
    """phi at some squared distances, for one ordered `pair` of species."""
    if law.power == TABULATED:
        return look_up(law.table, law.first_cell, law.cells, pair, squared)
    return law.strength / (np.maximum(squared, law.floor) + law.shift) ** (law.power / 2)


def tabulated(profiles: Sequence[Profile | None], low: float, high: float) -> PairLaw:
    """One profile, or one for each ordered pair of species, between two distances."""
    first_cell, last = (np.array([low, high]) ** 2).view(np.int64) >> CELL_SHIFT
    edges = (np.arange(first_cell - 1, last + 3) << CELL_SHIFT).view(np.float64)
    cells = len(edges) - 1
    kinds = math.isqrt(len(profiles))
    tables = aligned_zeros(kinds**2, cells, 4)
    potentials = np.zeros((kinds**2, cells))
    for profile, table, potential in zip(profiles, tables, potentials, strict=True):
        if profile is not None:
            _tabulate(profile, edges, table, potential)
    stacked = tables.reshape(-1, 4), int(first_cell) - 1, potentials.ravel(), cells, kinds
    return PairLaw(TABULATED, 0.0, float(edges[0]), 0.0, *stacked, (0,) * min(kinds, 2))


def _tabulate(profile: Profile, edges: Floats, table: Floats, potential: Floats) -> None:
    """Interpolate by a continuous piecewise cubic in s = r^2, on cells about 0.3% of r wide.

    The first and the last cell are constant, and stand for everything beyond them. A cell where the
    function is not finite holds NaN, which stops only a run that gets there.
    """
    widths = np.diff(edges)
    nodes = np.array([0.0, 0.5 - 0.5 / math.sqrt(5), 0.5 + 0.5 / math.sqrt(5), 1.0])
    with np.errstate(all="ignore"):
        values = sampled(profile, np.sqrt(edges[:-1, None] + widths[:, None] * nodes))
        values[0] = values[1, 0]
        values[-1] = values[-2, 3]
        table[:] = (values - values[:, :1]) @ np.linalg.inv(np.vander(nodes, increasing=True)).T
        table[:, 0] = values[:, 0]
        table[~np.isfinite(table).all(axis=1)] = np.nan
        gains = np.nan_to_num(0.5 * widths * (table @ (1 / np.arange(1.0, 5.0))))
        # W is zero where it is flattest, so that its constant does not swamp its differences.
        change = np.convolve(np.abs(gains), np.ones(2**CELL_BITS))[2 ** (CELL_BITS - 1) - 1 :]
        flattest = int(np.argmin(np.where(np.isnan(table[:, 0]), np.inf, change[: len(gains)])))
        potential[flattest + 1 :] = np.cumsum(gains[flattest:-1])
        potential[:flattest] = -np.cumsum(gains[:flattest][::-1])[::-1]
    if np.isnan(table[:, 0]).all():
        raise ValueError("the profile returns NaN or inf at every distance; check the function")


def sampled(profile: Profile, r: Floats, forgiving: bool = True) -> Floats:
    """Call a function that may or may not accept arrays. If `forgiving`, an error gives NaN."""

    def one(distance: float) -> float:
        try:
            return float(profile(distance))  # type: ignore[arg-type]
        except (ArithmeticError, ValueError):
            if not forgiving:
                raise
            return math.nan

    try:
        values = np.asarray(profile(r.flatten()), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (r.size,):
        try:
            values = np.array([one(distance) for distance in r.flat])
        except TypeError as error:
            raise ValueError(f"the profile must map a distance to one number ({error})") from None
    return values.reshape(r.shape).copy()
