"""The information of an imputation model, in a form in which a factor of many levels costs little."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import bmat, coo_array, csc_array, csr_array, diags
from scipy.sparse.linalg import splu

from ..core._types import Array
from ._predictors import Predictors

#: Each row's second derivative in the linear predictors of two equations.
Curvature = Callable[[int, int], Array]
#: Up to this many coefficients the information and the variances are exact. Past that the equations are taken one by
#: one, which is near enough to guide a search, and the sums of the variances come from so many random probes.
_MOST_EXACT, _PROBES = 600, 60


class _Factorised:
    """A positive definite matrix whose leading corner is sparse, and stays so when it is factorised."""

    def __init__(self, matrix: csr_array, n_leading: int) -> None:
        self._corner = csc_array(matrix[:n_leading, :n_leading])
        border = matrix[:n_leading, n_leading:].toarray()
        self._pull = self._by_corner(border)
        self._rest = cho_factor(matrix[n_leading:, n_leading:].toarray() - border.T @ self._pull, check_finite=False)

    @cached_property
    def _corner_factors(self) -> Any:
        return splu(self._corner, permc_spec="NATURAL", diag_pivot_thresh=0)

    def __getstate__(self) -> dict[str, Any]:
        """The corner's factors cannot be sent to another process, which makes its own."""
        return {name: value for name, value in vars(self).items() if name != "_corner_factors"}

    def _by_corner(self, values: Array) -> Array:
        return self._corner_factors.solve(values) if len(values) else values

    def solve(self, values: Array) -> Array:
        head, tail = values[: len(self._pull)], values[len(self._pull) :]
        rest = cho_solve(self._rest, tail - self._pull.T @ head, check_finite=False)
        return np.concatenate([self._by_corner(head) - self._pull @ rest, rest])


@dataclass(frozen=True)
class Information:
    #: The equations that are taken together, and their matrix, whose rows run through them for each column in turn.
    parts: tuple[tuple[list[int], _Factorised], ...]

    @classmethod
    def of(cls, design: Predictors, curvature: Curvature, prior: Array) -> "Information":
        every = list(range(len(prior)))
        together = [every] if prior.size <= _MOST_EXACT else [[one] for one in every]
        return cls(tuple((own, _factorised(design, curvature, prior, own)) for own in together))

    def solve(self, values: Array) -> Array:
        """For an array of shape (equations, columns), or with one more axis."""
        result = np.empty(values.shape)
        for equations, matrix in self.parts:
            own = values[equations].swapaxes(0, 1)
            result[equations] = matrix.solve(own.reshape(-1, *values.shape[2:])).reshape(own.shape).swapaxes(0, 1)
        return result

    def variances(self, prior: Array) -> Array:
        """Those of the coefficients as shares of the prior's; or, if there are many, values with the same sums."""
        if prior.size <= _MOST_EXACT:
            probes = np.eye(prior.size).reshape(*prior.shape, -1)
        else:
            probes = np.random.default_rng(0).choice([-1.0, 1.0], (*prior.shape, _PROBES)) / np.sqrt(_PROBES)
        probes /= prior[..., None]
        return (probes * self.solve(probes)).sum(axis=-1)


def _factorised(design: Predictors, curvature: Curvature, prior: Array, equations: list[int]) -> _Factorised:
    count = len(equations)
    entries = []
    for a, b in zip(*np.triu_indices(count), strict=True):
        own = _weighted_products(design, curvature(equations[a], equations[b]))
        entries += [(own.data, own.row * count + i, own.col * count + j) for i, j in {(a, b), (b, a)}]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    precision = prior[equations].T.ravel() ** -2
    matrix = coo_array((values, (rows, columns)), (len(precision),) * 2) + diags(precision)
    return _Factorised(csr_array(matrix), design.n_leading * count)


def _weighted_products(design: Predictors, weights: Array) -> coo_array:
    """XᵀWX."""
    weighted = design.dense * weights[:, None]
    corner = design.dense.T @ weighted
    if not design.sparse.shape[1]:
        return coo_array(corner)
    border = csr_array(design.sparse.T @ weighted)
    head = design.sparse.T @ (diags(weights) @ design.sparse)
    return coo_array(bmat([[head, border], [border.T, csr_array(corner)]]))
