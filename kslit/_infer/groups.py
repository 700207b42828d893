"""Sums and means of the rows of a table, by the `group` that each row belongs to."""

import numpy as np

from kslit._data.arguments import Floats, Ints


def group_sums(group: Ints, table: Floats, groups: int) -> Floats:
    """From a `table` shaped (rows, columns) to one shaped (groups, columns)."""
    return np.column_stack([np.bincount(group, column, groups) for column in table.T])


def group_means(group: Ints, table: Floats, groups: int, kept: np.ndarray | float = 1.0) -> Floats:
    """The means, with each row weighted by how far it is `kept`. An empty group has zeros."""
    weights = np.ones((len(group), 1)) * np.c_[kept]
    totals = group_sums(group, weights, groups)
    return group_sums(group, weights * table, groups) / np.where(totals, totals, 1.0)
