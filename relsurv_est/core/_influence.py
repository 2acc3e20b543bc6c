"""From each row's influence on some estimates to their variances.

An estimate's error is, to first order, a sum of influence values, one for each row. Summed within clusters and
squared, they give a variance that holds under any sampling weights and any dependence within a cluster, and that counts
the error of whatever else was estimated from the same rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ._kernel import slices
from ._types import Array

#: A dense array or a SciPy sparse one.
Matrix = Any

#: Influence values are held for about this many rows × estimates at once.
_HELD = 1 << 22


def column_batches(n_rows: int, n_columns: int) -> list[slice]:
    return slices(n_columns, max(_HELD // n_rows, 1))


def summing(codes: Array, size: int, weight: Array | None = None) -> csr_array:
    """The matrix that sums rows within each code."""
    entries = np.ones(len(codes)) if weight is None else weight
    return csr_array((entries, codes, np.arange(len(codes) + 1)), shape=(len(codes), size)).T


@dataclass(frozen=True)
class Units:
    """What is sampled independently: rows or clusters of them, each taken as often as ``counts`` says of its rows."""

    clusters: Array | None
    counts: Array | None = None

    @cached_property
    def size(self) -> int:
        return 0 if self.clusters is None else int(self.clusters.max()) + 1

    def multiplicity(self, n_rows: int) -> Array:
        """What each unit's square is multiplied by. That includes G/(G − 1) for G clusters, which may be few."""
        counts = np.ones(n_rows) if self.counts is None else self.counts
        if self.clusters is None:
            return counts
        by_cluster = np.zeros(self.size)
        by_cluster[self.clusters] = counts
        return by_cluster * self.size / max(self.size - 1, 1)

    def summed(self, values: Matrix) -> Matrix:
        return values if self.clusters is None else summing(self.clusters, self.size) @ values

    def covariance(self, values: Matrix) -> Array:
        """That of the sums of the columns of some influence values, of shape (rows, columns)."""
        summed = self.summed(values)
        times = self.multiplicity(values.shape[0])
        if isinstance(summed, np.ndarray):
            return (summed.T * times) @ summed
        return (summed.T @ summed.multiply(times[:, None])).toarray()


class Shared(NamedTuple):
    """Quantities that all rows help to estimate and all groups depend on, such as coefficients or shares."""

    #: Each row's influence on them, of shape (rows, quantities).
    values: Matrix
    #: The estimates' derivatives with respect to them, of shape (groups, columns, quantities).
    slopes: Array
    #: Vectors whose inner products are the covariances that they alone bring, if not those of ``values``.
    loadings: Array | None = None


class Spread(NamedTuple):
    """Of shape (groups, columns)."""

    variance: Array
    #: The covariance with the first group.
    with_first: Array


def spread(own: Array, groups: Array, n_groups: int, units: Units, shared: Sequence[Shared] = ()) -> Spread:
    """``own``, of shape (rows, columns), is each row's direct influence on the estimates of its own group."""
    times = units.multiplicity(len(own))
    unit = np.arange(len(own))
    group = groups
    if units.clusters is not None:
        pairs, position = np.unique(groups.astype(np.int64) * units.size + units.clusters, return_inverse=True)
        group, unit = np.divmod(pairs, units.size)
        own = summing(position, len(pairs)) @ own
    by_group = summing(group, n_groups, times[unit])
    variance = by_group @ own**2
    with_first = np.zeros_like(variance)
    with_first[0] = variance[0]
    if units.clusters is not None and n_groups > 1:
        first = np.zeros((units.size, own.shape[1]))
        first[unit[group == 0]] = own[group == 0]
        with_first = by_group @ (own * first[unit])

    for values, slopes, loadings in shared:
        if loadings is None:
            left = slopes @ units.covariance(values)
            right = slopes
        else:
            left = right = loadings
        together = _with_shared(units.summed(values), own * times[unit, None], unit, group, slopes.shape)
        variance += (left * right).sum(axis=-1) + 2 * (slopes * together).sum(axis=-1)
        with_first += (left * right[0]).sum(axis=-1) + (slopes * together[0] + slopes[0] * together).sum(axis=-1)
    # Where the shared quantities' own variance is counted elsewhere, what is left can be negative.
    whole = all(part.loadings is None for part in shared)
    return Spread(np.maximum(variance, 0) if whole else variance, with_first)


def _with_shared(values: Matrix, own: Array, unit: Array, group: Array, shape: tuple[int, ...]) -> Array:
    """For each group and column, the sum over units of the direct influence times that on each shared quantity."""
    if not isinstance(values, np.ndarray):
        values = csr_array(values)
    result = np.zeros(shape)
    active = np.flatnonzero(own.any(axis=1))
    if shape[0] == 1 and len(own) == values.shape[0]:
        result[0] = (values.T @ own).T
        return result
    order = active[np.argsort(group[active], kind="stable")]
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if order.size else []:
        result[group[rows[0]]] = (values[unit[rows]].T @ own[rows]).T
    return result
