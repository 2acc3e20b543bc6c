"""One table of results from those of several imputations."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ..core._flags import RowDoubt, carried, merged_flags, unstable, warn_of_flags
from ..core._intervals import intervals, normal_quantile
from ..core._query import Estimates, free_name, in_words
from ..core._significance import with_wald_tests
from ..core._types import Array
from ..core._warnings import UncertaintyWarning, warn
from ._base import OWN_COLUMNS, Reported, relative_precision
from ._pooling import Scale, rubins_rules
from ._refit import Call, label_columns
from ._target import origin_of

#: There are too few imputations if the variance that another seed would show is over this share of the whole.
_MONTE_CARLO_SHARE = 0.03
#: Labels move with the imputed values if all the imputations have this many times as many as one of them.
_MOVING_LABELS = 1.5


class _Aligned:
    """The rows of all the tables, matched by their labels. A group may be empty in some imputations."""

    def __init__(self, reports: Sequence[Reported], call: Call) -> None:
        self.reports = reports
        tables = [report.table for report in reports]
        names = label_columns(tables[0])
        keys = [_keys(table[names]) for table in tables]
        longest = max(range(len(keys)), key=lambda k: (len(keys[k]), keys.count(keys[k])))
        # When a group is lost from a contrast or the coefficients, the others may be set against a new first one.
        relative = call.comparison is not None or call.method == "coefficients"
        self.used = [
            longest,
            *(k for k in range(len(keys)) if k != longest and (keys[k] == keys[longest] or not relative)),
        ]
        position: dict[object, int] = {}
        self.rows = {k: np.array([position.setdefault(key, len(position)) for key in keys[k]]) for k in self.used}
        self.first = np.unique(np.concatenate(list(self.rows.values())), return_index=True)[1]
        self.labels = pd.concat([tables[k][names] for k in self.used]).iloc[self.first].reset_index(drop=True)
        _refuse_moving_bands(self.labels, tables[longest])
        self.labels.attrs = dict(tables[0].attrs)

    def any_one(self, values: Sequence[Array]) -> Array:
        """For each row, its value in the first imputation that has it."""
        return np.concatenate([values[k] for k in self.used])[self.first]

    def stack(self, values: Sequence[Array]) -> Array:
        result = np.full((len(values), len(self.labels)), np.nan)
        for k, rows in self.rows.items():
            result[k, rows] = values[k]
        return result

    def column(self, name: str) -> Array:
        return self.stack([report.table[name].to_numpy(float) for report in self.reports])

    def flags(self, name: str) -> Iterator[Array]:
        for k, rows in self.rows.items():
            flags = np.full(len(self.labels), "", object)
            flags[rows] = self.reports[k].table.get(name, "")
            yield flags

    def doubts(self) -> list[RowDoubt]:
        """A row is doubted if it is in any imputation."""
        found = []
        for k, rows in self.rows.items():
            answer = origin_of(self.reports[k].target).answer
            for doubt in carried(answer.doubts, answer.value.shape, np.ravel):
                found.append(replace(doubt, rows=np.bincount(rows[doubt.rows], minlength=len(self.labels)) > 0))
        return found

    def unseen(self, level: float) -> Array:
        """The mean allowance for deaths that were not seen."""
        answers = [origin_of(report.target).answer for report in self.reports]
        margins = [
            np.zeros((2, one.value.size)) if one.unseen is None else one.unseen(level).reshape(2, -1) for one in answers
        ]
        return np.array([_mean(self.stack([own[side] for own in margins])) for side in (0, 1)])


def _refuse_moving_bands(labels: pd.DataFrame, one: pd.DataFrame) -> None:
    """Refuse labels that are learnt from the imputed values, so that the imputations' rows cannot be matched."""
    for name in labels:
        if labels[name].nunique() > one[name].nunique() * _MOVING_LABELS + 1:
            raise ValueError(
                f"The groups of {name!r} have other labels in each imputation, since their limits depend on the "
                "imputed values. Give fixed limits, as in pd.cut(size, [0, 20, 50, 200])."
            )


def _keys(labels: pd.DataFrame) -> list[tuple]:
    """Each row's labels, and how often they have come before."""
    seen: dict[tuple, int] = {}
    keys = []
    for row in map(tuple, labels.astype(object).where(labels.notna(), None).to_numpy()):
        seen[row] = seen.get(row, 0) + 1
        keys.append((row, seen[row]))
    return keys


