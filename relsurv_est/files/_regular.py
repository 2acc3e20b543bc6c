"""The fast way through a regular text file: pandas' C parser, kept from what it would get wrong.

Left alone it pads short rows, reads 007 as 7, rounds long identifiers and takes the point in 1.234 for a
decimal point. The bytes at the edges of the fields show where that could happen, and those columns stay text.
"""

import io
from collections.abc import Collection, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core._types import Array
from ._values import Spelling, is_number

_NEWLINE, _QUOTE, _SPACE, _POINT, _ZERO, _NINE = b'\n" .09'
_SAMPLE = 20_000
# From 3.1, pandas always reads the nearest float, and deprecates the option.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_regular(body: bytes, separator: str, names: list[str], spelling: Spelling) -> pd.DataFrame | None:
    """The rows in ``body``, or None unless each is one line with a field for each name."""
    data = np.frombuffer(body, np.uint8)
    ends = _field_ends(data, ord(separator), len(names))
    if ends is None:
        return None
    text, maybe_grouped = set(spelling.text), {}
    starts = np.append(0, ends[:-1, -1] + 1)
    for name, end in zip(names, map(np.ascontiguousarray, ends.T), strict=True):
        start, starts = starts + (data[starts] == _QUOTE), end + 1
        stop = end - (data[end - 1] == _QUOTE)
        first, second = data[start], data.take(start + 1, mode="clip")
        padded = (first == _ZERO) & (second >= _ZERO) & (second <= _NINE)
        spaced = (np.minimum(first, data[stop - 1]) <= _SPACE) & (stop > start)
        if padded.any() or spaced.any():
            text.add(name)
        maybe_grouped[name] = (stop - start > 4) & (data.take(stop - 4, mode="clip") == _POINT)
    try:
        frame = _parse(body, separator, names, text, spelling)
        if doubtful := {n for n, v in frame.items() if _doubtful(v, maybe_grouped[n], spelling.decimal)}:
            frame = _parse(body, separator, names, text | doubtful, spelling)
    except (ValueError, OverflowError):
        return None
    if frame.shape != ends.shape or _has_other_rows(frame):
        return None
    return frame


def _field_ends(data: Array, separator: int, width: int) -> Array | None:
    """Where each field ends, of shape (rows, width), if the file is that regular."""
    newline = data == _NEWLINE
    ends, rows = np.flatnonzero(newline | (data == separator)), np.count_nonzero(newline)
    if len(ends) != rows * width or (data == _QUOTE).any():
        ends = ends[~np.logical_xor.accumulate(data == _QUOTE)[ends]]
    if rows == 0 or len(ends) != rows * width or not newline[ends[width - 1 :: width]].all():
        return None
    return ends.reshape(rows, width)


def _parse(body: bytes, separator: str, names: list[str], text: Collection[object], spelling: Spelling) -> pd.DataFrame:
    read = partial(
        pd.read_csv,
        sep=separator,
        header=None,
        keep_default_na=False,
        na_values=["", *spelling.na_values],
        skipinitialspace=True,
        low_memory=False,
        **_EXACT,
    )
    dtypes: dict[Hashable, Any] = {place: object for place, name in enumerate(names) if name in text}
    frame = read(io.BytesIO(body), dtype=dtypes, nrows=_SAMPLE)
    if len(frame) == _SAMPLE:
        # Repeated text is parsed fastest as categories, but those of digits alone would become numbers.
        for place, values in frame.items():
            levels = values.dropna().unique() if values.dtype.kind == "O" else []
            if len(levels) < 0.9 * _SAMPLE and not all(is_number(str(level).strip()) for level in levels):
                dtypes[place] = "category"
        frame = read(io.BytesIO(body), dtype=dtypes)
    frame.columns = pd.Index(names)
    return frame


def _doubtful(values: pd.Series, maybe_grouped: Array, decimal: str | None) -> bool:
    """Whether a column that pandas read as numbers may be something else."""
    if values.dtype.kind not in "iuf":
        return values.dtype == object and type(values.iloc[0]) is int
    size = np.abs(values.to_numpy(float))
    if (size >= 1e15).any() or (decimal == "," and values.dtype.kind == "f"):
        return True
    if decimal == "." or len(size) != len(maybe_grouped) or not maybe_grouped.any():
        return False
    return not ((size % 1 > 0) & (~maybe_grouped | (size < 1) | (size >= 1000))).any()


def _has_other_rows(frame: pd.DataFrame) -> bool:
    """Whether any row may be empty, a footnote or the header again."""
    if any(values.dtype.kind in "biu" for _, values in frame.items()):
        return False
    rest = frame.iloc[:, 1:]
    return bool(rest.isna().all(axis=1).any() or (rest.iloc[:, -1] == rest.columns[-1]).any())
