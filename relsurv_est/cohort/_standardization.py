"""A standard applied to the groups of a cohort."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..columns._labels import Groups
from ..core import _rules as rules
from ..core._checks import listed
from ..core._influence import Shared, summing
from ..core._types import TIE, Array
from ..core._warnings import CensoringWarning, warn
from ..population._records import Records
from ._cohort import Reading
from ._mix import Mix
from ._standard import mix_of


@dataclass(frozen=True)
class Standardization:
    """A standard applied to some groups of patients. ``mass`` is how much each patient stands for."""

    mix: Mix
    groups: Groups
    strata: Groups
    #: Each patient's position in an array of shape (groups, strata).
    joint: Array
    #: Who makes up the groups' own mix of strata, if not everyone.
    counted: Array | None = None
    #: Under period analysis, each patient's era of diagnosis, numbered across all groups, within which Brenner's
    #: weights are made; and who counts in those. None if a group is one era.
    eras: Array | None = None
    diagnosed: Array | None = None

    @classmethod
    def of(cls, standard: object, records: Records, groups: Groups, mass: Array) -> "Standardization":
        """For people who all stand for patients at diagnosis."""
        return cls._unchecked(standard, records, groups)._checked(mass, "patients", "")

    @classmethod
    def of_cohort(cls, standard: object, reading: Reading, groups: Groups, *, by_strata: bool) -> "Standardization":
        """For an estimate that comes from the patients' risk sets.

        Those who enter late are survivors, and so younger than patients are at diagnosis. Where the groups' own mix
        matters, it is therefore taken from those who are followed from diagnosis or, if a period analysis has been
        given everyone diagnosed, from each patient's own years of diagnosis.
        """
        result = cls._unchecked(standard, reading.records, groups)
        cohort = reading.cohort
        if not cohort.late_entry:
            return replace(result, counted=cohort.observed if reading.n_unobserved else None)._checked(
                cohort.weight, "patients", ""
            )
        new = cohort.observed & (cohort.entry <= TIE)
        if by_strata and result.mix.weights is not None:
            return replace(result, counted=cohort.observed & cohort.first_rows)._checked(cohort.weight, "patients", "")
        if not by_strata and _holds_everyone_diagnosed(reading):
            counted = new if new.any() and result.mix.weights is None else cohort.observed & cohort.first_rows
            return replace(result, counted=counted)._checked(cohort.weight, "patients", "")._by_era(reading)
        if not new.any():
            warn(
                "Nobody is followed from diagnosis, so the cohort's own mix of strata is that of survivors, which "
                "biases this standardisation. Use an external standard with standardize='strata'.",
                CensoringWarning,
            )
            return replace(result, counted=cohort.observed & cohort.first_rows)._checked(cohort.weight, "patients", "")
        return replace(result, counted=new)._checked(
            cohort.weight, "patients followed from diagnosis", "standardize='strata' or "
        )

    @classmethod
    def _unchecked(cls, standard: object, records: Records, groups: Groups) -> "Standardization":
        mix = mix_of(standard)
        strata = mix.strata(records)
        return cls(mix, groups, strata, groups.codes * strata.size + strata.codes)

    def _checked(self, mass: Array, patients: str, remedy: str) -> "Standardization":
        shares, totals = self.shares(mass)
        if np.isnan(shares).any():
            raise ValueError(
                f"No stratum of the standard has {patients} in every group. Use wider strata or fewer groups."
            )
        if (empty := np.flatnonzero((shares > 0) & (totals == 0))).size:
            raise ValueError(
                f"The standard gives weight to a stratum with no {patients}: {self.names(empty)}. Use "
                f"{remedy}wider strata (Standard.from_frame), or keep the strata that all groups share with "
                "standard.on_common_support()."
            )
        return self

    def _by_era(self, reading: Reading) -> "Standardization":
        """Cut each group's years of diagnosis, counted from the period's start, into runs that hold every stratum."""
        assert reading.window is not None
        cohort = reading.cohort
        opens, closes = reading.window
        # Those diagnosed after the period, or too long before it to be seen in it, tell nothing of its patients.
        diagnosed = (
            (reading.follow_up.entry <= TIE) & (closes > 0) & (opens <= cohort.entry[cohort.observed].max() + TIE)
        )
        year = np.ceil(opens - TIE).astype(np.intp)
        year = np.clip(year, year[diagnosed].min(), year[diagnosed].max()) - year[diagnosed].min()
        shape = self.groups.size, int(year.max()) + 1, self.strata.size
        cell = np.ravel_multi_index((self.groups.codes, year, self.strata.codes), shape)
        counts = np.bincount(cell, diagnosed, np.prod(shape)).reshape(shape)
        needed = self.shares(cohort.weight)[0] > 0
        era = np.zeros(shape[:2], np.intp)
        held = np.zeros((shape[0], shape[2]))
        current = np.zeros(shape[0], np.intp)
        for k in range(shape[1]):
            era[:, k] = current
            held = held + counts[:, k]
            full = np.asarray(((held >= rules.FEWEST_IN_ERA) | ~needed).all(axis=1))
            current = current + full
            held = held * ~full[:, None]
        # Years that are left over join the last full era.
        era = np.minimum(era, np.maximum(current - 1, 0)[:, None])
        first = np.append(0, np.cumsum(era[:, -1] + 1)[:-1])
        return replace(self, eras=(first[:, None] + era)[self.groups.codes, year], diagnosed=diagnosed)

    def shares(self, mass: Array) -> tuple[Array, Array]:
        """The standard's share of each stratum, and the mass that is there; both of shape (groups, strata)."""
        mass = mass if self.counted is None else mass * self.counted
        totals = np.bincount(self.joint, mass, self.groups.size * self.strata.size).reshape(self.groups.size, -1)
        if self.mix.weights is not None:
            target = np.nan_to_num(self.mix.weights)
        else:
            target = totals.sum(axis=0) if self.mix.pooled else totals
        if self.mix.common:
            target = target * (totals > 0).all(axis=0)
        with np.errstate(invalid="ignore"):
            return np.broadcast_to(target / target.sum(axis=-1, keepdims=True), totals.shape), totals

    def _eras(self) -> tuple[Array, Array, int, Array | float]:
        """Each patient's era and position in an array of (eras, strata); the eras' number; and who counts in them."""
        if self.eras is None or self.diagnosed is None:
            return self.groups.codes, self.joint, self.groups.size, 1.0 if self.counted is None else self.counted
        return self.eras, self.eras * self.strata.size + self.strata.codes, int(self.eras.max()) + 1, self.diagnosed

    def multipliers(self, mass: Array) -> tuple[Array, Array]:
        """Brenner's weight for each patient, and which groups have someone in every stratum that counts."""
        shares, totals = self.shares(mass)
        complete = ((totals > 0) | (shares == 0)).all(axis=1) & ~np.isnan(shares).any(axis=1)
        era, cell, n_eras, counted = self._eras()
        if self.eras is not None:
            totals = np.bincount(cell, mass * counted, n_eras * self.strata.size).reshape(n_eras, -1)
            group = np.zeros(n_eras, np.intp)
            group[era] = self.groups.codes
            shares = shares[group]
        ratio = np.divide(shares * totals.sum(axis=1, keepdims=True), totals, np.zeros(totals.shape), where=totals > 0)
        return np.nan_to_num(ratio).ravel()[cell], complete

    def weighting_influence(self, own: Array, weight: Array, counts: Array | float) -> tuple[Array, list[Shared]]:
        """Influence values for fixed Brenner weights, with what each patient does to those weights put in."""
        _, cell, n_eras, counted = self._eras()
        moved = own * np.reshape(counts, (-1, 1))
        part = weight * counted
        size = n_eras * self.strata.size
        sums = (summing(cell, size) @ moved).reshape(n_eras, self.strata.size, -1)
        totals = np.bincount(cell, part * counts, size).reshape(n_eras, self.strata.size, 1)
        of_era, of_cell = (
            top / np.where(bottom > 0, bottom, np.inf)
            for top, bottom in ((sums.sum(axis=1, keepdims=True), totals.sum(axis=1, keepdims=True)), (sums, totals))
        )
        result = (of_era - of_cell).reshape(size, -1)[cell]
        result *= part[:, None]
        result += own
        if self.mix.weights is not None:
            return result, []
        by_stratum = summing(self.joint, self.groups.size * self.strata.size) @ moved
        return self.share_influence(result, by_stratum.reshape(self.groups.size, self.strata.size, -1), weight, counts)

    def share_influence(
        self, own: Array, by_stratum: Array, weight: Array, counts: Array | float
    ) -> tuple[Array, list[Shared]]:
        """Influence values for a fixed standard, with what each patient does to an internal one put in.

        ``by_stratum``, of shape (groups, strata, columns), holds the derivatives with respect to the log shares.
        """
        if self.mix.weights is not None:
            return own, []
        shares, totals = self.shares(weight * counts)
        part = weight if self.counted is None else weight * self.counted
        totals = np.where(shares > 0, totals.sum(axis=0) if self.mix.pooled else totals, 0)[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):
            overall = by_stratum.sum(axis=1, keepdims=True) / totals.sum(axis=1, keepdims=True)
            slopes = np.where(totals > 0, by_stratum / totals - overall, 0.0)
        if not self.mix.pooled:
            return own + part[:, None] * slopes[self.groups.codes, self.strata.codes], []
        return own, [Shared(summing(self.strata.codes, self.strata.size, part).T, slopes.swapaxes(1, 2))]

    def names(self, joint: Array) -> str:
        """Some strata of some groups, in words."""
        pairs = (divmod(int(code), self.strata.size) for code in joint)
        names = [", ".join(filter(None, (self.groups.name(g), self.strata.name(s)))) for g, s in pairs]
        return listed(names, 4, quote=False, separator="; ")

    def about(self, mass: Array) -> dict[str, str]:
        """For the note under a table: the standard, and whatever its name does not tell of its strata."""
        about = {"standard": self.mix.describe()}
        shares, totals = self.shares(mass)
        wanted = totals.sum(axis=0) if self.mix.weights is None else np.nan_to_num(self.mix.weights)
        kept = np.flatnonzero(shares[0] > 0).tolist()
        if self.mix.common and len(kept) < np.count_nonzero(wanted):
            names = listed(map(self.strata.name, kept), 12, quote=False, separator="; ")
            about["strata"] = (
                f"only those that every group has, which are {wanted[kept].sum() / wanted.sum():.0%} of the "
                f"standard ({names}). No group's result compares with one under the whole standard"
            )
        elif self.mix.name == "from_frame":
            about["strata"] = f"weighted {listed((f'{share:.3g}' for share in wanted), 24, quote=False)}"
        return about

    def frame(self, mass: Array) -> pd.DataFrame:
        shares, totals = self.shares(mass)
        group, stratum = np.divmod(np.arange(totals.size), self.strata.size)
        labels = {name: levels[group] for name, levels in self.groups.labels.items()}
        labels |= {name: levels[stratum] for name, levels in self.strata.labels.items() if name not in labels}
        observed = totals / totals.sum(axis=1, keepdims=True)
        labels = {f"{name}_group" if name in ("weight", "observed") else name: own for name, own in labels.items()}
        return pd.DataFrame({**labels, "weight": shares.ravel(), "observed": observed.ravel()})


def _holds_everyone_diagnosed(reading: Reading) -> bool:
    """Whether a period analysis was given those who died before the period too, and not its survivors alone."""
    cohort, follow_up = reading.cohort, reading.follow_up
    if reading.window is None or (cohort.resumes is None and (follow_up.entry > TIE).any()):
        return False
    return bool(((follow_up.event == 1) & (follow_up.exit < reading.window[0] - 1 / 12)).any())
