"""A standard applied to the groups of a cohort."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..columns._labels import Groups
from ..core._checks import listed
from ..core._types import TIE, Array
from ..core._warnings import CensoringWarning, warn
from ..population._subjects import Subjects
from ._cohort import Cohort
from ._standard import Standard, check_standard


@dataclass(frozen=True)
class Standardization:
    """A standard applied to some groups of patients. ``mass`` is how much each patient stands for."""

    standard: Standard
    groups: Groups
    strata: Groups
    #: Each patient's position in an array of shape (groups, strata).
    joint: Array
    #: Who makes up the groups' own mix of strata, if not everyone.
    counted: Array | None = None

    @classmethod
    def of(
        cls,
        standard: Any,
        subjects: Subjects,
        groups: Groups,
        mass: Array,
        cohort: Cohort | None = None,
        *,
        by_strata: bool = False,
    ) -> "Standardization":
        """``cohort`` is the follow-up of these patients, if the estimate comes from their risk sets.

        Those who enter late are survivors, and so younger than patients are at diagnosis. Where the groups' own mix
        matters, it is therefore taken from those who are followed from diagnosis.
        """
        strata = check_standard(standard)._strata(subjects)
        result = cls(standard, groups, strata, groups.codes * strata.size + strata.codes)
        patients, remedy = "patients", ""
        if cohort is not None and cohort.late_entry:
            counted, new = cohort.observed, cohort.observed & (cohort.entry <= TIE)
            mix_matters = not by_strata or standard._weights is None
            if mix_matters and new.any():
                counted, patients, remedy = new, "patients followed from diagnosis", "standardize='strata' or "
            elif mix_matters:
                warn(
                    "Nobody is followed from diagnosis, so the cohort's own mix of strata is that of survivors, which "
                    "biases this standardisation. Use an external standard with standardize='strata'.",
                    CensoringWarning,
                )
            result = replace(result, counted=counted)
        shares, totals = result.shares(mass)
        if np.isnan(shares).any():
            raise ValueError(
                f"No stratum of the standard has {patients} in every group. Use wider strata or fewer groups."
            )
        if (empty := np.flatnonzero((shares > 0) & (totals == 0))).size:
            raise ValueError(
                f"The standard gives weight to a stratum with no {patients}: {result.names(empty)}. Use "
                f"{remedy}wider strata (Standard.from_frame), or keep the strata that all groups share with "
                "standard.on_common_support()."
            )
        return result

    def shares(self, mass: Array) -> tuple[Array, Array]:
        """The standard's share of each stratum, and the mass that is there; both of shape (groups, strata)."""
        mass = mass if self.counted is None else mass * self.counted
        totals = np.bincount(self.joint, mass, self.groups.size * self.strata.size).reshape(self.groups.size, -1)
        if self.standard._weights is not None:
            target = np.nan_to_num(self.standard._weights)
        else:
            target = totals.sum(axis=0) if self.standard._pooled else totals
        if self.standard._common:
            target = target * (totals > 0).all(axis=0)
        with np.errstate(invalid="ignore"):
            return np.broadcast_to(target / target.sum(axis=-1, keepdims=True), totals.shape), totals

    def multipliers(self, mass: Array) -> tuple[Array, Array]:
        """Brenner's weight for each patient, and which groups have someone in every stratum that counts."""
        shares, totals = self.shares(mass)
        complete = ((totals > 0) | (shares == 0)).all(axis=1) & ~np.isnan(shares).any(axis=1)
        ratio = np.divide(shares * totals.sum(axis=1, keepdims=True), totals, np.zeros(totals.shape), where=totals > 0)
        return np.nan_to_num(ratio).ravel()[self.joint], complete

    def names(self, joint: Array) -> str:
        """Some strata of some groups, in words."""
        pairs = (divmod(int(code), self.strata.size) for code in joint)
        names = [", ".join(filter(None, (self.groups.name(g), self.strata.name(s)))) for g, s in pairs]
        return listed(names, 4, quote=False, separator="; ")

    def frame(self, mass: Array) -> pd.DataFrame:
        shares, totals = self.shares(mass)
        group, stratum = np.divmod(np.arange(totals.size), self.strata.size)
        labels = {name: levels[group] for name, levels in self.groups.labels.items()}
        labels |= {name: levels[stratum] for name, levels in self.strata.labels.items() if name not in labels}
        observed = totals / totals.sum(axis=1, keepdims=True)
        return pd.DataFrame({**labels, "weight": shares.ravel(), "observed": observed.ravel()})
