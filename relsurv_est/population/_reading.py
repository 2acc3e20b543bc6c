"""From files to a table: the reader of plain tables first, and then that of tables laid out for print."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core._checks import listed, suggestion
from ..core._warnings import FileWarning, held_warnings, warn
from ..files._bands import written
from ..files._names import MORTALITY_ROLES, QUANTITIES
from ..files._words import period_in, quantity_in, said_of_table
from ..files.formats._errors import naming
from ..files.formats._grid import Table
from ..files.formats._read import FILE_OPTIONS, Opened
from ..files.formats._source import FilePath
from ..files.formats._text import JOINED_KEYS
from ..files.plain._hmd import HmdFile, hmd_file, is_hmd
from ..files.plain._life_table import TABLE_OPTIONS, recognised
from ..files.plain._pooling import hmd_cells
from ..files.published._numbers import NoLifeTable, call_of
from ..files.published._read import read_published
from ._cells import Rows, mortality_in
from ._concat import with_stratum
from ._mortality import Mortality

#: What a plain table's title says, in its ``origin``. It becomes an axis when tables are joined.
TITLE_SEX, TITLE_PERIOD = "sex by its title", "period by its title"
#: No reweighting of a population moves its mortality this far, and every wrong column or unit does.
_FARTHEST = 3.5
#: The sexes are doubted if middle-aged women die this many times as fast as men.
_CROSSED_SEXES = 1.2


def read_mortality(path: FilePath | Sequence[FilePath], options: Mapping[str, Any]) -> Mortality:
    for option in options:
        if option not in (known := (*TABLE_OPTIONS, *FILE_OPTIONS)):
            raise ValueError(
                f"There is no option {option!r}.{suggestion(option, known)} Choose from {listed(known, 20)}."
            )
    # year=None is a choice, and by=None is from_frame's way to say that there are no strata.
    given = {k: v for k, v in options.items() if k in TABLE_OPTIONS and (v is not None or k in ("year", "by"))}
    paths: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise ValueError("The list of files is empty. Check the pattern that made it.")
    files = []
    for one in paths:
        with naming(one):
            files.append(Opened.of(one, **{option: options.get(option) for option in FILE_OPTIONS}))
    with naming(paths[0] if len(paths) == 1 else None):
        if isinstance(path, list | tuple) or isinstance(options.get("sheet"), list | tuple) or "where" in given:
            return _from_several(files, given)
        if JOINED_KEYS.match(files[0].source.data):  # Never a plain table, and often a very large one.
            return _checked(files, given)
        return _from_one(files[0], given)


def from_hmd(files: list[HmdFile]) -> Mortality:
    rows = Rows.of(hmd_cells(files), "age", "year", ["sex"])
    if "rate" in rows.frame:
        table = Mortality(rows.axes, rows.rates("rate", None))
    else:
        table = rows.estimated("deaths", "person_years", "pool")
    return replace(table, origin={"file": listed([file.name for file in files])})


def _from_several(files: list[Opened], given: dict[str, Any]) -> Mortality:
    if not given and all(file.kind == "text" for file in files):
        with held_warnings():
            tables = [_table_or_error(file) for file in files]
        hmd = [table for table in tables if isinstance(table, Table) and is_hmd(table)]
        if len(hmd) == len(files):
            return from_hmd([hmd_file(table, file.source.name) for table, file in zip(hmd, files, strict=True)])
    return _checked(files, given)


def _table_or_error(file: Opened) -> Table | ValueError:
    try:
        return file.table()
    except ValueError as error:
        return error


def _from_one(file: Opened, given: dict[str, Any]) -> Mortality:
    with held_warnings() as notices:
        table = _table_or_error(file)
        hmd = isinstance(table, Table) and is_hmd(table)
        try:
            if isinstance(table, ValueError):
                raise table
            found: Mortality | ValueError = _plain(table, file, given)
        except ValueError as error:
            if hmd:
                raise
            found = error
    if isinstance(found, ValueError):
        try:
            return _checked([file], given)
        except NoLifeTable:
            raise found from found.__cause__
    for notice in notices:
        warn(*notice)
    return found


def _plain(table: Table, file: Opened, given: dict[str, Any]) -> Mortality:
    """A table with one row of names, of which each column means one thing. Its title adds no axis."""
    name = file.source.name
    if is_hmd(table) and not given:
        return from_hmd([hmd_file(table, name)])
    if is_hmd(table) and given.keys().isdisjoint((*QUANTITIES, "cells")):
        raise ValueError(f"An HMD file names its own columns and units. Leave out {listed(given)}.")
    frame, arguments = recognised(Table(table.frame, f"{table.title} {name}"), dict(given))
    columns = {role: arguments[role] for role in MORTALITY_ROLES if arguments.get(role) is not None}
    found = mortality_in(
        Rows.of(frame, arguments["age"], arguments["year"], arguments["by"]), columns, arguments["per"]
    )
    sex, period = said_of_table([name.rpartition(".")[0], table.sheet or "", *table.title.splitlines()])
    origin = {
        "file": repr(name),
        "sheet": table.sheet and repr(table.sheet),
        "column": ", ".join(f"{column!r} as {role}=" for role, column in columns.items()),
        "unit": arguments["per"] and f"per {arguments['per']:,g}",
        TITLE_SEX: not any(str(stratum).lower() in ("sex", "gender") for stratum in found.axes.strata) and sex,
        TITLE_PERIOD: found.axes.years is None and "year" not in given and period and written(period),
    }
    found = replace(found, origin={fact: text for fact, text in origin.items() if text})
    if any(quantity_in(str(column)) in ("survivors", "expectancy") for column in frame.columns):
        _refuse_contradiction(found, [file], given)
    return found


def _laid_out(files: list[Opened], given: Mapping[str, Any]) -> Mortality:
    read = read_published(files, given)
    rows = Rows.of(read.frame, "age", "year" if "year" in read.frame else None, read.by)
    rows = replace(rows, axes=replace(rows.axes, year_end=read.year_end))
    if "rate" in read.frame:
        table = rows.table(rows.rates("rate", 1), zeros_meant=given.get("per") == 1)
    else:
        table = rows.estimated("deaths", "person_years", "pool")
    _doubt_sexes(table)
    return replace(table, origin=read.facts)


def _doubt_sexes(table: Mortality) -> None:
    """In no population do middle-aged women die much faster than men, so such a table has its headings crossed."""
    axes = table.axes
    if next(iter(axes.strata.values()), None) != ["female", "male"]:
        return
    female, male = table.rates[..., (axes.ages >= 55) & (axes.ages <= 75)].reshape(2, -1)
    if (both := (female > 0) & (male > 0)).any() and (ratio := np.median(female[both] / male[both])) > _CROSSED_SEXES:
        warn(
            f"As read, women of 55 to 75 die {ratio:.1f} times as fast as men. Check which heading stands over which "
            "columns. If the sexes are crossed, use table.relabel(sex={'male': 'female', 'female': 'male'}).",
            FileWarning,
        )


def _checked(files: list[Opened], given: Mapping[str, Any]) -> Mortality:
    """A laid-out table, held against the file's own account if the caller chose its column or unit."""
    if given.keys().isdisjoint((*MORTALITY_ROLES, "per")):
        return _laid_out(files, given)
    try:
        table = _laid_out(files, given)
    except ValueError as error:
        if _own_account(files, given) is None:
            raise
        raise ValueError(f"{error} Or let the table decide: {call_of(files, _unchosen(given))}.") from None
    _refuse_contradiction(table, files, given)
    return table


