"""The factors of a formula: what each reads, and how it turns that into columns."""

import ast
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns._expressions import Expression, compiled
from ..columns._formula_terms import expand
from ..columns._frame import headers, named, no_column, operands
from ..columns._kinds import kind_of
from ..columns._labels import Labels
from ..columns._numbers import numbers, numbers_or_nan, spelt_numbers
from ..columns._syntax import brief, column_name, quoted, syntax_tree, text_of
from ..core._checks import listed, refuse_rows
from ..core._types import Array
from ..core._warnings import CodingWarning, held_warnings, warn
from ..population._records import Records
from ._bases import LEARNERS, Basis
from ._levels import Levels
from ._variables import ROLE, Variable, code_of

INTERCEPT = "Intercept"
#: Text of this many distinct numbers is more likely a measurement than a set of codes.
_MANY_NUMBERS = 20
#: The calls that say how a factor is coded.
_WRAPPERS = frozenset({"C", "factor", *LEARNERS})


class Written(NamedTuple):
    """A factor taken apart: ``rcs(log(x), 3)`` is ``rcs`` of the variable ``log(x)``, with the options ``3``."""

    name: str
    variable: Variable
    wrapper: str | None
    #: The wrapper's call without its first argument.
    options: str | None


@lru_cache(maxsize=256)
def parse(text: str) -> tuple[Written, ...]:
    return tuple(map(_taken_apart, expand(text).factors))


def _taken_apart(factor: str) -> Written:
    node = syntax_tree(factor)
    name = column_name(node) or factor
    wrapper = None
    options = None
    match node:
        case ast.Call(ast.Name(function) as callee, [first, *others], keywords) if function in _WRAPPERS:
            node, wrapper = first, function
            if others or keywords:
                options = text_of(ast.Call(callee, others, keywords))
                _options_code(options, wrapper)
    code_of(expression := text_of(node))
    return Written(f"`{name}`" if name == INTERCEPT else name, Variable(expression), wrapper, options)


def _options_code(options: str, wrapper: str) -> Expression:
    return compiled(options, frozenset({wrapper}))


def variables(text: str, frame: pd.DataFrame) -> list[Any]:
    """The columns that some terms read, as the frame spells them."""
    if not isinstance(text, str):
        raise ValueError(f"Terms are written as a string, such as 'sex + age', not {text!r}.")
    found: dict[Hashable, None] = {}
    for written in parse(text):
        codes = [code_of(written.variable.expression)]
        if written.options and written.wrapper:
            codes.append(_options_code(written.options, written.wrapper))
        for code in codes:
            for name, header in headers(frame, code).items():
                if header not in frame.columns:
                    raise no_column(name, frame, ROLE)
                found[header] = None
    return list(found)


def model_frame(text: str, records: Records) -> pd.DataFrame:
    """The columns that some terms read. Their gaps are noted."""
    read = variables(text, records.frame)
    for written in parse(text):
        variable = written.variable
        if variable.column is None:
            variable.note_gaps(records)
            continue
        values = variable.values(records)
        if written.wrapper in LEARNERS or values.dtype.kind in "biuf":
            with held_warnings():
                number, unreadable = spelt_numbers(values)
            records.note_gaps(values, np.isnan(number) & ~unreadable)
        else:
            records.tidy_labels(variable.column, ROLE)
    return pd.DataFrame({name: named(records.frame, name, ROLE).array for name in read}, copy=False)


