"""Leaving out the numbers that are not asked for, are no mortality, or sum others over sexes or periods."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...columns._labels import spelling_key
from ...core._checks import as_list, listed, suggestion
from .. import _words as words
from .._bands import Band, Calendar, written
from .._names import MORTALITY_ROLES, QUANTITIES, name_key
from ._headings import FILE, SHEET, Key
from ._numbers import Numbers


def keep_wanted(numbers: Numbers) -> None:
    """Keep the labels that ``where=`` names."""
    where = numbers.options.get("where", {})
    if not isinstance(where, Mapping):
        raise ValueError("where= is a dictionary of columns and the labels to keep, such as {'geo': 'FI'}.")
    for name, wanted in where.items():
        key = numbers.key(name, "where")
        levels = {spelling_key(level): level for level in numbers.labels(key) if level is not None}
        chosen = as_list(wanted)
        if key == "sex":
            chosen = [words.sex_in(str(one)) or one for one in chosen]
        for one in chosen:
            if spelling_key(one) not in levels:
                raise ValueError(
                    f"{name!r} has no label {one!r} (where=).{suggestion(one, levels.values())} It has "
                    f"{listed(levels.values(), 20)}."
                )
        codes = [numbers.book.code(levels[spelling_key(one)]) for one in chosen]
        numbers.drop(~numbers.frame[key].isin(codes).to_numpy(), f"{name} other than {listed(chosen, 4)}")


def keep_mortality(numbers: Numbers) -> None:
    """Keep the numbers that may be mortality or may check it, and mark the former as ``main``."""
    named = {name_key(numbers.options[role]) for role in MORTALITY_ROLES if role in numbers.options}
    numbers.drop(numbers.holds("age", lambda age: not isinstance(age, Band)))
    births = numbers.frame["births"].to_numpy() > 0
    if births.all():
        raise ValueError(
            f"By {numbers.labels('births')[0]!r}, its years are years of birth, not calendar years. "
            "Download the period table."
        )
    numbers.drop(births, "tables by year of birth")
    quantities = numbers.book.of(numbers.frame["quantity"][numbers.frame["value"].notna()])
    roles = {quantity.role for quantity in quantities}
    tiers = [
        [q for q in quantities if name_key(q.name) in named],
        [q for q in quantities if q.role in QUANTITIES or (q.role == "deaths" and "person_years" in roles)],
        [q for q in quantities if q.role == "survivors"],
        [q for q in quantities if q.role is None],
        quantities,
    ]
    main = next(tier for tier in tiers if tier)
    idle = {"other", None} if main is tiers[1] else {"other"}
    numbers.drop(numbers.holds("quantity", lambda q: q not in main and q.role in idle))
    numbers.frame = numbers.frame.assign(main=numbers.holds("quantity", lambda quantity: quantity in main))


def _means_both_sexes(sex: Any) -> bool:
    return sex in (None, words.TOTAL) or words.means_unknown(str(sex))


def _take_sexes_from_initials(numbers: Numbers, key: Key) -> None:
    """Sheets or files with names such as M and F, which mean something only together."""
    stems = {name: Path(name).stem if key.name == FILE else name for name in numbers.labels(key) if name}
    sexes = words.initials(stems.values())
    for name, stem in stems.items():
        if stem in sexes:
            unsaid = (numbers.frame[key] == numbers.book.code(name)) & numbers.holds("sex", _means_both_sexes)
            numbers.frame.loc[unsaid, "sex"] = numbers.book.code(sexes[stem])


def settle_sexes(numbers: Numbers) -> None:
    """Keep the numbers of each sex or, if there are none, those of both together, with no label."""
    _take_sexes_from_initials(numbers, Key(SHEET))
    _take_sexes_from_initials(numbers, Key(FILE))
    sexes = numbers.book.of(numbers.main()["sex"])
    parts = [sex for sex in sexes if not _means_both_sexes(sex)]
    if not parts:
        numbers.drop(~numbers.holds("sex", _means_both_sexes))
        numbers.frame["sex"] = 0
        return
    if len(parts) == 1 and None in sexes and "where" not in numbers.options:
        unnamed = numbers.main().loc[lambda frame: frame["sex"] == 0].iloc[0]
        place = numbers.book.labels[int(unnamed[Key(SHEET)] or unnamed[Key(FILE)])]
        raise ValueError(
            f"Some numbers are of the sex {parts[0]!r}, and nothing says the sex of others in {place!r}. Write it "
            f"above them or, to leave them out: {numbers.call(where={'sex': parts[0]})}."
        )
    numbers.drop(numbers.holds("sex", _means_both_sexes), "both sexes together" if len(parts) < len(sexes) else None)


def settle_periods(numbers: Numbers) -> Calendar | None:
    """Keep the numbers of the periods that make a calendar, if there is one."""
    if not numbers.dated:
        return None
    if "named_period" in numbers.frame and len(numbers.labels("named_period")) > 1:
        periods = numbers.frame["period"]
        numbers.frame["period"] = periods.where(periods > 0, numbers.frame["named_period"])
    labels = numbers.book.of(numbers.main()["period"])
    if unread := [label for label in labels if isinstance(label, str) and not words.means_total(label)]:
        raise ValueError(
            f"{listed(unread)} cannot be read as a year or a period. Write it as 2019 or 2018-2020, or pass year=None."
        )
    if not any(isinstance(label, Band) for label in labels):
        return None
    if not all(isinstance(label, Band) for label in labels):
        _note_undated(numbers)
    present = numbers.book.of(numbers.frame["period"][numbers.frame["main"]])
    calendar = Calendar.of([label for label in present if isinstance(label, Band)])
    sums = [written(label) for label in labels if isinstance(label, Band) and label not in calendar.starts]
    what = f"periods that sum others ({listed(sums, 3, quote=False)})" if sums else None
    numbers.drop(numbers.holds("period", lambda label: label not in calendar.starts), what)
    return calendar


def _note_undated(numbers: Numbers) -> None:
    """Beside dated numbers, those with no year are left out, unless they are all that a file has."""
    main = numbers.main()
    undated = main[main["period"] == 0]
    dated = main[main["period"] > 0]
    if lone := set(numbers.book.of(undated[Key(FILE)])) - set(numbers.book.of(dated[Key(FILE)])):
        raise ValueError(f"Nothing says which years {listed(lone)} is for. Put them in its title or its name.")
    sheets = [name for name in numbers.book.of(undated[Key(SHEET)]) if name]
    numbers.left_out.append(f"numbers with no year ({listed(sheets, 3)})" if sheets else "numbers with no year")