def _unchosen(given: Mapping[str, Any]) -> dict[str, Any]:
    return {option: value for option, value in given.items() if option not in (*MORTALITY_ROLES, "per", "cells")}


def _own_account(files: list[Opened], given: Mapping[str, Any]) -> Mortality | None:
    """The table on which two of the file's own columns agree, if there is one."""
    try:
        with held_warnings():
            known = _laid_out(files, _unchosen(given))
    except ValueError:
        return None
    return known if "checked against" in known.origin else None


def _refuse_contradiction(table: Mortality, files: list[Opened], given: Mapping[str, Any]) -> None:
    if (known := _own_account(files, given)) is None:
        return
    ages = table.axes.ages[(table.axes.ages >= max(40, known.axes.ages[0])) & (table.axes.ages <= 85)]
    own, true = (_by_age(part, ages) for part in (table, known))
    ratio = pd.Series(own / np.where(true > 0, true, np.nan), ages).loc[lambda ratio: ratio > 0]
    if (far := ratio[(ratio > _FARTHEST) | (ratio < 1 / _FARTHEST)]).size > ratio.size / 5:
        raise ValueError(
            f"Read from {table.origin['column']}, mortality at age {far.index[0]:g} would be {far.iloc[0]:.3g} times "
            f"what {known.origin['column']} and {known.origin['checked against']} agree on. So that is the wrong "
            f"column or unit. Let the table decide: {call_of(files, _unchosen(given))}."
        )


def _by_age(table: Mortality, ages: np.ndarray) -> np.ndarray:
    rates = table.rates[..., np.searchsorted(table.axes.ages, ages, side="right") - 1]
    return pd.DataFrame(rates.reshape(table.rates[..., 0].size, len(ages))).median().to_numpy()


def with_title_axes(tables: list[Mortality], by: object) -> list[Mortality]:
    """Plain tables with the sex and the period of their titles as axes, where all have them."""
    if by != "sex" and all(TITLE_SEX in table.origin or "sex" in table.axes.strata for table in tables):
        tables = [t if "sex" in t.axes.strata else with_stratum(t, "sex", t.origin[TITLE_SEX]) for t in tables]
    periods = [period_in(table.origin.get(TITLE_PERIOD, "")) for table in tables]
    if len(set(periods)) > 1 and all(p or t.axes.years is not None for p, t in zip(periods, tables, strict=True)):
        tables = [
            table
            if period is None
            else replace(
                table, axes=replace(table.axes, years=np.array([period.first], float), year_end=period.last + 1.0)
            )
            for table, period in zip(tables, periods, strict=True)
        ]
    return [
        replace(t, origin={k: v for k, v in t.origin.items() if k not in (TITLE_SEX, TITLE_PERIOD)}) for t in tables
    ]