@dataclass(frozen=True)
class Factor:
    name: str
    variable: Variable
    #: None for a number that is one column as it stands.
    coding: Levels | Basis | None

    @classmethod
    def learn(cls, written: Written, records: Records) -> tuple["Factor", pd.Series]:
        """The factor, and these rows as ``read`` would give them."""
        variable, values = Variable.learn(written.variable.expression, records)
        kind = kind_of(values)
        if kind == "times" and written.wrapper not in ("C", "factor"):
            example = variable.expression if variable.column else f"({variable.expression})"
            raise ValueError(
                f"{values.name!r} holds dates or durations. Make a number of it, as in I({example}.dt.year)."
            )
        if written.wrapper is None and kind == "numbers":
            return cls(written.name, variable, None), _numbers(variable, values, records)
        try:
            args, options = _options(written, records.frame)
            if written.wrapper in LEARNERS:
                x = _numbers(variable, values, records)
                return cls(written.name, variable, LEARNERS[written.wrapper](x, *args, **options)), x
            if written.wrapper == "factor" and args:
                args, options = args[1:], {"levels": args[0], **options}
            labels = _labels(variable, values, records)
            levels = Levels.learn(values, labels, *args, **options)
        except (TypeError, AttributeError, IndexError, ArithmeticError) as error:
            cause = str(error).rpartition("() ")[2]
            raise ValueError(f"Cannot build the term {brief(written.name)}: {cause}. Check its arguments.") from error
        if written.wrapper is None and variable.column is not None:
            _warn_if_numbers(variable.column, levels)
        return cls(written.name, variable, levels), pd.Series(levels.codes(values, labels))

    @property
    def spans_intercept(self) -> bool:
        return self.coding is not None and bool(self.coding.spans_intercept)

    def suffixes(self, *, reduced: bool) -> list[str]:
        """What follows the factor's name in the name of each of its columns."""
        if self.coding is None:
            return [""]
        if isinstance(self.coding, Levels):
            return [f"[{field}]" for field in self.coding.fields(reduced=reduced)]
        return [f"[{field}]" for field in self.coding.fields[int(reduced) :]]

    def read(self, records: Records) -> pd.Series:
        """Each row's number, or the position of its level."""
        values = self.variable.values(records)
        if isinstance(self.coding, Levels):
            return pd.Series(self.coding.codes(values, _labels(self.variable, values, records)))
        return _numbers(self.variable, values, records)

    def columns(self, read: pd.Series, *, reduced: bool) -> Array:
        if self.coding is None:
            return read.to_numpy()[:, None]
        if isinstance(self.coding, Levels):
            return self.coding.columns(read.to_numpy(), reduced=reduced)
        return self.coding.columns(read)[:, int(reduced) :]


@dataclass(frozen=True)
class _Arguments:
    positional: tuple[Any, ...]
    named: dict[str, Any]


def _options(written: Written, frame: pd.DataFrame) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if written.options is None or written.wrapper is None:
        return (), {}
    code = _options_code(written.options, written.wrapper)
    collect = {written.wrapper: lambda *positional, **named: _Arguments(positional, named)}
    arguments = code.run(operands(frame, code, ROLE), collect)[0]
    return arguments.positional, arguments.named


def _numbers(variable: Variable, values: pd.Series, records: Records) -> pd.Series:
    if variable.column is None and values.dtype.kind == "f":
        finite = np.isfinite(numbers_or_nan(values)[0])
        refuse_rows(~finite, values, "is not finite", "Correct the rows, or change the term.")
    result = numbers(values)
    records.note_gaps(values, np.isnan(result))
    records.refuse_gaps()
    return pd.Series(result, values.index, name=values.name, copy=False)


def _labels(variable: Variable, values: pd.Series, records: Records) -> Labels:
    if variable.column is None:
        return Labels.of(values)
    if values.dtype.kind in "biuf":
        records.note_gaps(values, (labels := Labels.of(values)).codes < 0)
    else:
        labels = records.tidy_labels(variable.column, ROLE)
    records.refuse_gaps()
    return labels


def _warn_if_numbers(column: str, coding: Levels) -> None:
    """Warn of a column that is fitted as categories only because some of its numbers are written as text."""
    levels = coding.levels
    words = [level for level in levels if isinstance(level, str)]
    mixed = bool(words) and sum(isinstance(level, int | float) for level in levels) > len(words)
    with held_warnings():
        spelt = len(words) > _MANY_NUMBERS and not spelt_numbers(pd.Series(words))[1].any()
    if mixed or spelt:
        warn(
            f"{column!r} looks like numbers, but holds text such as {listed(words[:2])}, so each of its {len(levels)} "
            f"values gets a coefficient. Write C({quoted(column)}) if that is meant; otherwise make it numbers, as "
            f"in I({quoted(column)}.astype(float)).",
            CodingWarning,
        )
