"""What the titles and headings above a sheet's numbers say of each column."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core._types import Array
from .. import _words as words
from .._bands import Band
from .._names import MORTALITY_ROLES, name_key
from .._words import folded
from ._kinds import EMPTY, VALUE
from ._layout import Layout
from ._sheet import last_written

#: Labels of no column: a row of its own, a heading above the columns, a sheet, a file.
GROUP, HEADING, SHEET, FILE = "group", "heading", "sheet", "file"

#: Labels by their kind: "age", "period", "named_period", "sex", "quantity", "unit", "births", or a Key.
Facets = dict[Any, Any]


class ColumnMeaning(NamedTuple):
    """What some numbers are, by the file's word for them. The role is None if that word is unknown."""

    role: str | None
    name: str


class Key(NamedTuple):
    """A kind of label other than age, period and sex, by the name that it would have as a stratum."""

    name: str


def facets_of(text: str, *, title: bool) -> Facets:
    """What a label says about the numbers that it stands over."""
    role = words.quantity_in(text)
    if title and role is None:
        role = words.symbol_in(text)
    found: Facets = {"sex": words.sex_in(text), "period": words.period_in(text), "unit": words.unit_in(text)}
    if title and words.is_aside(text):
        del found["period"]
    if role is not None and not (title and role == "other" and len(text.split()) > 8):
        found["quantity"] = ColumnMeaning(role, words.remainder(text))
    if words.BIRTH_YEARS.search(folded(text)) and not re.search(r"\bperiod (and|&)|and period\b", folded(text)):
        found["births"] = text
    return {facet: value for facet, value in found.items() if value is not None}


def _facets_of_file(name: str) -> Facets:
    stem = Path(name).stem
    facets = facets_of(stem.replace("-", " "), title=False)
    # The year in a file's name is as often that of the edition.
    facets["named_period"] = facets.pop("period", None) or words.period_in(stem)
    if "quantity" in facets and facets["quantity"].role not in ("rate", "death_probability"):
        del facets["quantity"]
    return facets


def _take_in(facets: Facets, meaning: Facets, label: str, *, title: bool) -> None:
    """Add a label to those above it. Its other words are kept too, in case they name a stratum."""
    vague = meaning.get("sex") == words.TOTAL and "beside_sexes" not in meaning and "sex" in facets
    facets.update({k: v for k, v in meaning.items() if k != "beside_sexes" and not (k == "sex" and vague)})
    rest = words.remainder(label)
    if not rest or meaning.keys() & {"age", "unit"} or words.SEX_NAME.fullmatch(folded(rest)):
        return
    says_more = len(rest.split()) > 3 or "quantity" not in meaning
    if not title and not meaning.keys() & {"quantity", "sex"}:
        facets[Key(HEADING)] = f"{facets.get(Key(HEADING), '')} {rest}".strip()
    elif title and says_more and not words.is_aside(label):
        facets[Key(GROUP)] = rest


def _prefer_narrower(changes: Facets, named: Band | None) -> None:
    """A sheet that is named for a period knows better than a title that spans many."""
    title = changes.get("period")
    if title and named and title.last > title.first + 4 and title.first <= named.first and named.last <= title.last:
        changes["period"] = named


