"""The fast way through a regular text file: pandas' C parser, kept from what it would get wrong.

Left alone it pads short rows, reads 007 as 7, rounds long identifiers and the last digits of floats, and takes the
point in 1.234 for a decimal point. One pass over the bytes shows where that could happen.
"""

import io
import re
from collections.abc import Collection, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core._types import Array
from ._scan import DECIMAL_POINT, LONG, MAYBE_GROUPED, PADDED, exact_floats, survey
from ._values import Spelling, is_number

_SAMPLE = 20_000


def read_regular(body: bytes, separator: str, names: list[str], spelling: Spelling) -> pd.DataFrame | None:
    """The rows in ``body``, or None unless each is empty or is one line with a field for each name."""
    data = np.frombuffer(body, np.uint8)
    seen = np.zeros(len(names), np.int64)
    empty = np.zeros(len(data), bool)
    rows = survey(data, ord(separator), seen, empty)
    if rows <= 0:
        return None
    if empty.any():
        body = data[~empty].tobytes()
    flags = dict(zip(names, seen.tolist(), strict=True))
    text = {*spelling.text, *(name for name in names if flags[name] & PADDED)}
    try:
        frame = _parse(body, separator, names, text, spelling)
        if doubtful := {name for name in names if _doubtful(frame[name], flags[name], spelling.decimal)}:
            frame = _parse(body, separator, names, text | doubtful, spelling)
    except (ValueError, OverflowError):
        return None
    if frame.shape != (rows, len(names)) or _repeats_header(frame):
        return None
    if long := [name for name in names if flags[name] & LONG and frame[name].dtype.kind == "f"]:
        for name, values in zip(long, _exact(body, separator, frame, long), strict=True):
            frame[name] = values
    if empty.any():
        frame = frame.drop(columns=[n for n in names if re.fullmatch(r"unnamed_\d+", n) and frame[n].isna().all()])
    return frame


def _parse(body: bytes, separator: str, names: list[str], text: Collection[object], spelling: Spelling) -> pd.DataFrame:
    read = partial(
        pd.read_csv,
        sep=separator,
        header=None,
        keep_default_na=False,
        na_values=["", *spelling.na_values],
        skipinitialspace=True,
        low_memory=False,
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


def _doubtful(values: pd.Series, flags: int, decimal: str | None) -> bool:
    """Whether a column that pandas read as numbers may be something else."""
    if values.dtype.kind not in "iuf":
        return values.dtype == object and type(values.iloc[0]) is int
    if flags & LONG and (np.abs(values.to_numpy(float)) >= 1e15).any():
        return True
    if decimal == "," and values.dtype.kind == "f":
        return True
    return decimal != "." and flags & (MAYBE_GROUPED | DECIMAL_POINT) == MAYBE_GROUPED


def _repeats_header(frame: pd.DataFrame) -> bool:
    return all(values.dtype.kind == "O" for _, values in frame.items()) and frame.columns[-1] in set(frame.iloc[:, -1])


def _exact(body: bytes, separator: str, frame: pd.DataFrame, names: list[str]) -> Array:
    """These columns' floats to their last digit."""
    slots = np.array([names.index(name) if name in names else -1 for name in frame.columns])
    values = np.array([frame[name].to_numpy() for name in names])
    places = np.empty(values.shape, np.int64)
    exact_floats(np.frombuffer(body, np.uint8), ord(separator), slots, values, places)
    field = re.compile(rb'[^\n"%b]+' % re.escape(separator.encode()))
    values[places >= 0] = [float(next(field.finditer(body, place))[0]) for place in places[places >= 0].tolist()]
    return values
