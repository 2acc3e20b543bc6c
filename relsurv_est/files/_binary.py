"""Excel, Parquet, Stata and SAS files, each through a library made for it."""

import io
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import pandas as pd

from ..core._checks import check_choice, listed
from ._grid import HEAD, Row, Table, find_header, tabulate
from ._source import Source, parsing, require
from ._values import Spelling, typed

T = TypeVar("T")


def choose(tables: Mapping[Any, T], chosen: Any, option: str) -> T:
    """The table that was asked for, or the only one."""
    if not tables:
        raise ValueError("The file holds no table. Export it again.")
    if chosen is not None:
        check_choice(option, chosen, list(tables))
        return tables[chosen]
    if len(tables) > 1:
        raise ValueError(f"The file holds several tables: {listed(tables, 20)}. Choose one with {option}=.")
    return next(iter(tables.values()))


def read_excel(source: Source, spelling: Spelling, sheet: str | None, header: int | None) -> Table:
    """A sheet's table. A formula gives the value that Excel last stored for it."""
    engine = "openpyxl" if source.data.startswith(b"PK") else "xlrd"
    require(engine, "excel")
    with parsing("an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(style|extension is not supported)", module="openpyxl")
        sheets = pd.read_excel(io.BytesIO(source.data), None, header=None, dtype=object, na_filter=False, engine=engine)
    if sheet is None:  # A sheet of one column, beside a wider one, holds notes.
        widest = max((cells.shape[1] for cells in sheets.values()), default=0)
        sheets = {name: cells for name, cells in sheets.items() if cells.shape[1] > (widest > 1)}
    cells = choose(sheets, sheet, "sheet")
    lines = enumerate(cells.to_numpy().tolist(), 1)
    rows = [Row(line, values) for line, values in lines if any(str(value).strip() for value in values)]
    table = tabulate(rows, find_header(rows[: HEAD + (header or 0)], header), source.path.name)
    return Table(typed(table.frame, spelling), table.title)


def read_parquet(source: Source) -> pd.DataFrame:
    """A Parquet file's columns, among them a named index."""
    require("pyarrow", "parquet")
    with parsing("Parquet"):
        frame = pd.read_parquet(io.BytesIO(source.data), engine="pyarrow")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def read_stata(source: Source) -> pd.DataFrame:
    """A Stata file, with its value labels as categories and its dates as datetimes."""
    if source.data.startswith(b"<stata_dta>") and b"</stata_dta>" not in source.data[-100:]:
        raise ValueError("This Stata file is cut short. Copy or download it again.")
    with parsing("a Stata file"):
        return pd.read_stata(io.BytesIO(source.data))


def read_sas(source: Source, encoding: str | None) -> pd.DataFrame:
    """A SAS data set or transport file, with its dates as datetimes."""
    # pandas' own reader gives a transport file's zeros as 5e-79, and its dates as day counts.
    pyreadstat = require("pyreadstat", "sas")
    transport = source.data.startswith(b"HEADER RECORD")
    if transport and len(source.data) % 80:
        raise ValueError("This SAS transport file is cut short. Copy or download it again.")
    read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    with parsing("a SAS file"):
        return read(io.BytesIO(source.data), encoding=encoding, dates_as_pandas_datetime=True)[0]
