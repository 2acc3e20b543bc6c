"""A frame of strings with a note, whose labels stay plain text in every format that it is written to."""

import re
import textwrap
from collections.abc import Callable
from contextlib import nullcontext
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from ..core._checks import as_list

_FORMULA = ("=", "+", "-", "@")
#: A negative number, alone or with its interval.
_NEGATIVE = re.compile(r"-\d+(\.\d+)?(?P<interval> \((-?[\d.]+|NE)( to |-)(-?[\d.]+|NE)\))?(?P<marks>[†‡§¶,]*)")
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    # After the \\ that ends a row, LaTeX would take these for its options.
    | {mark: "{" + mark + "}" for mark in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "≤": r"$\leq$", "≥": r"$\geq$", "\n": " ", "\r": " "}
    | {"†": r"\dag{}", "‡": r"\ddag{}", "§": r"\S{}", "¶": r"\P{}"}
)
_TEXT_OPTIONS = ("header", "headers", "index_label", "caption", "na_rep")
_MOST_ROWS_SHOWN = 500


def _for_csv(text: str) -> str:
    """An apostrophe disarms a formula. For a negative estimate a space is enough, and is not seen."""
    if number := _NEGATIVE.fullmatch(text):
        return " " + text if number["interval"] or number["marks"] else text
    # The writer puts a label with a new line in quotes, but lets a carriage return end the row.
    text = re.sub(r"\r\n?", "\n", text)
    return "'" + text if text.lstrip().startswith(_FORMULA) else text


def _for_latex(text: str) -> str:
    escaped = text.translate(_LATEX)
    return escaped.replace("-", "$-$") if _NEGATIVE.fullmatch(text) else escaped


def _for_markdown(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|]", r"\\\g<0>", escape(" ".join(text.splitlines()), quote=False))
    return text.replace("$", "&#36;").replace("~", "&#126;")


def _disarmed(options: dict[str, Any], disarm: Callable[[str], str]) -> dict[str, Any]:
    """A writer's options, with the text that they put in the file treated as the table's own."""

    def text(value: Any) -> Any:
        if isinstance(value, str):
            return disarm(value)
        if not pd.api.types.is_list_like(value) or isinstance(value, dict):
            return value
        return (tuple if isinstance(value, tuple) else list)(map(text, value))

    return {name: text(value) if name in _TEXT_OPTIONS else value for name, value in options.items()}


def _deliver(text: str, buf: Any, mode: str = "w", encoding: str | None = None) -> str | None:
    """As pandas does: return the text, or write it to a path or an open file."""
    if buf is None:
        return text
    opened = (
        nullcontext(buf) if hasattr(buf, "write") else Path(buf).expanduser().open(mode, encoding=encoding or "utf-8")
    )
    with opened as file:
        file.write(text)
    return None


