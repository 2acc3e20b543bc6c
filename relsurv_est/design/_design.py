"""Design matrices from formulas, with the knots and the category coding learnt once."""

import ast
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..columns._frame import evaluate, unquote
from ..columns._labels import match_levels
from ..core._checks import first_line, listed, refuse_rows
from ..core._types import Array
from ..population._subjects import Subjects
from ._factors import ROLE, context, model_frame, parse

INTERCEPT = "Intercept"
_MOST_PROBES = 20


class Design:
    """The terms of a formula. The first matrix that is made fixes the knots and the coding for all later ones."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[str] = []
        self._spec: Any = None
        #: The labels of each column of text, and a few single fitted rows with their rows of the matrix.
        self._levels: dict[Hashable, list[Any]] = {}
        self._probes: list[tuple[pd.DataFrame, Array]] = []

    @classmethod
    def learn(cls, text: str, subjects: Subjects) -> tuple["Design", Array]:
        """The design, with its knots and coding fixed by these rows, and their matrix."""
        design = cls(text)
        return design, design.matrix(subjects)

    def matrix(self, subjects: Subjects) -> Array:
        from formulaic.errors import FormulaicError

        frame = model_frame(self.text, subjects)
        subjects.refuse_gaps()
        first = self._spec is None
        try:
            if first:
                result = parse(self.text).formula.get_model_matrix(
                    frame, context=context(), output="numpy", na_action="raise"
                )
                self._spec, self.names = result.model_spec, list(result.model_spec.column_names)
                self._refuse_new_levels(frame, subjects, only_declared=True)
            else:
                self._refuse_unstable_terms()
                frame = self._respelt(frame)
                self._refuse_new_levels(frame, subjects)
                result = self._spec.get_model_matrix(frame, context=context())
        except FormulaicError as error:
            raise ValueError(f"Cannot build the terms {self.text!r}: {first_line(error)}") from error
        matrix = np.array(result, dtype=float).reshape(len(frame), len(self.names))
        if not np.isfinite(matrix).all():
            for name, values in zip(self.names, matrix.T, strict=True):
                term = pd.Series(values, index=subjects.frame.index, name=name)
                refuse_rows(~np.isfinite(values), term, "is not finite", "Correct the rows, or change the term.")
        if first:
            self._remember(frame, matrix)
        return matrix

    def _remember(self, frame: pd.DataFrame, matrix: Array) -> None:
        parsed = parse(self.text)
        coded = [name for name, dtype in frame.dtypes.items() if dtype == "category" and name not in parsed.operands]
        self._levels = {name: list(frame[name].cat.categories) for name in coded}
        if computed := [j for j, name in enumerate(self.names) if any(code in name for code in parsed.computed)]:
            extremes = np.column_stack([matrix[:, computed].argmin(axis=0), matrix[:, computed].argmax(axis=0)])
            self._probes = [(frame.iloc[[row]], matrix[[row]]) for row in pd.unique(extremes.ravel())[:_MOST_PROBES]]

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
                    alone = np.array(self._spec.get_model_matrix(rows.reset_index(drop=True), context=context()), float)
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
            values = evaluate(frame, expression, ROLE).set_axis(subjects.frame.index)
            known = list(state["categories"])
            refuse_rows(
                ~values.isin(known).to_numpy(),
                values,
                "has a level that was not fitted",
                f"The fit has {listed(known)}.",
            )
