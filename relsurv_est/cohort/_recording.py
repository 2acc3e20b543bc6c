"""Follow-up as registries record it: in completed units, and closed on an anniversary."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..columns._precision import AGE_STEP, AGE_UNITS, MONTH, UNITS, heaped_unit, nominal, on_grid, whole_durations
from ..core import _rules as rules
from ..core._checks import as_list, check_choice, listed
from ..core._types import DAYS_PER_YEAR, TIE, Array
from ..core._warnings import RoundingWarning, warn
from ..population._records import Records
from ._clusters import Episodes
from ._cohort import Cohort
from ._outcome import FollowUp
from ._sensitivity import BEYOND_CHANCE, Sensitivity

PARTS = ("age", "time", "date")
#: The years of age that an open-ended last band may well span.
_OPEN_BAND = 15.0
#: The share of the first unit by which its deaths come before its middle, for the size of a bias.
_EARLINESS = 0.2
#: Months of 30 days fall short of calendar months by no more than this share.
_SHORT_MONTHS = 0.016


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
    whole = whole_durations(follow_up.exit, unit)
    first = follow_up.exit < 0.9 * unit
    # Programs that drop times of 0 have taught people to put a day, or half a unit, in their place.
    zeros = first & (len(np.unique(follow_up.exit[first & ~whole])) == 1)
    exit_time = np.where(
        zeros, unit / 2, np.where(whole, (np.rint(follow_up.exit / unit) + 0.5) * unit, follow_up.exit)
    )
    rounded = entry > TIE
    if split is not None:
        exit_time = np.where(split.goes_on, follow_up.exit, exit_time)
        rounded = rounded & ~split.resumes
    if rounded.any() and on_grid(entry[rounded], unit, unit / 10).all():
        start = np.rint(entry / unit) * unit
        # One who enters and leaves within a unit was at risk for some of it.
        entry = np.where(
            rounded, np.where(start + unit / 2 < exit_time - TIE, start + unit / 2, start + unit / 4), entry
        )
    elif rounded.any():
        # One who leaves in the unit of an exact entry does so in what is left of it.
        start = exit_time - unit / 2
        exit_time = np.where(
            rounded & whole & on_grid(start, unit) & (entry > start), (entry + start + unit) / 2, exit_time
        )
    return replace(follow_up, entry=entry, exit=exit_time)


def closed_on_anniversaries(follow_up: FollowUp, unit: float) -> FollowUp:
    """Follow-up that was closed on an anniversary, as reaching it.

    365 or 1,825 days, and most calendar anniversaries, are a little short of whole years of 365.241 days. An ordinary
    cohort loses a few patients on every day, so only a heap of censorings just short of a half year is moved, or
    just short of a month if all follow-up ends there. ``unit`` is that in whose middles the times stand, if any.
    """
    rows = np.flatnonzero(follow_up.event == 0)
    time = follow_up.exit[rows]
    last = follow_up.exit.max()
    ahead = np.ceil(2 * time - TIE)
    short = _just_short(time, ahead / 2)
    moves: list[tuple[Array, float]] = []
    if short.any():
        half_years = ahead.astype(np.intp)
        heaps, everyone = np.bincount(half_years[short]), np.bincount(half_years)
        found = np.flatnonzero((heaps >= rules.SMALLEST_HEAP) & (2 * heaps > everyone[: len(heaps)]))
        moves += [(short & (half_years == k), k / 2) for k in found]
    end = np.rint(last / MONTH) * MONTH
    if end > 0 and abs(last - end) <= _slack(end) and (heap := _just_short(time, end)).any():
        before = int((time > end - 0.5).sum() - (time >= end - TIE).sum() - heap.sum())
        if heap.all() or heap.sum() > max(before / 4, 2):
            moves.append((heap, end))
    if not moves:
        moves = _closed_earlier(time, last, unit)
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


def _closed_earlier(time: Array, last: float, unit: float) -> list[tuple[Array, float]]:
    """A last heap of censorings further short of a half year: at months of 30 days, or within a unit."""
    heap = time >= last - TIE
    target = np.ceil(2 * last - TIE) / 2
    others = (time >= last - max(0.5, unit) - TIE).sum() - heap.sum()
    if heap.sum() < max(rules.SMALLEST_HEAP, 3 * others):
        return []
    if unit > MONTH:
        if heap.sum() > 3 * (time < last - TIE).sum() and on_grid(np.array(last + unit / 2), 5).item():
            warn(
                f"Nearly all the living are censored at {last - unit / 2:g} completed years, and so count as followed "
                f"for half of the next unit. If follow-up was closed just short of {last + unit / 2:g} years, the "
                "estimate then is far too low: give them that time.",
                RoundingWarning,
            )
        return []
    if not TIE < target - last <= max(_SHORT_MONTHS * target, unit):
        return []
    if not unit:
        warn(
            f"Follow-up was closed {(target - last) * DAYS_PER_YEAR:.0f} days short of {target:g} years, as it is by "
            f"months of 30 days. Those alive then are taken as alive at {target:g} years. If the months are calendar "
            "months, divide them by 12.",
            RoundingWarning,
        )
    return [(heap, target)]


def _slack(target: Array | float) -> Array:
    """How far short of a time its count of days can fall: a quarter of a day for each year, and two at least."""
    return np.maximum(2.0, 0.25 * np.asarray(target) + 0.1) / DAYS_PER_YEAR


def _just_short(time: Array, target: Array | float) -> Array:
    return (target - time > TIE) & (target - time <= _slack(target))


def warn_of_rounding(sensitivity: Sensitivity, records: Records, follow_up: FollowUp, *, period: bool) -> bool:
    """One warning that names each part whose rounding would move the result. True if follow-up is among them."""
    age_unit = records.units.get("age", 0.0)
    moved: dict[str, tuple[str, float, float]] = {}

    def consider(part: str, seen: str, other: Cohort) -> None:
        if (shift := sensitivity.shift(other)) is not None:
            moved[part] = seen, shift.size, shift.time

    if age_unit:
        cohort = sensitivity.cohort
        older = replace(cohort.people, age=cohort.people.age + age_unit / 2)
        consider("age", f"ages are in whole {AGE_UNITS[age_unit]}", replace(cohort, people=older))
    if follow_up.unit:
        cohort = sensitivity.cohort
        later = cohort.exit + follow_up.unit / 2 * (1 if cohort.goes_on is None else ~cohort.goes_on)
        consider("time", f"follow-up is in whole {UNITS[nominal(follow_up.unit)]}", replace(cohort, exit=later))
    if (dated := _with_dates_at_middles(sensitivity, records, follow_up)) is not None:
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
    elif period and records.units.get("date") == 1:
        warn(
            "Dates of diagnosis are whole years, and are taken as 1 January, which moves the period by half a year. "
            "Pass completed=True to take each at its middle, or completed=False if they are meant as given.",
            RoundingWarning,
        )
    return "time" in moved


def _spans(sensitivity: Sensitivity, records: Records, follow_up: FollowUp) -> tuple[Array, Array]:
    """To within how many years the checked patients' dates of diagnosis, and any of exit, are known."""
    rows = sensitivity.rows
    spans = (records.diagnosis.span if "date" in records.units else None), follow_up.exit_span
    first, last = (np.zeros(len(rows)) if span is None else span[rows] for span in spans)
    return first, last


