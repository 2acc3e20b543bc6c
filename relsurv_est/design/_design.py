"""Design matrices from formulas, with the knots and the category coding learnt once."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns._formula_terms import MAX_FACTORS, MAX_INTERACTION, expand, masked_formula
from ..columns._label_state import label_from_state, label_to_state
from ..columns._safety import refuse_unsafe, refuse_unsafe_terms
from ..columns._syntax import brief
from ..core._checks import first_line, listed, refuse_rows
from ..core._types import Array
from ..population._records import Records
from ._bases import Basis
from ._factors import INTERCEPT, Factor, parse, variables
from ._state import checked, factor_from_state, factor_to_state

__all__ = ["INTERCEPT", "Design"]

MAX_COLUMNS = 2_000
#: Rows times columns: 2 GB of floats.
MAX_CELLS = 250_000_000
_MAX_NAME_CHARACTERS = 5_000_000


class Part(NamedTuple):
    """A factor in a product, by its position. It is reduced if it leaves out what earlier columns span."""

    factor: int
    reduced: bool


@dataclass(frozen=True)
class Design:
    """The terms of a formula and all that they have learnt. It holds no rows, and never changes."""

    text: str
    factors: tuple[Factor, ...]
    #: The products that make the columns, in their order. The empty one is the intercept.
    products: tuple[tuple[Part, ...], ...]
    headers: tuple[Hashable, ...]

    def __post_init__(self) -> None:
        if (width := sum(self._widths)) > MAX_COLUMNS:
            raise ValueError(
                f"{brief(self.text)} makes {width:,} columns, and the limit is {MAX_COLUMNS:,}. Merge categories, "
                "or leave out interactions."
            )
        longest = [
            len(self.factors[part.factor].name) + max(map(len, own), default=0) for part, own in self._suffixes.items()
        ]
        if width * max(longest, default=0) > _MAX_NAME_CHARACTERS:
            raise ValueError(f"The names of the columns of {brief(self.text)} are too long. Shorten terms and labels.")
        if twice := [name for name, count in Counter(self._names).items() if count > 1]:
            raise ValueError(f"Two terms would both be called {listed(twice, 3)}. Rename the column or the label.")

    @classmethod
    def learn(cls, text: str, records: Records) -> tuple["Design", Array]:
        """The design, with its knots and coding fixed by these rows, and their matrix."""
        headers = tuple(variables(text, records.frame))
        records.refuse_gaps()
        learnt = [Factor.learn(written, records) for written in parse(text)]
        factors = tuple(factor for factor, _ in learnt)
        products = _products(expand(text).masked, tuple(factor.spans_intercept for factor in factors))
        design = cls(text, factors, products, headers)
        return design, design._assemble([read for _, read in learnt], records.frame.index)

    def matrix(self, records: Records) -> Array:
        """One row for each of some people, who may be new."""
        if unstable := [factor.name for factor in self.factors if factor.variable.reads_other_rows]:
            raise ValueError(
                f"{listed(unstable, 3)} depends on the other rows, so it cannot be predicted for new ones. Use "
                "center(x), scale(x) or rcs(x, df), which remember the fit; write fixed numbers; or make it a column."
            )
        records.refuse_gaps()
        return self._assemble([factor.read(records) for factor in self.factors], records.frame.index)

    @property
    def names(self) -> list[str]:
        return list(self._names)

    @property
    def variables(self) -> list[Hashable]:
        """The columns that it reads, as the fitted frame spelt them."""
        return list(self.headers)

    @property
    def knots(self) -> dict[str, Array]:
        """The knots of each splined expression. A second spline of one expression goes by its term's name."""
        found: dict[str, Array] = {}
        for factor in self.factors:
            if isinstance(factor.coding, Basis) and (knots := factor.coding.distinct_knots) is not None:
                name = factor.variable.column or factor.variable.expression
                found[factor.name if name in found else name] = knots
        return found

    @property
    def basis_columns(self) -> list[str]:
        """The columns that involve a spline or a polynomial basis, whose coefficients are no ratios."""
        bases = {position for position, factor in enumerate(self.factors) if isinstance(factor.coding, Basis)}
        involved = [parts for parts in self._filled if any(part.factor in bases for part in parts)]
        return [name for parts in involved for name in self._product_names(parts)]

    def to_state(self) -> dict[str, Any]:
        """Plain JSON values, as ``design._state`` describes them."""
        return {
            "text": self.text,
            "variables": [label_to_state(header) for header in self.headers],
            "factors": [factor_to_state(factor) for factor in self.factors],
            "products": [[part._asdict() for part in parts] for parts in self.products],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], trusted: bool = False) -> "Design":
        """The design that ``to_state`` described. Unless it is trusted, its expressions must be harmless ones."""
        try:
            text = checked(state["text"], str)
            factors = tuple(map(factor_from_state, checked(state["factors"], list, MAX_FACTORS)))
            products = tuple(
                tuple(_part(part, factors) for part in checked(parts, list, MAX_INTERACTION))
                for parts in checked(state["products"], list, 10 * MAX_COLUMNS)
            )
            design = cls(text, factors, products, tuple(map(label_from_state, checked(state["variables"], list))))
        except (LookupError, TypeError, ValueError, ArithmeticError, SyntaxError, RecursionError) as error:
            raise ValueError(
                f"The saved terms are damaged ({type(error).__name__}: {first_line(error):.300}). Save the model again."
            ) from error
        if not trusted:
            refuse_unsafe_terms(text)
            for factor in factors:
                refuse_unsafe(factor.variable.expression)
        return design

    @cached_property
    def _suffixes(self) -> dict[Part, list[str]]:
        used = {part for parts in self.products for part in parts}
        return {part: self.factors[part.factor].suffixes(reduced=part.reduced) for part in used}

    @cached_property
    def _widths(self) -> tuple[int, ...]:
        return tuple(math.prod(len(self._suffixes[part]) for part in parts) for parts in self.products)

    @property
    def _filled(self) -> list[tuple[Part, ...]]:
        """The products that have any columns. A factor with one level may have none."""
        return [parts for parts, width in zip(self.products, self._widths, strict=True) if width]

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return tuple(name for parts in self._filled for name in self._product_names(parts))

    def _names_of(self, part: Part) -> list[str]:
        return [self.factors[part.factor].name + suffix for suffix in self._suffixes[part]]

    def _product_names(self, parts: Sequence[Part]) -> list[str]:
        """The first factor's columns change fastest."""
        combinations = product(*(self._names_of(part) for part in reversed(parts)))
        return [":".join(reversed(names)) if parts else INTERCEPT for names in combinations]

    def _assemble(self, read: Sequence[pd.Series], index: pd.Index) -> Array:
        n_rows, width = len(index), len(self._names)
        if n_rows * width > MAX_CELLS:
            raise ValueError(
                f"{brief(self.text)} makes {width:,} columns for {n_rows:,} rows, and the limit is {MAX_CELLS:,} "
                "values. Merge categories, leave out interactions, or work on a part of the rows at a time."
            )
        matrix = np.empty((n_rows, width))
        start = 0
        blocks: dict[Part, Array] = {}
        with np.errstate(all="ignore"):
            for parts in self._filled:
                for part in set(parts) - set(blocks):
                    blocks[part] = self.factors[part.factor].columns(read[part.factor], reduced=part.reduced)
                block = blocks[parts[0]] if parts else np.ones((1, 1))
                for part in parts[1:]:
                    block = (blocks[part][:, :, None] * block[:, None, :]).reshape(n_rows, -1)
                matrix[:, start : start + block.shape[1]] = block
                start += block.shape[1]
        if not np.isfinite(matrix).all():
            for name, values in zip(self._names, matrix.T, strict=True):
                term = pd.Series(values, index=index, name=name)
                refuse_rows(~np.isfinite(values), term, "is not finite", "Correct the rows, or change the term.")
        return matrix


def _part(state: Mapping[str, Any], factors: Sequence[Factor]) -> Part:
    part = Part(checked(state["factor"], int), checked(state["reduced"], bool))
    if part.factor < 0 or (not factors[part.factor].spans_intercept and part.reduced):
        raise ValueError(f"{part} is no factor")
    return part


@lru_cache(maxsize=256)
def _products(masked: str, spans_intercept: tuple[bool, ...]) -> tuple[tuple[Part, ...], ...]:
    """Which factors formulaic multiplies, and which it reduces to keep full rank, as seen on two stand-in rows."""
    columns = {f"f{j}": pd.Categorical(["a", "b"]) if spans else [0.0, 1.0] for j, spans in enumerate(spans_intercept)}
    spec = masked_formula(masked).get_model_matrix(pd.DataFrame(columns, index=[0, 1]), output="numpy").model_spec
    return tuple(
        tuple(Part(int(one.factor.expr[1:]), bool(one.reduced)) for one in scoped.factors)
        for term in spec.structure
        for scoped in term.scoped_terms
    )
