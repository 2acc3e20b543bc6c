"""Design matrices from formulas, with the knots and the category coding learnt once."""

import ast
from collections.abc import Hashable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed, refuse_rows
from .._types import Array
from ..columns._frame import column, evaluate, no_column, unquote
from ..columns._labels import match_levels
from ..columns._numbers import numbers
from ..population._subjects import Subjects
from ._splines import centile_knots, check_knots, spline_basis

_ROLE = "a term of the formula"
INTERCEPT = "Intercept"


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
def _context() -> dict[str, Any]:
    from formulaic.utils.stateful_transforms import stateful_transform

    return {"rcs": stateful_transform(_rcs), "pd": pd}


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Any, tuple[str, ...]]:
    """A formula's terms, and the names that they mention."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula(text)
        factors = [factor for term in formula for factor in term.factors]
        names = [factor.expr for factor in factors if factor.eval_method.value == "lookup"]
        for factor in factors:
            if factor.eval_method.value == "python":
                source, quoted = unquote(factor.expr)
                nodes = ast.walk(ast.parse(source, mode="eval"))
                names += [quoted.get(node.id, node.id) for node in nodes if isinstance(node, ast.Name)]
    except (FormulaicError, SyntaxError, AttributeError) as error:
        raise ValueError(f"Cannot read the terms {text!r}. Write them as in 'sex + rcs(age, 4)'. {error}") from None
    return formula, tuple(dict.fromkeys(names))


def variables(text: str, frame: pd.DataFrame) -> list[str]:
    """The columns that some terms read."""
    from formulaic.transforms import TRANSFORMS

    if not isinstance(text, str):
        raise ValueError(f"Terms are written as a string, such as 'sex + age', not {text!r}.")
    names = _parse(text)[1]
    for name in names:
        if not (
            name in frame.columns or name in TRANSFORMS or name in _context() or name in ("abs", "float", "int", "str")
        ):
            raise no_column(name, frame, _ROLE)
    return [name for name in names if name in frame.columns]


def model_frame(text: str, subjects: Subjects) -> pd.DataFrame:
    """The columns that some terms read, in the few types that formulaic treats alike everywhere. Gaps are noted."""
    plain: dict[Hashable, Any] = {}
    for name in variables(text, subjects.frame):
        values = column(subjects.frame, name, _ROLE)
        if values.dtype == object:
            values = values.infer_objects()
        if values.dtype.kind in "biuf":
            number = numbers(values)
            subjects.note_gaps(values, missing := np.isnan(number))
            whole = values.dtype.kind != "f" and not missing.any()
            plain[name] = number.astype(bool if values.dtype.kind == "b" else np.int64) if whole else number
        elif values.dtype.kind in "Mm":
            subjects.note_gaps(values, values.isna().to_numpy())
            plain[name] = values.array
        else:
            labels = subjects.tidy_labels(name, _ROLE)
            categories = pd.Index(list(labels.levels), dtype=object)
            plain[name] = pd.Categorical.from_codes(labels.codes, categories).remove_unused_categories()
    return pd.DataFrame(plain, index=pd.RangeIndex(len(subjects.frame)))


class Design:
    """The terms of a formula. The first matrix that is made fixes the knots and the coding for all later ones."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[str] = []
        self._spec: Any = None
        #: The labels of each column of text, and a few fitted rows with their part of the matrix.
        self._levels: dict[Hashable, list[Any]] = {}
        self._probes: list[tuple[pd.DataFrame, Array]] = []

    def matrix(self, subjects: Subjects) -> Array:
        from formulaic.errors import FormulaicError

        frame = model_frame(self.text, subjects)
        subjects.refuse_gaps()
        for name in frame.columns:
            if frame[name].dtype.kind in "Mm" and name in [
                str(factor) for term in _parse(self.text)[0] for factor in term.factors
            ]:
                raise ValueError(f"{name!r} holds dates or durations. Make a number of it, as in I({name}.dt.year).")
        first = self._spec is None
        try:
            if first:
                result = _parse(self.text)[0].get_model_matrix(
                    frame, context=_context(), output="numpy", na_action="raise"
                )
                self._spec, self.names = result.model_spec, list(result.model_spec.column_names)
                self._refuse_new_levels(frame, subjects, only_declared=True)
            else:
                self._refuse_unstable_terms()
                frame = self._respelt(frame)
                self._refuse_new_levels(frame, subjects)
                result = self._spec.get_model_matrix(frame, context=_context())
        except FormulaicError as error:
            raise ValueError(f"Cannot build the terms {self.text!r}: {error}") from error
        matrix = np.array(result, dtype=float).reshape(len(frame), len(self.names))
        if not np.isfinite(matrix).all():
            for name, values in zip(self.names, matrix.T, strict=True):
                term = pd.Series(values, index=subjects.frame.index, name=name)
                refuse_rows(~np.isfinite(values), term, "is not finite", "Correct the rows, or change the term.")
        if first:
            self._levels = {
                name: list(values.cat.categories) for name, values in frame.items() if values.dtype == "category"
            }
            self._probes = [
                (frame.iloc[rows], matrix[rows])
                for rows in (matrix.argmin(axis=0)[1:], matrix.argmax(axis=0)[1:])
                if len(rows)
            ]
        return matrix

    def _respelt(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New rows with their labels spelt as the fitted ones were."""
        for name, known in self._levels.items():
            if frame[name].dtype == "category":
                given = list(frame[name].cat.categories)
                spelt = [
                    level if level in known or near < 0 else known[near]
                    for level, near in zip(given, match_levels(name, given, known), strict=True)
                ]
                frame[name] = pd.Categorical(np.array(spelt, object)[frame[name].cat.codes])
        return frame

    def _refuse_unstable_terms(self) -> None:
        """A term such as ``I(age - age.mean())`` would be computed afresh from the new rows alone."""
        from formulaic.errors import FormulaicError

        for rows, expected in self._probes:
            try:
                with np.errstate(all="ignore"):
                    alone = np.array(
                        self._spec.get_model_matrix(rows.reset_index(drop=True), context=_context()), float
                    )
                changed = ~np.isclose(alone, expected, rtol=1e-9, atol=1e-12).all(axis=0)
            except (FormulaicError, ValueError):
                changed = np.ones(len(self.names), bool)
            if changed.any():
                raise ValueError(
                    f"{listed(np.array(self.names)[changed], 3)} depends on the other rows, so it cannot be "
                    "predicted for new ones. Use center(x), scale(x) or rcs(x, df), which remember the fit; write "
                    "fixed numbers; or make it a column."
                )
        self._probes = []

    def _refuse_new_levels(self, frame: pd.DataFrame, subjects: Subjects, *, only_declared: bool = False) -> None:
        """formulaic would code an unknown level as the reference level, with no more than a warning."""
        for expression, (_, state) in self._spec.encoder_state.items():
            if "categories" not in state or (only_declared and "levels" not in expression):
                continue
            if expression.startswith("C(") and expression not in frame.columns:
                source, quoted = unquote(expression)
                call = ast.parse(source, mode="eval").body
                expression = ast.unparse(call.args[0] if isinstance(call, ast.Call) else call)
                for identifier, name in quoted.items():
                    expression = expression.replace(identifier, f"`{name}`")
            values = evaluate(frame, expression, _ROLE).set_axis(subjects.frame.index)
            known = list(state["categories"])
            refuse_rows(
                ~values.isin(known).to_numpy(),
                values,
                "has a level that was not fitted",
                f"The fit has {listed(known)}.",
            )
