"""Standard populations: the mix of patients to which every group is re-weighted."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..columns._bands import bands
from ..columns._frame import as_frame, column
from ..columns._labels import Groups, Labels, match_levels, merge_spellings
from ..columns._numbers import numbers
from ..core._checks import as_list, check_choice, check_times, counted, listed, refuse_rows
from ..core._types import TIE, Array
from ..core._warnings import DroppedRowsWarning, warn
from ..population._subjects import Subjects

_ICSS = {1: (7, 12, 23, 29, 29), 2: (28, 17, 21, 20, 14), 3: (60, 10, 10, 10, 10)}
_AGE = "age_group"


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

    _name: str
    _breaks: Array | None
    _by: list[Hashable]
    #: The labels of each variable, and the weight of each combination of them (NaN if it was not given).
    #: An internal standard has neither.
    _levels: dict[Hashable, pd.Index]
    _weights: Array | None
    _pooled = True
    _common = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Build a standard with Standard.icss(...), .internal(...) or .from_frame(...).")

    @classmethod
    def _new(cls, name: str, age_breaks: Any, by: Any) -> "Standard":
        standard = cls.__new__(cls)
        standard._name, standard._by, standard._levels, standard._weights = name, as_list(by), {}, None
        standard._breaks = None if age_breaks is None else check_times(age_breaks, "age_breaks")
        if standard._breaks is None and not standard._by:
            raise ValueError("A standard needs strata: pass age_breaks=[...], by=[...], or both.")
        if standard._breaks is not None and not (np.diff(standard._breaks, prepend=0) > 0).all():
            raise ValueError(
                f"age_breaks are the rising ages between groups, such as [45, 60, 75], not {age_breaks!r}."
            )
        return standard

    @classmethod
    def icss(cls, number: int = 1) -> "Standard":
        """An International Cancer Survival Standard (Corazziari, Quinn and Capocaccia 2004).

        Standard 1 is for cancers whose incidence rises with age, which is most of them; 2 for those with
        broadly constant incidence; 3 for those of young adults.
        """
        check_choice("number", number, _ICSS)
        standard = cls.from_frame(pd.DataFrame({"age": [0, 45, 55, 65, 75], "weight": _ICSS[number]}), weights="weight")
        standard._name = f"icss({number})"
        return standard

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
        standard = cls._new("internal", age_breaks, by)
        standard._pooled = bool(pooled)
        return standard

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
        frame, ages = as_frame(frame, "The standard"), None
        if age is not None:
            ages = bands(column(frame, age, "age=; pass age=None for a standard that is not by age"))[0]
            if age_breaks is None and weights is None:
                raise ValueError("Pass weights= for a table of weights, or age_breaks= for a reference cohort.")
            if age_breaks is None and len(starts := np.unique(ages)) > 1:
                age_breaks = list(starts[1:])
        elif age_breaks is not None:
            raise ValueError("age_breaks needs the column of ages: pass age=.")
        standard = cls._new("from_frame", age_breaks, by)
        labels: dict[Hashable, Labels] = (
            {} if standard._breaks is None or ages is None else {_AGE: standard._age_groups(ages)}
        )
        for name in standard._by:
            labels[name] = merge_spellings(name, Labels.of(values := column(frame, name, "by=")))
            refuse_rows(labels[name].codes < 0, values, "is missing", "Every row of a standard needs its stratum.")
        mass = np.ones(len(frame))
        if weights is not None:
            mass = numbers(values := column(frame, weights, "weights="))
            refuse_rows(
                ~(mass >= 0) | (mass.sum() == 0), values, "is no usable weight", "Weights are 0 or more, and not all 0."
            )
        standard._levels = {name: coded.levels for name, coded in labels.items()}
        shape = [len(levels) for levels in standard._levels.values()]
        cell = np.ravel_multi_index([coded.codes for coded in labels.values()], shape)
        given = np.bincount(cell, minlength=int(np.prod(shape))) > 0
        standard._weights = np.where(given, np.bincount(cell, mass, len(given)) / mass.sum(), np.nan)
        return standard

    def on_common_support(self) -> "Standard":
        """This standard, restricted to the strata in which every group has patients and rescaled to sum to 1.

        Groups then stay comparable with each other, though not with results for the full standard (Sasieni and
        Brentnall, criterion A3). A fitted estimator's ``standard_weights_`` shows the weights used.
        """
        standard = copy.copy(self)
        standard._common = True
        return standard

    def to_frame(self) -> pd.DataFrame:
        """One row a stratum, with its ``weight``."""
        if self._weights is None:
            raise ValueError(
                "An internal standard has weights only once fitted: see the estimator's standard_weights_."
            )
        return pd.DataFrame({**self._all_strata(), "weight": np.nan_to_num(self._weights)})

    def _all_strata(self) -> dict[Hashable, pd.Index]:
        product = pd.MultiIndex.from_product(list(self._levels.values()))
        return {name: product.get_level_values(k) for k, name in enumerate(self._levels)}

    def _age_groups(self, age: Array) -> Labels:
        assert self._breaks is not None
        gap = 1 if (self._breaks % 1 == 0).all() else 0
        inner = [f"{low:g}-{high - gap:g}" for low, high in zip(self._breaks[:-1], self._breaks[1:], strict=True)]
        names = [f"<{self._breaks[0]:g}", *inner, f"{self._breaks[-1]:g}+"]
        return Labels(np.searchsorted(self._breaks, age + TIE, side="right"), pd.Index(names))

    def _labels(self, subjects: Subjects) -> dict[Hashable, Labels]:
        """Each patient's labels. Any gaps in them are noted."""
        labels: dict[Hashable, Labels] = {} if self._breaks is None else {_AGE: self._age_groups(subjects.age)}
        return labels | {name: subjects.named_labels(name, "a stratum of the standard")[1] for name in self._by}

    def _strata(self, subjects: Subjects) -> Groups:
        labels = self._labels(subjects)
        subjects.refuse_gaps()
        if self._weights is None:
            return Groups.of(labels, len(subjects.frame))
        codes = np.zeros(len(subjects.frame), np.intp)
        for name, known in self._levels.items():
            position = labels[name].spread(match_levels(name, list(labels[name].levels), list(known)), -1)
            if name in self._by:
                remedy = f"The standard has {listed(known)}. Relabel the data, or add the label with weight 0."
                refuse_rows(position < 0, subjects.named_labels(name, "")[0], "is not in the standard", remedy)
            codes = codes * len(known) + position
        strata = Groups(codes, self._all_strata(), len(self._weights))
        if np.isnan(self._weights).any() and (unlisted := np.isnan(self._weights)[codes]).any():
            names = listed((strata.name(code) for code in np.unique(codes[unlisted])), 3, quote=False, separator="; ")
            warn(
                f"The standard has nobody in {names}, which gives weight 0 to "
                f"{counted(int(unlisted.sum()), 'patient')}.",
                DroppedRowsWarning,
            )
        return strata

    def __repr__(self) -> str:
        variables = ([] if self._breaks is None else [f"age at {listed(self._breaks)}"]) + [
            str(name) for name in self._by
        ]
        call = self._name if self._name.startswith("icss") else f"{self._name}({'; '.join(variables)})"
        return f"Standard.{call}{'.on_common_support()' if self._common else ''}"

    def __sklearn_clone__(self) -> "Standard":
        return self


def check_standard(standard: Any) -> Standard:
    if not isinstance(standard, Standard):
        raise ValueError(f"standard must be a Standard, such as Standard.icss(1), not {standard!r}.")
    return standard
