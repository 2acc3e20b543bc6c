"""Life tables as statistics offices lay them out.

A sheet's numbers are found (`_layout`) and each is given its labels (`_labelling`). Here the numbers of all sheets
and files are pooled, totals are left out, and the rest are sorted into series over age (`_series`), whose columns
check each other (`_measures`).
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from os import fspath
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...columns._labels import spelling_key
from ...core._checks import as_list, check_choice, counted, listed, suggestion
from ...core._types import Array
from ...core._warnings import FileWarning, warn
from .. import _words as words
from .._bands import Band, Calendar, written
from .._names import MORTALITY_ROLES, QUANTITIES, SEX, STRATA, name_key
from .._words import TOTAL
from ..formats._read import Opened
from ._choice import Chooser, Column
from ._headings import FILE, GROUP, HEADING, SHEET, Key
from ._labelling import Codebook, labelled_cells
from ._layout import Layout, layout_of
from ._series import AgeGrid, check_size
from ._sheet import sheets_of

_PLACES = (*STRATA, "geo", "location", "geography")


class NoLifeTable(ValueError):
    """Nothing in a file has the shape of a life table."""


@dataclass(frozen=True)
class Published:
    """One row a cell: the strata, ``age``, perhaps ``year``, and ``rate`` or ``deaths, person_years, pool``."""

    frame: pd.DataFrame
    by: list[Hashable]
    year_end: float
    facts: dict[str, str]


def read_published(files: Sequence[Opened], options: Mapping[str, Any]) -> Published:
    """The one life table that is spread over these files."""
    if "cells" in options:
        check_choice("cells", options["cells"], QUANTITIES)
    return _Pool(files, options).published()


def call_of(files: Sequence[Opened], options: Mapping[str, Any]) -> str:
    """A call that reads these files with these options, for a message."""
    paths = [fspath(opened.source.path) for opened in files]
    options = {**files[0].options, **options}
    arguments = [repr(paths[0] if len(paths) == 1 else paths), *(f"{k}={v!r}" for k, v in options.items())]
    return f"RateTable.read({', '.join(arguments)})"


class _Pool:
    """The labelled numbers of some files, and a record of what has been left out."""

    def __init__(self, files: Sequence[Opened], options: Mapping[str, Any]) -> None:
        self.files = files
        self.options = options
        self.book = Codebook()
        self.left_out: list[str] = []
        self.facts: dict[str, str] = {}
        frames: list[pd.DataFrame] = []
        idle, totals = [], []
        for opened in files:
            before = len(frames)
            for sheet in sheets_of(opened):
                layout = layout_of(sheet, options)
                frame = None if layout is None else labelled_cells(layout, self.book, options)
                # A sheet of notes may have a few numbered lines.
                if layout is None or frame is None or self._ages(frame) < (5 if sheet.name else 2):
                    idle.append(sheet.name)
                    continue
                frames.append(frame)
                totals += [sheet.where(row) for row in layout.left_out[:3]] + [""] * len(layout.left_out[3:])
                self._note_year_end_ages(layout)
            if len(frames) == before or (idle and "sheet" in opened.options):
                place = f"The sheet {idle[0]!r}" if idle and "sheet" in opened.options else opened.source.name
                raise NoLifeTable(
                    f"{place} has no ages with numbers beside or below them. If it has a column of ages, name it "
                    "with age=."
                )
        cells = pd.concat(frames, ignore_index=True)
        self.cells = cells.fillna({name: 0 for name in cells if name != "value"})
        self.cells = self.cells.astype({name: np.int32 for name in cells if name != "value"})
        if idle:
            self.left_out.append(f"sheets with no table ({listed(idle, 5)})")
        if totals:
            self.left_out.append(f"{counted(len(totals), 'row')} with no age, such as {totals[0]}")

    def _ages(self, frame: pd.DataFrame) -> int:
        return sum(isinstance(age, Band) for age in self.book.of(frame["age"][frame["value"].notna()]))

    def _note_year_end_ages(self, layout: Layout) -> None:
        texts = (layout.sheet.texts[code] for code in np.unique(layout.sheet.codes[: layout.body[0]]))
        for text in texts:
            if words.YEAR_END_AGE.search(folded := words.folded(text)) and words.AGE_NAME.search(folded):
                self.facts["ages are"] = text

    def call(self, **changes: Any) -> str:
        return call_of(self.files, {**self.options, **changes})

    def published(self) -> Published:
        self._select()
        self._keep_mortality()
        self._settle_sexes()
        calendar = self._settle_periods()
        keys = self._strata()
        axes: list[Any] = [*(["sex"] if self.cells["sex"].any() else []), *keys, *(["period"] if calendar else [])]
        series = _groups(self.cells, axes)
        columns, grid = self._columns(series)
        found = Chooser(columns, grid, self.options, self.call).mortalities()
        labels = self.cells.iloc[np.unique(series, return_index=True)[1]]
        frame = {}
        for axis in axes:
            levels = [self.book.labels[code] for code in labels[axis]]
            name = "year" if axis == "period" else self._stratum_name(axis)
            starts = [calendar.starts[level] for level in levels] if calendar and axis == "period" else levels
            frame[name] = np.repeat(np.array(starts, dtype=object), len(grid.ages))
        by: list[Hashable] = [name for name in frame if name != "year"]
        frame["age"] = np.tile(grid.ages, len(labels))
        if found.counts is None:
            frame["rate"] = grid.spread(found.rates).ravel()
        else:  # The ages of one band share its counts.
            inner = (grid.owner >= 0) & (grid.label < 0)
            frame["deaths"], frame["person_years"] = (np.where(inner, 0, part).ravel() for part in found.counts)
            own = np.where(grid.owner >= 0, grid.owner, np.arange(len(grid.ages)))
            frame["pool"] = (own + len(grid.ages) * np.arange(len(labels))[:, None]).ravel()
        result = pd.DataFrame(frame).infer_objects()
        end = calendar.end if calendar else math.inf
        # Strata and outer years that have no rate at all are no part of the table.
        rated = pd.Series(np.repeat(np.isfinite(found.rates).any(axis=1), len(grid.ages)))
        keep = np.logical_and.reduce([rated.groupby(result[name]).transform("any") for name in by] or [rated | True])
        if calendar and rated.any():
            years = result["year"]
            end = min([end, *years[years > years[rated].max()].unique()])
            keep &= years.between(years[rated].min(), years[rated].max())
        covered = np.isfinite(grid.spread(found.rates)).any(axis=0)
        if not covered.any():
            raise ValueError("The table has no rates at all. Download it again.")
        keep &= result["age"] <= grid.ages[covered][-1]
        if grid.sums:
            self.left_out.append(f"bands that sum others ({listed(map(written, grid.sums), 4, quote=False)})")
        return Published(result[keep], by, end, self._facts(found.facts))

    def _facts(self, read: dict[str, str]) -> dict[str, str]:
        if "ages are" in self.facts:
            warn(
                f"The table's ages are those reached by the end of the year ({self.facts['ages are']!r}), so each rate "
                "is that of people half a year younger than its label, and some 5% too low in old age. Use a table "
                "by completed or exact age if there is one.",
                FileWarning,
            )
        sheets = [name for name in self.book.of(self.cells[Key(SHEET)]) if name]
        facts = {
            "file": listed([opened.source.name for opened in self.files], 4),
            "sheet": listed(sheets, 3),
            **read,
            **self.facts,
            "left out": ", ".join(self.left_out),
        }
        return {name: fact for name, fact in facts.items() if fact}

    def _drop(self, mask: Array, what: str) -> None:
        if mask.any():
            self.cells = self.cells[~mask]
            if what:
                self.left_out.append(what)

    def _key(self, name: Any, option: str) -> Any:
        """The kind of label that the caller means by a name."""
        keys = {key.name: key for key in self.cells if isinstance(key, Key) and self.cells[key].any()}
        if name_key(name) in SEX or words.SEX_NAME.fullmatch(words.folded(str(name))):
            return "sex"
        if (key := next((key for own, key in keys.items() if name_key(own) == name_key(name)), None)) is None:
            raise ValueError(
                f"There is no column {name!r} ({option}=).{suggestion(name, keys)} The table's labels are "
                f"{listed(['sex', *keys], 20)}."
            )
        return key

    def _stratum_name(self, key: Any) -> Hashable:
        given = [name for name in as_list(self.options.get("by")) if self._key(name, "by") == key]
        return given[0] if given else "sex" if key == "sex" else key.name

    def _select(self) -> None:
        where = self.options.get("where", {})
        if not isinstance(where, Mapping):
            raise ValueError("where= is a dictionary of columns and the labels to keep, such as {'geo': 'FI'}.")
        for name, wanted in where.items():
            key = self._key(name, "where")
            levels = {spelling_key(level): level for level in self.book.of(self.cells[key]) if level is not None}
            chosen = [(words.sex_in(str(one)) if key == "sex" else None) or one for one in as_list(wanted)]
            for one in chosen:
                if spelling_key(one) not in levels:
                    raise ValueError(
                        f"{name!r} has no label {one!r} (where=).{suggestion(one, levels.values())} It has "
                        f"{listed(levels.values(), 20)}."
                    )
            codes = [self.book.code(levels[spelling_key(one)]) for one in chosen]
            self._drop(~self.cells[key].isin(codes).to_numpy(), f"{name} other than {listed(chosen, 4)}")

    def _keep_mortality(self) -> None:
        """Keep the numbers that may be mortality or may check it, and mark the former as ``main``."""
        holds = self.book.holds
        named = {name_key(self.options[role]) for role in MORTALITY_ROLES if role in self.options}
        self._drop(holds(self.cells["age"], lambda age: not isinstance(age, Band)), "")
        births = self.cells["births"].to_numpy() > 0
        if births.all():
            raise ValueError(
                f"By {self.book.of(self.cells['births'])[0]!r}, its years are years of birth, not calendar years. "
                "Download the period table."
            )
        self._drop(births, "tables by year of birth")
        measures = self.book.of(self.cells["measure"][self.cells["value"].notna()])
        roles = {measure.role for measure in measures}
        tiers = [
            [m for m in measures if name_key(m.name) in named],
            [m for m in measures if m.role in QUANTITIES or (m.role == "deaths" and "person_years" in roles)],
            [m for m in measures if m.role == "survivors"],
            [m for m in measures if m.role is None],
            measures,
        ]
        main = next(tier for tier in tiers if tier)
        idle = {"other", None} if main is tiers[1] else {"other"}
        self._drop(holds(self.cells["measure"], lambda m: m not in main and m.role in idle), "")
        self.cells = self.cells.assign(main=holds(self.cells["measure"], lambda measure: measure in main))

    def _main(self) -> pd.DataFrame:
        return self.cells[self.cells["main"] & self.cells["value"].notna()]

    def _settle_sexes(self) -> None:
        def summed(sex: Any) -> bool:
            return sex in (None, TOTAL) or words.means_unknown(str(sex))

        for key in Key(SHEET), Key(FILE):  # Names such as M and F mean something only together.
            names = {
                name: Path(name).stem if key.name == FILE else name for name in self.book.of(self.cells[key]) if name
            }
            pairs = words.initials(names.values())
            for name in (name for name in names if names[name] in pairs):
                unsaid = (self.cells[key] == self.book.code(name)) & self.book.holds(self.cells["sex"], summed)
                self.cells.loc[unsaid, "sex"] = self.book.code(pairs[names[name]])
        sexes = self.book.of(self._main()["sex"])
        parts = [sex for sex in sexes if not summed(sex)]
        if not parts:
            self._drop(~self.book.holds(self.cells["sex"], summed), "")
            self.cells["sex"] = 0
            return
        if len(parts) == 1 and None in sexes and "where" not in self.options:
            unnamed = self._main().loc[lambda cells: cells["sex"] == 0].iloc[0]
            place = self.book.labels[int(unnamed[Key(SHEET)] or unnamed[Key(FILE)])]
            raise ValueError(
                f"Some numbers are of the sex {parts[0]!r}, and nothing says the sex of others in {place!r}. Write it "
                f"above them or, to leave them out: {self.call(where={'sex': parts[0]})}."
            )
        self._drop(self.book.holds(self.cells["sex"], summed), "both sexes together" * (len(parts) < len(sexes)))

    def _settle_periods(self) -> Calendar | None:
        if self.options.get("year", True) is None:
            return None
        if "named_period" in self.cells and len(self.book.of(self.cells["named_period"])) > 1:
            self.cells["period"] = self.cells["period"].where(self.cells["period"] > 0, self.cells["named_period"])
        labels = self.book.of(self._main()["period"])
        if unread := [label for label in labels if isinstance(label, str) and not words.means_total(label)]:
            raise ValueError(
                f"{listed(unread)} cannot be read as a year or a period. Write it as 2019 or 2018-2020, or pass "
                "year=None."
            )
        if not any(isinstance(label, Band) for label in labels):
            return None
        if None in labels or len(labels) > sum(isinstance(label, Band) for label in labels):
            undated = self._main().loc[lambda cells: cells["period"] == 0]
            sheets = [name for name in self.book.of(undated[Key(SHEET)]) if name]
            dated = self._main().loc[lambda cells: cells["period"] > 0, Key(FILE)]
            if lone := set(self.book.of(undated[Key(FILE)])) - set(self.book.of(dated)):
                raise ValueError(f"Nothing says which years {listed(lone)} is for. Put them in its title or its name.")
            self.left_out.append("numbers with no year" + f" ({listed(sheets, 3)})" * bool(sheets))
        listed_ = self.book.of(self.cells["period"][self.cells["main"]])
        calendar = Calendar.of([label for label in listed_ if isinstance(label, Band)])
        sums = [written(label) for label in labels if isinstance(label, Band) and label not in calendar.starts]
        what = f"periods that sum others ({listed(sums, 3, quote=False)})" * bool(sums)
        self._drop(self.book.holds(self.cells["period"], lambda label: label not in calendar.starts), what)
        if calendar.overlapping:
            self.facts["periods"] = "overlap, so each stands for its middle year"
        return calendar

    def _strata(self) -> list[Key]:
        """The labels that it takes to tell the numbers of one age, period and sex apart."""
        dated = [] if self.options.get("year", True) is None else ["period"]
        base = ["measure", "unit", "age", "sex", *dated]
        chosen = []
        keys = [key for key in self.cells if isinstance(key, Key)]
        if "by" in self.options:
            chosen = [key for name in as_list(self.options["by"]) if (key := self._key(name, "by")) != "sex"]
            keys = [Key(SHEET), Key(FILE)]
        main = self._main()
        # A stratum's label runs through the ages, unlike a row's own number.
        least = min(3, main["age"].nunique())
        sizes = {key: main[key].nunique() for key in keys}
        keys = [key for key in keys if sizes[key] > 1 and _count(main, [key, "age"]) >= least * sizes[key]]
        keys.sort(key=lambda key: self._merit(key, main, sizes[key]))
        for key in keys:
            if name_key(key.name) in _PLACES and _count(main, [*chosen, key]) > _count(main, chosen):
                chosen.append(key)
        while (cells := _count(main, [*base, *chosen])) < len(main):
            best = max(keys, key=lambda key: _count(main, [*base, *chosen, key]), default=None)
            if best is None or best.name in (SHEET, FILE) or _count(main, [*base, *chosen, best]) == cells:
                raise self._repeated(main, [*base, *chosen])
            chosen.append(best)
        for key in chosen:
            levels = self.book.of(main[key])
            sums = [x for x in levels if x is None or words.means_total(str(x)) or words.means_unknown(str(x))]
            if len(sums) + 1 < len(levels):
                mask = self.cells[key].isin([self.book.code(level) for level in sums]).to_numpy()
                self._drop(mask, f"{key.name} {listed([level or '' for level in sums])}")
        return chosen

    def _merit(self, key: Key, main: pd.DataFrame, size: int) -> tuple[Any, ...]:
        coded = isinstance(self.book.labels[main[key].iloc[0]], int) or "code" in key.name
        return (
            key.name not in (SHEET, FILE),
            name_key(key.name) not in _PLACES,
            key.name in (GROUP, HEADING),
            coded,
            size,
        )

    def _repeated(self, main: pd.DataFrame, by: list[Any]) -> ValueError:
        group = _groups(main, by)
        twins = main[group == np.flatnonzero(np.bincount(group) > 1)[0]]
        age, period, sex = (self.book.labels[twins[facet].iloc[0]] for facet in ("age", "period", "sex"))
        cell = f"age {written(age)}" + (f", {written(period)}" if period else "") + (f", {sex}" if sex else "")
        files, sheets = self.book.of(twins[Key(FILE)]), self.book.of(twins[Key(SHEET)])
        if len(files) > 1:
            tables = ", ".join(
                f"{file.source.name!r}: RateTable.read({fspath(file.source.path)!r})" for file in self.files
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
                    apart.append(self.book.labels[code])  # type: ignore[call-overload]
            titles = self.book.of(twins[Key(GROUP)]) if Key(GROUP) in twins else []
            titled = f" Their titles are {listed(titles, 20)}." * (len(titles) > 1)
            return ValueError(
                f"The sheets {listed(sheets, 20)} are several tables for {cell}.{titled} Choose those of your "
                f"population, as in {self.call(sheet=apart[0] if len(apart) == 1 else apart)}."
            )
        differing = [key.name for key in twins if isinstance(key, Key) and twins[key].nunique() > 1]
        differing += ["the year"] * (twins["period"].nunique() > 1)
        hint = f"They differ in {listed(differing)}; a stratum belongs in by=[...]. Otherwise r" if differing else "R"
        return ValueError(
            f"The numbers are duplicated for {cell}: {listed(twins['value'], 4)}. {hint}emove the repeated rows, or "
            "write above each table which sex and years it is for."
        )

    def _columns(self, series: Array) -> tuple[list[Column], AgeGrid]:
        cells = self.cells
        label, codes = pd.factorize(cells["age"])
        bands = [self.book.labels[code] for code in codes]
        which = _groups(cells, ["measure", "unit"])
        shape = series.max() + 1, len(bands)
        check_size({"series": shape[0], "ages": shape[1], "columns": which.max() + 1})
        values = cells["value"].to_numpy()
        main = cells["main"].to_numpy()
        place = series * shape[1] + label
        present, valued = np.zeros((2, *shape), bool)
        present.flat[place[main]] = valued.flat[place[main & ~np.isnan(values)]] = True
        grid = AgeGrid.of(bands, present, valued)
        columns = []
        for number in range(which.max() + 1):
            rows = np.flatnonzero((which == number) & ~np.isnan(values))
            if rows.size and np.bincount(place[rows]).max() == 1:  # A check that is itself in doubt is none.
                table = np.full(shape, np.nan)
                table.flat[place[rows]] = values[rows]
                measure, unit = (self.book.labels[cells[facet].iloc[rows[0]]] for facet in ("measure", "unit"))
                columns.append(Column(measure.role, measure.name, unit, grid.placed(table)))
        return columns, grid


def _groups(cells: pd.DataFrame, by: Sequence[Any]) -> Array:
    """A code from 0 up for each combination of these labels."""
    codes = np.zeros(len(cells), np.int64)
    for name in by:
        own = cells[name].to_numpy()
        codes = pd.factorize(codes * (int(own.max()) + 1) + own)[0]
    return codes


def _count(cells: pd.DataFrame, by: Sequence[Any]) -> int:
    return int(_groups(cells, by).max()) + 1
