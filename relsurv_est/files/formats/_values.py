"""From columns of text to numbers, booleans and trimmed labels."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from ...columns._frame import no_column
from ...core._checks import shown
from ...core._types import Array

MISSING = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", ".", "..")

_SPACERS = " \u00a0\u202f\u2009'’"
_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: str.maketrans(f"{mark}−", ".-", _SPACERS + other) for mark, other in _OTHER.items()}
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[-+]?\d+)?|inf(?:inity)?)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in _OTHER.items()
}
# As a number, this would lose its leading zeros or its last digits.
_IDENTIFIER = re.compile(r"0\d|[-+]?\d{16,}$")


@dataclass(frozen=True)
class Spelling:
    """What the caller said of how values are written."""

    decimal: str | None = None
    text: Collection[Hashable] = ()
    na_values: Collection[str] = MISSING


def is_number(text: str) -> bool:
    """Whether this is a number, with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def number_with(text: str, mark: str) -> float:
    """The number that this is with that decimal mark, or NaN."""
    return float(text.translate(_PLAIN[mark])) if _NUMBER[mark].fullmatch(text) else np.nan


@dataclass(frozen=True)
class _CodedColumn:
    """A column as codes into its distinct trimmed values. A missing value has code -1."""

    codes: Array
    levels: list[Any]

    @classmethod
    def of(cls, values: pd.Series, na_values: Collection[str]) -> "_CodedColumn":
        codes, distinct = pd.factorize(values)
        levels = [normalize("NFC", v.strip()) if isinstance(v, str) else v for v in distinct.tolist()]
        absent = {"", *na_values}
        if absent.isdisjoint(levels):
            return cls(codes, levels)
        known = np.array([level not in absent for level in levels])
        codes = np.append(np.where(known, np.cumsum(known) - 1, -1), -1)[codes]
        return cls(codes, [level for level in levels if level not in absent])

    def marks(self, choices: str) -> str:
        """The decimal marks under which every value is a number."""
        if not all(type(level) in (str, int, float) for level in self.levels):
            return ""
        texts = [level for level in self.levels if isinstance(level, str)]
        marks = "".join(mark for mark in choices if all(map(_NUMBER[mark].fullmatch, texts)))
        return "" if marks and any(map(_IDENTIFIER.match, texts)) else marks

    def marked(self) -> str | None:
        """The first value that holds a point or a comma."""
        return next((v for v in self.levels if isinstance(v, str) and ("." in v or "," in v)), None)

    def numbers(self, mark: str) -> Array:
        plain = [level.translate(_PLAIN[mark]) if isinstance(level, str) else level for level in self.levels]
        values = np.append(np.array(plain, dtype=object).astype(float), np.nan)[self.codes]
        whole = all(str(level).lstrip("+-").isdigit() for level in plain) and (np.abs(values) < 2**53).all()
        return values.astype(np.int64) if whole else values

    def labels(self, *, booleans: bool) -> pd.Series:
        levels = self.levels
        if booleans and all(str(level).lower() in ("true", "false") for level in levels):
            levels = [str(level).lower() == "true" for level in levels]
            if self.codes.min() < 0:
                return pd.Series(pd.array([*levels, None], dtype="boolean")[self.codes])
        if self.codes.min() < 0:
            levels = [*levels, np.nan]
        distinct = pd.Series(levels)
        values = distinct.to_numpy() if distinct.dtype == object else distinct.array
        return pd.Series(values.take(self.codes), dtype=distinct.dtype, copy=False)


def typed(frame: pd.DataFrame, spelling: Spelling, *, comma_separated: bool = False) -> pd.DataFrame:
    """The frame with each column of text as numbers or booleans, if all its values are, or else trimmed."""
    for name in spelling.text:
        if name not in frame.columns:
            raise no_column(name, frame, "text=")
    coded = {
        name: _CodedColumn.of(values, spelling.na_values)
        for name, values in frame.items()
        if values.dtype.kind not in "biuf"
    }
    marks = {
        name: "" if name in spelling.text else column.marks(spelling.decimal or ".,") for name, column in coded.items()
    }
    # 1.234 and 1,234 are numbers under either mark. The file's other columns may show which it uses.
    seen = {mark for mark in marks.values() if len(mark) == 1}
    columns = dict(frame.items())
    for name, column in coded.items():
        mark = marks[name]
        example = column.marked() if len(mark) == 2 else None
        if example is not None:
            if any(_has_fractions(values) for _, values in frame.items()):
                seen.add(".")
            presumed = {"."} if comma_separated and "." in example else set()
            mark = _settled(name, example, seen or presumed)
        columns[name] = column.numbers(mark[0]) if mark else column.labels(booleans=name not in spelling.text)
    return pd.DataFrame(columns, copy=False)


def _has_fractions(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and bool((values.fillna(0) != values.fillna(0).round()).any())


def _settled(name: Hashable, example: str, marks: set[str]) -> str:
    if len(marks) == 1:
        return next(iter(marks))
    point, comma = (shown(float(example.translate(_PLAIN[mark]))) for mark in ".,")
    raise ValueError(
        f"{example!r} in the column {name!r} could be {point} or {comma}, and the file's other numbers do "
        f"not settle it. Pass decimal='.' for {point}, or decimal=',' for {comma}."
    )
