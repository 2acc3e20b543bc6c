"""Which rows of a frame that is given for prediction are people, and which are later episodes of the same ones."""

from contextlib import suppress

import numpy as np
import pandas as pd

from ..columns._frame import evaluate, used_columns
from ..columns._labels import Labels
from ..core._checks import counted
from ..core._types import TIE, Array
from ..core._warnings import ClusterWarning, held_warnings, warn
from ..population._records import Records
from ._clusters import RESUMING_SHARE, episodes
from ._formula import outcome
from ._outcome import since_diagnosis


def first_episodes(people: Records, groups: Array, left: str, cluster: str | None) -> Array:
    """A mask of the rows that stand for a person in their group. ``left`` and ``cluster`` are the model's own.

    As in a fit, a row is a later episode if it begins where another of the same cluster, age and date ends. Without
    exits that can be known only if each cluster is one patient.
    """
    everyone = np.ones(len(people.frame), bool)
    parts = outcome(left) if left else None
    own = people.columns.read(people.frame)  # Gaps in columns that a prediction does not need must not stop it.
    with held_warnings():
        entry = _times(own, parts.entry, "entry") if parts and parts.entry else None
        clusters = _clusters(own, cluster)
        if clusters is None and entry is None:
            return everyone
        exit_time = _times(own, parts.time, "exit") if parts and entry is not None else None
        traits = _age_and_date(own)
    if entry is not None and exit_time is not None:
        found = episodes(entry, exit_time, ~everyone, [groups, *traits, *([] if clusters is None else [clusters])])
        later = ~everyone if found is None else found.resumes
        if clusters is not None:
            return ~later
        if later.sum() >= max(RESUMING_SHARE * (entry > TIE).sum(), 1):
            _warn_of_episodes(later, "let the model's cluster= name the patient, and keep that column in data=")
    elif clusters is not None and _are_patients(clusters, traits):
        if entry is not None:
            return ~(entry > pd.Series(entry).groupby([groups, clusters]).transform("min").to_numpy() + TIE)
        if (repeated := pd.MultiIndex.from_arrays([groups, clusters]).duplicated()).any():
            _warn_of_episodes(repeated, f"drop the column {cluster!r} if they are meant as separate people")
    return everyone


def _are_patients(clusters: Array, traits: list[Array]) -> bool:
    """Whether each cluster has one age and one date. Where everyone has the same, that tells nothing."""
    varying = [trait for trait in traits if len(pd.unique(trait)) > 1]
    return bool(varying) and all(pd.Series(trait).groupby(clusters).nunique().max() <= 1 for trait in varying)


def _warn_of_episodes(later: Array, remedy: str) -> None:
    warn(
        f"In data=, {counted(int(later.sum()), 'row')} look like later episodes of patients who have an earlier row, "
        f"and count as further people. Pass one row a patient, or {remedy}.",
        ClusterWarning,
    )


def _times(people: Records, expression: str, role: str) -> Array | None:
    try:
        return since_diagnosis(people, evaluate(people.frame, expression, role), role)[0]
    except ValueError:
        return None


def _clusters(people: Records, cluster: str | None) -> Array | None:
    """A row with no cluster stands alone."""
    if cluster is None or not any(name in people.frame for name in used_columns(people.frame, cluster)):
        return None
    codes = Labels.of(evaluate(people.frame, cluster, "cluster=")).codes
    return np.where(codes < 0, -1 - np.arange(len(codes)), codes)


def _age_and_date(people: Records) -> list[Array]:
    """Those of the two that the frame has."""
    found = []
    with suppress(ValueError):
        found.append(people.age)
    with suppress(ValueError):
        found.append(people.diagnosis.year)
    return found
