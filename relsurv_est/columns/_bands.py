"""Columns of age bands and calendar periods: ``80``, ``80-84``, ``85+``, ``2018-2020``."""

import re

import numpy as np
import pandas as pd

from ..core._checks import refuse_rows
from ..core._types import Array
from ._labels import Labels

_NUMBER = r"(\d+(?:\.\d+)?)"
_UNIT = r"(?: ?(?:years?|yrs?|y))?"
_SINGLE = re.compile(rf"(-?\d+(?:\.\d+)?){_UNIT}")
_RANGE = re.compile(rf"{_NUMBER} ?(?:-+|–|—|to|/) ?{_NUMBER}{_UNIT}")
_OPEN = re.compile(rf"{_NUMBER}{_UNIT} ?(?:\+|(?:and|or) (?:over|older|above|more)){_UNIT}|(?:>=|≥) ?{_NUMBER}")
_UNDER = re.compile(rf"(?:<|under|less than) ?{_NUMBER}{_UNIT}")


def parse_band(label: object) -> tuple[float, float] | None:
    """The start of a band and its end (NaN if the label gives none), or None if this is no band."""
    if isinstance(label, pd.Interval):
        return (float(label.left), float(label.right)) if label.closed_left else None
    text = " ".join(str(label).lower().split())
    if match := _SINGLE.fullmatch(text):
        return float(match[1]), np.nan
    if match := _RANGE.fullmatch(text):
        start, last = float(match[1]), float(match[2])
        if start >= 1000 and len(match[2]) == 2:  # 2018-20
            last = start + (last - start) % 100
        return (start, last + 1) if last >= start else None
    if match := _OPEN.fullmatch(text):
        return float(match[1] or match[2]), np.inf
    if match := _UNDER.fullmatch(text):
        return 0.0, float(match[1])
    return None


def bands(values: pd.Series) -> tuple[Array, Array]:
    """The start of each row's band, and its end where the label gives one."""
    labels = Labels.of(values)
    unknown = (np.nan, np.nan)
    parsed = np.array([parse_band(level) or unknown for level in labels.levels], dtype=float).reshape(-1, 2)
    start, end = (labels.spread(side, np.nan) for side in parsed.T)
    refuse_rows(
        ~(start >= 0),
        values,
        "is missing, or is not the start of a band,",
        "Write a number or a band such as 80-84 or 85+, and remove rows of totals.",
    )
    return start, end