class Headings:
    """What the rows above say of each column of numbers. A later label replaces an earlier one of its kind."""

    def __init__(self, layout: Layout, options: Mapping[str, Any]) -> None:
        self.layout = layout
        self.values = layout.columns(VALUE)
        self.named = {name_key(options[role]): role for role in MORTALITY_ROLES if options.get(role) is not None}
        self.cells = options.get("cells")
        self.wants_ages = not layout.columns("age")
        sheet = layout.sheet
        self.name = facets_of(sheet.name or "", title=False)
        start = _facets_of_file(sheet.file)
        if self.cells:
            start["quantity"] = ColumnMeaning(self.cells, "")
        self.facets: list[Facets] = [start | self.name for _ in self.values]
        self.started = False
        #: The kinds of label that a title or a heading has given, which no mere remark may replace.
        self.settled: set[Any] = set()

    def read(self, rows: list[int]) -> None:
        """Take in the rows between two blocks of numbers."""
        sheet = self.layout.sheet
        table = [[sheet.texts[code] for code in sheet.codes[row]] for row in rows]
        titles = [
            self._title(texts, sheet.sizes[row], last=row == rows[-1]) for texts, row in zip(table, rows, strict=True)
        ]
        headers = [texts for texts, title in zip(table, titles, strict=True) if title is None]
        groups = self._groups(headers)
        new: list[Facets] = [{} for _ in self.values]
        spanned: list[list[str]] = [[] for _ in self.values]
        for texts, title in zip(table, titles, strict=True):
            labels = [title] * len(new) if title is not None else self._spanned(texts, groups)
            meanings = self._meanings(labels, title=title is not None)
            if title and words.is_remark(title):
                news = {k: v for k, v in meanings[0].items() if k not in self.settled and k not in new[0]}
                meanings = [news] * len(new)
            else:
                self.settled.update(*meanings)
            for facets, meaning, label in zip(new, meanings, labels, strict=True):
                _take_in(facets, meaning, label, title=title is not None)
            if title is None:
                spanned = [[*seen, label] for seen, label in zip(spanned, labels, strict=True)]
        self._quantities(new, headers, spanned)
        if not self.started:
            self._weigh_sheet_name(new, {text for texts in headers for text in texts})
        for facets, changes in zip(self.facets, new, strict=True):
            facets.update(changes)
        self.started = True

    def _weigh_sheet_name(self, new: list[Facets], headings: set[str]) -> None:
        """A title that all the sheets share names all their years and both sexes. The sheet's name says which."""
        for facets, changes in zip(self.facets, new, strict=True):
            if not any(map(words.period_in, headings)):
                _prefer_narrower(changes, facets.get("period"))
            if changes.get("sex") == words.TOTAL and not any(map(words.sex_in, headings)):
                changes["sex"] = self.name.get("sex", words.TOTAL)

    def _title(self, texts: list[str], size: int, *, last: bool) -> str | None:
        """The row's text if it is about all columns: one label, or a name and a label, as in ``Sex; Males``."""
        distinct = [text for text in dict.fromkeys(texts) if text]
        over = {texts[place] for place in self.values} - {""}
        if len(distinct) == 1:
            return distinct[0]
        if self._is_split_title(texts, distinct, size, last=last):
            return " ".join(text for text in texts if text)
        if len(distinct) == 2 and len(self.values) > 1 and distinct[0] not in over:
            single = sum(text == distinct[1] for text in texts) == 1
            if single and not facets_of(distinct[0], title=False).keys() & {"sex", "period", "quantity"}:
                return "" if words.is_aside(distinct[0]) else distinct[1]
        return " ".join(distinct) if not over and self.layout.panels.max() == 0 else None

    def _is_split_title(self, texts: list[str], distinct: list[str], size: int, *, last: bool) -> bool:
        """Whether a row is one title, split at its own commas or spaces."""
        if not all(texts[: max(map(texts.index, distinct)) + 1]):
            return False
        sexes = set(map(words.sex_in, distinct)) - {None}
        periods = set(map(words.period_in, distinct)) - {None}
        if len(sexes) > 1 or len(periods) > 1:
            return False
        if size < self.layout.sheet.sizes[self.layout.body[0]]:
            return True
        if last or not (sexes or periods) or len(distinct) < sum(map(bool, texts)):
            return False
        return not any(words.quantity_in(texts[place]) for place in self.values)

    def _groups(self, headers: list[list[str]]) -> Array:
        """For every column, the run of columns that it is in. A run ends where the lowest headings start again."""
        groups = self.layout.panels.copy()
        full = [texts for texts in headers if all(texts[place] for place in self.values)]
        lowest = max(full[::-1], key=lambda texts: len({texts[place] for place in self.values}), default=None)
        if lowest is not None and groups.max() == 0:
            for place in self.values[1:]:
                groups[place:] += lowest[place] == lowest[self.values[0]]
        return groups

    def _spanned(self, texts: list[str], groups: Array) -> list[str]:
        """The label over each column of numbers. It reaches to the next one or, if each run has one, over its run."""
        first = self.values[0]
        kinds = self.layout.kinds
        # The name of a column of labels is about that column alone.
        texts = [
            text if kinds[place] in (VALUE, EMPTY) or facets_of(text, title=True).keys() & {"sex", "period"} else ""
            for place, text in enumerate(texts)
        ]
        if groups.max() == 0 and texts[first]:
            texts[:first] = [""] * first
        runs: dict[int, set[str]] = {group: set() for group in groups[self.values]}
        for text, group in zip(texts, groups, strict=True):
            if text and group in runs:
                runs[group].add(text)
        if len(runs) > 1 and all(len(labels) == 1 for labels in runs.values()):
            return [min(runs[groups[place]]) for place in self.values]
        written = last_written(np.array([bool(text) for text in texts]))
        return [texts[written[place]] for place in self.values]

    def _meanings(self, labels: list[str], *, title: bool) -> list[Facets]:
        meanings = {label: facets_of(label, title=title) for label in labels}
        for label, sex in words.initials(meanings).items():
            meanings[label]["sex"] = sex
        if self.wants_ages:
            ages = {label: age for label in meanings if (age := words.age_in(label))}
            if max((age.first for age in ages.values()), default=0) >= 30 or (title and not labels[0].isdigit()):
                for label in meanings:
                    if label in ages or (ages and label):
                        meanings[label] = {"age": ages.get(label, label)}
        if any(meaning.get("sex") in ("male", "female") for meaning in meanings.values()):
            for meaning in meanings.values():
                meaning["beside_sexes"] = True
        return [meanings[label] for label in labels]

    def _quantities(self, new: list[Facets], headers: list[list[str]], spanned: list[list[str]]) -> None:
        """A column's own headings, read together, say what it holds better than a title or a neighbour's heading."""
        own = [list(dict.fromkeys(texts[place] for texts in headers if texts[place])) for place in self.values]
        found = [self._quantity(texts) for texts in own]
        if not any(found) and not any(self._quantity(labels) for labels in spanned):
            for facets, old, texts in zip(new, self.facets, own, strict=True):
                if self.cells:
                    facets["quantity"] = ColumnMeaning(self.cells, "")
                elif "quantity" not in facets and "quantity" not in old:
                    facets["quantity"] = ColumnMeaning(None, self._name(texts))
            return
        for facets, quantity, texts, labels in zip(new, found, own, spanned, strict=True):
            name = self._name(texts)
            if quantity is None and texts and not (name and len(texts) == len(labels)):
                quantity = self._quantity(labels[::-1], singly=True)
            facets["quantity"] = quantity or ColumnMeaning(None, name)

    def _quantity(self, texts: list[str], *, singly: bool = False) -> ColumnMeaning | None:
        """What some headings say that the numbers are. ``singly`` takes the first that says so by itself."""
        joined = " ".join(text for text in texts if len(text) > 1 and not words.means_total(text))
        for text in [*texts, joined]:
            if name_key(text) in self.named or name_key(words.remainder(text)) in self.named:
                return ColumnMeaning(words.quantity_in(text) or self.named.get(name_key(text)), words.remainder(text))
        candidates = texts
        if not singly and len(texts) > 1:
            candidates = [*filter(words.symbol_in, texts), joined, *texts]
        for text in candidates:
            if role := words.quantity_in(text):
                if not singly and words.is_no_estimate(joined):
                    role = "other"
                return ColumnMeaning(role, words.remainder(text))
        return None

    def _name(self, texts: list[str]) -> str:
        """A column's headings without those that give its sex, period or age."""
        initials = {"m", "f", "w", "h", "v", "k"}
        rest = [words.remainder(text) for text in texts if not (words.age_in(text) or words.means_total(text))]
        return " ".join(text for text in rest if text and folded(text) not in initials)
