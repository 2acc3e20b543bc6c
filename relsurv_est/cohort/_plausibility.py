"""Checks that a cohort's columns mean what they were taken to mean."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..columns._frame import column, loose_name, used_columns
from ..columns._labels import Labels, spelling_key
from ..columns._precision import heaped_unit
from ..core._checks import listed, refuse_rows, rows
from ..core._types import DAYS_PER_YEAR, TIE, Array
from ..core._warnings import CodingWarning, LifeTableWarning, held_warnings, warn
from ..population._axes import Axes
from ..population._doubts import doubts
from ..population._mortality import Mortality
from ..population._people import People
from ..population._reading import TITLE_SEX
from ..population._records import Records
from ._cohort import Cohort
from ._formula import outcome
from ._outcome import FollowUp, units_remedy
from ._sensitivity import BEYOND_CHANCE, Sensitivity

IMPLAUSIBLE_AGE = 120
_DEAD = ("dead", "died", "death", "deceased")
_ALIVE = ("alive", "living", "censored")
#: A life is all but impossible past this cumulative hazard. Over this share of such lives is a wrong unit of time.
_IMPOSSIBLE_HAZARD, _MOST_IMPOSSIBLE = 5, 0.02
#: An event should match somebody if so many deaths are expected or, if it is an expression, among so many rows.
_SOME_DEATHS, _SOME_ROWS = 3, 30
#: An event is turned round if a share of the deaths, so many times that of the living, falls at the very end. To tell
#: that takes so many of each.
_TURNED_ROUND, _FEWEST_OF_EACH = ((0.5, 3), (0.25, 10)), 15
#: The first day's deaths are a heap if they pass the next three days' by this share of both, and beyond chance.
_HEAP_SHARE = 0.1
#: A column is a copy of the outcome at this correlation, given so many rows and so many values to compare.
_COPY_CORRELATION, _COPY_ROWS, _COPY_VALUES = 0.9999, 50, 20


def check_lifespans(people: People, follow_up: FollowUp) -> None:
    """Follow-up in the wrong unit makes patients reach ages that the population all but never does."""
    if people.age.max() + follow_up.exit.max() <= IMPLAUSIBLE_AGE:
        return
    suspect = people.age + follow_up.exit > IMPLAUSIBLE_AGE
    if not suspect.any():
        return
    index = np.flatnonzero(suspect)
    suspect[index] = people.take(index).hazard_until(follow_up.exit[index]) > _IMPOSSIBLE_HAZARD
    problem = f"keeps patients alive past age {IMPLAUSIBLE_AGE}"
    if suspect.mean() > _MOST_IMPOSSIBLE and suspect.sum() > 1:
        refuse_rows(suspect, follow_up.source, problem, units_remedy(follow_up.source))
    if suspect.any():
        warn(
            f"{follow_up.source.name!r} {problem} in {rows(suspect, follow_up.source)}. Their deaths may have been "
            "missed, and they can rule an estimate: check these records, or censor them.",
            CodingWarning,
        )


def check_ages(people: People, name: Hashable) -> None:
    """Ages that were in years already, and were divided by the days of a year, are all under five months."""
    if len(people) >= 10 and 0 < people.age.max() < IMPLAUSIBLE_AGE / 365 and people.age.mean() > 15 / 365:
        warn(
            f"Every age in {name!r} is under {people.age.max() * 12:.1f} months. If the ages were in years already, "
            "they must not be divided by 365: pass the column as it is.",
            CodingWarning,
        )


def check_event(records: Records, follow_up: FollowUp, people: People, left: str) -> None:
    """Warn, once, of an event that matches nobody, misses a kind of death, or marks the living."""
    dead = follow_up.event == 1
    event = outcome(left).event if left else "y"
    read = [name for name in used_columns(records.frame, event) if left and name != event]
    columns = {name: records.frame[name] for name in read if name in records.frame.columns}
    if not dead.any():
        expected = people.hazard_until(follow_up.exit).sum()
        if expected > _SOME_DEATHS or (columns and len(dead) > _SOME_ROWS):
            values = "".join(f" {name!r} holds {listed(Labels.of(own).levels)}." for name, own in columns.items())
            warn(
                f"The event {event!r} matches nobody, though the life table alone expects {expected:,.0f} deaths."
                f"{values} Write the event so that it is true for every death, from any cause.",
                CodingWarning,
            )
        return
    if not any(_misread_labels(event, name, values, dead) for name, values in columns.items()):
        _check_direction(records, follow_up, event)


def _misread_labels(event: str, name: Hashable, values: pd.Series, dead: Array) -> bool:
    if values.dtype.kind in "biufMm":
        return False
    labels = Labels.of(values)
    counts, deaths = (np.bincount(labels.codes + 1, weights, len(labels.levels) + 1)[1:] for weights in (None, dead))
    for level, count, died in zip(labels.levels[:50], counts, deaths, strict=False):
        word = str(level).strip().lower()
        says_dead = word.startswith(_DEAD) or (word.endswith(_DEAD) and not word.startswith((*_ALIVE, "no ", "not ")))
        if (says_dead and count and not died) or (word.startswith(_ALIVE) and 0 < count == died):
            warn(
                f"The event {event!r} takes the {count:,} rows in which {name!r} is {level!r} as "
                f"{'deaths' if died else 'alive'}. {name!r} holds {listed(labels.levels)}. Relative survival needs "
                "every death, from any cause, and only those.",
                CodingWarning,
            )
            return True
    return False


def _check_direction(records: Records, follow_up: FollowUp, event: str) -> None:
    """The living are censored together when follow-up closes, and deaths are spread out before then."""
    dead = follow_up.event == 1
    end = follow_up.exit
    reach = 0.1 + follow_up.unit
    n_dead = np.count_nonzero(dead)
    n_living = len(dead) - n_dead
    if min(n_dead, n_living) < _FEWEST_OF_EACH:
        return
    ends = [(end, reach)]
    try:
        with held_warnings():
            # Dates that the fit does not need are read apart, so that their gaps do not count.
            start = (records if "date" in records.units else records.columns.read(records.frame)).diagnosis
        ends.append((start.year + end, reach + (0 if start.span is None else start.span.max())))
    except ValueError:  # The life table has no calendar, so the cohort needs no dates.
        pass
    for time, width in ends:
        closing = time >= np.fmax.reduce(time) - width
        of_deaths = np.count_nonzero(closing & dead) / n_dead
        of_living = np.count_nonzero(closing & ~dead) / n_living
        if any(of_deaths > max(share, factor * of_living) for share, factor in _TURNED_ROUND):
            warn(
                f"{of_deaths:.0%} of the deaths in {event!r} fall at the very end of follow-up, and {of_living:.0%} of "
                "the censorings. That is the pattern of a column in which 1 means alive. If so, turn it round, as in "
                "Surv(time, status == 0).",
                CodingWarning,
            )
            return


def check_table_suits(sensitivity: Sensitivity, cohort: Cohort, axes: Axes) -> None:
    """Warn of lost ages or years, mid-points or an early end, where mending them would move the result."""
    for doubt in doubts(axes, cohort.people, cohort.exit):
        sample = sensitivity.cohort
        if (shift := sensitivity.shift(replace(sample, people=doubt.applied(sample.people)))) is not None:
            warn(
                f"The life table {doubt.seen}. That moves {shift.time:.3g}-year net survival by about "
                f"{abs(shift.size):.2g}. {doubt.remedy}.",
                LifeTableWarning,
            )


def check_deaths_at_diagnosis(sensitivity: Sensitivity, cohort: Cohort, records: Records, follow_up: FollowUp) -> None:
    """Warn of more deaths on the day of diagnosis than in the three days after it, if that moves the result.

    A cumulative hazard that rises as the square root of time, which is steep for a cancer, has as many in both,
    or a few more on the first day where so many die that fewer are left.
    """
    # A tenth of a day allows for the length of year by which days were divided.
    early = np.flatnonzero(cohort.exit < 4.9 / DAYS_PER_YEAR)
    early = early[cohort.dead[early] & (cohort.entry[early] <= TIE)]
    day = np.floor(cohort.exit[early] * DAYS_PER_YEAR + 0.1)
    first_day = 0 if (day == 0).any() else 1  # Follow-up of 0 days is often recoded as 1.
    same_day = early[day == first_day]
    n_next = np.count_nonzero((day > first_day) & (day <= first_day + 3))
    heap, both = len(same_day) - n_next, len(same_day) + n_next
    if heap <= _HEAP_SHARE * both + BEYOND_CHANCE * np.sqrt(both) or not _known_to_the_day(records, follow_up):
        return
    share = heap * cohort.weight[same_day].mean() / cohort.weight[cohort.entry <= TIE].sum()
    if (shift := sensitivity.shift_by_factor(1 / (1 - min(share, 0.99)))) is not None:
        warn(
            f"{len(same_day):,} patients died on the day {'after' if first_day else 'of'} diagnosis, and {n_next:,} "
            "in the next three days. Such a heap is usually of cases known only from a death certificate or an "
            f"autopsy, whose diagnosis was dated at death. They are counted here, and lower {shift.time:.3g}-year net "
            f"survival by about {shift.size:.2g}. Registries leave them out, as Stata's stset does at time 0: if that "
            "is what they are, remove the rows.",
            CodingWarning,
        )


def _known_to_the_day(records: Records, follow_up: FollowUp) -> bool:
    if follow_up.unit or heaped_unit(follow_up.exit[follow_up.event == 1]):
        return False
    if follow_up.exit_span is None:
        return True
    spans = (follow_up.exit_span, records.diagnosis.span)
    at_once = follow_up.exit < 1.9 / DAYS_PER_YEAR
    return all(span is None or (span[at_once] > 0).mean() < 0.5 for span in spans)


def check_one_sex(records: Records, table: Mortality) -> None:
    """A table whose title names one sex has no axis for it, and would be applied to the other without a word."""
    sex = table.origin.get(TITLE_SEX)
    frame = records.frame
    if sex not in ("male", "female"):
        return
    for name in {loose_name(frame, name) for name in ("sex", "gender")} & set(frame.columns):
        levels = Labels.of(column(frame, name, "the sex")).levels
        if len(levels) > 1 or any(
            spelling_key(level, sex=True) == {"male": "female", "female": "male"}[sex] for level in levels
        ):
            warn(
                f"By its title the life table is for {sex}s, and it is applied to everyone, while {name!r} holds "
                f"{listed(levels)}. Read the files of both sexes together, with RateTable.read([males, females]).",
                LifeTableWarning,
            )


def refuse_outcome(
    records: Records, follow_up: FollowUp, left: str, predictors: Collection[Hashable], advice: str
) -> None:
    """Refuse groups or covariates that are made from the follow-up, or a copy of it. ``advice`` says what to write."""
    if not predictors:
        return
    frame = records.frame
    person = records.columns
    parts = outcome(left) if left else None

    def read(*expressions: Hashable | None) -> set[Hashable]:
        return {name for text in expressions if text is not None for name in used_columns(frame, text)}

    own: set[Hashable] = set()
    if parts is not None:
        # A date of diagnosis may well be subtracted in the time, and an entry be part of an episode's end.
        known = [text for text in (person.age, person.date, person.birth_date) if _readable(frame, text)]
        own = read(parts.time, parts.event) - read(parts.entry, *known)
    for name in predictors:
        if name in own or _copies(frame, name, follow_up):
            raise ValueError(
                f"{name!r} is the outcome, or a copy of it, so it cannot be a group or a covariate: it is not known at "
                "diagnosis, and would seem to explain survival whatever the truth. For an effect that changes with "
                f"time since diagnosis, {advice}. For survivors' outlook use given=."
            )


def _readable(frame: pd.DataFrame, expression: Hashable | None) -> bool:
    try:
        return expression is not None and bool(used_columns(frame, expression))
    except (SyntaxError, ValueError):
        return False


def _copies(frame: pd.DataFrame, name: Hashable, follow_up: FollowUp) -> bool:
    """Whether a column of numbers is the event, or the time of death, in other units."""
    if name not in frame.columns or len(frame) < _COPY_ROWS or frame[name].dtype.kind not in "biuf":
        return False
    number = frame[name].to_numpy(dtype=float, na_value=np.nan)
    dead = follow_up.event == 1
    return _in_proportion(number, follow_up.event) or _in_proportion(number[dead], follow_up.exit[dead])


def _in_proportion(first: Array, second: Array) -> bool:
    if len(first) < _COPY_VALUES or np.ptp(first) == 0 or np.ptp(second) == 0:
        return False
    first, second = first - first.mean(), second - second.mean()
    return bool((first @ second) ** 2 > _COPY_CORRELATION**2 * (first @ first) * (second @ second))
