"""Taking apart a formula that has smooths, random effects or the time t in it."""

import ast
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from ..columns._formula_terms import as_factor, expand, masked_formula
from ..columns._frame import loose_name
from ..columns._syntax import brief, called, column_name, nested_groups, syntax_tree, text_of
from ..core._types import Times
from ..population._records import Records
from ._factors import model_frame, variables

TIME = "t"
_KINDS = {"s": ("df", "knots", "by"), "te": ("df", "knots", "by"), "re": ()}
#: The columns of a smooth of one variable, and of each margin of a tensor product, unless ``df`` says otherwise.
DEFAULT_DF = {"s": 9, "te": 4, "te of time": 5}


@dataclass(frozen=True)
class WrittenSmooth:
    kind: str
    #: The expression of each margin, with its ``df`` and its ``knots``, either of which may be None. Those of a random
    #: effect are the columns whose combinations are its levels.
    margins: tuple[tuple[str, Any, Any], ...]
    by: str | None

    @property
    def name(self) -> str:
        by = [] if self.by is None else [f"by={self.by}"]
        joiner = ":" if self.kind == "re" else ", "
        return f"{self.kind}({joiner.join([*(margin[0] for margin in self.margins), *by])})"

    @property
    def expressions(self) -> list[str]:
        return [margin[0] for margin in self.margins] + ([] if self.by is None else [self.by])


@dataclass(frozen=True)
class WrittenTerms:
    intercept: bool
    #: The factors of each ordinary term without t.
    ordinary: tuple[tuple[str, ...], ...]
    #: Each ordinary term with t: its factors that hold t, and its others.
    timed: tuple[tuple[tuple[str, ...], tuple[str, ...]], ...]
    smooths: tuple[WrittenSmooth, ...]
    has_time: bool

    @property
    def plain(self) -> str:
        """The ordinary terms without t, as a formula."""
        return " + ".join([str(int(self.intercept)), *map(product_of, self.ordinary)])


def has_smooths(text: str) -> bool:
    return any(called(syntax_tree(factor)) in _KINDS for factor in expand(text).factors)


def holds_time(expression: str) -> bool:
    return any(column_name(node) == TIME for node in ast.walk(syntax_tree(expression)))


@lru_cache(maxsize=256)
def take_apart(text: str, *, with_time: bool) -> WrittenTerms:
    """``with_time``: t is the time since diagnosis."""
    factors, masked = expand(text)
    plain = []
    timed = []
    smooths = []
    intercept = False
    for term in masked_formula(masked):
        own = [factors[int(factor.expr[1:])] for factor in term.factors if factor.expr != "1"]
        if any(called(syntax_tree(factor)) in _KINDS for factor in own):
            if len(own) > 1:
                raise ValueError(
                    f"{brief(':'.join(own))} multiplies a smooth by another term. Write s(x, by=group) for a smooth in "
                    "each group, or te(x, z) for a surface."
                )
            # Two nested random effects may share their outer one.
            smooths += [one for one in _written_smooths(own[0]) if one.kind != "re" or one not in smooths]
        elif with_time and any(map(holds_time, own)):
            timed.append((tuple(filter(holds_time, own)), tuple(one for one in own if not holds_time(one))))
        elif own:
            plain.append(tuple(own))
        else:
            intercept = True
    if len({smooth.name for smooth in smooths}) < len(smooths):
        raise ValueError(f"{brief(text)} has the same smooth twice. Remove one.")
    return WrittenTerms(intercept, tuple(plain), tuple(timed), tuple(smooths), with_time)


def product_of(factors: tuple[str, ...], joiner: str = ":") -> str:
    return joiner.join(map(as_factor, factors))


def _written_smooths(factor: str) -> list[WrittenSmooth]:
    """One, unless random effects are nested."""
    call = syntax_tree(factor)
    assert isinstance(call, ast.Call)
    kind = str(called(call))
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    wrong_count = len(call.args) not in ((2, 3, 4) if kind == "te" else (1,))
    if wrong_count or not set(options) <= set(_KINDS[kind]) or any(isinstance(one, ast.Constant) for one in call.args):
        raise ValueError(
            f"Cannot read {brief(factor)}. Write s(x, df=, knots=, by=) for a smooth, te(x, z, df=, knots=, by=) for a "
            "surface of two to four variables, or re(group). df counts columns, one fewer than the k of mgcv."
        )
    if kind == "re":
        runs = accumulate(nested_groups(call.args[0]))
        return [WrittenSmooth(kind, tuple((text_of(part), None, None) for part in run), None) for run in runs]
    if "df" in options and "knots" in options:
        raise ValueError(f"{brief(factor)} has both df and knots. Give one of them.")
    each = []
    for name in ("df", "knots"):
        try:
            value: Any = ast.literal_eval(options[name]) if name in options else None
        except ValueError:
            raise ValueError(f"The {name} of {brief(factor)} must be written as numbers.") from None
        listed_by_margin = kind == "te" and isinstance(value, list | tuple)
        if listed_by_margin and len(value) != len(call.args):
            raise ValueError(f"{brief(factor)} needs its {name} as a list with one entry for each variable.")
        each.append(list(value) if listed_by_margin else [value] * len(call.args))
    margins = tuple(zip(map(text_of, call.args), *each, strict=True))
    return [WrittenSmooth(kind, margins, text_of(options["by"]) if "by" in options else None)]


def time_frame(times: Times) -> Records:
    return Records(pd.DataFrame({TIME: np.asarray(times, float)}, copy=False), "age", "date", None)


def read_columns(written: WrittenTerms, records: Records) -> list[Any]:
    """The columns that the terms read, whose gaps are noted."""
    frame = records.frame
    if written.has_time and TIME in frame.columns:
        raise ValueError(
            "In this model t is the time since diagnosis, and the data have a column of that name too. Rename it, as "
            "in patients.rename(columns={'t': 'time'})."
        )
    texts = [written.plain, *(product_of(others) for _, others in written.timed if others)]
    timed = [factor for factors, _ in written.timed for factor in factors]
    for smooth in written.smooths:
        for expression in smooth.expressions:
            if written.has_time and holds_time(expression):
                timed.append(expression)
            elif written.has_time and expression == "time" and loose_name(frame, "time") not in frame.columns:
                raise ValueError(f"{smooth.name} needs a column 'time'. The time since diagnosis is t, as in s(t).")
            else:
                texts.append(product_of((expression,)))
    for factor in timed:
        if len(variables(product_of((factor,)), frame.iloc[:0].assign(**{TIME: 0.0}))) > 1:
            raise ValueError(
                f"{brief(factor)} mixes t with a column. Write a product, such as np.log(t):age, or a surface, "
                "te(t, age)."
            )
    for text in texts:
        model_frame(text, records)
    return list(dict.fromkeys(name for text in texts for name in variables(text, frame)))


def level_expression(expression: str) -> str:
    return column_name(syntax_tree(expression)) or expression
