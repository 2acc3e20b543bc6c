"""Parquet, Stata, SAS and SPSS files, each through a library made for it."""

import io
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from ...core._checks import listed, shown
from ...core._warnings import FileWarning, warn
from .._words import means_unknown
from ._errors import choose, parsing, require
from ._source import Source

_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD")


def read_parquet(source: Source) -> pd.DataFrame:
    """A Parquet file's columns, among them a named index."""
    require("pyarrow", "parquet")
    with parsing("Parquet"):
        frame = pd.read_parquet(io.BytesIO(source.data), engine="pyarrow")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


class _Stata(StataReader):
    def labels_by_position(self) -> list[Mapping[Any, str]]:
        """Each column's value labels. pandas gives them only by the names of their sets."""
        sets = self.value_labels()
        return [sets.get(name, {}) for name in self._lbllist]  # type: ignore[attr-defined, unused-ignore]


def read_stata(source: Source) -> pd.DataFrame:
    """A Stata file, with its value labels as categories and its dates as datetimes."""
    if source.data.startswith(b"<stata_dta>") and b"</stata_dta>" not in source.data[-100:]:
        raise ValueError("This Stata file is cut short. Copy or download it again.")
    with parsing("a Stata file"), _Stata(io.BytesIO(source.data), convert_categoricals=False) as reader:
        frame = reader.read()
        labels = dict(zip(frame.columns, reader.labels_by_position(), strict=True))
    return _with_labels(frame, labels)


def read_spss(source: Source, encoding: str | None) -> pd.DataFrame:
    """An SPSS file, with its value labels as categories, its dates as datetimes and its missing codes as gaps."""
    pyreadstat = require("pyreadstat", "spss")
    with parsing("an SPSS file"):
        frame, about = pyreadstat.read_sav(io.BytesIO(source.data), encoding=encoding, dates_as_pandas_datetime=True)
    return _with_labels(frame, about.variable_value_labels)


def _with_labels(frame: pd.DataFrame, labels: Mapping[Any, Mapping[Any, str]]) -> pd.DataFrame:
    for name, names in labels.items():
        if names and frame[name].dtype.kind != "M":
            frame[name] = _labelled(frame[name], names)
    return frame


def _labelled(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories in the order of their codes if most codes have a label, and otherwise the numbers."""
    codes = sorted(values.dropna().unique().tolist())
    named = [code for code in codes if code in labels]
    if 2 * len(named) > len(codes) or values.dtype.kind not in "iuf":
        levels = {code: labels.get(code, code) for code in codes}
        return values.map(levels).astype(pd.CategoricalDtype(list(dict.fromkeys(levels.values())), ordered=True))
    unknown = [code for code in named if means_unknown(labels[code])]
    others = [code for code in codes if code not in labels]
    odd = [code for code in named if code not in unknown and code != 0 and _stands_apart(code, others)]
    for found, fate in ((unknown, "read as missing"), (odd, "kept as a number: replace it if it is only a code")):
        if found:
            pairs = listed([f"{shown(code)} is labelled {labels[code]!r}" for code in found], quote=False)
            warn(f"{values.name!r} holds numbers, of which {pairs}. Such a value is {fate}.", FileWarning)
    return values.mask(values.isin(unknown)) if unknown else values


def _stands_apart(code: float, others: list[float]) -> bool:
    return code < min(others[0] - 1, 0) or code > others[-1] + 1 or (code < 0 <= others[0])


def read_sas(source: Source, name: str | None, encoding: str | None) -> pd.DataFrame:
    """A SAS data set, or one of those in a transport file, with its dates as datetimes."""
    # pandas' own reader gives a transport file's zeros as 5e-79, and its dates as day counts.
    pyreadstat = require("pyreadstat", "sas")
    data = source.data
    read = pyreadstat.read_sas7bdat
    if data.startswith(b"HEADER RECORD"):
        if len(data) % _RECORD:
            raise ValueError("This SAS transport file is cut short. Copy or download it again.")
        data = choose(_members(data), name, "name")
        read = pyreadstat.read_xport
    with parsing("a SAS file"):
        return read(io.BytesIO(data), encoding=encoding, dates_as_pandas_datetime=True)[0]


def _members(data: bytes) -> dict[str, bytes]:
    """Each data set of a transport file, as a transport file of its own."""
    starts = [match.start() for match in _MEMBER.finditer(data) if match.start() % _RECORD == 0]
    members = {}
    for start, stop in zip(starts, [*starts[1:], len(data)], strict=False):
        name = data[start + 2 * _RECORD + 8 : start + 3 * _RECORD].partition(b"SASDATA")[0].decode("latin-1").strip()
        if name in members:
            name += "_"
        members[name] = data[: starts[0]] + data[start:stop]
    return members
