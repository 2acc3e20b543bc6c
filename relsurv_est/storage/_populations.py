"""The saved forms of a rate table and of a standard."""

import math

import numpy as np

from ..cohort._mix import AGE, Mix
from ..columns._label_state import label_to_state
from ..documents._archive import MAX_MEMBERS, Document
from ..documents._entry import Entry, read_columns, write_columns, write_labels
from ..population._axes import Axes
from ..population._mortality import Mortality
from ..population._sampling import LogNormal, PoissonCounts, Sampling

#: The most age bands or calendar periods.
_MOST_BANDS = 200_000


def write_table(table: Mortality) -> Document:
    axes, sampling = table.axes, table.sampling
    return {
        "ages": axes.ages.tolist(),
        "years": None if axes.years is None else axes.years.tolist(),
        "years_end": axes.year_end,
        "strata": [{"name": label_to_state(name), "labels": write_labels(own)} for name, own in axes.strata.items()],
        "rates": table.rates,
        "zeros_from": axes.zeros_from,
        "origin": [{"name": name, "text": text} for name, text in table.origin.items()],
        "sampling": sampling and {**_write_sampling(sampling), "source": table.source, "factor": table.factor},
    }


def _write_sampling(sampling: Sampling) -> Document:
    if isinstance(sampling, PoissonCounts):
        deaths, person_years = (np.asarray(values, float) for values in (sampling.deaths, sampling.person_years))
        return {"kind": "poisson", "deaths": deaths, "person_years": person_years}
    assert isinstance(sampling, LogNormal)
    blocks = [{"log_rates": log_rates, "loadings": loadings} for log_rates, loadings in sampling.blocks]
    return {"kind": "log_normal", "blocks": blocks}


def read_table(entry: Entry) -> Mortality:
    axes = _read_axes(entry)
    rates = entry["rates"].array(axes.shape, finite=False)
    entry["rates"].require(not ((rates < 0) | np.isinf(rates)).any(), "be finite and 0 or more, or else missing")
    origin = {fact["name"].text(): fact["text"].text() for fact in entry["origin"].items()}
    if not (saved := entry["sampling"]):
        return Mortality(axes, rates, origin=origin)
    sampling, n_sources = _read_sampling(saved)
    source = saved["source"].positions(axes.shape, n_sources, low=-1)
    return Mortality(axes, rates, sampling, source, saved["factor"].number(0), origin)


def _read_axes(entry: Entry) -> Axes:
    years = entry["years"].rising(1, _MOST_BANDS, 0, 10_000) if entry["years"] else None
    end = entry["years_end"].any_number()
    entry["years_end"].require(end > (0 if years is None else years[-1]), "follow the start of the last period")
    strata = {stratum["name"].label(): stratum["labels"].labels() for stratum in entry["strata"].items(most=30)}
    entry["strata"].require(len(strata) == len(entry["strata"].items()), "have different names")
    return Axes(entry["ages"].rising(1, _MOST_BANDS, 0, 1000), years, end, strata, entry["zeros_from"].any_number())


def _read_sampling(entry: Entry) -> tuple[Sampling, int]:
    """The distribution, and how many rates it is of."""
    if entry["kind"].choice(("poisson", "log_normal")) == "poisson":
        deaths = entry["deaths"].array((None,))
        person_years = entry["person_years"].array(deaths.shape, finite=False)
        entry.require((deaths >= 0).all() and (person_years > 0).all(), "have no negative deaths or person-years")
        return PoissonCounts(deaths, person_years), len(deaths)
    blocks = []
    for block in entry["blocks"].items(1, MAX_MEMBERS):
        log_rates = block["log_rates"].array((None,), finite=False)
        block["log_rates"].require(len(log_rates) and (log_rates < np.inf).all(), "be the logs of some finite rates")
        blocks.append((log_rates, block["loadings"].array((len(log_rates), None))))
    return LogNormal(blocks), sum(len(log_rates) for log_rates, _ in blocks)


def write_standard(mix: Mix) -> Document:
    return {
        "name": mix.name,
        "age_breaks": None if mix.breaks is None else mix.breaks.tolist(),
        "by": write_labels(mix.by),
        "strata": write_columns(mix.levels.items()),
        "weights": mix.weights,
        "pooled": mix.pooled,
        "common_support": mix.common,
    }


def read_standard(entry: Entry) -> Mix:
    breaks = entry["age_breaks"].rising(1, _MOST_BANDS, 0) if entry["age_breaks"] else None
    by = entry["by"].labels(int(breaks is None))
    levels = read_columns(entry["strata"])
    weights = None
    if entry["weights"]:
        weights = entry["weights"].array((math.prod(map(len, levels.values())),), finite=False)
        entry["weights"].require(not (weights < 0).any() and abs(np.nansum(weights) - 1) < 1e-6, "be shares of 1")
    expected = [] if weights is None else list(dict.fromkeys([AGE] * (breaks is not None) + by))
    distinct = all(own.is_unique for own in levels.values())
    entry["strata"].require(list(levels) == expected and distinct, "be the age groups and the columns of by")
    mix = Mix(entry["name"].text(), breaks, by, levels, weights, entry["pooled"].flag(), entry["common_support"].flag())
    if breaks is not None and AGE in levels and AGE not in by:
        entry["strata"].require(levels[AGE].equals(mix.age_groups(breaks).levels), "agree with age_breaks")
    return mix
