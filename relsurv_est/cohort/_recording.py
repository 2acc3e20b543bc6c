"""Follow-up as registries record it: in completed units, and closed on an anniversary."""

from dataclasses import replace

import numpy as np

from ..columns._precision import MONTH, UNITS, on_grid
from ..core._checks import as_list, check_choice
from ..core._types import DAYS_PER_YEAR, TIE, Array
from ..core._warnings import RoundingWarning, warn
from ..population._subjects import Subjects
from ._clusters import Episodes
from ._cohort import Cohort, thinned_rows
from ._gauge import Gauge
from ._outcome import FollowUp

PARTS = ("age", "time", "date")


def completed_parts(completed: object) -> frozenset[str]:
    """What the option ``completed`` says was rounded down."""
    if completed is None or isinstance(completed, bool | np.bool_):
        return frozenset(PARTS if completed else ())
    for part in as_list(completed):
        check_choice("completed", part, PARTS)
    return frozenset(as_list(completed))


def at_middles(follow_up: FollowUp, split: Episodes | None) -> FollowUp:
    """Times in completed units, each moved to the middle of its unit. The cuts between episodes are exact, and stay."""
    unit, entry = follow_up.unit, follow_up.entry
    whole = np.where(on_grid(follow_up.exit, unit, unit / 10), np.rint(follow_up.exit / unit) * unit, np.nan)
    exit_time = np.where(np.isnan(whole), follow_up.exit, whole + unit / 2)
    rounded = entry > TIE
    if split is not None:
        exit_time, rounded = np.where(split.goes_on, follow_up.exit, exit_time), rounded & ~split.resumes
    if rounded.any() and on_grid(entry[rounded], unit, unit / 10).all():
        start = np.rint(entry / unit) * unit
        # One who enters and leaves within a unit was at risk for some of it.
        entry = np.where(
            rounded, np.where(start + unit / 2 < exit_time - TIE, start + unit / 2, start + unit / 4), entry
        )
    return replace(follow_up, entry=entry, exit=exit_time)


def closed_on_anniversaries(follow_up: FollowUp) -> FollowUp:
    """Follow-up that was closed on an anniversary, as reaching it.

    365 or 1,825 days, and most calendar anniversaries, are a little short of whole years of 365.241 days. An ordinary
    cohort loses a few patients on every day, so only a heap of censorings just short of a half year is moved, or
    just short of a month if all follow-up ends there.
    """
    rows = np.flatnonzero(follow_up.event == 0)
    time, last = follow_up.exit[rows], follow_up.exit.max()
    ahead = np.ceil(2 * time - TIE)
    short = _just_short(time, ahead / 2)
    moves: list[tuple[Array, float]] = []
    if short.any():
        half_years = ahead.astype(np.intp)
        heaps, everyone = np.bincount(half_years[short]), np.bincount(half_years)
        found = np.flatnonzero((heaps >= 5) & (2 * heaps > everyone[: len(heaps)]))
        moves += [(short & (half_years == k), k / 2) for k in found]
    end = np.rint(last / MONTH) * MONTH
    if end > 0 and abs(last - end) <= _slack(end) and (heap := _just_short(time, end)).any():
        before = int((time > end - 0.5).sum() - (time >= end - TIE).sum() - heap.sum())
        if heap.all() or heap.sum() > max(before / 4, 2):
            moves.append((heap, end))
    if not moves:
        return follow_up
    exit_time = follow_up.exit.copy()
    for heap, target in moves:
        exit_time[rows[heap]] = target
    # An episode that begins at one of these exits must move with it.
    entry = follow_up.entry
    for heap, target in moves if entry.any() else []:
        entry = np.where(np.isin(entry, time[heap]), target, entry)
    return replace(follow_up, entry=entry, exit=np.maximum(exit_time, entry))


def _slack(target: Array | float) -> Array:
    """How far short of a time its count of days can fall: a quarter of a day for each year, and two at least."""
    return np.maximum(2.0, 0.25 * np.asarray(target) + 0.1) / DAYS_PER_YEAR


