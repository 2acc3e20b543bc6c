"""Rows that belong together: the episodes of one patient, or the patients of one hospital."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns._labels import Groups
from ..core._checks import listed
from ..core._types import TIE, Array
from ..core._warnings import ClusterWarning, warn
from ..population._people import People
from ._outcome import FollowUp
from ._stacked import stacking_column

#: With fewer clusters than this, their own spread is too uncertain for a normal interval.
FEWEST_CLUSTERS, FEWEST_IN_GROUP = 30, 10
#: Rows look like episodes if this share of the late entries, and so many, begin where another row ends.
RESUMING_SHARE, _FEWEST_RESUMING = 0.8, 5


class Episodes(NamedTuple):
    #: Rows that begin where another of the same patient ends, and rows that end where another begins.
    resumes: Array
    goes_on: Array


def episodes(entry: Array, exit_time: Array, dead: Array, owners: list[Array]) -> Episodes | None:
    """Find split follow-up among rows that agree in each of ``owners``. None if there is none."""
    late = entry > TIE
    open_ended = ~dead & (exit_time > entry + TIE)
    if not late.any():
        return None

    def keys(time: Array, rows: Array) -> pd.Index:
        columns = pd.DataFrame(dict(enumerate([*(owner[rows] for owner in owners), np.round(time[rows], 7)])))
        return pd.Index(pd.util.hash_pandas_object(columns, index=False))

    starts, ends = keys(entry, late), keys(exit_time, open_ended)
    resumes, goes_on = np.zeros((2, len(late)), bool)
    resumes[late], goes_on[open_ended] = starts.isin(ends), ends.isin(starts)
    return Episodes(resumes, goes_on) if resumes.any() else None


def warn_of_split_rows(follow_up: FollowUp, people: People) -> None:
    """Rows of one patient agree in age, date and stratum, and each late entry has an exit of its own to follow."""
    found = episodes(follow_up.entry, follow_up.exit, follow_up.event == 1, [people.age, people.year, people.stratum])
    if found is None:
        return
    late, resumed = int((follow_up.entry > TIE).sum()), int(found.resumes.sum())
    unpaired = abs(found.goes_on.sum() - resumed)
    if resumed >= max(RESUMING_SHARE * late, _FEWEST_RESUMING) and unpaired <= (1 - RESUMING_SHARE) * resumed:
        warn(
            f"{resumed:,} rows begin just where a row of the same age, date and stratum ends, so they look like "
            "patients' follow-up split into episodes. Taken as separate patients they overstate the cohort's size, and "
            "some intervals and every bootstrap go wrong. Pass cluster= with the column that identifies the patient.",
            ClusterWarning,
        )


def warn_of_stacked_imputations(frame: pd.DataFrame, grouping: Collection[Hashable]) -> None:
    if (name := stacking_column(frame)) is not None and name not in grouping:
        warn(
            f"{name!r} numbers several imputations of the same patients, and here each copy counts as a patient, so "
            "the errors are far too small. Give this frame to MultipleImputation(estimator), which pools them.",
            ClusterWarning,
        )


def check_cluster_count(count: int, name: str) -> None:
    if count < 2:
        raise ValueError(f"cluster={name!r} puts every row in one cluster, which leaves no variance. Name the patient.")
    if count < FEWEST_CLUSTERS:
        warn(
            f"cluster={name!r} makes only {count} clusters. Intervals rest on the differences among them, and with "
            f"under {FEWEST_CLUSTERS} they are too narrow. Use smaller clusters, or leave out cluster= and give each a "
            "term in a model.",
            ClusterWarning,
        )


def thinly_clustered(clusters: Array, members: Array, codes: Array, size: int, fewest: int) -> Array:
    """For each group, its number of clusters if that is under ``fewest`` and they hold several patients each, or 0.

    ``members`` marks the rows that stand for a patient.
    """
    pairs = np.unique(codes[members] * (clusters.max() + 1) + clusters[members])
    count = np.bincount(pairs // (clusters.max() + 1), minlength=size)
    return np.where((count < fewest) & (np.bincount(codes[members], minlength=size) >= 2 * count + 1), count, 0)


def check_clusters_of_groups(clusters: Array, members: Array, groups: Groups) -> None:
    """A group's variance comes from the differences among its own clusters."""
    count = thinly_clustered(clusters, members, groups.codes, groups.size, FEWEST_IN_GROUP)
    if groups.size == 1 or not count.any():
        return
    lone = (count == 1).any()
    names = listed(
        (groups.name(code) for code in np.flatnonzero(count == 1 if lone else count).tolist()), 3, quote=False
    )
    if lone:
        raise ValueError(
            f"The patients of {names} are all in one cluster, which leaves no variance. To compare hospitals or "
            "areas, group by them and leave out cluster=, or let it name the patient."
        )
    warn(
        f"The patients of {names} are in under {FEWEST_IN_GROUP} clusters. A group's interval rests on the "
        "differences among its own clusters, so these are too narrow. Merge groups, or use smaller clusters.",
        ClusterWarning,
    )


def check_clusters_of_terms(clusters: Array, members: Array, covariates: Array, names: Sequence[str]) -> None:
    """The same for the categories of a model, each of which is a column of zeros and ones."""
    thin = [
        name
        for name, column in zip(names, covariates.T, strict=True)
        if np.isin(column[:64], (0, 1)).all()
        and np.isin(column, (0, 1)).all()
        and np.ptp(column)
        and thinly_clustered(clusters, members, column.astype(np.intp), 2, FEWEST_IN_GROUP).any()
    ]
    if thin:
        warn(
            f"{listed(thin, 3)} sets apart patients in under {FEWEST_IN_GROUP} clusters, so its interval is too "
            "narrow, and with one cluster means nothing. To compare hospitals or areas, leave out cluster=, or let it "
            "name the patient.",
            ClusterWarning,
        )