def _with_dates_at_middles(sensitivity: Sensitivity, records: Records, follow_up: FollowUp) -> Cohort | None:
    born = records.units.get("birth_date", 0.0)
    if not born and follow_up.exit_span is None and ("date" not in records.units or records.diagnosis.span is None):
        return None
    first, last = _spans(sensitivity, records, follow_up)
    if not (first.any() or last.any() or born):
        return None
    cohort = sensitivity.cohort
    age = cohort.people.age + (first - born) / 2 * ("birth_date" in records.units)
    exit_time = cohort.exit
    if follow_up.exit_span is not None:
        free = 1 if cohort.goes_on is None else ~cohort.goes_on
        exit_time = np.maximum(exit_time + free * (last - first) / 2, cohort.entry)
    people = replace(cohort.people, age=np.maximum(age, 0), year=cohort.people.year + first / 2)
    return replace(cohort, people=people, exit=exit_time)


def warn_of_what_middles_leave(sensitivity: Sensitivity, follow_up: FollowUp, unit: float) -> None:
    """Warn of rounding that no choice of a middle can mend. ``unit`` is that in whose middles the times stand."""
    if unit >= 0.5:
        cohort = sensitivity.cohort
        first = cohort.entry < cohort.unit
        passing = (cohort.entry > TIE) | (~cohort.dead & (cohort.exit < cohort.unit - TIE))
        dying = (cohort.dead & (cohort.exit < cohort.unit)).sum() / max(first.sum(), 1)
        # Deaths come early in the first unit, so those who are seen for only a part of it are not at risk by half.
        bias = _EARLINESS * dying * (1 - dying) * (first & passing & cohort.first_rows).sum() / max(first.sum(), 1)
        if sensitivity.matters(bias):
            warn(
                f"Follow-up is in completed {UNITS[cohort.unit]}, and some patients enter or are censored within the "
                "first of them, when the hazard falls fastest. Taking each time at its middle then leaves an error of "
                f"the order of {bias:.1g}. Get the length of follow-up in days or months.",
                RoundingWarning,
            )
    if follow_up.unit:
        return
    # The difference of two dates in whole months errs either way, and heaps the deaths on the anniversaries.
    width = heaped_unit(follow_up.exit[(follow_up.event == 1) & (follow_up.exit > 0.75 * MONTH)])
    if not width:
        return
    cohort = sensitivity.cohort
    later = cohort.exit + width / 2 * (1 if cohort.goes_on is None else ~cohort.goes_on)
    if (shift := sensitivity.shift(replace(cohort, exit=later), 0.5)) is not None:
        warn(
            "The dates of diagnosis and of exit both seem to lack their day or month, so deaths heap on the "
            f"anniversaries, and {shift.time:.3g}-year net survival is too low by about {abs(shift.size):.2g}. No "
            "choice of a middle mends that. Get the length of follow-up from the registry, in days or in completed "
            "months.",
            RoundingWarning,
        )


