"""Choosing a life table's column of mortality, and its unit.

A column of rates m or probabilities q is used only in a unit in which it agrees with a witness, if there is any.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core._checks import check_number, listed, suggestion
from ...core._types import Array
from ...core._warnings import FileWarning, warn
from .._names import COUNTS, QUANTITIES, name_key
from ._closing import closed
from ._series import AgeGrid, Column
from ._witnesses import ROUND_UNITS, Choice, Witness, discord, falls, from_survivors, witnesses_among

#: Every population's rate between the ages of 70 and 85 is well within these.
_LOWEST, _HIGHEST = 0.005, 0.5
_WORDS = {"rate": "rates", "death_probability": "probabilities of death", "survival": "probabilities of survival"}


@dataclass(frozen=True)
class ChosenRates:
    """The rates of each series, or the counts behind them, and how they were had."""

    rates: Array
    counts: tuple[Array, Array] | None
    facts: dict[str, str]


class Chooser:
    """``call`` writes the caller's own call with some options changed, to paste."""

    def __init__(
        self, columns: list[Column], grid: AgeGrid, options: Mapping[str, Any], call: Callable[..., str]
    ) -> None:
        self.columns = columns
        self.grid = grid
        self.options = options
        self.call = call
        self.counts = self._counts()
        self.witnesses = witnesses_among(columns, grid)
        #: Counts that stand alone are a rival account of mortality, and overrule no column.
        self.only_counts = self.counts is not None and not self.witnesses
        if self.counts is not None:
            self.witnesses.append(self.counts)

    def chosen(self) -> ChosenRates:
        if named := [role for role in QUANTITIES if role in self.options]:
            return self._combined([self._named(column, named[0]) for column in self._find(named[0])], [])
        choices, refused = self._accepted()
        if self.counts is not None and self._prefers(self.counts, choices):
            deaths, years = (self._find(role)[0].values for role in COUNTS)
            self._check_shape(self.counts.name, self.counts.rates)
            return ChosenRates(self.counts.rates, (deaths, years), {"column": self.counts.name})
        survivors = [
            from_survivors(column, self.grid) for column in self._find("survivors") if falls(column, self.grid)
        ]
        agreed = any(other.confirms(self.witnesses[0].rates, self.grid) for other in self.witnesses[1:])
        if agreed:
            survivors = [replace(choice, witness=self.witnesses[-1].name) for choice in survivors]
        if not choices and refused:
            if not (survivors and agreed):
                self._refuse(refused[0])
            warn(
                f"{refused[0].name!r} contradicts the table's survivors and life expectancies, so the rates are "
                f"taken from {survivors[0].column.name!r}. Check that the file is as it was published.",
                FileWarning,
            )
        if not choices and not survivors:
            self._refuse_unknown()
        return self._combined(choices + survivors, refused)

    def _prefers(self, counts: Witness, choices: list[Choice]) -> bool:
        """Whether to use the counts, which can be redrawn."""
        if any(role in self.options for role in COUNTS):
            return True
        return self.only_counts and (
            not choices or discord(choices[0].rates(self.grid), counts.rates, self.grid) < 0.02
        )

    def _find(self, role: str) -> list[Column]:
        """The columns that the caller named for a role, or else those whose headings say so."""
        name = self.options.get(role)
        if name is None:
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

    def _readings(self, column: Column, roles: tuple[str, ...]) -> Iterator[Choice]:
        units = [check_number("per", self.options["per"])] if "per" in self.options else ROUND_UNITS
        top = np.nanmax(column.values, initial=0)
        for role in roles:
            for unit in units:
                if role == "rate" or top <= unit:
                    yield Choice(column, role, unit)
                    if role != "rate" and self.grid.has_wide_bands:
                        yield Choice(column, role, unit, whole_band=False)

    def _confirmed(self, column: Column, roles: tuple[str, ...]) -> Choice | None:
        """The reading of a column that a witness confirms."""
        grid = self.grid
        for witness in self.witnesses:
            if not witness.bears_on(column):
                continue
            shared = witness._replace(rates=np.where(np.isnan(column.values), np.nan, witness.rates))
            close = [choice for choice in self._readings(column, roles) if shared.confirms(choice.rates(grid), grid)]
            if close:
                # Rates and probabilities part only in old age.
                best = min(close, key=lambda choice: discord(choice.rates(grid), shared.rates, grid, youngest=80))
                self._check_each_series(best, witness)
                return replace(best if witness.tolerance <= 0.1 else close[0], witness=witness.name)
        return None

    def _check_each_series(self, choice: Choice, witness: Witness) -> None:
        """What holds on the whole must hold in each stratum and year, or some numbers have the wrong labels."""
        adult = (self.grid.ages >= 60) & (self.grid.ages < 85)
        own = choice.rates(self.grid)[:, adult]
        other = witness.rates[:, adult]
        both = np.isfinite(own) & np.isfinite(other)
        own, other = (np.where(both, rates, 0).sum(axis=1) for rates in (own, other))
        off = (both.sum(axis=1) > 3) & (np.maximum(own, other) > (1 + 2 * witness.tolerance) * np.minimum(own, other))
        if off.any() and choice.column.coverage > 1 and choice.column.name not in self.options.values():
            raise ValueError(
                f"{choice.column.name!r} agrees with {witness.name} on the whole, but not in {off.sum():,} of the "
                "table's strata and years. Check that they have one unit, and that each heading stands over its own "
                f"columns. To use the column regardless: {self.call(**{choice.role: choice.column.name})}."
            )

    def _accepted(self) -> tuple[list[Choice], list[Column]]:
        """The columns that can be used, best first, and those that the table contradicts."""
        choices, refused, doubts = [], [], []
        known = [column for role in QUANTITIES for column in self._find(role)]
        known.sort(key=lambda column: (column.role == "survival", -column.coverage))
        for column in known:
            # "Mortality rate" is some offices' word for q, and "prob" may be either p or q.
            other = ("death_probability",) if len(column.name) > 5 or column.role == "survival" else ()
            if confirmed := self._confirmed(column, (str(column.role), *other)):
                choices.append(confirmed)
            elif not self.only_counts and any(witness.bears_on(column) for witness in self.witnesses):
                refused.append(column)
            else:
                try:
                    choices.append(self._unwitnessed(column, str(column.role), named=False))
                except ValueError as doubt:
                    doubts.append(doubt)
        if not choices:
            unknown = [column for column in self.columns if column.role is None]
            choices = list(filter(None, (self._confirmed(column, QUANTITIES) for column in unknown)))
            choices.sort(key=lambda choice: (choice.role == "survival", choice.role != "rate"))
        if doubts and not choices:
            raise doubts[0]
        self._refuse_rivals(choices)
        return choices, refused

    def _refuse_rivals(self, choices: list[Choice]) -> None:
        for rival in choices[1:]:
            first = choices[0]
            if rival.role != first.role and first.witness:
                continue
            tolerance = 0.002 if rival.role == first.role else 0.06
            apart = discord(first.rates(self.grid), rival.rates(self.grid), self.grid) > tolerance
            if apart and 2 * rival.column.coverage > first.column.coverage:
                names = first.column.name, rival.column.name
                raise ValueError(
                    f"{names[0]!r} and {names[1]!r} disagree, and either could be the table's mortality. Choose: "
                    f"{self.call(**{first.role: names[0]})} or {self.call(**{rival.role: names[1]})}."
                )

    def _named(self, column: Column, role: str) -> Choice:
        return self._confirmed(column, (role,)) or self._unwitnessed(column, role, named=True)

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
        if role != "survival" and self.options.get("per") != 1:
            self._check_shape(name, column.values)
        yearly_survival = role == "survival" and not self.grid.has_wide_bands
        if yearly_survival and not named and self._level(column.values, 78, 82) < 0.75:
            raise ValueError(
                f"{name} is so low at age 80 that it may be survival from birth. If it is for one year: "
                f"{self.call(survival=column.name)}."
            )
        choice = Choice(column, role, self._plausible_unit(column, role, name))
        return self._span(choice, named=named) if role != "rate" and self.grid.has_wide_bands else choice

    def _plausible_unit(self, column: Column, role: str, name: str) -> float:
        """The caller's unit, or else the file's or 1, whichever first gives a human level of mortality."""
        readings = [choice for choice in self._readings(column, (role,)) if choice.whole_band]
        levels = {choice.unit: self._level(choice.rates(self.grid)) for choice in readings}
        if levels and self.options.get("per") is not None:
            return next(iter(levels))
        plausible = [u for u, level in levels.items() if not (level < _LOWEST or level > _HIGHEST)]
        unit = next((u for u in (column.unit, 1) if u in plausible), None)
        if unit is not None and not (role == "rate" and np.nanmax(column.values) > 20 * unit):
            return unit
        fitting = [u for u, level in levels.items() if _LOWEST < level < _HIGHEST]
        best = min(fitting, key=lambda u: abs(np.log(levels[u] / 0.05)), default=None)
        remedy = f"If the unit is per {best:,}: {self.call(per=best)}" if best else "If it has a unit, pass per="
        raise ValueError(f"{name} is no population's {_WORDS[role]} as it stands. {remedy}.")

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

    def _refuse(self, column: Column) -> None:
        names = listed([witness.name for witness in self.witnesses], quote=False)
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

    def _combined(self, choices: list[Choice], refused: list[Column]) -> ChosenRates:
        """Each series takes its rates from the first choice that has any for it."""
        rates = np.full(self.grid.width.shape, np.nan)
        used = []
        for choice in choices:
            own = choice.rates(self.grid)
            wanted = np.isnan(rates).all(axis=1) & ~np.isnan(own).all(axis=1)
            if wanted.any():
                if choice.role != "rate" and ((choice.column.values < 0) | (choice.column.values > choice.unit)).any():
                    raise ValueError(f"{choice.column.name!r} holds probabilities below 0 or above 1. Correct them.")
                rates[wanted] = own[wanted]
                used.append(choice)
        rates, closure = closed(rates, self.grid, self._find("expectancy"))
        units = [f"per {choice.unit:,g}" if choice.unit != 1 else "per person" for choice in used]
        facts = {
            "column": listed(dict.fromkeys(map(self._described, used)), quote=False),
            "unit": listed(dict.fromkeys(units), quote=False),
            "checked against": listed(dict.fromkeys(c.witness for c in used if c.witness), quote=False),
            "contradicted, not used": listed(column.name for column in refused),
            "certain death": closure,
        }
        return ChosenRates(rates, None, facts)

    def _described(self, choice: Choice) -> str:
        if choice.column.role == "survivors":
            return f"{choice.column.name!r} as survivors"
        name = repr(choice.column.name) if choice.column.name else "all cells"
        banded = choice.role != "rate" and choice.whole_band and self.grid.has_wide_bands
        span = " within each band" if banded else ""
        return f"{name} as {_WORDS[choice.role]}{span}"
