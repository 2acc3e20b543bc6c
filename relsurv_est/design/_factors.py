"""The terms of a formula, and the columns that they read."""

import re
from collections.abc import Hashable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns._frame import column, gaps_in, names_in, no_column
from ..columns._numbers import numbers
from ..core._checks import first_line, refuse_rows
from ..core._types import Array
from ..population._subjects import Subjects
from ._splines import centile_knots, check_knots, spline_basis

ROLE = "a term of the formula"
# A column as it stands, or inside one call that remembers what it learns.
_SIMPLE = re.compile(r"(?:rcs|C)\((?:\w+|`[^`]*`)\s*(?:,.*)?\)")


def _rcs(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> dict[int, Array]:
    """``rcs(x, df)`` or ``rcs(x, knots=[...])`` in a formula."""
    values = pd.Series(x)
    x = numbers(values)
    if "knots" not in _state:
        if (df is None) == (knots is None):
            raise ValueError("Write rcs(x, df) or rcs(x, knots=[...]).")
        refuse_rows(np.isnan(x), values, "is missing", "Fill in these values or remove the rows.")
        _state["knots"] = check_knots(knots, "knots") if df is None else centile_knots(x, df, repr(values.name))
    return dict(enumerate(spline_basis(x, _state["knots"]).T, 1))


@cache
def context() -> dict[str, Any]:
    from formulaic.utils.stateful_transforms import stateful_transform

    return {"rcs": stateful_transform(_rcs), "pd": pd}


class Parsed(NamedTuple):
    formula: Any
    #: Every name that is mentioned; those used as they stand; and those whose gaps no term provides for.
    names: tuple[str, ...]
    bare: set[str]
    exposed: set[str]
    #: The factors that compute something, and the names in them.
    computed: list[str]
    operands: set[str]


@lru_cache(maxsize=256)
def parse(text: str) -> Parsed:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula(text)
        kinds = {factor.expr: factor.eval_method.value for term in formula for factor in term.factors}
        read = {code: names_in(code) for code, kind in kinds.items() if kind == "python"}
    except (FormulaicError, SyntaxError, AttributeError) as error:
        raise ValueError(
            f"Cannot read the terms {text!r}. Write them as in 'sex + rcs(age, 4)', and wrap an expression in I(). "
            f"{first_line(error)}"
        ) from None
    bare, computed = (
        [name for name, kind in kinds.items() if kind == "lookup"],
        [code for code in read if not _SIMPLE.fullmatch(code)],
    )
    return Parsed(
        formula,
        names=tuple(dict.fromkeys([*bare, *(name for names, _ in read.values() for name in names)])),
        bare=set(bare),
        exposed=set(bare).union(*(exposed for _, exposed in read.values())),
        computed=computed,
        operands={name for code in computed for name in read[code][0]},
    )


def variables(text: str, frame: pd.DataFrame) -> list[str]:
    """The columns that some terms read."""
    from formulaic.transforms import TRANSFORMS

    if not isinstance(text, str):
        raise ValueError(f"Terms are written as a string, such as 'sex + age', not {text!r}.")
    known = {*frame.columns, *TRANSFORMS, *context(), "abs", "float", "int", "str"}
    for name in parse(text).names:
        if name not in known:
            raise no_column(name, frame, ROLE)
    return [name for name in parse(text).names if name in frame.columns]


def model_frame(text: str, subjects: Subjects) -> pd.DataFrame:
    """The columns that some terms read, in the few types that formulaic treats alike everywhere. Gaps are noted.

    Labels become categories, unless a term computes with them and so must see them as the user holds them.
    """
    plain: dict[Hashable, Any] = {}
    for name in variables(text, subjects.frame):
        values, parsed = column(subjects.frame, name, ROLE), parse(text)
        if values.dtype == object:
            values = values.infer_objects()
        if values.dtype.kind in "biuf":
            number = numbers(values)
            missing = np.isnan(number)
            whole = values.dtype.kind != "f" and not missing.any()
            plain[name] = number.astype(bool if values.dtype.kind == "b" else np.int64) if whole else number
        elif values.dtype.kind in "Mm":
            if name in parsed.bare:
                raise ValueError(f"{name!r} holds dates or durations. Make a number of it, as in I({name}.dt.year).")
            plain[name], missing = values.array, gaps_in(values)
        elif name in parsed.operands:
            own = values if values.dtype == "category" else values.astype(object)
            plain[name], missing = own.reset_index(drop=True), gaps_in(values)
        else:
            labels = subjects.tidy_labels(name, ROLE)
            categories, missing = pd.Index(list(labels.levels), dtype=object), labels.codes < 0
            plain[name] = pd.Categorical.from_codes(labels.codes, categories).remove_unused_categories()
        if name in parsed.exposed:
            subjects.note_gaps(values, missing)
    return pd.DataFrame(plain, index=pd.RangeIndex(len(subjects.frame)))
