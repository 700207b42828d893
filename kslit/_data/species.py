"""Labels of species, which are text, and the rule for one that changes along a track."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kslit._data.arguments import Ints, one_of

Labels = NDArray[np.str_]
UNLABELLED = "unlabelled"  # the species of a track that never has a label


def label(value: object) -> str:
    """1, 1.0 and "1" are one label. None and NaN are the missing one, which is empty."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if np.isnan(float(value)) else str(value).removesuffix(".0")
    return "" if value is None or repr(value) == "<NA>" else str(value)


def labels(values: ArrayLike, count: int | None, what: str) -> Labels:
    """One label for each of `count` things, or of any number of them."""
    array = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
    if array.ndim != 1 or not len(array) or len(array) != (count or len(array)):
        raise ValueError(f"species has shape {array.shape}; give one label for each {what}")
    if array.dtype.kind == "U":
        return array.copy()
    if array.dtype == object:
        return np.array([label(value) for value in array])
    distinct, codes = np.unique(array, return_inverse=True)
    return np.array([label(value) for value in distinct])[codes]


def place_of(wanted: object, species: tuple[str, ...]) -> int:
    """Where a label stands among the `species`."""
    return species.index(one_of("a species", label(wanted), species))


def by_majority(species: Labels, track: Ints) -> tuple[tuple[str, ...], Ints, int]:
    """Give each track its most frequent label, and in a tie the one that it had first.

    The rows of a track must be in order of time. This returns the sorted labels that remain, each
    row's place among them, and how many rows had another label or none.
    """
    names, codes = np.unique(species, return_inverse=True)
    track = np.unique(track, return_inverse=True)[1]
    pairs, first, votes = np.unique(
        track * len(names) + codes, return_index=True, return_counts=True
    )
    owner, choice = np.divmod(pairs, len(names))
    ranked = np.lexsort((first, -votes * (names[choice] != ""), owner))
    winners = choice[ranked[np.unique(owner[ranked], return_index=True)[1]]]
    kept, places = np.unique(np.where(names == "", UNLABELLED, names)[winners], return_inverse=True)
    return tuple(kept.tolist()), places[track], int((winners[track] != codes).sum())
