"""R's data frames and ``ratetable`` objects. Files are parsed as data; no R code in them is run."""

import datetime
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...columns._dates import dates
from ...core._checks import listed
from ...core._types import DAYS_PER_YEAR, Array
from ...core._warnings import FileWarning, warn
from ._errors import choose, parsing, require
from ._source import Source

_DAYS_1960_TO_1970 = 3653
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class _Ratetable:
    values: Any
    attributes: Mapping[str, Any]


def read_r(source: Source, name: str | None, encoding: str | None) -> pd.DataFrame:
    """The file's data frame, or its rate table with one row a cell and rates per year."""
    rdata = require("rdata", "r")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **dict.fromkeys(["Date", "rtabledate"], lambda days, _: _dates(days, 0)),
        "dates": _chron_dates,
        "date": lambda days, _: _dates(days, _DAYS_1960_TO_1970),
        "POSIXct": _times,
        "difftime": lambda x, a: pd.to_timedelta(_floats(x) * _SECONDS[str(a["units"][0])], unit="s"),
        "integer64": _long_integers,
        "data.frame": _frame,
        "ratetable": _Ratetable,
    }
    with parsing("an R file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Tag not implemented")
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = _parse(rdata.parser, source.data)
        _drop_functions(parsed.object, rdata.parser.RObjectType)
        content = rdata.conversion.convert(
            parsed, constructors, default_encoding=encoding or parsed.extra.encoding or "utf-8"
        )
    objects = content if isinstance(content, dict) else {source.path.stem: content}
    tables = {str(key): item for key, item in objects.items() if isinstance(item, pd.DataFrame | _Ratetable)}
    if not tables:
        raise ValueError("The file holds no data frame and no ratetable. Save one of those from R.")
    table = choose(tables, name, "name")
    return table if isinstance(table, pd.DataFrame) else _cells(table)


def _parse(parser: Any, data: bytes) -> Any:
    try:
        return parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    except ValueError as error:
        if "not a valid RObjectType" not in str(error):
            raise
    # The survival package's tables carry a function, whose environment has markers that rdata does not know.
    # The function is not needed, so they can be read as the marker of the global environment.
    from rdata.parser._xdr import ParserXDR

    class Lenient(ParserXDR):
        def parse_R_object(self, *args: Any, **kwargs: Any) -> Any:
            with self.file.getbuffer() as buffer:
                at = self.file.tell()
                if buffer[at : at + 4] in (b"\0\0\0\xfa", b"\0\0\0\xfc"):
                    buffer[at + 3] = parser.RObjectType.GLOBALENV.value
            return super().parse_R_object(*args, **kwargs)

    stream = memoryview(re.sub(rb"\A(RDX\d\n)?X\n", b"", data))
    altrep = parser.DEFAULT_ALTREP_MAP
    return Lenient(stream, expand_altrep=True, altrep_constructor_dict=altrep).parse_all()


def _drop_functions(item: Any, types: Any) -> None:
    """Replace functions by NULL, as rdata fails to convert some."""
    if item.info.type is types.CLO:
        item.info.type = types.NILVALUE
        item.attributes = None
    parts = item.value if item.info.type in (types.LIST, types.VEC) else []
    for part in (*parts, item.attributes):
        if part is not None:
            _drop_functions(part, types)


def _floats(values: Any) -> Array:
    # R's NA is a signalling NaN, which would set off a warning in any sum.
    floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)


def _dates(days: Any, days_to_1970: int) -> pd.DatetimeIndex:
    return _from_seconds((np.floor(_floats(days)) - days_to_1970) * 86_400)


