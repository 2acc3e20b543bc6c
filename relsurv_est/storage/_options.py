"""The saved form of a model's options, any of which may be run as code when it predicts, scores or is fitted again."""

import inspect
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..cohort._formula import outcome, sides
from ..columns._label_state import label_to_state
from ..columns._safety import refuse_unsafe_terms
from ..columns._syntax import ColumnName, quoted
from ..documents._archive import Document
from ..documents._entry import Entry

_TEXTS = ("formula", "missing", "scale", "baseline", "model")
_COLUMNS = ("age", "date", "birth_date", "weights", "cluster", "exposure", "year")


def write_options(options: Mapping[str, object]) -> Document:
    return {name: _write_option(value) for name, value in options.items() if name != "rate_table"}


def _write_option(value: Any) -> Any:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | tuple):
        return [label_to_state(item) for item in value]
    return None if value is None else label_to_state(value)


def read_options(
    entry: Entry, model: type, columns: frozenset[str], term_options: Sequence[str], *, survival: bool
) -> dict[str, Any]:
    """``columns`` are the fitted data's folded names, and ``term_options`` hold terms as a formula does.

    With ``survival`` the formula's left side is Surv(...).
    """
    known = [name for name in inspect.signature(model).parameters if name != "rate_table"]
    options = {}
    for name, option in entry.fields().items():
        replace(entry, value=name, place="option").choice(known)
        options[name] = option.code() if option and name in term_options else _read_option(name, option, columns)
    period = options.get("period")
    entry.require(
        period is None or (isinstance(period, list | tuple) and len(period) == 2), "have two ends to a period"
    )
    left, right = sides(entry["formula"].text())
    written = outcome(left) if left and survival else [left]
    parts = [replace(entry, value=text or "").expression(columns) for text in written]
    # A part comes back as a ColumnName, where it went in as plain text, if it was let pass only for being a name.
    if any(type(part) is not type(text or "") for part, text in zip(parts, written, strict=True)):
        options["formula"] = f"{_with_quoted_names(parts)} ~ {right}"
        left, right = sides(options["formula"])
        for text in outcome(left) if survival else [left]:
            replace(entry, value=text or "").expression(columns)
    if not entry.file.trusted:
        for terms in filter(None, (right, *map(options.get, term_options))):
            refuse_unsafe_terms(terms)
    return options


def _with_quoted_names(parts: Sequence[str]) -> str:
    """The left side of a formula. A name such as ``surv.time`` was let pass only as a name, so it must stay one."""
    first, *others = (quoted(part) if isinstance(part, ColumnName) else part for part in parts)
    if not others:
        return first
    event, entry = others
    return f"Surv({first}, {event}, entry={entry})" if entry else f"Surv({first}, {event})"


def _read_option(name: str, entry: Entry, columns: frozenset[str]) -> Any:
    if name in _TEXTS:
        return entry.code()
    if isinstance(entry.value, list) and name not in _COLUMNS:
        return [_checked(item, item.label(), columns) for item in entry.items(most=20_000)]
    return _checked(entry, entry.label(), columns) if entry else None


def _checked(entry: Entry, value: Hashable, columns: frozenset[str]) -> Hashable:
    """Every text is taken for an expression, so that an option which is added later cannot be overlooked."""
    if isinstance(value, tuple):
        return tuple(_checked(entry, item, columns) for item in value)
    return replace(entry, value=value).expression(columns) if isinstance(value, str) else value
