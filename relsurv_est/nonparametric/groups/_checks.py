"""The counts and the flags of a non-parametric result."""

from dataclasses import dataclass

import numpy as np

from ...cohort._sensitivity import SHARE_OF_SE
from ...core._flags import RowDoubt
from ...core._measures import MEASURES
from ...core._query import Estimates
from ...core._types import TIE, Array
from ._partition import Partition
from ._sample import Estimate, Request, Sample
from ._support import doubt_of_strata, doubts_of_history, doubts_of_size, sparse_strata, warn_of_longevity
from ._unseen import last_drop


@dataclass(frozen=True)
class Contribution:
    """One subcohort's contribution to its group."""

    subcohort: int
    group: int
    share: float
    sample: Sample
    estimates: list[Estimate]
    followed: Array


def add_checks(
    answer: Estimates,
    partition: Partition,
    parts: list[Contribution],
    going: Array,
    measures: list[str],
    request: Request,
) -> None:
    """``going`` says at which times each group has anyone still followed."""
    times, shape = request.times, answer.value.shape
    n_risk, dispersion = np.zeros((2, *shape))
    concentrated, empty = np.zeros((2, *going.shape), bool)
    for part in parts:
        support = part.sample.support()
        n_risk[part.group] += support.n_risk
        dispersion[part.group] += np.where(part.followed, part.share**2 / support.n_effective, 0.0)
        concentrated[part.group] |= part.followed & (times >= support.concentrated)
        empty[part.group] |= part.followed & (times >= support.empty)
    n_effective = np.divide(1, dispersion, out=np.full(shape, np.nan), where=dispersion > 0)
    answer.extras = {"n_risk": n_risk.astype(int), "n_effective": np.where(n_risk > 0, n_effective, 0.0)}
    answer.extras |= partition.census.columns(times, shape)

    falling = np.array([MEASURES[name].falls for name in measures])
    revived = (answer.value[:, falling] == 0).any(axis=1) & (n_risk[:, 0] > 1) & partition.cohort.truncated
    answer.doubts += doubts_of_history(concentrated, empty, revived)
    begun = times > (request.given or 0.0) + TIE
    deaths = answer.extras["n_deaths"][:, 0] - partition.census.deaths_before(request.given)
    of_deaths = np.array([not MEASURES[name].of_population for name in measures])
    if partition.standardization is not None:
        answer.doubts += _doubts_of_strata(partition, parts, going & begun, request)
    answer.doubts += doubts_of_size(answer, partition.effective_sizes, deaths, begun=begun, of_deaths=of_deaths)
    if "relative_survival" in measures:
        row = measures.index("relative_survival")
        warn_of_longevity(times, np.where(concentrated, np.nan, answer.value[:, row]), answer.se[:, row])


def _doubts_of_strata(
    partition: Partition, parts: list[Contribution], going: Array, request: Request
) -> list[RowDoubt]:
    applied, cohort = partition.standardization, partition.cohort
    assert applied is not None
    shares = applied.shares(cohort.weight)[0]
    shape = *shares.shape, len(request.times)
    census = partition.stratum_census
    # A life table knows only who was at risk as an interval opened.
    opened = request.times
    if request.breaks is not None:
        opened = np.append(0.0, request.breaks)[np.searchsorted(request.breaks, request.times - TIE)]
    deaths = census.deaths(opened) - census.deaths_before(request.given)
    sparse = sparse_strata(shares, census.at_risk(opened).reshape(shape), deaths.reshape(shape))
    several = np.count_nonzero(shares, axis=1)[:, None, None] > 1

    ended, emptied = np.zeros((2, *shape), bool)
    largest_error = 0.5 / np.sqrt(partition.effective_sizes)
    for part in parts if partition.by_strata else []:
        if (lost := ~part.followed & going[part.group]).any():
            ending = part.sample.ending
            place = divmod(part.subcohort, partition.width)
            if not ending.extinct:
                ended[place] = lost
            elif ending.censored and part.share * last_drop(part.sample) > SHARE_OF_SE * largest_error[part.group]:
                emptied[place] = lost
    remedy = "Use standardize='weights', wider strata, or earlier times."
    seen = {
        f"The standardised estimate is NaN where a stratum has run out of follow-up: {{}}. {remedy}": ended,
        f"The last patients followed died in {{}}, which then counts as 0, though some may be alive. {remedy}": emptied,
        "Much of the standard's weight falls on a few patients, in {}. Use wider strata, earlier times or larger "
        "groups.": sparse & several & going[:, None],
    }
    return [doubt_of_strata(mask, applied.strata, words) for words, mask in seen.items() if mask.any()]