def _chron_dates(days: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """Dates of the package chron, which count from an origin of their own: a month, a day and a year."""
    origin = attributes.get("origin", [1, 1, 1970])
    if isinstance(origin, dict):
        origin = [origin[part] for part in ("month", "day", "year")]
    month, day, year = (int(part) for part in np.ravel(origin))
    return _dates(days, (datetime.date(1970, 1, 1) - datetime.date(year, month, day)).days)


def _from_seconds(seconds: Array) -> pd.DatetimeIndex:
    known = np.isfinite(seconds)
    times = np.where(known, seconds, 0).astype(np.int64).astype("datetime64[s]")
    return pd.DatetimeIndex(np.where(known, times, np.datetime64("NaT", "s")))


def _times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    zone = str(attributes.get("tzone", [""])[0])
    times = _from_seconds(_floats(seconds)).tz_localize("UTC")
    if not zone and (times.dropna() != times.dropna().normalize()).any():
        warn(
            "A POSIXct column names no time zone and is read as UTC, which can move a date by a day. Convert "
            "it with column.dt.tz_convert(zone), or save it from R as a Date.",
            FileWarning,
        )
    return times.tz_convert(zone or "UTC")


def _long_integers(bits: Any, _: Mapping[str, Any]) -> Any:
    values = np.array(bits, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    if len(columns) != len(attributes["names"]):
        raise ValueError("two columns share a name")
    labels = attributes.get("row.names", [])
    # R writes the row names 1 to n as NA and -n.
    rows = abs(int(labels[1])) if len(labels) == 2 and np.ma.is_masked(labels[0]) else len(labels)
    parts = [part for name, values in columns.items() for part in _flattened(str(name), values, rows)]
    if len(dict(parts)) != len(parts):
        raise ValueError("two columns share a name")
    return pd.DataFrame(dict(parts))


def _flattened(name: str, values: Any, rows: int) -> list[tuple[str, Any]]:
    """A column or, of a matrix or a frame within the frame, each column under the name that R prints."""
    if isinstance(values, pd.DataFrame):
        return [(f"{name}.{inner}", column) for inner, column in values.items()]
    if isinstance(values, np.ndarray) and values.ndim == 1 and len(values) > rows > 0:
        values = values.reshape((rows, -1), order="F")  # A matrix of text comes without its shape.
    if getattr(values, "ndim", 1) != 2:
        return [(name, _column(values))]
    matrix = values if isinstance(values, np.ndarray) else np.asarray(values)
    if matrix.shape[1] == 1:
        return [(name, _column(matrix[:, 0]))]
    labels = values.coords.get(values.dims[1]) if hasattr(values, "coords") else None
    inner = range(1, matrix.shape[1] + 1) if labels is None else labels.values
    return [(f"{name}.{label}", _column(column)) for label, column in zip(inner, matrix.T, strict=True)]


def _column(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return pd.array(_floats(values), dtype="boolean") if values.dtype == bool else _floats(values)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray | list):
        return values
    values = np.asarray(values)
    if values.dtype.kind == "f":
        return _floats(values)
    return values.tolist() if values.dtype.kind in "UO" else values


def _cells(table: _Ratetable) -> pd.DataFrame:
    """A ratetable's strata, year, age and yearly rate, with one row a cell."""
    attributes = table.attributes
    with parsing("an R ratetable"):
        rates = _floats(np.asarray(table.values))
        labels = attributes["dimnames"]
        cuts = attributes["cutpoints"]
        names = [str(name) for name in (labels if isinstance(labels, dict) else attributes["dimid"])]
        labels, cuts = (list(part.values()) if isinstance(part, dict) else part for part in (labels, cuts))
        dimensions = [
            (name, [] if levels is None else [str(level) for level in levels], cut)
            for name, levels, cut in zip(names, labels, cuts, strict=True)
        ]
        interpolated = "type" not in attributes and (np.asarray(attributes["factor"]) > 1).any()
    if interpolated:
        warn("R interpolates between this ratetable's years. Here each year's rates hold until the next.", FileWarning)
    axes: dict[str, Any] = {}
    for name, levels, cut in dimensions:
        if cut is None:
            axes[name] = levels
        elif isinstance(cut, pd.DatetimeIndex) or name.lower() in ("year", "period", "date"):
            axes["year"] = _years(cut, levels)
        elif name.lower().startswith("age"):
            axes["age"] = _ages(_floats(cut))
    if "age" not in axes or tuple(map(len, axes.values())) != rates.shape:
        raise ValueError(
            f"The ratetable's dimensions are {listed(names)}, but a rate table has age, perhaps a calendar "
            "year, and strata, each with a label or cut point for every cell. Export it as a data frame."
        )
    frame = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return frame.assign(rate=rates.ravel() * DAYS_PER_YEAR)


def _ages(days: Array) -> Array:
    if 0 < days.max() <= 150:
        raise ValueError(
            f"The ratetable's ages end at {days.max():g}, so they are not in days and the unit of its rates "
            "is unknown. Export it from R as a data frame of yearly rates."
        )
    # Tables count 365, 365.24 or 365.25 days a year, and mean birthdays.
    years = days / DAYS_PER_YEAR
    whole = np.round(years)
    return np.where((whole > 0) & (np.abs(days - whole * DAYS_PER_YEAR) <= 1 + whole / 4), whole, years)


def _years(cut: Any, labels: list[str]) -> Array:
    """Decimal years from dates or, where the labels show the origin, from bare counts of days."""
    named = pd.to_numeric(pd.Series(labels, dtype=object).str[:4], errors="coerce").to_numpy(float)
    checkable = len(named) == len(cut) and (named > 1000).all()
    dated = isinstance(cut, pd.DatetimeIndex)
    readings = [cut] if dated else [_dates(cut, _DAYS_1960_TO_1970), _dates(cut, 0)]
    for days in readings:
        years = dates(pd.Series(days, name="year")).year
        fits = (np.abs(years - named) < 5).all() if checkable else dated
        if fits:
            return np.where(np.abs(years - np.round(years)) < 2.5 / 365, np.round(years), years)
    raise ValueError(
        f"The cut points of the ratetable's years do not match their labels ({listed(labels, 3)}), so it is "
        "unknown whether days count from 1960 or 1970. Set the cut points in R with as.Date()."
    )
