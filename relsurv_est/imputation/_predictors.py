"""The columns of an imputation model: the predictors, and their products with the outcome and with each other.

They come in blocks, each of which is shrunk as one. So a factor of thousands of levels acts as a random effect does,
and no level has to be merged or left out.
"""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from ..core._types import Array
from ._features import SPREAD, Categories, Feature, Measurement, OutcomeFeatures, products

#: The prior standard deviations of the intercept and of a main effect, and the first guess for any other block.
_INTERCEPT, _MAIN, _GUESS = 50.0, 2.5, 0.5
#: The most coefficients, apart from those of the factor with the most levels, which cost little. Products with the
#: outcome, which any analysis implies, are held up to the first limit, and other products up to the second.
_MOST_IMPLIED, _MOST_COEFFICIENTS = 3000, 600
#: With more levels than this, a factor's columns are quicker as a sparse matrix.
_MOST_DENSE = 8
#: No factor with more levels than this is cheap.
_MOST_LEVELS = 50_000


class _ShrunkColumns(NamedTuple):
    """Some columns, once for each level of a factor if there is one."""

    columns: Array
    factor: Categories | None = None
    guess: float = _GUESS
    #: The least to which the prior standard deviation may be shrunk.
    least: float = 0.0

    @property
    def n_levels(self) -> int:
        return 1 if self.factor is None else self.factor.size

    @property
    def width(self) -> int:
        return self.n_levels * self.columns.shape[1]

    def dense(self) -> Array:
        return self.columns if self.factor is None else products(np.eye(self.n_levels)[self.factor.codes], self.columns)

    def sparse(self) -> csr_array:
        assert self.factor is not None
        n_rows, each = self.columns.shape
        positions = self.factor.codes[:, None] * each + np.arange(each)
        return csr_array((self.columns.ravel(), positions.ravel(), each * np.arange(n_rows + 1)), (n_rows, self.width))


@dataclass(frozen=True)
class Predictors:
    """The sparse columns come first, those of the factor with the most levels at their head. The intercept is last."""

    sparse: csr_array
    dense: Array
    #: The block of each column; and for each block, the first guess at its prior standard deviation and the least.
    blocks: Array
    guesses: Array
    least: Array
    #: The predictors for whose products with the outcome there was no room.
    left_out: tuple[Hashable, ...]
    #: How many columns that factor has. Those of two of its levels share no row.
    n_leading: int = 0

    def times(self, coefficients: Array) -> Array:
        """The linear predictors, of shape (equations, rows)."""
        count = self.sparse.shape[1]
        result = coefficients[:, count:] @ self.dense.T
        return result + (self.sparse @ coefficients[:, :count].T).T if count else result

    def summed(self, values: Array) -> Array:
        """Σ value·column for values of shape (equations, rows)."""
        result = values @ self.dense
        return np.hstack([(self.sparse.T @ values.T).T, result]) if self.sparse.shape[1] else result


def design(
    n_rows: int,
    outcome: OutcomeFeatures | None,
    features: Mapping[Hashable, Feature],
    n_equations: int,
    interactions: Sequence[Sequence[Hashable]] = (),
) -> Predictors:
    """Which blocks there are depends on the kinds and the sizes of the features, and not on their rows."""
    factors = {name: one for name, one in features.items() if isinstance(one, Categories) and one.size > 1}
    measurements = {name: one for name, one in features.items() if isinstance(one, Measurement) and one.main.size}
    implied = list(_with_the_outcome(outcome, factors, measurements)) if outcome else []
    implied += _of_interactions(n_rows, outcome, factors, measurements, interactions)
    candidates = [*factors.values(), *(block.factor for _, block in implied if block.factor is not None)]
    largest = max((one for one in candidates if one.size <= _MOST_LEVELS), key=lambda one: one.size, default=None)

    def is_cheap(block: _ShrunkColumns) -> bool:
        return block.factor is largest and block.n_levels > _MOST_DENSE

    def cost(blocks: list[_ShrunkColumns]) -> int:
        return n_equations * sum(block.width for block in blocks if not is_cheap(block))

    chosen = list(_main_effects(n_rows, outcome, factors, measurements))
    left_out = []
    for name, block in implied:
        if is_cheap(block) or cost([*chosen, block]) <= _MOST_IMPLIED:
            chosen.append(block)
        else:
            left_out.append(name)
    for block in _other_products(outcome, factors, measurements):
        if is_cheap(block) or cost([*chosen, block]) <= _MOST_COEFFICIENTS:
            chosen.append(block)

    chosen = sorted((block for block in chosen if block.width), key=lambda one: (not is_cheap(one), -one.n_levels))
    chosen.append(_ShrunkColumns(np.ones((n_rows, 1)), guess=_INTERCEPT, least=_INTERCEPT))
    sparse = [block.sparse() for block in chosen if block.n_levels > _MOST_DENSE]
    return Predictors(
        sparse=csr_array(hstack(sparse, format="csr")) if sparse else csr_array((n_rows, 0)),
        dense=np.hstack([block.dense() for block in chosen[len(sparse) :]]),
        blocks=np.repeat(np.arange(len(chosen)), [block.width for block in chosen]),
        guesses=np.array([block.guess for block in chosen]),
        least=np.array([block.least for block in chosen]),
        left_out=tuple(dict.fromkeys(left_out)),
        n_leading=sum(block.width for block in chosen if is_cheap(block)),
    )