def _just_short(time: Array, target: Array | float) -> Array:
    return (target - time > TIE) & (target - time <= _slack(target))


def warn_of_rounding(gauge: Gauge, subjects: Subjects, follow_up: FollowUp) -> bool:
    """One warning that names each part whose rounding would move the result. True if follow-up is among them."""
    age_unit = subjects.units.get("age", 0.0)
    moved: dict[str, tuple[str, float, float]] = {}

    def consider(part: str, seen: str, other: Cohort) -> None:
        if (shift := gauge.shift(other)) is not None:
            moved[part] = seen, shift.size, shift.time

    if age_unit:
        cohort = gauge.cohort
        older = replace(cohort.people, age=cohort.people.age + age_unit / 2)
        consider("age", f"ages are whole {UNITS[age_unit]}", replace(cohort, people=older))
    if follow_up.unit:
        cohort = gauge.cohort
        later = cohort.exit + follow_up.unit / 2 * (1 if cohort.goes_on is None else ~cohort.goes_on)
        consider("time", f"follow-up is in whole {UNITS[follow_up.unit]}", replace(cohort, exit=later))
    if (dated := _with_dates_at_middles(gauge, subjects, follow_up)) is not None:
        consider("date", "dates lack their day or month", dated)
    if moved:
        _, size, time = max(moved.values(), key=lambda item: abs(item[1]))
        seen = " and ".join(item[0] for item in moved.values())
        warn(
            f"{seen.capitalize()}. If these are completed units, rounded down, then taking them as given moves "
            f"{time:.3g}-year net survival by about {abs(size):.2g}. Pass completed=True to take each at the middle of "
            f"its unit (or completed={list(moved)} for these alone), or completed=False if they are meant as given.",
            RoundingWarning,
        )
    return "time" in moved


def _spans(gauge: Gauge, subjects: Subjects, follow_up: FollowUp) -> tuple[Array, Array]:
    """To within how many years the gauge's patients' dates of diagnosis, and any of exit, are known."""
    rows = thinned_rows(len(follow_up.exit), len(gauge.cohort))
    spans = (subjects.diagnosis.span if "date" in subjects.units else None), follow_up.exit_span
    first, last = (np.zeros(len(rows)) if span is None else span[rows] for span in spans)
    return first, last


def _with_dates_at_middles(gauge: Gauge, subjects: Subjects, follow_up: FollowUp) -> Cohort | None:
    first, last = _spans(gauge, subjects, follow_up)
    born = subjects.units.get("birth_date", 0.0)
    if not (first.any() or last.any() or born):
        return None
    cohort = gauge.cohort
    age = cohort.people.age + (first - born) / 2 * ("birth_date" in subjects.units)
    exit_time = cohort.exit
    if follow_up.exit_span is not None:
        free = 1 if cohort.goes_on is None else ~cohort.goes_on
        exit_time = np.maximum(exit_time + free * (last - first) / 2, cohort.entry)
    people = replace(cohort.people, age=np.maximum(age, 0), year=cohort.people.year + first / 2)
    return replace(cohort, people=people, exit=exit_time)


def warn_of_two_rough_dates(gauge: Gauge, subjects: Subjects, follow_up: FollowUp) -> None:
    """The difference of two dates in whole months errs either way, and heaps the deaths on the anniversaries."""
    if follow_up.exit_span is None or not follow_up.exit_span.any():
        return
    both, cohort = np.minimum(*_spans(gauge, subjects, follow_up)), gauge.cohort
    free = 1 if cohort.goes_on is None else ~cohort.goes_on
    # Half of each heap belongs after its anniversary.
    if both.any() and (shift := gauge.shift(replace(cohort, exit=cohort.exit + free * both / 2), 0.5)) is not None:
        warn(
            "The dates of diagnosis and of exit both lack their day or month, so deaths heap on the anniversaries, and "
            f"{shift.time:.3g}-year net survival is too low by about {abs(shift.size):.2g}. No choice of a middle "
            "mends that. Get the length of follow-up from the registry, in days or in completed months.",
            RoundingWarning,
        )
