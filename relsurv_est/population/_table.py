"""The rate table: general-population mortality by age, calendar time and strata."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..columns._frame import as_frame
from ..columns._labels import match_levels, means_sex, spelling_key
from ..core._checks import as_list, check_number, check_times, listed, refuse_rows, suggestion
from ..core._types import Array, Frame, Times
from ..files.plain._hmd import hmd_files
from ..reporting._html import html_view
from . import _walk
from ._cells import Rows, mortality_in
from ._concat import joined, with_stratum
from ._mortality import AT_YEAR, SCALED, Mortality
from ._people import refuse_cells
from ._reading import TITLE_SEX, from_hmd, read_mortality, with_title_axes
from ._records import Records
from ._suitability import warn_if_unsuited
from ._surface import plot_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes as PlotAxes


class RateTable:
    """Mortality rates of a general population, per person-year, constant within each cell.

    A cell is an age band in a calendar period in a stratum. Ages past the last band use the last band. A
    table never changes: its methods return new tables. Build one with `from_frame`, `read`, `from_hmd` or
    `PopMortModel.rate_table`.

    Examples
    --------
    >>> import pandas as pd
    >>> import relsurv_est as rs
    >>> cells = pd.DataFrame({"age": ["0-59", "60-79", "80+"], "rate": [0.002, 0.02, 0.12]})
    >>> rs.RateTable.from_frame(cells, year=None, rate="rate").rate(age=[65, 101])
    array([0.02, 0.12])
    """

    _mortality: Mortality

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Build a table with RateTable.from_frame(...), .read(...) or .from_hmd(...).")

    def _replace(self, **changes: Any) -> "RateTable":
        return table_of(replace(self._mortality, **changes))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        age: Hashable = "age",
        year: Hashable | None = "year",
        by: str | Sequence[Hashable] | None = None,
        rate: Hashable | None = None,
        survival: Hashable | None = None,
        death_probability: Hashable | None = None,
        deaths: Hashable | None = None,
        person_years: Hashable | None = None,
        per: float | None = None,
    ) -> "RateTable":
        """Build a table from a frame with one row a cell.

        Give one of ``rate``, ``survival``, ``death_probability``, or ``deaths`` with ``person_years``. A cell
        that is absent, missing or without person-years is a hole, which is an error only if it is needed.

        Parameters
        ----------
        frame : DataFrame
        age, year : str
            Columns of the bands' lower bounds, evenly spaced or not, or of labels such as ``80-84``, ``85+``
            and ``2018-2020``. ``year=None`` makes a table with no calendar axis.
        by : str or list of str, optional
            Columns of strata, such as sex and region.
        rate : str, optional
            Column of deaths per person-year.
        survival, death_probability : str, optional
            Column of one-year probabilities, p or q, also where bands are wider. The rate is −log p.
        deaths, person_years : str, optional
            Columns of counts. Such a table can be redrawn; see `sample`.
        per : float, optional
            The unit of the rate or probability: 1000 for "per 1,000". Giving it, even as 1, turns off the
            check for values that look like another quantity. Zeros that no population has, such as at all ages from
            85, are holes unless ``per=1``.
        """
        columns = {"rate": rate, "survival": survival, "death_probability": death_probability}
        columns |= {"deaths": deaths, "person_years": person_years}
        named = {role: name for role, name in columns.items() if name is not None}
        return table_of(mortality_in(Rows.of(frame, age, year, as_list(by)), named, per))

    @classmethod
    def read(cls, path: str | PathLike[str] | Sequence[str | PathLike[str]], **options: Any) -> "RateTable":
        """Read a life table as a statistics office publishes it, or a plain one, from any format of `read_table`.

        Titles, headings of several rows, flags and footnotes are understood, and the sexes and periods may be side
        by side, one under another, on separate sheets or in separate files. Survivors and life expectancies, where
        the table has them, settle which column holds mortality and in what unit. Counts are preferred to a rate that
        agrees with them, since they can be redrawn, and a rate is preferred to a probability. Totals are left out.
        The table's ``repr`` says what was read. R's ``ratetable`` objects and HMD files are read too.

        Parameters
        ----------
        path : str, path, or list of them
            The file, or the files that together hold the table.
        **options
            Those of `from_frame`, which override what is recognised, and those of `read_table`, of which ``sheet=``
            may be a list. ``where={"geo": "FI"}`` keeps the part with those labels. If the file does not say what
            its numbers are, ``cells=`` is ``"rate"``, ``"death_probability"`` or ``"survival"``.
        """
        return table_of(read_mortality(path, options))

    @classmethod
    def concat(cls, tables: "Sequence[RateTable] | Mapping[Any, RateTable]", by: str | None = None) -> "RateTable":
        """Join tables that cover different years or strata.

        The result has the finest age bands and periods of any of them, and a hole where none has a rate. Tables of
        one period each stand for their middle years if the periods overlap; any other overlap is an error. If all
        are from counts, or all from `PopMortModel`, the result can be redrawn, with the tables as independent.

        Parameters
        ----------
        tables : list or dict of RateTable
        by : str, optional
            With a dictionary, the name of a new stratum whose labels are its keys.

        Examples
        --------
        >>> import pandas as pd
        >>> import relsurv_est as rs
        >>> north = rs.RateTable.from_frame(pd.DataFrame({"age": [0, 70], "m": [0.01, 0.05]}), year=None, rate="m")
        >>> rs.RateTable.concat({"north": north, "south": north.scaled(2)}, by="region")
        RateTable(ages 0 to 70+; region 'north', 'south'; rates multiplied by 2 in part)
        """
        if isinstance(tables, RateTable | str) or isinstance(tables, Mapping) != isinstance(by, str):
            raise ValueError(
                "Give a list of tables, or a dictionary of them with the name of a new stratum for its keys, as in "
                "RateTable.concat({'north': a, 'south': b}, by='region')."
            )
        parts = [
            mortality_of(t, "Each of tables") for t in (tables.values() if isinstance(tables, Mapping) else tables)
        ]
        if not parts:
            raise ValueError("There are no tables to join.")
        parts = with_title_axes(parts, by)
        if isinstance(tables, Mapping):
            parts = [with_stratum(part, by, label) for label, part in zip(tables, parts, strict=True)]
        return table_of(joined(parts))

    @classmethod
    def from_hmd(cls, *paths: str | PathLike[str]) -> "RateTable":
        """Read a table, by sex, from period files of the Human Mortality Database.

        Raw cells at the oldest ages are empty, zero or wild. So in each year and sex, ages 100 and over are
        pooled into one open-ended rate, together with as many younger ages (from 80) as it takes to hold
        20 deaths. A file of rates has no counts: there the pool starts at least six years below the first
        age with no death, and is weighted by a life table's person-years. The HMD's life tables are already
        smooth, and are kept as they are. Years that the HMD leaves missing are holes.

        Parameters
        ----------
        *paths : str or path
            In any order: a file of deaths and one of exposures, which give a table that can be redrawn (see
            `sample`); or one of death rates; or the life tables of one or both sexes.

        See Also
        --------
        read_hmd : The cells as published, for `PopMortModel` to smooth.
        """
        return table_of(from_hmd(hmd_files(paths)))

    @property
    def ages(self) -> Array:
        """The lower bounds of the age bands."""
        return self._mortality.axes.ages.copy()

    @property
    def years(self) -> Array | None:
        """The lower bounds of the calendar periods, or None if there is no calendar axis."""
        return None if self._mortality.axes.years is None else self._mortality.axes.years.copy()

    @property
    def strata(self) -> dict[Hashable, list[Any]]:
        """The labels of each stratifying variable."""
        return {name: list(levels) for name, levels in self._mortality.axes.strata.items()}

    def rate(self, age: Any, year: Any = None, **strata: Any) -> Any:
        """Look up rates, broadcasting the arguments against each other.

        ``year`` is a decimal year or a date. Outside the table's years and ages the nearest cell is used.
        """
        if "sex" in strata and (sex := self._mortality.origin.get(TITLE_SEX)) and "sex" not in self.strata:
            return table_of(with_stratum(self._mortality, "sex", sex)).rate(age, year, **strata)
        self._check_strata(strata)
        if year is None and self._mortality.axes.years is not None:
            raise ValueError("This table has a calendar axis: pass year=.")
        given = {"age": age, "year": np.nan if year is None else year, **strata}
        arrays = np.broadcast_arrays(*(np.asarray(value) for value in given.values()))
        if arrays[0].size == 0:
            return np.empty(arrays[0].shape)
        frame = pd.DataFrame({name: array.ravel() for name, array in zip(given, arrays, strict=True)})
        # An attained age, unlike an age at diagnosis, has no upper limit.
        if frame["age"].dtype.kind in "iuf":
            frame["age"] = frame["age"].clip(upper=self._mortality.axes.ages[-1])
        cells = Records(frame, "age", "year", None).place(self._mortality.axes, self._mortality.rates).cells(0.0)
        rates = self._mortality.rates.ravel()[cells]
        refuse_cells(self._mortality.axes, np.unique(cells[np.isnan(rates)]))
        return rates.reshape(arrays[0].shape)[()]

    def expected_survival(
        self, X: Frame, times: Times, *, age: str = "age", date: str = "date", birth_date: str | None = None
    ) -> pd.DataFrame:
        """The chance S*(t) that people like those in ``X`` live ``times`` more years: X's index by times.

        ``age``, ``date`` and ``birth_date`` are as for the estimators.
        """
        frame = as_frame(X)
        distinct = np.unique(check_times(times), return_inverse=True)
        people = self._mortality.follow(Records(frame, age, date, birth_date), distinct[0][-1])
        people.check_cover(self._mortality.axes, 0.0, distinct[0][-1])
        warn_if_unsuited(self._mortality.axes, people, distinct[0][-1], years=False)
        survival = np.exp(-people.hazard_at(distinct[0]))[:, distinct[1]]
        return pd.DataFrame(
            survival, index=frame.index, columns=pd.Index(np.atleast_1d(np.asarray(times)), name="time")
        )

    def life_expectancy(
        self,
        X: Frame,
        horizon: float | None = None,
        *,
        age: str = "age",
        date: str = "date",
        birth_date: str | None = None,
    ) -> pd.Series:
        """The expected remaining years of people like those in ``X``, for life or within ``horizon`` years.

        People age through calendar time, and the table's last year and last age are carried on. For period
        life expectancy, use ``table.at_year(year).life_expectancy(X)``.
        """
        frame = as_frame(X)
        limit = math.inf if horizon is None else check_number("horizon", horizon, zero=True)
        people = self._mortality.follow(Records(frame, age, date, birth_date), limit)
        people.check_cover(self._mortality.axes, 0.0, 0.0)
        result = pd.Series(_walk.restricted_mean(*people.arrays, limit), index=frame.index, name="life_expectancy")
        refuse_rows(
            np.isinf(result.to_numpy()),
            result,
            "is infinite",
            "The last age band has rate 0: widen it, or pass horizon=.",
        )
        warn_if_unsuited(self._mortality.axes, people, limit, years=True)
        return result

    def to_frame(self) -> pd.DataFrame:
        """One row a cell, with the strata, ``year``, ``age`` and ``rate``. A hole has a missing rate."""
        return self._mortality.axes.frame(np.arange(self._mortality.rates.size)).assign(
            rate=self._mortality.rates.ravel().copy()
        )

    def at_year(self, year: float) -> "RateTable":
        """The rates of one calendar year, as a table with no calendar axis."""
        axes = self._mortality.axes
        if axes.years is None:
            return self
        if not axes.years[0] <= check_number("year", year) < axes.year_end:
            raise ValueError(f"The table covers {axes.years[0]:g} up to {axes.year_end:g}; choose one of those years.")
        period = [np.searchsorted(axes.year_ends, year, side="right")]
        return self._replace(
            axes=replace(axes, years=None, year_end=math.inf),
            rates=np.ascontiguousarray(self._mortality.rates[:, period]),
            source=self._mortality.source if self._mortality.sampling is None else self._mortality.source[:, period],
            origin=self._mortality.origin | {AT_YEAR: f"{year:g}"},
        )

    def scaled(self, factor: float) -> "RateTable":
        """The table with every rate multiplied by ``factor``, which may be 0."""
        factor = check_number("factor", factor, zero=True)
        origin = self._mortality.origin.copy()
        if factor != 1:
            origin[SCALED] = " and ".join(filter(None, (origin.get(SCALED), f"{factor:.10g}")))
        rates = self._mortality.rates * factor
        return self._replace(rates=rates, factor=self._mortality.factor * factor, origin=origin)

    def relabel(self, **labels: Mapping[Any, Any]) -> "RateTable":
        """The table with other labels for its strata: ``relabel(sex={1: "male", 2: "female"})``."""
        self._check_strata(labels)
        strata = self.strata
        for name, mapping in labels.items():
            if not isinstance(mapping, Mapping):
                raise ValueError(f"Give the new labels of {name!r} as a dictionary: {{old: new, ...}}.")
            positions = match_levels(name, list(mapping), strata[name])
            for old, position in zip(mapping, positions, strict=True):
                if position < 0:
                    raise ValueError(f"The table's {name!r} has no label {old!r}, only {listed(self.strata[name])}.")
                strata[name][position] = mapping[old]
            sex = means_sex(name, strata[name])
            if len({spelling_key(level, sex=sex) for level in strata[name]}) < len(strata[name]):
                raise ValueError(f"The new labels of {name!r} must differ from each other: {listed(strata[name])}.")
        return self._replace(axes=replace(self._mortality.axes, strata=strata))

    def rename(self, **names: str) -> "RateTable":
        """The table with other names for its stratifying variables: ``rename(sex="gender")``."""
        self._check_strata(names)
        strata = {names.get(name, name): levels for name, levels in self.strata.items()}  # type: ignore[call-overload]
        if len(strata) < len(self._mortality.axes.strata) or {"age", "year", "rate"} & set(strata):
            raise ValueError("The new names must differ from each other, and from 'age', 'year' and 'rate'.")
        return self._replace(axes=replace(self._mortality.axes, strata=strata))

    def sample(self, rng: int | np.random.Generator | None = None) -> "RateTable":
        """One draw from the table's sampling distribution, as a table of fixed rates.

        A table from `PopMortModel` draws its coefficients from their normal distribution, and a table from
        counts draws each cell's deaths from a Poisson distribution. Other tables have no distribution.
        """
        return table_of(self._mortality.drawn(np.random.default_rng(rng)))

    def plot(self, ax: "PlotAxes | None" = None, **strata: Any) -> "PlotAxes":
        """Draw one stratum's rates as a level plot over year and age, or over age alone if there is no year.

        ``strata`` choose the stratum, as in ``plot(sex="male")``; the default is the first.
        """
        self._check_strata(strata)
        chosen = {name: strata.get(name, levels[0]) for name, levels in self._mortality.axes.strata.items()}  # type: ignore[call-overload]
        someone = pd.DataFrame([{"age": 0.0, "year": 2000.0, **chosen}])
        stratum = Records(someone, "age", "year", None).place(self._mortality.axes, self._mortality.rates).stratum[0]
        return plot_surface(self._mortality.axes, self._mortality.rates[stratum], chosen, ax)

    def _check_strata(self, names: Mapping[str, Any]) -> None:
        for name in names:
            if name not in self._mortality.axes.strata:
                known = listed(self._mortality.axes.strata) or "none"
                raise ValueError(
                    f"The table has no stratum {name!r}.{suggestion(name, self._mortality.axes.strata)} It has {known}."
                )

    def _facts(self) -> dict[str, str]:
        axes = self._mortality.axes
        facts = {"ages": f"{axes.ages[0]:g} to {axes.ages[-1]:g}+"}
        if axes.years is not None:
            facts["years"] = f"{axes.years[0]:g} to {max(axes.year_end - 1, axes.years[-1]):g}"
        return facts | {str(name): listed(levels, 4) for name, levels in axes.strata.items()} | self._mortality.origin

    def __repr__(self) -> str:
        return f"RateTable({'; '.join(f'{name} {fact}' for name, fact in self._facts().items())})"

    def _repr_html_(self) -> str:
        holes = int(np.isnan(self._mortality.rates).sum())
        cells = f"{self._mortality.rates.size:,}" + (f", of which {holes:,} have no rate" if holes else "")
        redrawn = "no" if self._mortality.sampling is None else "yes"
        return html_view("RateTable", self._facts() | {"cells": cells, "can be redrawn": redrawn})

    def __sklearn_clone__(self) -> "RateTable":
        return self


def table_of(mortality: Mortality) -> RateTable:
    table = RateTable.__new__(RateTable)
    table._mortality = mortality
    return table


def mortality_of(table: object, name: str = "rate_table") -> Mortality:
    """What a table holds. ``name`` is the argument that it was given as."""
    if not isinstance(table, RateTable):
        raise ValueError(
            f"{name} must be a RateTable, not {type(table).__name__}. Build one with RateTable.from_frame(...), "
            "RateTable.read(...) or PopMortModel(...).fit(counts).rate_table()."
        )
    return table._mortality
