"""Which labels are a table's strata, and what to say when none tells its numbers apart."""

from collections.abc import Sequence
from os import fspath
from typing import Any

import numpy as np
import pandas as pd

from ...core._checks import as_list, listed
from .. import _words as words
from .._bands import written
from .._names import STRATA, name_key
from ._headings import FILE, GROUP, HEADING, SHEET, Key
from ._numbers import Numbers, combinations

_PLACES = (*STRATA, "geo", "location", "geography")


def settle_strata(numbers: Numbers) -> list[Key]:
    """The labels that it takes to tell the numbers of one age, period and sex apart. Their totals are left out."""
    base = ["quantity", "unit", "age", "sex"]
    if numbers.dated:
        base.append("period")
    chosen = []
    keys = [key for key in numbers.frame if isinstance(key, Key)]
    if "by" in numbers.options:
        given = [numbers.key(name, "by") for name in as_list(numbers.options["by"])]
        chosen = [key for key in given if key != "sex"]
        keys = [Key(SHEET), Key(FILE)]
    main = numbers.main()
    # A stratum's label runs through the ages, unlike a row's own number.
    least = min(3, main["age"].nunique())
    sizes = {key: main[key].nunique() for key in keys}
    keys = [key for key in keys if sizes[key] > 1 and _count(main, [key, "age"]) >= least * sizes[key]]
    keys.sort(key=lambda key: _merit(numbers, key, main, sizes[key]))
    for key in keys:
        if name_key(key.name) in _PLACES and _count(main, [*chosen, key]) > _count(main, chosen):
            chosen.append(key)
    distinct = _count(main, [*base, *chosen])
    while distinct < len(main):
        finer = {key: _count(main, [*base, *chosen, key]) for key in keys}
        best = max(keys, key=finer.__getitem__, default=None)
        if best is None or best.name in (SHEET, FILE) or finer[best] == distinct:
            raise _repeated(numbers, main, [*base, *chosen])
        chosen.append(best)
        distinct = finer[best]
    for key in chosen:
        levels = numbers.book.of(main[key])
        sums = [level for level in levels if words.is_no_level(level)]
        if len(sums) + 1 < len(levels):
            mask = numbers.frame[key].isin([numbers.book.code(level) for level in sums]).to_numpy()
            numbers.drop(mask, f"{key.name} {listed([level or '' for level in sums])}")
    return chosen


def _count(frame: pd.DataFrame, by: Sequence[Any]) -> int:
    return int(combinations(frame, by).max()) + 1


def _merit(numbers: Numbers, key: Key, main: pd.DataFrame, size: int) -> tuple[Any, ...]:
    coded = isinstance(numbers.book.labels[main[key].iloc[0]], int) or "code" in key.name
    return (key.name not in (SHEET, FILE), name_key(key.name) not in _PLACES, key.name in (GROUP, HEADING), coded, size)


def _repeated(numbers: Numbers, main: pd.DataFrame, by: list[Any]) -> ValueError:
    group = combinations(main, by)
    twins = main[group == np.flatnonzero(np.bincount(group) > 1)[0]]
    age, period, sex = (numbers.book.labels[twins[facet].iloc[0]] for facet in ("age", "period", "sex"))
    cell = ", ".join(str(part) for part in (f"age {written(age)}", period and written(period), sex) if part)
    files = numbers.book.of(twins[Key(FILE)])
    sheets = numbers.book.of(twins[Key(SHEET)])
    if len(files) > 1:
        tables = ", ".join(
            f"{file.source.name!r}: RateTable.read({fspath(file.source.path)!r})" for file in numbers.files
        )
        return ValueError(
            f"{listed(files)} all have numbers for {cell}, and nothing in their titles or names tells them apart. "
            f"Join them under labels of your own: RateTable.concat({{{tables}}}, by='group')."
        )
    if len(sheets) > 1:
        taken: set[int] = set()
        apart = []
        for code, own in pd.Series(group, main[Key(SHEET)].to_numpy()).groupby(level=0, sort=False):
            if taken.isdisjoint(own):
                taken.update(own)
                apart.append(numbers.book.labels[code])  # type: ignore[call-overload]
        titles = numbers.book.of(twins[Key(GROUP)]) if Key(GROUP) in twins else []
        titled = f" Their titles are {listed(titles, 20)}." if len(titles) > 1 else ""
        return ValueError(
            f"The sheets {listed(sheets, 20)} are several tables for {cell}.{titled} Choose those of your "
            f"population, as in {numbers.call(sheet=apart[0] if len(apart) == 1 else apart)}."
        )
    differing = [key.name for key in twins if isinstance(key, Key) and twins[key].nunique() > 1]
    if twins["period"].nunique() > 1:
        differing.append("the year")
    advice = "Remove"
    if differing:
        advice = f"They differ in {listed(differing)}; a stratum belongs in by=[...]. Otherwise remove"
    return ValueError(
        f"The numbers are duplicated for {cell}: {listed(twins['value'], 4)}. {advice} the repeated rows, or "
        "write above each table which sex and years it is for."
    )
