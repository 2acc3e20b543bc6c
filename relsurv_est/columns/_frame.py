"""Finding columns, and evaluating expressions over them."""

import ast
import re
from collections.abc import Hashable
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..core._checks import listed, suggestion
from ..core._types import Array
from ._labels import Labels, match_levels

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


#: An expression that calls one of these has said what a missing value means.
_MISSING_AWARE = {
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "isnat",
    "fillna",
    "combine_first",
    "nan_to_num",
    "fmin",
    "fmax",
}


@lru_cache(maxsize=256)
def _compiled(expression: str) -> tuple[CodeType, dict[str, str], set[str]]:
    """An expression's code, the name behind each free identifier, and the identifiers whose gaps it would hide."""
    source, quoted = unquote(expression)
    tree = ast.parse(source, mode="eval")
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    free = {node.id: quoted.get(node.id, node.id) for node in names if node.id not in bound}
    aware = {name.id for call in _calls(tree, _MISSING_AWARE) for name in ast.walk(call) if isinstance(name, ast.Name)}
    # A gap in one of the values that where() chooses between matters only if it is chosen, and then it shows.
    chosen = {
        node
        for call in _calls(tree, {"where", "mask", "select"})
        for part in (call.func, *call.args[1:])
        for node in ast.walk(part)
    }
    return compile(tree, "<expression>", "eval"), free, {node.id for node in names if node not in chosen} - aware


def names_in(expression: str) -> tuple[list[str], set[str]]:
    """The names in an expression, and those whose gaps it does not provide for."""
    _, names, exposed = _compiled(expression)
    return list(names.values()), {names[identifier] for identifier in exposed if identifier in names}


def _calls(tree: ast.AST, methods: set[str]) -> list[ast.Call]:
    return [
        node for node in ast.walk(tree) if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in methods
    ]


def gaps_in(values: pd.Series) -> Array:
    return values.isna().to_numpy() if values.dtype.kind in "biufMm" else Labels.of(values).codes < 0


def evaluate(frame: pd.DataFrame, expression: Hashable, role: str) -> pd.Series:
    """A column, or an expression over columns, as a Series named by the expression.

    It is missing wherever a column that it reads is: ``status != 'Alive'`` must not make a death of an unknown status.
    """
    if not isinstance(expression, str) or expression in frame.columns:
        return column(frame, expression, role)
    try:
        code, names, exposed = _compiled(expression)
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
        values = eval(code, dict(scope))
        values = values.array if isinstance(values, pd.Series) else values
        result = pd.Series(values, index=frame.index, name=expression, copy=False)
    except Exception as error:
        raise ValueError(
            f"{expression!r} ({role}) cannot be computed: {error}. It must be a pandas expression that gives "
            "one value a row; check the types of its columns."
        ) from error
    gaps = [gaps_in(scope[name]) for name in exposed if isinstance(scope.get(name), pd.Series)]
    return result.mask(np.logical_or.reduce(gaps)) if any(gap.any() for gap in gaps) else result


def reads_other_rows(frame: pd.DataFrame, expression: Hashable, labels: Labels) -> bool:
    """Whether an expression, such as ``age > age.median()``, gives some row another label when it stands alone."""
    if expression in frame.columns:
        return False
    rows = np.unique(labels.codes, return_index=True)[1][[0, -1]]
    try:
        alone = [evaluate(frame.iloc[[row]], expression, "").iloc[0] for row in rows]
    except ValueError:
        return True
    return bool((match_levels(expression, alone, list(labels.levels)) != labels.codes[rows]).any())


def used_columns(frame: pd.DataFrame, expression: Hashable) -> list[Hashable]:
    """The columns that an expression reads."""
    if not isinstance(expression, str) or expression in frame.columns:
        return [expression]
    return [name for name in _compiled(expression)[1].values() if name in frame.columns]