def warn_of_nothing_to_complete(records: Records, follow_up: FollowUp) -> None:
    """For a list of parts, each of which the user believes to be in whole units."""
    dated = any(records.units.get(name) for name in ("date", "birth_date", "exit", "entry"))
    dated = dated or "date" not in records.units or records.diagnosis.span is not None
    found = {
        "age": records.units.get("age", 1.0),
        "time": follow_up.unit,
        "date": dated or (follow_up.exit_span is not None and follow_up.exit_span.any()),
    }
    if len(records.completed) < len(PARTS) and (idle := sorted(part for part in records.completed if not found[part])):
        warn(
            f"completed= names {listed(idle)}, but those values are not whole years, months or weeks, so they are "
            "taken as given. Write follow-up as, say, months / 12, or add half of its unit yourself.",
            RoundingWarning,
        )


def warn_of_wide_age_bands(sensitivity: Sensitivity, cohort: Cohort, width: float) -> None:
    """Warn if the middle of a band is too far from the mean age in it, as it is where the numbers fall with age."""
    middles, band = np.unique(cohort.people.age, return_inverse=True)
    banded = on_grid(middles - width / 2, AGE_STEP)
    starts = middles[banded] - width / 2
    sizes = np.bincount(band, cohort.weight)[banded]
    if len(starts) < 3 or not sizes.all():
        return
    shifts = []
    for last_width in (width, max(2 * width, _OPEN_BAND)):  # The last band may be like the others, or have no end.
        means = middles.copy()
        means[banded] = _mean_ages(starts, np.append(np.diff(starts), last_width), sizes)
        people = replace(sensitivity.cohort.people, age=means[band[sensitivity.rows]])
        shifts.append(sensitivity.shift(replace(sensitivity.cohort, people=people)))
    if shift := max(filter(None, shifts), key=lambda one: abs(one.size), default=None):
        warn(
            f"Ages are in {AGE_UNITS[width]}, which is too coarse for these data. Each is taken at the middle of its "
            f"band, and {shift.time:.3g}-year net survival may be off by about {abs(shift.size):.2g}, most of all if "
            "the last band is open-ended. Get the ages in single years.",
            RoundingWarning,
        )


def warn_of_capped_ages(sensitivity: Sensitivity, ages: Array) -> None:
    """Warn of a heap at the highest age, as when all from 85 on are recorded as 85."""
    oldest = ages.max()
    near = ages[ages >= oldest - 3]
    heap = np.count_nonzero(near == oldest)
    each_year = (len(near) - heap) / 3
    if not each_year or heap < 2 * each_year + BEYOND_CHANCE * np.sqrt(heap):
        return
    # The numbers fall ever faster with age, so the heap's mean lies less far beyond than its size alone would say.
    beyond = min(_OPEN_BAND / 2, 0.7 * (heap / each_year - 1))
    people = sensitivity.cohort.people
    older = replace(people, age=people.age + beyond * (people.age == oldest))
    if (shift := sensitivity.shift(replace(sensitivity.cohort, people=older))) is not None:
        warn(
            f"{heap:,} patients have the highest age, {np.floor(oldest):g}, against about {each_year:,.0f} at each age "
            f"before it. If that stands for all the older too, {shift.time:.3g}-year net survival is too low by about "
            f"{abs(shift.size):.2g}. Get their true ages, or leave them out and say so.",
            RoundingWarning,
        )


def _mean_ages(starts: Array, widths: Array, sizes: Array) -> Array:
    """Within a band the log of the numbers is taken to be a line, whose slope comes from the bands beside it."""
    slopes = np.gradient(np.log(sizes / widths), starts + widths / 2, edge_order=2)
    within = (np.arange(20) + 0.5) / 20 * widths[:, None]
    return starts + (softmax(slopes[:, None] * within, axis=1) * within).sum(axis=1)
