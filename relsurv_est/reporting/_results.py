"""A summary frame read for publication: what each row estimates, in which unit, and how to print it."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..core._checks import as_list, check_choice, check_count, listed, shown, suggestion
from ..core._measures import MEASURES, kind_of
from ..core._types import TIE
from ..core._warnings import CodingWarning, warn

PROBABILITIES = ("survival", "net", "death", "net_death")
NUMBERS = ("estimate", "se", "lower", "upper")
NOT_ESTIMABLE = "NE"


class Unit(NamedTuple):
    """How the estimates of one measure are shown."""

    quantity: str
    symbol: str
    factor: float
    digits: int

    @property
    def label(self) -> str:
        return f"{self.quantity} ({self.symbol})" if self.symbol else self.quantity


def unit_of(measure: str, about: Mapping[Hashable, Any], *, quantile: bool) -> Unit:
    """Per cent for a probability, percentage points for a difference of two, and otherwise the estimate's own unit."""
    quantity, _, symbol = MEASURES[measure].label.partition(" (") if measure in MEASURES else (measure, "", "")
    symbol = symbol.removesuffix(")")
    kind = kind_of(measure)
    contrast = about.get("contrast")
    probability = kind in PROBABILITIES or measure == "proportion_of_life_lost"
    if quantile:
        unit = Unit(f"Survival time by {quantity.lower()}", "years", 1, 2)
    elif "total" in about:
        unit = Unit(f"{quantity}, total", "people" if kind in PROBABILITIES else symbol, 1, 1)
    elif probability:
        unit = Unit(quantity, "percentage points" if contrast else "%", 100, 1)
    else:
        unit = Unit(quantity, symbol, 1, 4 if kind.endswith("rate") else 2 if measure in MEASURES else 3)
    if contrast == "ratio":
        return Unit(f"{unit.quantity}, ratio", "", 1, 2)
    return unit._replace(quantity=f"{unit.quantity}, {contrast}") if contrast else unit


def time_heading(time: float, probability: float) -> str:
    """The words for a time or a centile, and none for a measure that has neither."""
    if not np.isnan(probability):
        return "Median" if probability == 0.5 else f"Centile {100 * probability:.10g}"
    if not np.isfinite(time):
        return "" if np.isnan(time) else "Lifetime"
    in_months = 0 < time < 1 and abs(12 * time - round(12 * time)) < TIE
    number = str(round(12 * time)) if in_months else f"{time:.6g}"
    return f"{number} {'month' if in_months else 'year'}{'' if number == '1' else 's'}"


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
    #: The `NUMBERS`, NaN where absent, with ``measure``, ``time``, ``probability``, ``heading`` and ``unit``.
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
        rows["heading"] = list(map(time_heading, rows["time"], rows["probability"]))
        keys = list(zip(rows["measure"], rows["probability"].notna(), strict=True))
        units = {key: unit_of(key[0], about, quantile=key[1]) for key in set(keys)}
        rows["unit"] = pd.Series([units[key] for key in keys], dtype=object)
        names = _group_names(source, by, ["measure", *axes, *NUMBERS])
        groups = pd.DataFrame({name: [_text(value) for value in source[name]] for name in names}, index=source.index)
        results = cls(source, groups, rows, about)
        results._check_rows()
        if not about and "n_risk" not in source:
            results._doubt_per_cent()
        return results

    def _check_rows(self) -> None:
        keys = pd.concat([self.groups, self.rows[["measure", "heading"]]], axis=1, ignore_index=True)
        if (repeated := keys.duplicated()).any():
            raise ValueError(
                f"The summary has more than one row for {listed(filter(None, keys[repeated].iloc[0]))}. Name all the "
                "columns that tell its rows apart in by=, or drop the repeats."
            )

    def _doubt_per_cent(self) -> None:
        """Only the ``attrs`` tell a contrast or a total from a probability, and pandas drops them easily."""
        rows = self.rows[[unit.symbol == "%" for unit in self.rows["unit"]]]
        estimate = rows["estimate"]
        survival = rows["measure"].map(kind_of).isin(["survival", "net"])
        even_on_log_scale = np.isclose(rows["lower"] * rows["upper"], estimate**2, 1e-12, 0)
        like_a_ratio = even_on_log_scale & (estimate < 1) & (rows["upper"] > 1.001 * estimate)
        if (odd := (estimate > 2) | (survival & (estimate < 0)) | like_a_ratio).any():
            warn(
                f"An estimate of {estimate[odd].iloc[0]:.3g} is shown in per cent, but it or its interval does not "
                "look like that of a probability. The frame has lost its attrs, which mark contrasts and totals. Copy "
                "them back with frame.attrs = summary.attrs, and do not multiply by 100 yourself.",
                CodingWarning,
            )

    def one_for_each_group(self, time: float | None, measure: str | None) -> Self:
        """The rows of one measure at one time, which need naming only where the summary has several."""
        rows = self.rows
        if measure is not None:
            check_choice("measure", measure, list(rows["measure"].unique()))
            rows = rows[rows["measure"] == measure]
        if time is not None:
            times = rows["time"].dropna().unique()
            if not isinstance(time, int | float | np.number) or not np.isclose(times, time, 0, TIE).any():
                raise ValueError(f"The summary has no rows at time={time!r}. Its times are {listed(times) or 'none'}.")
            rows = rows[np.isclose(rows["time"], time, 0, TIE)]
        for name, remedy in {"measure": "measure=", "time": "time=", "probability": "a filter on that column"}.items():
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
        """The words that mark conditional estimates."""
        given = float(self.about.get("given", 0))
        return f", if alive at {time_heading(given, np.nan)}" if given else ""

    @property
    def axis_label(self) -> str:
        """What the first row estimates, when, and in which unit."""
        unit, heading, time = self.rows.iloc[0][["unit", "heading", "time"]]
        when = f" at {heading}" if np.isfinite(time) else f", {heading.lower()}" if heading else ""
        return unit._replace(quantity=unit.quantity + when + self.condition).label

    @property
    def interval_name(self) -> str:
        """The intervals' name, with their level if it is known."""
        level = self.about.get("level")
        return "confidence intervals" if level is None else f"{100 * level:.10g}% confidence intervals"

    def cells(self, digits: int | None, *, intervals: bool = True) -> pd.Series:
        """Each row as text, such as ``72.1 (70.0-74.2)``. If any limit is negative, all are joined by "to"."""
        if digits is not None:
            check_count("digits", digits, 0, 10)
        joint = " to " if self.about.get("contrast") == "difference" or (self.rows["lower"] < 0).any() else "-"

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


def _group_names(source: pd.DataFrame, by: Any, own: list[str]) -> list[Hashable]:
    """By default the columns before ``estimate``, and any later ones that do not hold numbers."""
    others = [name for name in source.columns if name not in own]
    if by is None:
        first = source.columns[: source.columns.get_loc("estimate")].difference(["n_risk", "n_effective"], sort=False)
        return [name for name in others if name in first or not pd.api.types.is_numeric_dtype(source[name])]
    for name in as_list(by):
        if name not in others:
            raise ValueError(
                f"by= names {name!r}, which is no grouping column of the summary.{suggestion(name, others)} "
                f"Choose from {listed(others)}."
            )
    return as_list(by)