class FormattedTable(pd.DataFrame):
    """What `format_table` returns. Selecting, renaming and transposing give another, with the same note."""

    @property
    def _constructor(self) -> type["FormattedTable"]:
        return FormattedTable

    @property
    def note(self) -> str:
        """The text under the table."""
        return self.attrs.get("note", "")

    @note.setter
    def note(self, text: str) -> None:
        self.attrs["note"] = str(text)

    def _escaped(self, disarm: Callable[[str], str], columns: Any = None) -> pd.DataFrame:
        """A plain frame in which every cell, label and name has been through ``disarm``."""

        def text(value: Any) -> Any:
            return disarm(value) if isinstance(value, str) else value

        plain = (
            pd.DataFrame(self if columns is None else self[list(columns)]).map(text).rename(index=text, columns=text)
        )
        plain.index = plain.index.set_names([text(name) for name in plain.index.names])
        plain.columns = plain.columns.set_names([text(name) for name in plain.columns.names])
        return plain

    def __repr__(self) -> str:
        return f"{self.to_string(max_rows=_MOST_ROWS_SHOWN)}\n\n{textwrap.fill(self.note, 100)}".rstrip("\n")

    def _repr_html_(self) -> str:
        html = str(self.to_html(border=0, max_rows=_MOST_ROWS_SHOWN))
        head, body, rest = html.partition("<tbody>")
        rest = re.sub("<th(?=[ >])", '<th style="text-align:left;vertical-align:top"', rest)
        rest = rest.replace("<td>", '<td style="text-align:right;white-space:nowrap">')
        if any(self.index.names):
            headings, row, names = head.rpartition("<tr")
            head = headings + row + names.replace("<th>", '<th style="text-align:left">')
        # The classes tell MathJax that dollar signs in labels are not mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{head}{body}{rest}</div>'

    def to_html(self, buf: Any = None, *, encoding: str | None = None, **options: Any) -> str | None:
        """As in pandas, with the note in a paragraph under the table."""
        note = f'\n<p style="max-width:48em;font-size:smaller">{escape(self.note)}</p>' if self.note else ""
        return _deliver(super().to_html(**options) + note, buf, encoding=encoding)

    def to_csv(self, path_or_buf: Any = None, *, columns: Any = None, **options: Any) -> str | None:
        """As in pandas, with an apostrophe before any label that a spreadsheet would run. There is no note."""
        return self._escaped(_for_csv, columns).to_csv(path_or_buf, **_disarmed(options, _for_csv))

    def to_markdown(self, buf: Any = None, *, mode: str = "wt", index: bool = True, **options: Any) -> str | None:
        """A pipe table, with a column for each level of the index, and the note. Other options need tabulate."""
        plain = self._escaped(_for_markdown)
        labels = plain.index.nlevels if index else 0
        if isinstance(plain.columns, pd.MultiIndex):
            plain.columns = [", ".join(map(str, names)) for names in plain.columns]
        if index:
            plain = plain.reset_index(names=[name or "" for name in plain.index.names], allow_duplicates=True)
        if options:
            text = plain.to_markdown(index=False, **{"disable_numparse": True, **_disarmed(options, _for_markdown)})
        else:
            text = _pipe_table([list(map(str, line)) for line in [plain.columns, *plain.to_numpy()]], labels)
        return _deliver(f"{text}\n\n{_for_markdown(self.note)}".rstrip() + "\n", buf, mode)

    def to_latex(
        self, buf: Any = None, *, columns: Any = None, escape: bool = True, encoding: str | None = None, **options: Any
    ) -> str | None:
        """As in pandas, but escaped unless ``escape=False``, and with the note under the table. It uses booktabs."""
        disarm = _for_latex if escape else str
        plain = self._escaped(disarm, columns)
        options = _disarmed(options, disarm)
        if escape and pd.api.types.is_list_like(options.get("header")):  # Pandas would take braces in it for fields.
            plain.columns = options.pop("header")
        layout = "l" * (plain.index.nlevels if options.get("index", True) else 0) + "r" * plain.shape[1]
        text = plain.to_latex(**{"column_format": layout, "multirow": False, **options}, escape=False)
        if self.note:
            note = f"\\par\\smallskip{{\\footnotesize\\noindent {disarm(self.note)}\\par}}\n"
            text = re.sub(r"\\end\{(tabular|longtable)\}\n", lambda end: end[0] + note, text)
        return _deliver(text, buf, encoding=encoding)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """As in pandas, with every label as text, columns wide enough to read, and the note under the table."""
        opening = {
            name: options.pop(name) for name in ("engine", "storage_options", "engine_kwargs") if name in options
        }
        given = isinstance(excel_writer, pd.ExcelWriter)
        # Pandas reads the format from the suffix only of a string.
        target = str(excel_writer) if isinstance(excel_writer, Path) else excel_writer
        with nullcontext(excel_writer) if given else pd.ExcelWriter(target, **opening) as writer:
            if writer.engine == "xlsxwriter":
                sheet = writer.sheets.get(sheet_name) or writer.book.add_worksheet(sheet_name)
                sheet.add_write_handler(str, _write_string)
            earlier = set(writer.sheets)
            pd.DataFrame(self).to_excel(writer, sheet_name=sheet_name, **options)
            # A writer that appends may have chosen another name.
            self._finish_sheet(writer, next(iter(set(writer.sheets) - earlier), sheet_name), options)

    def _finish_sheet(self, writer: pd.ExcelWriter, name: str, options: dict[str, Any]) -> None:
        sheet = writer.sheets[name]
        left = options.get("startcol", 0)
        below = options.get("startrow", 0) + self.columns.nlevels + (self.columns.nlevels > 1) + len(self) + 1
        shown = self if options.get("columns") is None else self[list(options["columns"])]
        labels = [self.index.get_level_values(level) for level in range(self.index.nlevels)]
        columns = [*(labels if options.get("index", True) else []), *(column for _, column in shown.items())]
        widths = [3 + max(len(str(value)) for value in [column.name, *column]) for column in columns]
        if writer.engine == "xlsxwriter":
            sheet.write(below, left, self.note)
            del sheet.write_handlers[str]
            for position, width in enumerate(widths, left):
                sheet.set_column(position, position, width)
        elif writer.engine == "openpyxl":
            from openpyxl.utils import get_column_letter

            sheet.cell(below + 1, left + 1, self.note or None)
            parts = (self, self.index.to_frame(), self.columns.to_frame())
            own = {self.note, *self.index.names, *self.columns.names}.union(*(part.to_numpy().flat for part in parts))
            own.update(text for name in _TEXT_OPTIONS for text in as_list(options.get(name)))
            for cell in (cell for line in sheet.iter_rows(max_row=below + 1) for cell in line):
                if cell.value in own and str(cell.value).startswith((*_FORMULA, "#")) and cell.data_type != "n":
                    cell.data_type, cell.quotePrefix = "s", True
            for position, width in enumerate(widths, left + 1):
                sheet.column_dimensions[get_column_letter(position)].width = width
        elif self.note:
            # OpenDocument's writer stores strings as text, and counts rows from the last that it wrote.
            pd.DataFrame([self.note]).to_excel(
                writer, sheet_name=name, startrow=1, startcol=left, header=False, index=False
            )


def _write_string(sheet: Any, row: int, column: int, text: str, *style: Any) -> int:
    """Stop XlsxWriter from making formulas and links of strings."""
    return (sheet.write_string if text else sheet.write_blank)(row, column, text, *style)


def _pipe_table(lines: list[list[str]], labels: int) -> str:
    """The first line is the header. The first ``labels`` columns are set left, and the rest right."""
    columns = []
    for position, (header, *cells) in enumerate(zip(*lines, strict=True)):
        width = max(3, *map(len, [header, *cells]))
        pad, rule = (str.ljust, ":".ljust(width, "-")) if position < labels else (str.rjust, ":".rjust(width, "-"))
        columns.append([pad(text, width) for text in [header, rule, *cells]])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))
