"""Reading who people are (age, date of diagnosis and strata) from a frame."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..columns._dates import Dates, dates
from ..columns._frame import as_frame, evaluate, loose_name, no_column, used_columns
from ..columns._labels import Groups, Labels, match_levels, merge_spellings, spelling_key
from ..columns._numbers import years
from ..columns._precision import age_unit, date_unit, middle, restored, whole_ages, with_span
from ..columns._syntax import quoted
from ..core._checks import counted, listed, refuse_rows, rows
from ..core._types import Array
from ..core._warnings import CodingWarning, DroppedRowsWarning, warn
from ._axes import Axes
from ._people import People

OLDEST_AGE = 130
_IMPUTE = (
    "Dropping biases the result if those rows differ in survival; for a covariate such as stage, "
    "MultipleImputation(estimator, column) allows for that."
)


class MissingValues(ValueError):
    """Some rows lack a value that the analysis needs."""


@dataclass(frozen=True)
class Completion:
    """Which of "age", "time" and "date" were rounded down, and the unit in years that a fit found each column in."""

    parts: frozenset[str] = frozenset()
    units: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class PersonColumns:
    """The columns or expressions that say who people are, and how they were recorded."""

    age: Hashable = "age"
    date: Hashable = "date"
    birth_date: Hashable | None = None
    completion: Completion = Completion()

    def read(self, X: object, name: str = "X") -> "Records":
        return Records(as_frame(X, name), self.age, self.date, self.birth_date, self.completion)


class Records:
    """The rows of a frame as people. Each column is read once, when first needed, and its gaps are noted."""

    def __init__(
        self,
        frame: pd.DataFrame,
        age: Hashable,
        date: Hashable,
        birth_date: Hashable | None,
        completion: Completion | None = None,
    ) -> None:
        self.frame = frame
        self.completed = frozenset() if completion is None else completion.parts
        #: The unit that each column was recorded in, 0 if it is exact: as a fit found it, or else as it is found here.
        self.units = {} if completion is None else dict(completion.units)
        self._age, self._date, self._birth_date = age, date, birth_date
        self._labels: dict[Hashable, tuple[pd.Series, Labels]] = {}
        self.gaps: dict[Hashable, tuple[pd.Series, Array]] = {}
        if birth_date is not None and age not in ("age", None):
            raise ValueError(f"Give age={age!r} or birth_date={birth_date!r}, not both.")

    @property
    def columns(self) -> PersonColumns:
        """How to read other people as these were read."""
        return PersonColumns(self._age, self._date, self._birth_date, Completion(self.completed, dict(self.units)))

    def unit(self, column: str, find: Callable[[], float]) -> float:
        if column not in self.units:
            self.units[column] = find()
        return self.units[column]

    def take(self, index: Array) -> "Records":
        """Some of the rows, none with gaps. What has been read is kept, since a part may be ambiguous alone."""
        part = Records(self.frame.iloc[index], self._age, self._date, self._birth_date, self.columns.completion)
        part._labels = {key: (values.iloc[index], labels.take(index)) for key, (values, labels) in self._labels.items()}
        if "age" in vars(self):
            part.age = self.age[index]
        if "diagnosis" in vars(self):
            part.diagnosis = self.diagnosis.take(index)
        return part

    def given(self, setting: Mapping[str, object]) -> "Records":
        """The same people with some columns set. Their age changes only if it is what is set: a new date keeps it."""
        setting = {str(loose_name(self.frame, name)): value for name, value in setting.items()}
        columns = self.columns
        frame = self.frame.assign(**setting)
        if columns.birth_date is not None and "age" in setting:
            return replace(columns, age="age", birth_date=None).read(frame)
        result = columns.read(frame)
        try:
            dating = set(used_columns(frame, columns.date))
            ageing = set(used_columns(frame, columns.birth_date or columns.age))
        except SyntaxError:  # Such a column is missing, which reading it will say.
            return result
        if dating & set(setting) and not (ageing - dating) & set(setting) and (columns.birth_date or ageing & dating):
            result.age = self.age
        return result

    def detached(self) -> "Records":
        """The same people, safe from later changes to the caller's frame."""
        own = copy.copy(self)
        own.frame = self.frame.copy()
        own.gaps = {}
        own._labels = {key: (values.copy(), labels) for key, (values, labels) in self._labels.items()}
        return own

    def labelled(self, expressions: Sequence[Hashable], role: str) -> dict[Hashable, Labels]:
        """The labels of some columns, which must be complete."""
        labels = {expression: self.tidy_labels(expression, role) for expression in expressions}
        try:
            self.refuse_gaps()
        finally:  # A fitted estimator keeps its records, and one refused call must not spoil the next.
            for expression in expressions:
                if self.gaps.pop(expression, None) is not None:
                    del self._labels[expression]
        return labels

    def groups(self, expressions: Sequence[Hashable], role: str) -> Groups:
        return Groups.of(self.labelled(expressions, role), len(self.frame))

    def fitted_groups(self, fitted: Groups, role: str) -> Array:
        """Each row's code among the groups of a fit."""
        new = self.groups(list(fitted.labels), role)
        theirs = []
        ours = []
        for name, own in fitted.labels.items():
            known, given = list(own.unique()), list(new.labels[name])
            exact = {level: position for position, level in enumerate(known)}
            spelt = zip(given, match_levels(name, given, known), strict=True)
            position = np.array([exact.get(level, near) for level, near in spelt])
            values = self.labels(name, role)[0]
            refuse_rows(
                position[new.codes] < 0, values, "has a level that was not fitted", f"The fit has {listed(known)}."
            )
            theirs.append([exact[level] for level in own])
            ours.append(position)
        if not theirs:
            return new.codes
        group = pd.MultiIndex.from_arrays(theirs).get_indexer(pd.MultiIndex.from_arrays(ours))
        if (group < 0).any():
            raise ValueError(
                f"No fitted row has {new.name(int(group.argmin()))}, so there is no estimate for that group."
            )
        return group[new.codes]

    def complete_rows(self, missing: str) -> Array | None:
        """The positions of the rows with no gap in what has been read, or None if that is all of them."""
        if not self.gaps:
            return None
        if missing == "raise":
            self.refuse_gaps(f"Fill in these values, or pass missing='drop' to leave the rows out. {_IMPUTE}")
        complete = np.flatnonzero(~np.logical_or.reduce([mask for _, mask in self.gaps.values()]))
        if complete.size == 0:
            self.refuse_gaps("No row is complete, so what is left is empty.")
        dropped = counted(len(self.frame) - len(complete), "row")
        warn(
            f"Dropped {dropped} of {len(self.frame):,} with missing values: {self.describe_gaps()}. {_IMPUTE}",
            DroppedRowsWarning,
        )
        return complete

    def spelt(self, values: pd.Series) -> str:
        """A column or expression, as it must be written within a longer expression."""
        return quoted(values.name) if loose_name(self.frame, values.name) in self.frame else f"({values.name})"

    def note_gaps(self, values: pd.Series, missing: Array) -> None:
        if missing.any():
            self.gaps[values.name] = values, missing

    def describe_gaps(self) -> str:
        text = "; ".join(f"{name!r} is missing in {rows(mask, values)}" for name, (values, mask) in self.gaps.items())
        if all(name in self.frame.columns or str(name).isidentifier() for name in self.gaps):
            return text
        return (
            f"{text}. An expression is missing wherever a column in it is. If such a gap has a meaning, like no date "
            "of death for the living, do not drop the rows: say what it means, with .notna() or .fillna(...)"
        )

    def refuse_gaps(self, remedy: str = "Fill in these values or remove the rows.") -> None:
        if self.gaps:
            raise MissingValues(f"{self.describe_gaps()}. {remedy}")

    def dates(self, values: pd.Series, column: str | None = None) -> Dates:
        """Read dates. ``column`` names them if they are the patients' own, and so may have been rounded."""
        found = dates(values)
        self.note_gaps(values, np.isnan(found.year))
        if found.day is None:
            found = Dates(restored(found.year), None, found.span)
        if column is not None:
            found = with_span(found, self.unit(column, lambda: date_unit(found)))
        return middle(found) if column is not None and "date" in self.completed else found

    def labels(self, expression: Hashable, role: str) -> tuple[pd.Series, Labels]:
        if expression not in self._labels:
            values = evaluate(self.frame, expression, role)
            self._labels[expression] = values, (labels := Labels.of(values))
            self.note_gaps(values, labels.codes < 0)
        return self._labels[expression]

    def tidy_labels(self, expression: Hashable, role: str) -> Labels:
        """Labels in which the spellings of one word are one level, so that they make one group."""
        values, labels = self.labels(expression, role)
        # Codes such as 153.1 and 153.10 are no spellings of each other, and nor are a column's many identifiers.
        if len(labels.levels) > 1000 or not all(isinstance(spelling_key(level), str) for level in labels.levels):
            return labels
        if len((merged := merge_spellings(expression, labels)).levels) == len(labels.levels):
            return labels
        warn(
            f"{expression!r} spells its labels in several ways. {listed(labels.levels, 12)} are taken as "
            f"{listed(merged.levels, 12)}.",
            CodingWarning,
        )
        self._labels[expression] = values, merged
        return merged

    def named_labels(self, name: Hashable, role: str) -> tuple[pd.Series, Labels]:
        """Labels by a name that may have come from a file, and so is never evaluated."""
        name = loose_name(self.frame, name)
        if name not in self.frame.columns:
            raise no_column(name, self.frame, role)
        return self.labels(name, role)

    @cached_property
    def diagnosis(self) -> Dates:
        return self.dates(evaluate(self.frame, self._date, "date=, the date of diagnosis"), "date")

    @cached_property
    def age(self) -> Array:
        if self._birth_date is None:
            values = evaluate(self.frame, self._age, "age=, the age at diagnosis in years")
            age = restored(years(values))
            self.note_gaps(values, np.isnan(age))
            refuse_rows(age < 0, values, "is a negative age", "Correct these ages; an unknown one is NaN.")
            refuse_rows(
                age > OLDEST_AGE,
                values,
                f"is an age above {OLDEST_AGE} years",
                f"If it is in days pass age='{self.spelt(values)} / 365.241', if in months age='{self.spelt(values)} / "
                "12'; an unknown age is NaN, not a code.",
            )
            unit = self.unit("age", lambda: age_unit(age))
            return age + unit / 2 * whole_ages(age, unit) if unit and "age" in self.completed else age
        values = evaluate(self.frame, self._birth_date, "birth_date=")
        born = self.dates(values, "birth_date")
        age = self.diagnosis.since(born)
        if born.span is not None:  # An infant may be diagnosed before the middle of the year of birth.
            age = np.where(age > -born.span, np.maximum(age, 0), age)
        wrong = (age < 0) | (age > OLDEST_AGE)
        refuse_rows(wrong, values, f"is after diagnosis, or over {OLDEST_AGE} years before it,", "Correct the dates.")
        return age

    def read_for(self, axes: Axes, table: str = "rate table") -> tuple[Array, Array, dict]:
        """The age, year and labels that place people in a table. Any gaps in them are noted."""
        role = f"a stratum of the {table}; if the data call it otherwise, use table.rename(old='new')"
        strata = {name: self.named_labels(name, role) for name in axes.strata}
        # With one band for all ages, as when a model has no life table, the cohort need have no ages.
        ageless = (
            len(axes.ages) == 1 and self._birth_date is None and loose_name(self.frame, self._age) not in self.frame
        )
        age = np.zeros(len(self.frame)) if ageless and self._age == "age" else self.age
        return age, np.zeros(len(self.frame)) if axes.years is None else self.diagnosis.year, strata

    def place(self, axes: Axes, rates: Array, table: str = "rate table") -> People:
        age, year, strata = self.read_for(axes, table)
        self.refuse_gaps()
        return People(age, year, axes.stratum_codes(strata, len(age), table), axes.age_ends, axes.year_ends, rates)