def _mean(values: Array) -> Array:
    return np.ma.masked_array(values, np.isnan(values)).mean(axis=0).filled(np.nan)


def pooled_table(reports: Sequence[Reported], call: Call, complete_df: float) -> pd.DataFrame:
    aligned = _Aligned(reports, call)
    target = reports[0].target
    estimates, se, conventional = map(aligned.column, ("estimate", "se", "se_conventional"))
    estimates, partly_failed = _usable(estimates, open_ended=origin_of(target).open_ended)
    kinds = aligned.any_one([origin_of(report.target).kinds for report in reports])
    scale = Scale.of(kinds, estimates, conventional)
    values = scale.forward(estimates)
    pooled, if_known = (rubins_rules(values, own / scale.slope(values)) for own in (se, conventional))
    estimate = scale.back(pooled.mean)
    slope = scale.slope(pooled.mean)
    df = pooled.df(complete_df)
    total = pooled.se * slope
    se_conventional = np.sqrt(if_known.within) * slope

    agreed = pooled.between == 0
    stretch = stdtrit(np.where(agreed, 1, df), 0.5 + target.level / 2) / normal_quantile(target.level)
    limits = intervals(estimate, total * np.where(agreed, 1, stretch), kinds, target.level, target.ci)
    limits = Estimates(estimate, total, unseen=aligned.unseen).widened(*limits, target.level)
    # A row that no imputed value touches has the interval that it would have had without imputation.
    lower, upper = np.where(agreed, [_mean(aligned.column(name)) for name in ("lower", "upper")], limits)
    information = pooled.missing_information(df)
    _warn_if_too_few(information[pooled.within > 0], len(reports))
    table = aligned.labels.assign(
        estimate=estimate,
        se=total,
        lower=lower,
        upper=upper,
        se_conventional=se_conventional,
        relative_precision=relative_precision(total, se_conventional),
        missing_information=information,
        df=df,
    )
    flag = free_name("flag", aligned.labels.columns)
    for name, own in reports[0].table.items():
        if name not in (*table.columns, *OWN_COLUMNS, flag):
            every = [report.table[name].to_numpy() for report in reports]
            combine = partial(np.fmax.reduce, axis=0) if name == "n_failed" else _mean
            is_count = own.dtype.kind in "iuf" and name != "given"
            table[name] = combine(aligned.stack(every)) if is_count else aligned.any_one(every)
    if call.method != "coefficients":
        table[flag] = merged_flags(unstable(partly_failed), *aligned.flags(flag))
        warn_of_flags(aligned.doubts(), (len(table),), lambda row: in_words(aligned.labels.iloc[row].to_dict()))
        return table
    ratios = aligned.any_one([report.table["ratio"].notna().to_numpy() for report in reports])
    table = with_wald_tests(table.set_index(label_columns(table)), ratios)
    return table.assign(p_value=np.where(agreed, table["p_value"], 2 * stdtr(df, -table["z"].abs().to_numpy())))


def _usable(estimates: Array, *, open_ended: bool) -> tuple[Array, Array]:
    """The estimates to pool, with NaN for the others, of which the user is told; and the rows that have both."""
    failed = ~np.isfinite(estimates)
    n_failed = failed.sum(axis=0)
    n_imputations = len(estimates)
    if (partly := (n_failed > 0) & (n_failed < n_imputations)).any():
        warn(
            f"Up to {n_failed[partly].max():,} of {n_imputations:,} imputations gave no estimate, in {partly.sum():,} "
            f"of {len(partly):,} rows. "
            + (
                "Survival never fell that far in them, and the rest alone would be too early, so those rows are NaN. "
                "Ask for a smaller probability."
                if open_ended
                else "A group was empty in them, or ran out of follow-up. Those rows are pooled over the rest, and may "
                "be biased. Use earlier times, or merge small groups."
            ),
            UncertaintyWarning,
        )
    return np.where(failed | (partly & open_ended), np.nan, estimates), partly


def _warn_if_too_few(information: Array, n_imputations: int) -> None:
    if (worst := np.fmax.reduce(information, initial=0.0)) > _MONTE_CARLO_SHARE * n_imputations:
        warn(
            f"Up to {worst:.0%} of the information is missing, which is too much for {n_imputations} imputations: "
            f"another seed would move an estimate by about {np.sqrt(worst / n_imputations):.0%} of its standard "
            f"error. Use n_imputations={max(20, 10 * int(np.ceil(10 * worst)))}.",
            UncertaintyWarning,
        )
