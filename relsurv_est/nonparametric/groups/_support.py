"""How many patients an estimate rests on, and the doubts when they are too few."""

from dataclasses import dataclass

import numpy as np

from ...cohort._sensitivity import SHARE_OF_SE
from ...columns._labels import Groups
from ...core._checks import listed
from ...core._flags import Reason, RowDoubt
from ...core._query import Estimates
from ...core._types import Array
from ...core._warnings import LifeTableWarning, warn

#: Below these effective numbers, of patients and of those at risk, intervals lose their level. benchmarks/flags.py
#: measures what all the thresholds here leave unflagged.
FEWEST_PATIENTS, FEWEST_EFFECTIVE = 30, 10
#: The weights are concentrated when the effective number at risk is too small, and under this share of the real one.
SMALLEST_SHARE = 0.2
#: Fewer deaths than this are too few, unless so many are at risk that one more would not show in a report.
FEWEST_DEATHS, MANY_AT_RISK = 5, 500
#: A stratum with fewer than this at risk is sparse, if one patient's fate in it could matter.
FEWEST_IN_STRATUM = 5
#: Gaps with nobody at risk matter once they add up to this many years.
LEAST_GAP = 0.007
#: Relative survival is clearly above 1 past this value and so many standard errors, or past the last value in any case.
_ABOVE_1, _ABOVE_1_ERRORS, _ABSURD = 1.02, 4, 3


@dataclass(frozen=True)
class Support:
    #: At the requested times.
    n_risk: Array
    n_effective: Array
    #: The time when the weights are first seen to be concentrated, and the end of the first gap with nobody at risk.
    #: Each is infinite if there is none.
    concentrated: float
    empty: float = np.inf


def first_concentration(time: Array, n_risk: Array, n_effective: Array) -> float:
    few = n_effective < np.minimum(FEWEST_EFFECTIVE, SMALLEST_SHARE * n_risk)
    return float(time.min(where=few, initial=np.inf))


def doubts_of_size(answer: Estimates, size: Array, deaths: Array, *, begun: Array, of_deaths: Array) -> list[RowDoubt]:
    """From each group's effective ``size`` and its ``deaths`` since the start, and the answer's numbers at risk.

    ``begun`` marks the times after the start, and ``of_deaths`` the measures that depend on the deaths.
    """
    n_risk = answer.extras["n_risk"]
    at_risk = np.fmin(answer.extras.get("n_effective", n_risk), n_risk)
    few_at_risk = begun & (at_risk < FEWEST_EFFECTIVE - 1e-6)
    known = ~np.isnan(answer.value)
    few_deaths = known & begun & of_deaths[:, None] & (deaths[:, None] < FEWEST_DEATHS) & (at_risk < MANY_AT_RISK)
    return [
        RowDoubt(
            Reason.FEW_PATIENTS,
            (size < FEWEST_PATIENTS - 1e-6)[:, None, None],
            f"A group counts as fewer than {FEWEST_PATIENTS} patients, after any weights. Pool years or groups.",
        ),
        RowDoubt(
            Reason.FEW_AT_RISK,
            few_at_risk & known,
            f"Those still followed count as fewer than {FEWEST_EFFECTIVE}. Report earlier times.",
        ),
        RowDoubt(Reason.FEW_AT_RISK, few_at_risk & ~known),
        RowDoubt(Reason.FEW_DEATHS, few_deaths, f"Fewer than {FEWEST_DEATHS} have died. Pool years or groups."),
    ]


def doubts_of_history(concentrated: Array, empty: Array, revived: Array) -> list[RowDoubt]:
    """What befell a risk set earlier stays in the estimate. The masks are of shape (groups, times)."""
    words = (
        "The estimate rests on a few heavy weights, so neither it nor its interval can be trusted. Report earlier "
        "times, leave out the oldest patients, or use StandardizedRS with a reference table of higher mortality.",
        "Nobody is at risk for a while, and the estimate takes there to be no mortality in that gap. Widen "
        "the period, or condition on surviving past the gap with given=.",
        "Survival is 0 though patients are still at risk: the few who had entered earlier all died. Condition on "
        "surviving past those deaths with given=.",
    )
    masks = concentrated, empty, revived
    return [RowDoubt(Reason.FEW_AT_RISK, mask[:, None], own) for mask, own in zip(masks, words, strict=True)]


def sparse_strata(shares: Array, at_risk: Array, deaths: Array) -> Array:
    """Of shape (groups, strata, times), as the counts are.

    One patient matters if they weigh more than the usual share of the largest error that a proportion could have.
    """
    one_patient = shares[..., None] / np.maximum(at_risk + deaths, 1)
    error = 0.5 * np.sqrt((shares[..., None] * one_patient).sum(axis=1, keepdims=True))
    return (at_risk < FEWEST_IN_STRATUM) & (one_patient > SHARE_OF_SE * error)


def doubt_of_strata(mask: Array, strata: Groups, seen: str) -> RowDoubt:
    """From a mask of shape (groups, strata, times). ``seen`` has a place for the strata's names."""
    names = listed(map(strata.name, np.flatnonzero(mask.any(axis=(0, 2))).tolist()), 3, quote=False, separator="; ")
    return RowDoubt(Reason.SPARSE_STRATUM, np.asarray(mask.any(axis=1, keepdims=True)), seen.format(names))


def warn_of_longevity(times: Array, relative: Array, se: Array) -> None:
    """Warn of relative survival, of shape (groups, times), that is above 1 beyond any doubt."""
    high = ((relative - _ABOVE_1_ERRORS * se > 1) & (se > 0) & (relative > _ABOVE_1)) | (relative > _ABSURD)
    if high.any():
        warn(
            f"Relative survival reaches {relative[high].max():.3g}, and is clearly above 1 from time "
            f"{times[high.any(axis=0)].min():.3g}: the patients outlive the life table. Unless they are selected for "
            "good health, check that time is in years, that rates are per person-year, and that every death is an "
            "event.",
            LifeTableWarning,
        )
