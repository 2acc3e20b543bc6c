"""Finding columns, and evaluating expressions over them."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core._checks import listed, suggestion
from ..core._types import Array
from ..core._warnings import held_warnings
from ._expressions import Expression, compiled
from ._kinds import Contrast, from_other_library, plain, widened
from ._labels import Labels, gaps_in, match_levels
from ._syntax import ColumnName, brief, equivalent
from ._vocabulary import FUNCTIONS


def as_frame(data: Any, name: str = "X") -> pd.DataFrame:
    """A pandas frame of a pandas, Polars or Arrow table. A pandas frame is not copied."""
    if not isinstance(data, pd.DataFrame):
        if hasattr(data, "to_pandas"):
            data = from_other_library(data)
        if not isinstance(data, pd.DataFrame):
            raise ValueError(
                f"{name} must be a DataFrame with named columns, not {type(data).__name__}. In a Pipeline, "
                "call set_output(transform='pandas') so that earlier steps keep the names."
            )
    if len(data) == 0:
        raise ValueError(f"{name} is empty: it has no rows. Check the filter that made it.")
    return data


def no_column(name: Any, frame: pd.DataFrame, role: str) -> ValueError:
    """The error for a column that is not there."""
    advice = equivalent(str(name)) or suggestion(name, frame.columns)
    return ValueError(f"There is no column {name!r} ({role}).{advice} The columns are {listed(frame.columns, 20)}.")


def loose_name(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """The one column that differs from ``name`` only in case and spaces; failing that, ``name``."""
    if name in frame.columns:
        return name
    alike = [label for label in frame.columns if str(label).strip().casefold() == str(name).strip().casefold()]
    return alike[0] if len(alike) == 1 else name


def column(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """The column of that name. Nothing is evaluated."""
    if not isinstance(name, Hashable):
        raise ValueError(f"Give the name of a column for {role}, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise no_column(name, frame, role)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"{values.shape[1]} columns are named {name!r} ({role}). Rename or drop all but one.")
    return plain(values)


def named(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """The column of that name in any letter case, under the name that was asked for."""
    values = column(frame, loose_name(frame, name) if isinstance(name, str) else name, role)
    return values if values.name == name else pd.Series(values, name=name, copy=False)


def headers(frame: pd.DataFrame, expression: Expression) -> dict[str, Hashable]:
    """The header in the frame of each name that is meant as a column, be it there or not."""
    # The Sum of C(x, Sum) is not a column 'sum' in another case.
    found = {
        name: name if isinstance(FUNCTIONS.get(name), Contrast) else loose_name(frame, name)
        for name in expression.names
    }
    return {name: header for name, header in found.items() if header in frame.columns or name not in FUNCTIONS}


def operands(frame: pd.DataFrame, expression: Expression, role: str) -> dict[str, pd.Series]:
    """The columns that an expression reads, in types that compute alike whichever library made them."""
    columns = {name: widened(named(frame, name, role)) for name in headers(frame, expression)}
    for name, values in columns.items():
        if getattr(values.dtype, "na_value", None) is pd.NA and values.dtype.kind in "OU":
            columns[name] = pd.Series(values.to_numpy(object, na_value=np.nan), values.index, object, name)
    return columns


class Computed(NamedTuple):
    values: pd.Series
    #: The rows that are missing because text such as 'Unknown' was read as a number.
    unknown: Array


def compute(
    text: str, columns: Mapping[str, pd.Series], index: pd.Index, role: str, functions: Mapping[str, Any] | None = None
) -> Computed:
    """Run an expression on its ``operands``."""
    try:
        values, unknown = compiled(text, frozenset(functions or ())).run(columns, functions or {})
        values = values.array if isinstance(values, pd.Series) else values
        result = plain(pd.Series(values, index=index, name=text, copy=False))
        result.attrs["computed"] = True
        return Computed(result, np.logical_or.reduce([np.zeros(len(index), bool), *unknown]))
    except Exception as error:
        raise ValueError(
            f"{brief(text)} ({role}) cannot be computed: {str(error).rstrip('.')}. It must be a pandas expression "
            "that gives one value a row; check the types of its columns."
        ) from error


def _expression(frame: pd.DataFrame, text: Hashable, role: str) -> Expression | None:
    """The compiled text, or None if it names a column."""
    if not isinstance(text, str) or isinstance(text, ColumnName) or loose_name(frame, text) in frame.columns:
        return None
    try:
        return compiled(text)
    except SyntaxError:
        raise ValueError(
            f"{no_column(text, frame, role)} Nor is it an expression, in which a name with spaces needs `backticks`."
        ) from None
    except ValueError as error:  # 'Age (years)' is a misspelt name rather than a call.
        if " (" in text and (near := suggestion(text, frame.columns)):
            raise ValueError(f"{error} Nor is it a column.{near}") from None
        raise


def evaluate(frame: pd.DataFrame, expression: Hashable, role: str) -> pd.Series:
    """A column, or an expression over columns, as a Series named by the expression.

    It is missing wherever a column that it reads is: ``status != 'Alive'`` must not make a death of an unknown status.
    """
    if (code := _expression(frame, expression, role)) is None:
        return named(frame, expression, role)
    text = str(expression)
    if equivalent(text) and any(header not in frame.columns for header in headers(frame, code).values()):
        raise no_column(text, frame, role)
    columns = operands(frame, code, role)
    result, unknown = compute(text, columns, frame.index, role)
    gaps = np.logical_or.reduce([unknown, *(gaps_in(columns[name]) for name in code.exposed if name in columns)])
    return result.mask(gaps) if gaps.any() else result


def reads_other_rows(frame: pd.DataFrame, expression: Hashable, labels: Labels) -> bool:
    """Whether an expression, such as ``age > age.median()``, gives some row another label when it stands alone."""
    if (code := _expression(frame, expression, "")) is None or not code.calls:
        return False
    if code.summarises:
        return True
    rows = np.unique(labels.codes, return_index=True)[1][[0, -1]]
    try:
        with held_warnings():
            alone = [evaluate(frame.iloc[[row]], expression, "").iloc[0] for row in rows]
    except ValueError:
        return True
    return bool((match_levels(expression, alone, list(labels.levels)) != labels.codes[rows]).any())


def used_columns(frame: pd.DataFrame, expression: Hashable) -> list[Hashable]:
    """The columns that an expression reads, as the frame spells them."""
    if (code := _expression(frame, expression, "an option")) is None:
        return [loose_name(frame, expression)]
    return [header for header in headers(frame, code).values() if header in frame.columns]