Factors = Mapping[Hashable, Categories]
Measurements = Mapping[Hashable, Measurement]


def _main_effects(
    n_rows: int, outcome: OutcomeFeatures | None, factors: Factors, measurements: Measurements
) -> Iterator[_ShrunkColumns]:
    numbers = [*measurements.values(), *([outcome.entry] if outcome else [])]
    main = [np.empty((n_rows, 0)), *(one.main for one in numbers), *([outcome.main] if outcome else [])]
    main += [one.mortality[one.codes, None] for one in factors.values() if one.mortality is not None]
    yield _ShrunkColumns(np.hstack(main), guess=_MAIN, least=_MAIN)
    yield from (_ShrunkColumns(one.bends) for one in numbers)
    yield from (_ShrunkColumns(np.ones((n_rows, 1)), factor, guess=_MAIN) for factor in factors.values())
    if outcome is not None:
        yield _ShrunkColumns(products(np.column_stack([outcome.dead, ~outcome.dead]), outcome.bends))


def _with_the_outcome(
    outcome: OutcomeFeatures, factors: Factors, measurements: Measurements
) -> Iterator[tuple[Hashable, _ShrunkColumns]]:
    for name, one in measurements.items():
        yield name, _ShrunkColumns(products(one.main, outcome.main) / SPREAD)
    for name, factor in sorted(factors.items(), key=lambda item: item[1].size):
        yield name, _ShrunkColumns(outcome.main / SPREAD, factor)


def _of_interactions(
    n_rows: int,
    outcome: OutcomeFeatures | None,
    factors: Factors,
    measurements: Measurements,
    interactions: Sequence[Sequence[Hashable]],
) -> Iterator[tuple[Hashable, _ShrunkColumns]]:
    """The product of each set of predictors that the analysis multiplies, and that with the outcome."""
    present = (tuple(name for name in names if name in factors or name in measurements) for names in interactions)
    for names in dict.fromkeys(names for names in present if len(names) > 1):
        among = [factors[name] for name in names if name in factors]
        factor = reduce(_crossed, among) if among else None
        numbers = [measurements[name].main[:, :1] / SPREAD for name in names if name in measurements]
        columns = reduce(products, numbers, np.ones((n_rows, 1)))
        label = ":".join(map(str, names))
        yield label, _ShrunkColumns(columns, factor)
        if outcome is not None:
            yield label, _ShrunkColumns(products(columns, outcome.main) / SPREAD, factor)


def _crossed(first: Categories, second: Categories) -> Categories:
    return Categories(first.codes * second.size + second.codes, first.size * second.size)


def _other_products(
    outcome: OutcomeFeatures | None, factors: Factors, measurements: Measurements
) -> Iterator[_ShrunkColumns]:
    """The more important first."""
    mains = [one.main for one in measurements.values()]
    if outcome is not None:
        yield from (_ShrunkColumns(outcome.bends[:, :2], factor) for factor in factors.values())
        if bends := [one.bends for one in measurements.values()]:
            yield _ShrunkColumns(products(np.hstack(bends), outcome.main[:, :2]) / SPREAD)
    if len(mains) > 1:
        yield _ShrunkColumns(np.hstack([products(*pair) for pair in itertools.combinations(mains, 2)]) / SPREAD)
    if mains:
        yield from (_ShrunkColumns(np.hstack(mains), factor) for factor in factors.values())
    for first, second in itertools.combinations(factors.values(), 2):
        yield _ShrunkColumns(np.ones((len(first.codes), 1)), _crossed(first, second))
