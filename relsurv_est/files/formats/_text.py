"""Delimited text: finding the separator, and splitting lines into fields."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from ...core._checks import check_choice
from ._grid import (
    HEAD,
    Row,
    Table,
    column_names,
    find_header,
    footnotes,
    is_value,
    tabulate,
    title_of,
    usual,
    warn_of_notes,
)
from ._regular import read_regular
from ._source import Source
from ._values import Spelling, typed

# In order of trust: a comma or a space is often part of a value, and a tab hardly ever.
SEPARATORS = ("\t", ";", "|", ",", " ")
#: Several keys in the first field, and then the axis that runs across: ``unit,sex,age,geo\time``.
JOINED_KEYS = re.compile(rb"((?:[\w ]+,)+[\w ]+)\\[\w ]+\t")
_TAIL = 100_000


def read_text(
    source: Source, spelling: Spelling, encoding: str | None, separator: str | None, header: int | None
) -> Table:
    """The table in a text file."""
    data, separator = prepared(source, encoding, separator)
    if separator is None:
        separator = _find_separator(data, header)
    head = list(islice(_rows(data, separator), HEAD + (header or 0)))
    position = find_header(head, header)
    names = head[position]
    frame = None
    if separator != " " and len(names.texts) == len(names.fields) > 1:
        below = head[position + 1 : position + 2]
        start = _line_start(data, below[0].line) if below else len(data)
        stop, notes = _notes_at_end(data, start, separator, len(names.fields))
        frame = read_regular(data[start:stop], separator, column_names(names, len(names.fields)), spelling)
        if frame is not None and notes:
            warn_of_notes(notes, source.name)
    if frame is None:
        rows = list(_rows(data, separator))
        if _has_row_names(data, rows[position:]):
            rows[position] = Row(names.line, ["", *names.fields])
        frame = tabulate(rows, position, source.name).frame
    frame = typed(frame, spelling, comma_separated=separator == ",")
    return Table(frame, title_of(head[:position]))


def prepared(source: Source, encoding: str | None, separator: str | None) -> tuple[bytes, str | None]:
    """A file's text as UTF-8, and its separator if that was given or is declared."""
    data = source.utf8(encoding)
    if separator is None:
        _refuse_other_formats(data)
    else:
        check_choice("separator", separator, SEPARATORS)
    if declared := re.match(rb'"?sep=([\t;|,])"?[\t;|,]*(?=\n)', data):  # Excel's own first line.
        data = data[declared.end() :]
        separator = separator or declared[1].decode()
    if keys := JOINED_KEYS.match(data):
        lines = (line.partition(b"\t") for line in io.BytesIO(keys[1] + data[keys.end() - 1 :]))
        data = b"".join(first.replace(b",", b"\t") + tab + rest for first, tab, rest in lines)
        separator = "\t"
    return data, separator


def _refuse_other_formats(data: bytes) -> None:
    start = data[:2000].lstrip().lower()
    if start.startswith(b"<") and b"<naaccrdata" in start:
        raise ValueError(
            "This is NAACCR XML, which nests tumours within patients. Export one row a tumour as CSV, with File*Pro "
            "or SEER*Stat's case listing, and read that."
        )
    if re.match(rb"<(\?xml|!doctype|html|table)", start):
        raise ValueError("This is a web page or XML, whatever its name. Download the table as CSV or as a workbook.")
    lines = data[:500_000].split(b"\n")[:-1][:20]
    if len(lines) > 1 and len(set(map(len, lines))) == 1 and len(lines[0]) >= 30:
        separated = any(all(mark.encode() in line for line in lines) for mark in SEPARATORS[:-1])
        if not separated and all(re.search(rb"\d{8}", line) for line in lines):
            raise ValueError(
                f"This looks like fixed-width records of {len(lines[0]):,} characters with no column names, as in "
                "NAACCR's flat files. Export it as CSV with names (File*Pro and SEER*Stat do), or cut it with "
                "pandas.read_fwf(path, colspecs=..., names=...) by its record layout."
            )


