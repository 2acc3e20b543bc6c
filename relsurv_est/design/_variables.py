"""The column or expression under a factor, with what it must remember in order to mean the same for new rows."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns._expressions import Expression, compiled
from ..columns._frame import Computed, compute, named, operands
from ..columns._kinds import kind_of, widened
from ..columns._labels import Labels, find_levels, gaps_in
from ..columns._syntax import column_name, syntax_tree
from ..columns._vocabulary import MATHEMATICS
from ..core._checks import listed, refuse_rows
from ..core._warnings import held_warnings
from ..population._records import Records

ROLE = "a term of the formula"


class Scaling(NamedTuple):
    """What one call of center(), scale() or standardize() subtracts, and then divides by."""

    center: float
    scale: float


def _scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1) -> Scaling:
    values = np.asarray(x, float)
    values = values[np.isfinite(values)]
    middle = float(values.mean() if center is True and len(values) else center)
    if scale is True:
        scale = np.sqrt(((values - middle) ** 2).sum() / (len(values) - ddof)) if len(values) > ddof else 0
        if scale == 0:
            raise ValueError("it scales something that does not vary")
    return Scaling(middle, 1.0 if scale is False else float(scale))


def _center(x: Any) -> Scaling:
    return _scale(x, scale=False)


def _standardize(x: Any, center: Any = True, rescale: Any = True, ddof: float = 0) -> Scaling:
    return _scale(x, center, rescale, ddof)


SHIFTS: dict[str, Callable[..., Scaling]] = {"center": _center, "scale": _scale, "standardize": _standardize}
_ROW_BY_ROW = {*MATHEMATICS, *SHIFTS, "I", "where", "between", "isna", "notna", "dt", "year", "month", "days"}


def code_of(expression: str) -> Expression:
    return compiled(expression, frozenset(SHIFTS))


@dataclass(frozen=True)
class Variable:
    expression: str
    #: One for each call of center(), scale() and standardize(), in the order in which they are evaluated.
    shifts: tuple[Scaling, ...] = ()
    #: The categories of each column whose order the expression may rely on.
    orders: tuple[tuple[str, tuple[Hashable, ...]], ...] = ()
    #: Whether a row's value depends on the other rows, as in ``age - age.mean()``.
    reads_other_rows: bool = False

    @cached_property
    def column(self) -> str | None:
        """The name, if the expression is no more than a column."""
        return column_name(syntax_tree(self.expression))

    @classmethod
    def learn(cls, expression: str, records: Records) -> tuple["Variable", pd.Series]:
        variable = cls(expression)
        if variable.column is not None:
            return variable, variable.values(records)
        code = code_of(expression)
        shifts: list[Scaling] = []
        columns = _complete_operands(code, records)
        values = variable._noted(_learning(expression, columns, records.frame.index, shifts), records)
        orders = tuple(
            (name, tuple(own.cat.categories.tolist()))
            for name, own in columns.items()
            if own.dtype == "category" and (own.cat.ordered or "codes" in code.calls)
        )
        variable = cls(expression, tuple(shifts), orders)
        unstable = code.summarises or (not code.calls <= _ROW_BY_ROW and variable._differs_alone(columns, values))
        return replace(variable, reads_other_rows=unstable), values

    def values(self, records: Records) -> pd.Series:
        if self.column is not None:
            return widened(named(records.frame, self.column, ROLE))
        columns = _complete_operands(code_of(self.expression), records)
        for name, order in self.orders:
            columns[name] = _ordered(columns[name], order)
        return self._noted(self._replaying(columns, records.frame.index), records)

    def note_gaps(self, records: Records) -> None:
        """Note the rows that an expression cannot be computed for, before they are dropped."""
        code = code_of(self.expression)
        columns = _noted_operands(code, records)
        if any(kind_of(values) == "categories" for values in columns.values()):
            try:
                with held_warnings(), np.errstate(all="ignore"):
                    records.note_gaps(*_learning(self.expression, columns, records.frame.index, []))
            except ValueError:  # It may work once the incomplete rows are gone. If not, learning says why.
                return

    @staticmethod
    def _noted(computed: Computed, records: Records) -> pd.Series:
        records.note_gaps(*computed)
        records.refuse_gaps()
        return computed.values

    def _replaying(self, columns: Mapping[str, pd.Series], index: pd.Index) -> Computed:
        waiting = iter(self.shifts)
        functions = dict.fromkeys(SHIFTS, lambda x, *_, **__: _shifted(x, next(waiting)))
        with np.errstate(all="ignore"):
            return compute(self.expression, columns, index, ROLE, functions)

    def _differs_alone(self, columns: Mapping[str, pd.Series], values: pd.Series) -> bool:
        """Whether one of a few telling rows gets another value when it stands alone."""
        numeric = values.dtype.kind in "biuf"
        rank = values.to_numpy(float, na_value=np.nan) if numeric else Labels.of(values).codes
        gappy = [int(gaps.argmax()) for own in columns.values() if (gaps := own.isna().to_numpy()).any()]
        for row in {int(rank.argmin()), int(rank.argmax()), len(rank) - 1, *gappy}:
            own = {name: column.iloc[row : row + 1] for name, column in columns.items()}
            rows = slice(row, row + 1)
            try:
                with held_warnings():
                    alone = self._replaying(own, values.index[rows]).values.iloc[0]
                same = np.isclose(float(alone), rank[row], 1e-9, 1e-12) if numeric else bool(alone == values.iloc[row])
            except (ValueError, TypeError):
                return True
            if not same:
                return True
        return False


def _shifted(x: Any, shift: Scaling) -> Any:
    return (x - shift.center) / shift.scale


def _learning(expression: str, columns: Mapping[str, pd.Series], index: pd.Index, shifts: list[Scaling]) -> Computed:
    """Compute an expression, and add what its calls learn to ``shifts``."""

    def recording(learn: Callable[..., Scaling]) -> Callable[..., Any]:
        def call(x: Any, *args: Any, **options: Any) -> Any:
            shifts.append(learn(x, *args, **options))
            return _shifted(x, shifts[-1])

        return call

    with np.errstate(all="ignore"):  # What is not finite is refused later, by its rows.
        return compute(expression, columns, index, ROLE, {name: recording(learn) for name, learn in SHIFTS.items()})


def _noted_operands(code: Expression, records: Records) -> dict[str, pd.Series]:
    columns = operands(records.frame, code, ROLE)
    for name, values in columns.items():
        if name in code.exposed:
            records.note_gaps(values, gaps_in(values))
    return columns


def _complete_operands(code: Expression, records: Records) -> dict[str, pd.Series]:
    columns = _noted_operands(code, records)
    records.refuse_gaps()
    return columns


def _ordered(values: pd.Series, order: Iterable[Hashable]) -> pd.Series:
    """A new column with the fitted categories."""
    labels = Labels.of(values)
    known = list(order)
    codes = labels.spread(find_levels(values.name, labels.levels.tolist(), known), -1)
    stray = (codes < 0) & (labels.codes >= 0)
    refuse_rows(stray, values, "has a level that was not fitted", f"The fit has {listed(known)}.")
    return pd.Series(pd.Categorical.from_codes(codes, known, ordered=True), values.index, name=values.name)
