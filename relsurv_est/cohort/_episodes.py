"""Which rows of a frame that is given for prediction are people, and which are later episodes of the same ones."""

from contextlib import suppress

import numpy as np
import pandas as pd

from ..columns._frame import evaluate, used_columns
from ..columns._labels import Labels
from ..core._checks import counted
from ..core._types import TIE, Array
from ..core._warnings import ClusterWarning, held_warnings, warn
from ..population._subjects import Subjects
from ._clusters import episodes
from ._formula import outcome
from ._outcome import since_diagnosis


def first_episodes(people: Subjects, left: str, cluster: str | None) -> Array:
    """A mask of the rows that stand for a person. ``left`` and ``cluster`` are the model's outcome and option.

    As in a fit, a row is a later episode if it begins where another of the same cluster, age and date ends. If the
    frame has no exits, it is one if such a row begins earlier.
    """
    everyone = np.ones(len(people.frame), bool)
    if not left or (entry_text := outcome(left).entry) is None:
        return everyone
    own = people.columns.read(people.frame)  # Gaps in columns that a prediction does not need must not stop it.
    with held_warnings():
        entry = _times(own, entry_text, "entry")
        if entry is None or not (entry > TIE).any():
            return everyone
        clusters = _clusters(own, cluster)
        owners = [*_age_and_date(own), np.zeros(len(entry)) if clusters is None else clusters]
        exit_time = _times(own, outcome(left).time, "exit")
    if exit_time is None:
        later = entry > pd.Series(entry).groupby(owners, dropna=False).transform("min").to_numpy() + TIE
    else:
        found = episodes(entry, exit_time, ~everyone, owners)
        later = ~everyone if found is None else found.resumes
    if clusters is not None:
        return ~later
    if later.sum() >= 0.8 * (entry > TIE).sum():
        warn(
            f"In data=, {counted(int(later.sum()), 'row')} look like later episodes of patients who have an earlier "
            "row, and count as further people. Pass one row a patient, or let the model's cluster= name a column that "
            "identifies the patient, and keep it in data=.",
            ClusterWarning,
        )
    return everyone


def _times(people: Subjects, expression: str, role: str) -> Array | None:
    try:
        return since_diagnosis(people, evaluate(people.frame, expression, role), role)[0]
    except ValueError:
        return None


def _clusters(people: Subjects, cluster: str | None) -> Array | None:
    """A row with no cluster stands alone."""
    if cluster is None or not any(name in people.frame for name in used_columns(people.frame, cluster)):
        return None
    codes = Labels.of(evaluate(people.frame, cluster, "cluster=")).codes
    return np.where(codes < 0, -1 - np.arange(len(codes)), codes)


def _age_and_date(people: Subjects) -> list[Array]:
    """Those of the two that the frame has."""
    found = []
    with suppress(ValueError):
        found.append(people.age)
    with suppress(ValueError):
        found.append(people.diagnosis.year)
    return found
