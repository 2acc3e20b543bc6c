"""Workbooks (.xlsx, .xls, .ods), through calamine. A formula gives the value that was last stored for it.

A spreadsheet's cell is a field here, as in a text file. Only text for users has the spreadsheet's own word.
"""

import datetime
import io
import re
import zipfile
from functools import cached_property, reduce
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum

from ._errors import choose, parsing
from ._grid import HEAD, Row, Table, find_header, tabulate
from ._source import Source
from ._values import Spelling, typed

#: The most fields, empty ones included, of a sheet that is mostly empty.
MAX_SPARSE_FIELDS = 20_000_000

_FILLED_FIELD = re.compile(rb'<(?:\w+:)?c (?:[^>]*? )??r="([A-Z]+)(\d+)"[^>/]*>')
_ODS_PART = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)[ >/]([^>]*)")
_DAY_ZERO = datetime.datetime(1899, 12, 30)


class Workbook:
    """The fields of a workbook's sheets. An empty field, or one that shows an error, is an empty string."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._numbers: dict[str, list[list[Any]]] = {}
        if data.startswith(b"PK\x03\x04"):
            _refuse_vast_sheets(data)
        with parsing("a workbook"):
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self.names = [sheet.name for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]

    def rows(self, name: str, *, unmerged: bool = False) -> list[Row]:
        """A sheet's rows that hold anything. ``unmerged`` gives every field of a merged range its value."""
        with parsing("a workbook"):
            sheet = self._book.get_sheet_by_name(name)
            grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        lines = [line for line, values in enumerate(grid) if any(str(value).strip() for value in values)]
        for line in lines:
            if datetime.time in map(type, grid[line]):
                self._restore_early_dates(name, line, grid[line])
            grid[line] = list(map(_simplified, grid[line]))
        merged = sheet.merged_cell_ranges if unmerged else None
        for (top, left), (bottom, right) in merged or []:
            if top < len(grid) and left < len(grid[top]):
                for values in grid[top : bottom + 1]:
                    values[left : right + 1] = [grid[top][left]] * len(values[left : right + 1])
        return [Row(line + 1, grid[line]) for line in lines]

    def _restore_early_dates(self, name: str, line: int, values: list[Any]) -> None:
        """Calamine takes a date before 1900, which is a negative number, for a time of day."""
        if self._unformatted is None:
            return
        if name not in self._numbers:
            self._numbers[name] = self._unformatted.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for place, number in enumerate(self._numbers[name][line]):
            if isinstance(values[place], datetime.time) and isinstance(number, float) and -600_000 < number < 0:
                values[place] = _DAY_ZERO + datetime.timedelta(days=number)

    @cached_property
    def _unformatted(self) -> CalamineWorkbook | None:
        if not self._data.startswith(b"PK"):
            return None
        buffer = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(self._data)) as whole, zipfile.ZipFile(buffer, "w") as bare:
            for part in set(whole.namelist()) - {"xl/styles.xml"}:
                bare.writestr(part, whole.read(part))
        return CalamineWorkbook.from_filelike(io.BytesIO(buffer.getvalue()))


def _simplified(value: Any) -> Any:
    if type(value) is float:
        return int(value) if value.is_integer() else value
    return datetime.datetime(value.year, value.month, value.day) if type(value) is datetime.date else value


def read_workbook(source: Source, spelling: Spelling, sheet: str | None, header: int | None) -> Table:
    """The table in a workbook's only sheet, or in the one that is named."""
    book = Workbook(source.data)
    if sheet is None:  # A sheet of one column, beside a wider one, holds notes.
        sheets: dict[str, list[Row]] = {name: book.rows(name) for name in book.names}
        widths = {name: max((len(row.texts) for row in rows[:HEAD]), default=0) for name, rows in sheets.items()}
        least = 2 if max(widths.values(), default=0) > 1 else 1
        sheet = choose({name: name for name, width in widths.items() if width >= least}, None, "sheet")
        rows = sheets[sheet]
    else:
        rows = book.rows(choose({name: name for name in book.names}, sheet, "sheet"))
    table = tabulate(rows, find_header(rows[: HEAD + (header or 0)], header), source.name)
    return Table(typed(table.frame, spelling), table.title, sheet)


def _refuse_vast_sheets(data: bytes) -> None:
    """A sheet is held as one rectangle, so a few far-off fields would take all memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for part in archive.namelist():
            with parsing("a workbook"):
                content = archive.read(part)
            extent = _ods_extent(content) if part == "content.xml" else _xlsx_extent(content)
            if extent > max(MAX_SPARSE_FIELDS, len(content) // 10):
                raise ValueError(
                    f"A sheet unfolds to {extent:,} cells, most of them empty or repeated, and the limit for such a "
                    f"sheet is {MAX_SPARSE_FIELDS:,}. Delete stray cells far from the table, or save it as CSV."
                )


def _xlsx_extent(content: bytes) -> int:
    height = 0
    letters = {b"A"}
    step = 1 << 22
    for start in range(0, len(content), step):
        if found := _FILLED_FIELD.findall(content, start, start + step + 200):
            letters.update(letter for letter, _ in found)
            height = max(height, *map(int, {line for _, line in found}))
    return height * max(reduce(lambda sum_, letter: 26 * sum_ + letter - 64, name, 0) for name in letters)


def _ods_extent(content: bytes) -> int:
    most = line = place = width = 0
    for part in _ODS_PART.finditer(content):
        repeated = re.search(rb'repeated="(\d+)"', part[2])
        repeats = int(repeated[1]) if repeated else 1
        if part[1] == b"table":
            line = width = 0
        elif part[1] == b"table-row":
            line = line + repeats
            place = 0
        else:
            place += repeats
            if b"value-type" in part[2]:
                width = max(width, place)
                most = max(most, line * width)
    return most
