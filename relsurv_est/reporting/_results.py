"""A summary frame read for publication: what each row estimates, in which unit, and how to print it."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..core._checks import as_list, check_choice, check_count, listed, shown, suggestion
from ..core._flags import REASONS, Reason, one_flag, reasons_in
from ..core._measures import MEASURES, kind_of, measure_named
from ..core._query import free_name
from ..core._types import TIE
from ..core._warnings import CodingWarning, warn
from ._notes import Notes

PROBABILITIES = ("survival", "net", "death", "net_death")
NUMBERS = ("estimate", "se", "lower", "upper")
NOT_ESTIMABLE = "NE"
#: The measure whose times are values of y; and what stands for the measure of a coefficient that is shown as a ratio.
ON_Y, RATIO = "transformed_survival", "ratio"
_MARKS = "†‡§¶"


class Unit(NamedTuple):
    """How the estimates of one measure are shown."""

    quantity: str
    symbol: str
    factor: float
    digits: int

    @property
    def label(self) -> str:
        return f"{self.quantity} ({self.symbol})" if self.symbol else self.quantity


def measure_label(measure: str, about: Mapping[Hashable, Any]) -> str:
    """An estimator may have its own name for a measure."""
    return str(about.get(measure, MEASURES[measure].label)) if measure in MEASURES else measure


class Estimand(NamedTuple):
    """What a row estimates, apart from its group and its time."""

    measure: str
    is_centile: bool
    comparison: str
    total: bool

    def unit(self, about: Mapping[Hashable, Any]) -> Unit:
        """Per cent for a probability, percentage points for a difference of two, and otherwise its own unit."""
        measure = self.measure
        if measure == RATIO:
            return Unit(str(about.get(RATIO, "Ratio")), "", 1, 2)
        quantity, _, symbol = (
            measure_label(measure, about).partition(" (") if measure in MEASURES else (measure, "", "")
        )
        symbol = symbol.removesuffix(")")
        kind = kind_of(measure)
        if self.is_centile and measure == ON_Y:
            unit = Unit("Survival as y, the percentile of the population", "", 1, 3)
        elif self.is_centile:
            unit = Unit(f"Survival time by {quantity.lower()}", "years", 1, 2)
        elif self.total:
            unit = Unit(f"{quantity}, total", "people" if kind in PROBABILITIES else symbol, 1, 1)
        elif kind in PROBABILITIES or measure == "proportion_of_life_lost":
            unit = Unit(quantity, "percentage points" if self.comparison else "%", 100, 1)
        else:
            unit = Unit(quantity, symbol, 1, 4 if kind.endswith("rate") else 2 if measure in MEASURES else 3)
        if self.comparison == "ratio":
            return Unit(f"{unit.quantity}, ratio", "", 1, 2)
        return unit._replace(quantity=f"{unit.quantity}, {self.comparison}") if self.comparison else unit


def time_heading(measure: str, time: float, probability: float = np.nan) -> str:
    """The words for a time or a centile, and none for a measure that has neither."""
    if not np.isnan(probability):
        return "Median" if probability == 0.5 else f"Centile {100 * probability:.10g}"
    if not np.isfinite(time):
        return "" if np.isnan(time) else "Lifetime"
    if measure == ON_Y:
        return f"y = {time:.6g}"
    in_months = 0 < time < 1 and abs(12 * time - round(12 * time)) < TIE
    number = str(round(12 * time)) if in_months else f"{time:.6g}"
    return f"{number} {'month' if in_months else 'year'}{'' if number == '1' else 's'}"


def _condition(measure: str, given: float) -> str:
    return f", if alive at {time_heading(measure, given)}" if given else ""


def _text(value: Any) -> str:
    if pd.isna(value) is True:
        return "(missing)"
    return shown(value) if isinstance(value, float | np.floating | pd.Timestamp) else str(value)


@dataclass(frozen=True)
class Results:
    """A summary's rows. ``source``, ``groups`` and ``rows`` share one index."""

    source: pd.DataFrame
    #: The grouping columns, as text.
    groups: pd.DataFrame
    #: The `NUMBERS`, NaN where absent, with ``measure``, ``time``, ``probability``, ``heading`` and ``unit``; and
    #: what `Notes` reads.
    rows: pd.DataFrame
    about: Mapping[Hashable, Any]

    @classmethod
    def read(cls, summary: pd.DataFrame, by: Any) -> Self:
        """Check a summary, and find its groups unless ``by`` names them."""
        if not isinstance(summary, pd.DataFrame) or "estimate" not in summary.columns:
            raise ValueError(
                "The first argument must be a frame with a column 'estimate', such as estimator.summary([1, 5]) gives."
            )
        if summary.empty:
            raise ValueError("The summary has no rows. Check the filter that made it.")
        about = dict(summary.attrs)
        source = _with_index_as_columns(summary)
        # Beside a time, a column of this name can only be a group.
        axes = ["time", "probability"]
        if source.reindex(columns=axes).notna().all(axis=1).any():
            axes.pop()
        try:
            rows = (
                source.reindex(columns=[*NUMBERS, *axes])
                .astype(float)
                .reindex(columns=[*NUMBERS, "time", "probability"])
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"The columns {listed([*NUMBERS, *axes])} must hold numbers. Pass the summary before formatting it."
            ) from None
        rows["measure"] = source["measure"].map(_text).astype(object) if "measure" in source else "Estimate"
        notes = Notes(source, about)
        rows = pd.concat([_as_ratios(source, rows), notes.rows], axis=1)
        names = _group_names(source, by, ["measure", *axes, *NUMBERS], notes.columns)
        groups = pd.DataFrame({name: [_text(value) for value in source[name]] for name in names}, index=source.index)
        if by is None and len(set(rows["versus"]) - {""}) > 1:
            groups[free_name("versus", names)] = rows["versus"]
        kept = _without_repeated_limits(rows, groups)
        results = cls(source.loc[kept.index], groups.loc[kept.index], _with_words(kept, about), about)
        results._check_rows()
        if not about and "n_risk" not in source and not notes.columns:
            results._doubt_per_cent()
        return results

    def _check_rows(self) -> None:
        keys = pd.concat([self.groups, self.rows[["measure", "heading", "comparison"]]], axis=1, ignore_index=True)
        if (repeated := keys.assign(total=self.rows["total"]).duplicated()).any():
            raise ValueError(
                f"The summary has more than one row for {listed(filter(None, keys[repeated].iloc[0]))}. Name all the "
                "columns that tell its rows apart in by=, or drop the repeats."
            )

    def _doubt_per_cent(self) -> None:
        """With no ``attrs`` and no last columns, a frame does not tell a contrast or a total from a probability."""
        rows = self.rows[[unit.symbol == "%" for unit in self.rows["unit"]]]
        estimate = rows["estimate"]
        survival = rows["measure"].map(kind_of).isin(["survival", "net"])
        even_on_log_scale = np.isclose(rows["lower"] * rows["upper"], estimate**2, 1e-12, 0)
        like_a_ratio = even_on_log_scale & (estimate < 1) & (rows["upper"] > 1.001 * estimate)
        if (odd := (estimate > 2) | (survival & (estimate < 0)) | like_a_ratio).any():
            warn(
                f"An estimate of {estimate[odd].iloc[0]:.3g} is shown in per cent, but it or its interval does not "
                "look like that of a probability. The frame has lost its attrs and its last columns, which mark "
                "contrasts and totals. Keep either, and do not multiply by 100 yourself.",
                CodingWarning,
            )

    def one_for_each_group(self, time: float | None, measure: str | None) -> Self:
        """The rows of one measure at one time, which need naming only where the summary has several."""
        rows = self.rows
        if measure is not None:
            check_choice("measure", measure, list(rows["measure"].unique()))
            rows = rows[rows["measure"] == measure]
        elif (rows["measure"] == RATIO).any():  # The other coefficients have no place on a scale of ratios.
            rows = rows[rows["measure"] == RATIO]
        if time is not None and not all(measure_named(name).is_limit for name in rows["measure"].unique()):
            times = rows["time"].dropna().unique()
            if not isinstance(time, int | float | np.number) or not np.isclose(times, time, 0, TIE).any():
                raise ValueError(f"The summary has no rows at time={time!r}. Its times are {listed(times) or 'none'}.")
            rows = rows[np.isclose(rows["time"], time, 0, TIE)]
        for name in ("measure", "time", "probability", "given", "comparison", "total"):
            remedy = f"{name}=" if name in ("measure", "time") else "a filter on that column"
            if len(values := rows[name].unique()) > 1:
                raise ValueError(
                    f"The plot shows one {name}, and the summary has {listed(values)}. Choose with {remedy}."
                )
        if self.groups.columns.empty:
            raise ValueError("The summary has no groups to compare. Put the area's column on the right of the formula.")
        return replace(self, source=self.source.loc[rows.index], groups=self.groups.loc[rows.index], rows=rows)

    def check_target(self, target: float | None) -> None:
        """Refuse a value to compare with that is not on the scale of the estimates."""
        if target is None:
            return
        if isinstance(target, bool) or not isinstance(target, numbers.Real) or not np.isfinite(target):
            raise ValueError(f"target must be one number on the scale of the column 'estimate', not {target!r}.")
        if self.rows["unit"].iloc[0].factor == 100 and abs(target) > 1.5:
            raise ValueError(f"target={target:g} is no proportion. For {target:g}%, pass target={target / 100:g}.")

    @property
    def names(self) -> list[str]:
        """Each row's group in a few words."""
        return [", ".join(values) for values in self.groups.itertuples(index=False)]

    @property
    def condition(self) -> str:
        """The words that mark conditional estimates, if all have one condition. Otherwise each heading has its own."""
        first = self.rows.iloc[0]
        return _condition(first["measure"], first["given"]) if self.rows["given"].nunique() == 1 else ""

    @property
    def reference(self) -> str:
        """The group that all the contrasts are set against, if there is one and it is known."""
        named = set(self.rows["versus"]) - {""}
        return named.pop() if len(named) == 1 else ""

    @property
    def axis_label(self) -> str:
        """What the first row estimates, when, and in which unit."""
        unit, measure, time, probability = self.rows.iloc[0][["unit", "measure", "time", "probability"]]
        heading = time_heading(measure, time, probability)
        when = f" at {heading}" if np.isfinite(time) else f", {heading.lower()}" if heading else ""
        against = f", against {self.reference}" if self.reference else ""
        return unit._replace(quantity=unit.quantity + when + self.condition + against).label

    def marks(self, shown: pd.Series | bool = True) -> tuple[pd.Series, list[str]]:
        """The marks of each row's flags, and a sentence for each mark. Only the rows that are ``shown`` count."""
        reasons = self.rows["flag"].where(pd.Series(shown, self.rows.index), "").map(reasons_in)
        # That nobody is left to give an estimate needs no mark beside NE.
        ended = self.rows["estimate"].isna()
        reasons[ended] = reasons[ended].map(lambda own: [one for one in own if one != Reason.FEW_AT_RISK.text])
        present = reasons_in(one_flag(set().union(*reasons)))
        mark = {reason: _MARKS[k % len(_MARKS)] * (1 + k // len(_MARKS)) for k, reason in enumerate(present)}
        meanings = {reason: f": {REASONS[reason].meaning}" if reason in REASONS else "" for reason in present}
        sentences = [f"{mark[reason]} {reason[:1].upper()}{reason[1:]}{meanings[reason]}." for reason in present]
        joint = "," if len(present) > len(_MARKS) else ""
        return reasons.map(lambda own: joint.join(mark[reason] for reason in own)), sentences

    @property
    def interval_name(self) -> str:
        """The intervals' name, with their level if it is known."""
        level = self.about.get("level")
        return "confidence intervals" if level is None else f"{100 * level:.10g}% confidence intervals"

    def cells(self, digits: int | None, *, intervals: bool = True) -> pd.Series:
        """Each row as text, such as ``72.1 (70.0-74.2)``. If any limit is negative, all are joined by "to"."""
        if digits is not None:
            check_count("digits", digits, 0, 10)
        joint = " to " if ((self.rows["comparison"] == "difference") | (self.rows["lower"] < 0)).any() else "-"

        def cell(row: Any) -> str:
            places = row.unit.digits if digits is None else digits
            estimate, lower, upper = (
                f"{value * row.unit.factor:z.{places}f}" if np.isfinite(value) else NOT_ESTIMABLE
                for value in (row.estimate, row.lower, row.upper)
            )
            bare = not intervals or estimate == NOT_ESTIMABLE
            return estimate if bare else f"{estimate} ({lower}{joint}{upper})"

        return pd.Series([cell(row) for row in self.rows.itertuples()], self.rows.index, object)


def _with_index_as_columns(summary: pd.DataFrame) -> pd.DataFrame:
    """Labels that ``set_index`` or the keys of ``concat`` put in the index become the first columns."""
    labels = {}
    for level, name in enumerate(summary.index.names):
        values = summary.index.get_level_values(level)
        if name is not None or not pd.api.types.is_integer_dtype(values):
            labels[f"group{level + 1 if level else ''}" if name is None else name] = values
    front = pd.DataFrame({name: values for name, values in labels.items() if name not in summary.columns})
    source = summary.reset_index(drop=True)
    if source.columns.has_duplicates:
        raise ValueError(
            f"The summary repeats the columns {listed(source.columns[source.columns.duplicated()])}. Rename them."
        )
    return source if front.empty else pd.concat([front, source], axis=1)


def _as_ratios(source: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """A coefficient that has a ratio is shown as that."""
    columns = ["ratio", "ratio_lower", "ratio_upper"]
    if "measure" in source or not set(columns) <= set(source.columns):
        return rows
    rows = rows.assign(measure=source["ratio"].notna().map({True: RATIO, False: "Coefficient"}).astype(object))
    chosen = rows["measure"] == RATIO
    rows.loc[chosen, ["estimate", "lower", "upper"]] = source.loc[chosen, columns].to_numpy(float)
    rows.loc[chosen, "se"] = np.nan
    return rows


def _without_repeated_limits(rows: pd.DataFrame, groups: pd.DataFrame) -> pd.DataFrame:
    """A cure fraction is the same whatever time it was asked for with, so it stands once, for the whole of life."""
    limit = rows["measure"].map(lambda name: measure_named(name).is_limit).astype(bool) & rows["time"].notna()
    if not limit.any():
        return rows
    rows = rows.assign(time=rows["time"].mask(limit, np.inf))
    keys = pd.concat([groups, rows.drop(columns=list(NUMBERS)), rows["estimate"].round(9)], axis=1, ignore_index=True)
    return rows[~(limit & keys.duplicated())]


def _with_words(rows: pd.DataFrame, about: Mapping[Hashable, Any]) -> pd.DataFrame:
    headings = list(map(time_heading, rows["measure"], rows["time"], rows["probability"]))
    if rows["given"].nunique() > 1:
        headings = list(map(str.__add__, headings, map(_condition, rows["measure"], rows["given"])))
    estimands = list(map(Estimand, rows["measure"], rows["probability"].notna(), rows["comparison"], rows["total"]))
    units = {estimand: estimand.unit(about) for estimand in set(estimands)}
    return rows.assign(heading=headings, unit=pd.Series([units[one] for one in estimands], rows.index, object))


def _group_names(source: pd.DataFrame, by: Any, own: list[str], notes: list[str]) -> list[Hashable]:
    """By default the columns before ``estimate``, and any later ones that hold no numbers and are not our notes."""
    others = [name for name in source.columns if name not in own]
    if by is None:
        first = source.columns[: source.columns.get_loc("estimate")].difference(["n_risk", "n_effective"], sort=False)
        labels = [name for name in others if name in first or not pd.api.types.is_numeric_dtype(source[name])]
        return [name for name in labels if name not in notes]
    for name in as_list(by):
        if name not in others:
            raise ValueError(
                f"by= names {name!r}, which is no grouping column of the summary.{suggestion(name, others)} "
                f"Choose from {listed(others)}."
            )
    return as_list(by)
