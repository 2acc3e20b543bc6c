"""Standard populations: the mix of patients to which every group is re-weighted."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..columns._bands import bands
from ..columns._frame import as_frame, column
from ..columns._labels import Labels, merge_spellings
from ..columns._numbers import numbers
from ..core._checks import as_list, check_choice, check_times, refuse_rows
from ._mix import AGE, Mix

_ICSS = {1: (7, 12, 23, 29, 29), 2: (28, 17, 21, 20, 14), 3: (60, 10, 10, 10, 10)}


class Standard:
    """A distribution of patients over age groups and other strata, to standardise to.

    Build one with `icss`, `internal` or `from_frame`. The first age group has no lower limit and the last no
    upper limit.

    Examples
    --------
    >>> import relsurv_est as rs
    >>> rs.Standard.icss(1).to_frame()
      age_group  weight
    0       <45    0.07
    1     45-54    0.12
    2     55-64    0.23
    3     65-74    0.29
    4       75+    0.29
    """

    _mix: Mix

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Build a standard with Standard.icss(...), .internal(...) or .from_frame(...).")

    @classmethod
    def icss(cls, number: int = 1) -> "Standard":
        """An International Cancer Survival Standard (Corazziari, Quinn and Capocaccia 2004).

        Standard 1 is for cancers whose incidence rises with age, which is most of them; 2 for those with
        broadly constant incidence; 3 for those of young adults.
        """
        check_choice("number", number, _ICSS)
        standard = cls.from_frame(pd.DataFrame({"age": [0, 45, 55, 65, 75], "weight": _ICSS[number]}), weights="weight")
        return standard_of(replace(standard._mix, name=f"icss({number})"))

    @classmethod
    def internal(
        cls, age_breaks: Sequence[float] | None = None, *, by: str | Sequence[str] | None = None, pooled: bool = True
    ) -> "Standard":
        """The cohort's own distribution.

        Parameters
        ----------
        age_breaks : list of float, optional
            The ages at which a new group starts.
        by : str or list of str, optional
            Further columns to standardise by.
        pooled : bool
            If true, all groups share the whole cohort's distribution, which makes them comparable. If false,
            each group keeps its own, which only lessens the bias of Ederer II.
        """
        return standard_of(replace(_new_mix("internal", age_breaks, by), pooled=bool(pooled)))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        weights: str | None = None,
        age: str | None = "age",
        age_breaks: Sequence[float] | None = None,
        by: str | Sequence[str] | None = None,
    ) -> "Standard":
        """Any joint distribution, from a table of weights or from a reference cohort.

        Parameters
        ----------
        frame : DataFrame
            One row a stratum, or one row a patient.
        weights : str, optional
            The column of weights, on any scale. Without it every row counts once.
        age : str or None
            The column of ages; None if the standard is not by age. In a table of weights with no
            ``age_breaks`` it holds the groups' lower bounds, or labels such as ``45-54``.
        age_breaks : list of float, optional
            The ages at which a new group starts. A reference cohort needs them.
        by : str or list of str, optional
            Further columns to standardise by, matched to the cohort's columns of the same name.
        """
        frame = as_frame(frame, "The standard")
        ages = None
        if age is not None:
            ages = bands(column(frame, age, "age=; pass age=None for a standard that is not by age"))[0]
            if age_breaks is None and weights is None:
                raise ValueError("Pass weights= for a table of weights, or age_breaks= for a reference cohort.")
            if age_breaks is None and len(starts := np.unique(ages)) > 1:
                age_breaks = list(starts[1:])
        elif age_breaks is not None:
            raise ValueError("age_breaks needs the column of ages: pass age=.")
        mix = _new_mix("from_frame", age_breaks, by)
        labels: dict[Hashable, Labels] = {} if mix.breaks is None or ages is None else {AGE: mix.age_groups(ages)}
        for name in mix.by:
            labels[name] = merge_spellings(name, Labels.of(values := column(frame, name, "by=")))
            refuse_rows(labels[name].codes < 0, values, "is missing", "Every row of a standard needs its stratum.")
        mass = np.ones(len(frame))
        if weights is not None:
            mass = numbers(values := column(frame, weights, "weights="))
            refuse_rows(
                ~(mass >= 0) | (mass.sum() == 0), values, "is no usable weight", "Weights are 0 or more, and not all 0."
            )
        levels = {name: coded.levels for name, coded in labels.items()}
        shape = [len(own) for own in levels.values()]
        cell = np.ravel_multi_index([coded.codes for coded in labels.values()], shape)
        given = np.bincount(cell, minlength=int(np.prod(shape))) > 0
        shares = np.where(given, np.bincount(cell, mass, len(given)) / mass.sum(), np.nan)
        return standard_of(replace(mix, levels=levels, weights=shares))

    def on_common_support(self) -> "Standard":
        """This standard, restricted to the strata in which every group has patients and rescaled to sum to 1.

        Groups then stay comparable with each other, though not with results for the full standard (Sasieni and
        Brentnall, criterion A3). A fitted estimator's ``standard_weights_`` shows the weights used.
        """
        return standard_of(replace(self._mix, common=True))

    def to_frame(self) -> pd.DataFrame:
        """One row a stratum, with its ``weight``."""
        if self._mix.weights is None:
            raise ValueError(
                "An internal standard has weights only once fitted: see the estimator's standard_weights_."
            )
        return pd.DataFrame({**self._mix.all_strata(), "weight": np.nan_to_num(self._mix.weights)})

    def __repr__(self) -> str:
        return self._mix.describe()

    def __sklearn_clone__(self) -> "Standard":
        return self


def _new_mix(name: str, age_breaks: Sequence[float] | None, by: str | Sequence[str] | None) -> Mix:
    breaks = None if age_breaks is None else check_times(age_breaks, "age_breaks")
    if breaks is None and not as_list(by):
        raise ValueError("A standard needs strata: pass age_breaks=[...], by=[...], or both.")
    if breaks is not None and not (np.diff(breaks, prepend=0) > 0).all():
        raise ValueError(f"age_breaks are the rising ages between groups, such as [45, 60, 75], not {age_breaks!r}.")
    return Mix(name, breaks, as_list(by))


def standard_of(mix: Mix) -> Standard:
    standard = Standard.__new__(Standard)
    standard._mix = mix
    return standard


def mix_of(standard: object) -> Mix:
    if not isinstance(standard, Standard):
        raise ValueError(f"standard must be a Standard, such as Standard.icss(1), not {standard!r}.")
    return standard._mix
