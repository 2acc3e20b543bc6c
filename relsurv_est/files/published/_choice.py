"""Choosing a life table's column of mortality, and its unit, by the identities among its columns.

Survivors l, life expectancy e, and deaths over person-years each imply a rate, whatever their own unit. They are the
witnesses: a column of rates m or probabilities q is used only in a unit in which it agrees with one of them.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...core._checks import check_number, listed, suggestion
from ...core._types import Array
from ...core._warnings import FileWarning, warn
from .._names import QUANTITIES, name_key
from ._series import AgeGrid

_UNITS = (1, 100, 1000, 10_000, 100_000, 1_000_000)
#: Every population's rate between the ages of 70 and 85 is well within these.
_LOWEST, _HIGHEST = 0.005, 0.5
WORDS = {"rate": "rates", "death_probability": "probabilities of death", "survival": "probabilities of survival"}


class Column(NamedTuple):
    """One measure's values, of shape (series, ages), and the unit that the file states."""

    role: str | None
    name: str
    unit: int | None
    values: Array


def _coverage(column: Column) -> int:
    """How many series a column has numbers for."""
    return int((~np.isnan(column.values)).any(axis=1).sum())


class Witness(NamedTuple):
    name: str
    rates: Array
    tolerance: float


@dataclass(frozen=True)
class Choice:
    """A column as it is to be read."""

    column: Column
    role: str
    unit: float = 1
    #: Whether a probability is for its whole band, and not for one year.
    whole_band: bool = True
    witness: str | None = None

    def rates(self, grid: AgeGrid) -> Array:
        """Infinite where death is certain."""
        values = self.column.values / self.unit
        if self.role == "rate":
            return values
        years = np.where(np.isfinite(grid.width) & self.whole_band, grid.width, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.abs(np.log(values) if self.role == "survival" else np.log1p(-values)) / years


@dataclass(frozen=True)
class Mortalities:
    """The rates of each series, or the counts behind them, and how they were had."""

    rates: Array
    counts: tuple[Array, Array] | None
    facts: dict[str, str]


@dataclass(frozen=True)
class Chooser:
    columns: list[Column]
    grid: AgeGrid
    options: Mapping[str, Any]
    #: The caller's own call with some options changed, to paste.
    call: Callable[..., str]

    def mortalities(self) -> Mortalities:
        witnesses, counts = self._witnesses(), self._counts()
        if named := [role for role in QUANTITIES if role in self.options]:
            return self._combined([self._named(column, named[0], witnesses) for column in self._find(named[0])], [])
        choices, refused = self._accepted(witnesses)
        if counts is not None:
            lived = [witness for witness in witnesses if witness.name != counts.name]
            agrees = not choices or all(self._error(c.rates(self.grid), counts.rates) < 0.02 for c in choices[:1])
            if "deaths" in self.options or "person_years" in self.options or (agrees and not lived):
                deaths, years = (self._find(role)[0].values for role in ("deaths", "person_years"))
                self._check_shape(counts.name, counts.rates)
                return Mortalities(counts.rates, (deaths, years), {"column": counts.name})
        survivors = [self._from_survivors(column) for column in self._find("survivors") if self._falls(column)]
        if self._agree(witnesses):
            survivors = [replace(choice, witness=witnesses[-1].name) for choice in survivors]
        if not choices and refused and not (survivors and self._agree(witnesses)):
            self._refuse(refused[0], witnesses)
        if not choices and refused:
            warn(
                f"{refused[0].name!r} contradicts the table's survivors and life expectancies, so the rates are "
                f"taken from {survivors[0].column.name!r}. Check that the file is as it was published.",
                FileWarning,
            )
        if not choices and not survivors:
            self._refuse_unknown()
        return self._combined(choices + survivors, refused)

    def _find(self, role: str) -> list[Column]:
        """The columns that the caller named for a role, or else those whose headings say so."""
        if (name := self.options.get(role)) is None:
            return [column for column in self.columns if column.role == role]
        for same in (str.__eq__, lambda a, b: name_key(a) == name_key(b)):
            if found := [column for column in self.columns if same(column.name, str(name))]:
                return found
        names = [column.name for column in self.columns]
        raise ValueError(
            f"There is no column {name!r} ({role}=).{suggestion(name, names)} The table has {listed(names, 20)}."
        )

    def _counts(self) -> Witness | None:
        deaths, years = self._find("deaths"), self._find("person_years")
        if not (len(deaths) == len(years) == 1):
            return None
        rates = deaths[0].values / np.where(years[0].values > 0, years[0].values, np.nan)
        return Witness(f"{deaths[0].name!r} over {years[0].name!r}", rates, 0.1)

    def _falls(self, column: Column) -> bool:
        steps = (self.grid.following(column.values) - column.values).ravel()
        return bool((steps < 0).sum() > 2 and not (steps > 0).any())

    def _from_survivors(self, column: Column) -> Choice:
        alive = np.where(column.values > 0, column.values, np.nan)
        survival = self.grid.following(column.values) / alive
        # Once few are left, the rounding of their number is most of its fall.
        if (np.nan_to_num(alive) % 1 == 0).all():
            survival = np.where((alive < 30) & (self.grid.ages >= 90), 0, survival)
        last = np.isnan(self.grid.following(np.nan_to_num(column.values))) & ~np.isnan(column.values)
        return Choice(Column("survivors", column.name, None, np.where(last, 0, survival)), "survival")

    def _witnesses(self) -> list[Witness]:
        found = []
        for column in self.columns:
            first = column.values[:, 0]
            radix = column.role is None and self.grid.ages[0] == 0 and np.isin(first[first > 0], _UNITS[2:]).all()
            if (column.role == "survivors" or radix) and self._falls(column):
                found.append(Witness(repr(column.name), self._from_survivors(column).rates(self.grid), 0.1))
        for column in self._find("expectancy"):
            width = self.grid.width
            later = self.grid.following(column.values)
            with np.errstate(divide="ignore", invalid="ignore"):
                rates = -np.log((column.values - width / 2) / (later + width / 2)) / width
            found.append(Witness(repr(column.name), np.where(self.grid.ages >= 65, rates, np.nan), 0.25))
        return found + ([counts] if (counts := self._counts()) else [])

    def _agree(self, witnesses: list[Witness]) -> bool:
        return any(self._error(witnesses[0].rates, other.rates) < other.tolerance for other in witnesses[1:])

    def _error(self, rates: Array, others: Array, youngest: float = 40) -> float:
        """The usual log ratio of two sets of rates, in adults if there are any. NaN if they share no cells."""
        with np.errstate(invalid="ignore"):
            both = (rates > 0) & (others > 0) & np.isfinite(rates + others)
            unfit = np.isnan(rates) & (others > 0)
        adult = (self.grid.ages >= youngest) & (self.grid.ages < 95)
        both = both & adult if (both & adult).any() else both
        if not both.any():
            return np.inf if unfit.any() else np.nan
        return float(np.median(np.abs(np.log(rates[both] / others[both]))))

    def _readings(self, column: Column, roles: tuple[str, ...]) -> Iterator[Choice]:
        units = [check_number("per", self.options["per"])] if "per" in self.options else _UNITS
        top = np.nanmax(column.values, initial=0)
        for role in roles:
            for unit in units:
                if role == "rate" or top <= unit:
                    yield Choice(column, role, unit)
                    if role != "rate" and self._has_wide_bands():
                        yield Choice(column, role, unit, whole_band=False)

    def _has_wide_bands(self) -> bool:
        return bool((np.isfinite(self.grid.width) & (self.grid.width > 1)).any())

    def _witnessed(self, column: Column, roles: tuple[str, ...], witnesses: list[Witness]) -> Choice | bool:
        """The reading that a witness confirms, or else whether any witness had a say."""
        heard = False
        for witness in witnesses:
            if not (np.isfinite(witness.rates) & ~np.isnan(column.values)).any():
                continue
            heard = True
            others = np.where(np.isnan(column.values), np.nan, witness.rates)
            close = [
                c for c in self._readings(column, roles) if self._error(c.rates(self.grid), others) < witness.tolerance
            ]
            if close:
                # Rates and probabilities part only in old age.
                best = min(close, key=lambda choice: self._error(choice.rates(self.grid), others, 80))
                self._check_each_series(best, witness)
                return replace(best if witness.tolerance <= 0.1 else close[0], witness=witness.name)
        return heard

    def _check_each_series(self, choice: Choice, witness: Witness) -> None:
        """What holds on the whole must hold in each stratum and year, or some numbers have the wrong labels."""
        adult = (self.grid.ages >= 60) & (self.grid.ages < 85)
        own = choice.rates(self.grid)[:, adult]
        other = witness.rates[:, adult]
        both = np.isfinite(own) & np.isfinite(other)
        own, other = (np.where(both, rates, 0).sum(axis=1) for rates in (own, other))
        off = (both.sum(axis=1) > 3) & (np.maximum(own, other) > (1 + 2 * witness.tolerance) * np.minimum(own, other))
        if off.any() and _coverage(choice.column) > 1 and choice.column.name not in self.options.values():
            raise ValueError(
                f"{choice.column.name!r} agrees with {witness.name} on the whole, but not in {off.sum():,} of the "
                "table's strata and years. Check that they have one unit, and that each heading stands over its own "
                f"columns. To use the column regardless: {self.call(**{choice.role: choice.column.name})}."
            )

    def _accepted(self, witnesses: list[Witness]) -> tuple[list[Choice], list[Column]]:
        """The columns that can be used, best first, and those that the table contradicts."""
        choices, refused, doubts = [], [], []
        known = [column for role in QUANTITIES for column in self._find(role)]
        known.sort(key=lambda column: (column.role == "survival", -_coverage(column)))
        for column in known:
            # "Mortality rate" is some offices' word for q, and "prob" may be either p or q.
            other = ("death_probability",) if len(column.name) > 5 or column.role == "survival" else ()
            verdict = self._witnessed(column, (str(column.role), *other), witnesses)
            if isinstance(verdict, Choice):
                choices.append(verdict)
            elif verdict and not (len(witnesses) == 1 and self._counts()):
                refused.append(column)
            else:
                try:
                    choices.append(self._unwitnessed(column, str(column.role), named=False))
                except ValueError as doubt:
                    doubts.append(doubt)
        if not choices:
            unknown = [column for column in self.columns if column.role is None]
            verdicts = [self._witnessed(column, QUANTITIES, witnesses) for column in unknown]
            choices = [verdict for verdict in verdicts if isinstance(verdict, Choice)]
            choices.sort(key=lambda choice: (choice.role == "survival", choice.role != "rate"))
        if doubts and not choices:
            raise doubts[0]
        self._refuse_rivals(choices)
        return choices, refused

    def _refuse_rivals(self, choices: list[Choice]) -> None:
        for rival in choices[1:]:
            first = choices[0]
            error = self._error(first.rates(self.grid), rival.rates(self.grid))
            if 2 * _coverage(rival.column) > _coverage(first.column) and error > (
                0.002 if rival.role == first.role else np.inf if first.witness else 0.06
            ):
                names = first.column.name, rival.column.name
                raise ValueError(
                    f"{names[0]!r} and {names[1]!r} disagree, and either could be the table's mortality. Choose: "
                    f"{self.call(**{first.role: names[0]})} or {self.call(**{rival.role: names[1]})}."
                )

    def _named(self, column: Column, role: str, witnesses: list[Witness]) -> Choice:
        verdict = self._witnessed(column, (role,), witnesses)
        return verdict if isinstance(verdict, Choice) else self._unwitnessed(column, role, named=True)

    def _level(self, rates: Array, youngest: float = 70, oldest: float = 85) -> float:
        within = rates[:, (self.grid.ages >= youngest) & (self.grid.ages <= oldest)]
        within = within[np.isfinite(within) & (within > 0)]
        return float(np.median(within)) if within.size else np.nan

    def _check_shape(self, name: str, values: Array) -> None:
        young, old = self._level(values, 35, 65), self._level(values, 75, 90)
        if 0.9 < young <= 1 and old < young:
            raise ValueError(f"{name} looks like survival probabilities. If so, name it with survival=.")
        if old < young * (1.5 if young > 1 else 0.9):
            raise ValueError(
                f"{name} does not rise with age, so it is not mortality: it may be life expectancies, survivors or "
                "populations. Download the table's death rates (mx) or probabilities of death (qx)."
            )

    def _unwitnessed(self, column: Column, role: str, *, named: bool) -> Choice:
        """A column that stands alone is read as the file says, if that gives the mortality of human beings."""
        name = repr(column.name) if column.name else "The table"
        per = self.options.get("per")
        if role != "survival" and per != 1:
            self._check_shape(name, column.values)
        if (
            role == "survival"
            and self._level(column.values, 78, 82) < 0.75
            and not self._has_wide_bands()
            and not named
        ):
            raise ValueError(
                f"{name} is so low at age 80 that it may be survival from birth. If it is for one year: "
                f"{self.call(survival=column.name)}."
            )
        readings = [choice for choice in self._readings(column, (role,)) if choice.whole_band]
        levels = {choice.unit: self._level(choice.rates(self.grid)) for choice in readings}
        stated = [*levels] if per is not None else [unit for unit in (column.unit, 1) if unit in levels]
        unit = next((u for u in stated if per is not None or not (levels[u] < _LOWEST or levels[u] > _HIGHEST)), None)
        if unit is None or (per is None and role == "rate" and np.nanmax(column.values) > 20 * unit):
            fitting = [u for u, level in levels.items() if _LOWEST < level < _HIGHEST]
            best = min(fitting, key=lambda u: abs(np.log(levels[u] / 0.05)), default=None)
            remedy = f"If the unit is per {best:,}: {self.call(per=best)}" if best else "If it has a unit, pass per="
            raise ValueError(f"{name} is no population's {WORDS[role]} as it stands. {remedy}.")
        choice = Choice(column, role, unit)
        return self._span(choice, named=named) if role != "rate" and self._has_wide_bands() else choice

    def _span(self, choice: Choice, *, named: bool) -> Choice:
        """Whether probabilities are for one year or for their bands, when no other column tells."""
        yearly = replace(choice, whole_band=False)
        name = choice.column.name
        if name_key(name).startswith(("nq", "np", "5q")) or any(
            mark in name.replace(" ", "") for mark in ("+n", ",n)")
        ):
            return choice
        if named:
            return yearly
        remedy = f"If it is for one year: {self.call(**{choice.role: name})}"
        if not self._level(yearly.rates(self.grid), 75, 80) > 0.1:
            raise ValueError(
                f"Some age bands are wider than a year, so {name!r} may be the probability for one year or for the "
                f"whole band. {remedy}. Otherwise add the table's survivors (lx), or use its rates (mx)."
            )
        warn(f"{name!r} is taken for the probability over the whole of each age band. {remedy}.", FileWarning)
        return choice

    def _refuse(self, column: Column, witnesses: list[Witness]) -> None:
        names = listed([witness.name for witness in witnesses], quote=False)
        raise ValueError(
            f"{column.name!r} is not the mortality that {names} would give, in any unit. Download the file again. "
            f"To use the column regardless: {self.call(**{str(column.role): column.name})}."
        )

    def _refuse_unknown(self) -> None:
        unknown = [column for column in self.columns if column.role is None]
        if len(self.columns) == 1 and unknown:
            self._check_shape("The table", unknown[0].values)
            calls = [self.call(cells=role) for role in ("rate", "death_probability")]
            raise ValueError(
                f"Nothing says whether the table holds rates or probabilities of death. For rates: {calls[0]}. For "
                f"probabilities: {calls[1]}."
            )
        rising = [c for c in unknown if self._level(c.values, 75, 90) > 1.5 * self._level(c.values, 35, 55)] or unknown
        remedy = (
            f"Name it with rate=, death_probability= or survival=, as in {self.call(rate=rising[0].name)}"
            if rising
            else "Download the table's death rates (mx) or probabilities of death (qx)"
        )
        raise ValueError(
            f"No column has a usual name for mortality. The table has {listed([c.name for c in self.columns], 20)}. "
            f"{remedy}."
        )

    def _combined(self, choices: list[Choice], refused: list[Column]) -> Mortalities:
        """Each series takes its rates from the first choice that has any for it."""
        rates = np.full(self.grid.width.shape, np.nan)
        used = []
        for choice in choices:
            own = choice.rates(self.grid)
            if (wanted := np.isnan(rates).all(axis=1) & ~np.isnan(own).all(axis=1)).any():
                if choice.role != "rate" and ((choice.column.values < 0) | (choice.column.values > choice.unit)).any():
                    raise ValueError(f"{choice.column.name!r} holds probabilities below 0 or above 1. Correct them.")
                rates[wanted] = own[wanted]
                used.append(choice)
        facts = {
            "column": listed(dict.fromkeys(map(self._described, used)), quote=False),
            "unit": listed(
                dict.fromkeys(f"per {choice.unit:,g}" if choice.unit != 1 else "per person" for choice in used),
                quote=False,
            ),
            "checked against": listed(dict.fromkeys(c.witness for c in used if c.witness), quote=False),
            "contradicted, not used": listed(column.name for column in refused),
        }
        return Mortalities(*self._closed(rates, facts))

    def _described(self, choice: Choice) -> str:
        if choice.column.role == "survivors":
            return f"{choice.column.name!r} as survivors"
        span = " within each band" * (choice.role != "rate" and choice.whole_band and self._has_wide_bands())
        return f"{repr(choice.column.name) if choice.column.name else 'all cells'} as {WORDS[choice.role]}{span}"

    def _closed(self, rates: Array, facts: dict[str, str]) -> tuple[Array, None, dict[str, str]]:
        """Certain death closes a table, and gives no rate. In the last band 1/e does; else the age before serves."""
        ages = self.grid.ages
        certain = np.isinf(rates)
        if not certain.any():
            return rates, None, facts
        later = np.cumsum((np.isfinite(rates) & (rates > 0))[:, ::-1], axis=1)[:, ::-1] > 0
        if (wrong := certain & later & (ages < 95)).any():
            raise ValueError(
                f"By the table, death is certain at age {ages[wrong.any(axis=0)][0]:g}. Correct that value."
            )
        last = certain & (np.cumsum(~np.isnan(rates[:, ::-1]), axis=1)[:, ::-1] == 1) & (certain.cumsum(axis=1) == 1)
        rates = np.where(certain, np.nan, rates)
        for column in self._find("expectancy"):
            rates = np.where(last & (column.values > 0.5), 1 / np.maximum(column.values, 0.5), rates)
        carried = certain & np.isnan(rates)
        before = np.maximum.accumulate(np.arange(len(ages)) * ~np.isnan(rates), axis=1)
        rates = np.where(carried, np.take_along_axis(rates, before, axis=1), rates)
        youngest = ages[certain.any(axis=0)][0]
        how = "the rate of the age before" if carried.any() else "one over the life expectancy"
        if carried.any() and (age := ages[carried.any(axis=0)][0]) < 95:
            warn(
                f"The table closes with certain death at age {age:g}, and gives no rate there. The rate of the age "
                "before is used, which is too low. Download the table with its rates (mx) or life expectancies (ex).",
                FileWarning,
            )
        return rates, None, facts | {"certain death": f"from age {youngest:g}, given {how}"}