def _notes_at_end(data: bytes, start: int, separator: str, width: int) -> tuple[int, list[Row]]:
    """Where the rows from ``start`` on end, and the footnotes after them. Only the end of the text is split."""
    tail = max(start, data.rfind(b"\n", 0, max(len(data) - _TAIL, 0)) + 1)
    try:
        notes = footnotes(list(_rows(data[tail:], separator)), width)
    except ValueError:
        notes = []
    if not notes:
        return len(data), []
    before = data.count(b"\n", 0, tail)
    return tail + _line_start(data[tail:], notes[0].line), [Row(before + line, fields) for line, fields in notes]


def _line_start(data: bytes, line: int) -> int:
    return sum(map(len, islice(io.BytesIO(data), line - 1)))


def lines_of(data: bytes, separator: str) -> Iterator[str]:
    """The lines of UTF-8 text. Where spaces separate, so do tabs, and those around a line are dropped."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    return (line.replace("\t", " ").strip() + "\n" for line in lines) if separator == " " else lines


def split_rows(
    lines: Iterable[str], separator: str, swallows: Callable[[list[str], str], bool] | None
) -> Iterator[Row]:
    """The rows that hold anything.

    ``swallows`` says whether fields that run over lines have taken in other rows, which is an error. Without it
    nothing is refused, as suits a separator that is only on trial.
    """
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            text = "".join(fields)
            if swallows and "\n" in text and swallows(fields, separator):
                raise csv.Error
            if text.strip():
                yield Row(line, tuple(fields))  # The garbage collector soon stops visiting a tuple.
            line = reader.line_num + 1
    except csv.Error:
        if swallows:
            raise ValueError(
                f"A quotation mark in line {line} is not closed where its value ends, so the lines after it would be "
                "lost. Close or remove it."
            ) from None


def _rows(data: bytes, separator: str, *, checked: bool = True) -> Iterator[Row]:
    return split_rows(lines_of(data, separator), separator, _swallows if checked else None)


def _swallows(fields: list[str], separator: str) -> bool:
    """A value may run over lines, but one with a row's worth of separators has swallowed rows."""
    least = max(len(fields) - 1, 1)
    if separator == " " or len(fields) == 1:
        return True
    return any(
        "\n" in field and (field.count(separator) >= least or (field is fields[-1] and field.endswith("\n")))
        for field in fields
    )


def _find_separator(data: bytes, header: int | None) -> str:
    """The most trusted separator that splits most lines, unless it only splits another one's values."""
    start = _line_start(data, header or 1)
    data = data[start : start + 1_000_000]
    chosen = None
    for separator in SEPARATORS:
        rows = list(islice(_rows(data, separator, checked=False), HEAD))
        split = [row for row in rows if len(row.fields) > 1]
        if not split or (2 * len(split) <= len(rows) and len(rows[len(rows) * 3 // 4].fields) == 1):
            continue
        if separator == " " and len(rows[0].fields) == 1 and not any(map(is_value, split[-1].texts)):
            continue  # One column of labels, some of several words.
        if chosen is None or _is_within_values(chosen, rows):
            chosen = separator
    return chosen or ","


def _is_within_values(mark: str, rows: list[Row]) -> bool:
    """Whether these rows make a table whose header lacks ``mark``, and whose data have it in some fields."""
    try:
        position = find_header(rows, None)
        names, first = rows[position : position + 2]
    except ValueError:
        return False
    return (
        len(names.fields) == usual(len(row.fields) for row in rows[position + 1 :])
        and mark not in "".join(names.texts)
        and any(mark in "".join(row.texts) for row in rows[position + 1 :])
        and (any(map(is_value, first.texts)) or (position == 0 and len({len(row.fields) for row in rows[:-1]}) == 1))
        and not any(text.endswith(mark) for text in first.texts)
    )


def _has_row_names(data: bytes, rows: list[Row]) -> bool:
    """Whether each row starts with a quoted name that has no header, as R's write.table leaves it."""
    header, body = rows[0], rows[1:]
    return (
        bool(body)
        and all(len(row.fields) == len(header.fields) + 1 for row in body)
        and all(data.startswith(b'"', _line_start(data, row.line)) for row in rows[:2])
        and all(row.fields[0].isdigit() for row in body)
        and any(row.fields[-1].strip() for row in body)
        and len({row.fields[0] for row in body}) == len(body)
    )
