"""One reader for every format."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ...core._checks import as_list, check_choice, check_count, listed
from ._binary import read_parquet, read_sas, read_spss, read_stata
from ._errors import naming
from ._grid import Table, warn_of_total
from ._r import read_r
from ._source import FilePath, Source
from ._text import read_text
from ._values import MISSING, Spelling
from ._workbook import read_workbook

_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1\x15": "Parquet",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*": "SAS",
    b"$FL2@(#)": "SPSS",
    b"$FL3@(#)": "SPSS",
    b"RDX2\n": "R",
    b"RDX3\n": "R",
}
# Not .xls, which is often a text file under that name.
_SUFFIXES = {
    ".xlsx": "Excel",
    ".ods": "Excel",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".parquet": "Parquet",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS",
    **dict.fromkeys([".rda", ".rdata", ".rds"], "R"),
}
_OPTIONS = {
    "text": ("encoding", "separator", "decimal", "header", "text", "na_values"),
    "Excel": ("sheet", "decimal", "header", "text", "na_values"),
    "Parquet": (),
    "Stata": (),
    "SAS": ("name", "encoding"),
    "SPSS": ("encoding",),
    "R": ("name", "encoding"),
}
FILE_OPTIONS = tuple(dict.fromkeys(option for options in _OPTIONS.values() for option in options))


def read_table(
    path: FilePath,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    text: str | Sequence[str] | None = None,
    na_values: str | Sequence[str] | None = None,
    sheet: str | None = None,
    name: str | None = None,
) -> pd.DataFrame:
    """Read a cohort, or any other table, from a file.

    The formats are CSV and other delimited text, Excel and OpenDocument workbooks, Parquet, Stata, SAS, SPSS and R,
    also compressed or in a zip archive. In text
    and Excel, titles and empty rows are skipped and spaces trimmed, and a column becomes numeric only if all
    its values are numbers. Dates written as text stay text, which the estimators read, and so do identifiers
    such as ``007``. A row that does not fit is an error. Nothing in the file is evaluated.

    Parameters
    ----------
    path : str or path
        A local file.
    encoding : str, optional
        The code page, such as ``"cp1250"``. UTF-8 and UTF-16 are recognised; other text is read as cp1252,
        with a warning.
    separator : {",", ";", "\\\\t", "|", " "}, optional
        Found from the file by default. A space means any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark; the other one may group thousands. Needed only where the file does not show whether
        ``1,234`` is more or less than 2.
    header : int, optional
        The line of the column names, counted from 1 as in an editor. Found from the file by default.
    text : str or list of str, optional
        Columns to keep as they are written, such as the codes ``153.10`` and ``153.1``.
    na_values : str or list of str, optional
        What marks a missing value besides an empty cell, in place of ``NA``, ``N/A``, ``n/a``, ``#N/A``,
        ``NaN``, ``nan``, ``NULL``, ``.`` and ``..``.
    sheet, name : str, optional
        The sheet of a workbook, or the table in a zip archive, an R file or a SAS transport file, if there is more
        than one.

    Returns
    -------
    DataFrame

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous.
    ImportError
        If the format needs an extra that is not installed: ``parquet``, ``r``, ``sas`` or ``spss``.
    """
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "header": header}
    with naming(path):
        frame = Opened.of(path, **options, text=text, na_values=na_values, sheet=sheet, name=name).table().frame
    if frame.size:
        warn_of_total(frame, Path(path).name)
    return frame


@dataclass(frozen=True)
class Opened:
    """A file whose format is known, and the options of `read_table` that apply to it."""

    source: Source
    kind: str
    options: dict[str, Any]

    @classmethod
    def of(cls, path: FilePath, **options: Any) -> "Opened":
        source = Source.of(path, options.get("name"))
        kind = next(
            (kind for start, kind in _SIGNATURES.items() if source.data.startswith(start)),
            _SUFFIXES.get(source.suffix, "text"),
        )
        given = {option: value for option, value in options.items() if value is not None}
        if source.member is not None:
            given.pop("name", None)
        if idle := [f"{option}=" for option in given if option not in _OPTIONS[kind]]:
            raise ValueError(f"{listed(idle, quote=False)} does not apply to {kind} files. Leave it out.")
        if "decimal" in given:
            check_choice("decimal", given["decimal"], (".", ","))
        if "header" in given:
            check_count("header", given["header"], 1, 100_000)
        return cls(source, kind, given)

    def table(self) -> Table:
        """The file's one table, with one row of column names."""
        source, option = self.source, self.options.get
        missing = [str(value) for value in as_list(option("na_values", MISSING))]
        spelling = Spelling(option("decimal"), as_list(option("text")), missing)
        match self.kind:
            case "text":
                return read_text(source, spelling, option("encoding"), option("separator"), option("header"))
            case "Excel":
                return read_workbook(source, spelling, option("sheet"), option("header"))
            case "Parquet":
                return Table(read_parquet(source))
            case "Stata":
                return Table(read_stata(source))
            case "SAS":
                return Table(read_sas(source, option("name"), option("encoding")))
            case "SPSS":
                return Table(read_spss(source, option("encoding")))
            case _:
                return Table(read_r(source, option("name"), option("encoding")))
