"""Finding columns, and evaluating expressions over them."""

import ast
import re
from collections.abc import Hashable
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed, suggestion

# I() and C() are formulaic's wrappers; outside a design they change nothing.
_NAMESPACE: dict[str, Any] = {
    "np": np,
    "pd": pd,
    "I": lambda values: values,
    "C": lambda values, *_, **__: values,
    "log": np.log,
    "exp": np.exp,
    **{builtin.__name__: builtin for builtin in (abs, bool, float, int, round, str)},
}


def as_frame(data: Any, name: str = "X") -> pd.DataFrame:
    """A pandas frame of a pandas, Polars or Arrow table. A pandas frame is not copied."""
    if not isinstance(data, pd.DataFrame):
        if hasattr(data, "to_pandas"):
            try:
                data = data.to_pandas()
            except ImportError:  # Polars converts through pyarrow, which is optional.
                data = pd.DataFrame({column: data[column].to_numpy() for column in data.columns})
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
    return ValueError(
        f"There is no column {name!r} ({role}).{suggestion(name, frame.columns)} "
        f"The columns are {listed(frame.columns, 20)}."
    )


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
    return values


def widened(values: pd.Series) -> pd.Series:
    """Small numeric types as 64-bit ones, so that arithmetic neither overflows nor loses digits."""
    dtype = values.dtype
    if dtype.kind in "iuf" and dtype not in (np.int64, np.float64):
        return values.astype(np.int64 if dtype.kind != "f" and not values.hasnans else np.float64)
    return values


def unquote(source: str) -> tuple[str, dict[str, str]]:
    """Python source with each `quoted name` replaced by an identifier, and what the identifiers stand for."""
    quoted: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        quoted[identifier := f"_quoted_{len(quoted)}_"] = match[1]
        return identifier

    return re.sub(r"`([^`]*)`", replace, source.strip()), quoted


@lru_cache(maxsize=256)
def _compiled(expression: str) -> tuple[CodeType, dict[str, str]]:
    """The code of an expression, and the name behind each of its free identifiers."""
    source, quoted = unquote(expression)
    tree = ast.parse(source, mode="eval")
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    free = {node.id: quoted.get(node.id, node.id) for node in names if node.id not in bound}
    return compile(tree, "<expression>", "eval"), free


def evaluate(frame: pd.DataFrame, expression: Hashable, role: str) -> pd.Series:
    """A column, or an expression over columns, as a Series named by the expression."""
    if not isinstance(expression, str) or expression in frame.columns:
        return column(frame, expression, role)
    try:
        code, names = _compiled(expression)
    except SyntaxError:
        raise ValueError(
            f"{no_column(expression, frame, role)} Nor is it an expression; in one, put `backticks` around "
            "a name with spaces."
        ) from None
    scope = {
        identifier: _NAMESPACE[name]
        if name in _NAMESPACE and name not in frame.columns
        else widened(column(frame, name, role))
        for identifier, name in names.items()
    }
    try:
        values = eval(code, scope)
        if isinstance(values, pd.Series) and len(values) == len(frame):
            return pd.Series(values.array, index=frame.index, name=expression, copy=False)
        return pd.Series(values, index=frame.index, name=expression)
    except Exception as error:
        raise ValueError(
            f"{expression!r} ({role}) cannot be computed: {error}. It must be a pandas expression that gives "
            "one value a row; check the types of its columns."
        ) from error


def used_columns(frame: pd.DataFrame, expression: Hashable) -> list[Hashable]:
    """The columns that an expression reads."""
    if not isinstance(expression, str) or expression in frame.columns:
        return [expression]
    return [name for name in _compiled(expression)[1].values() if name in frame.columns]
