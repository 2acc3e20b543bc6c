"""Every estimator, crossed with every way of recording and sampling a cohort."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import _populations as truths
import numpy as np
import pandas as pd
from _populations import AGE_BREAKS, REFERENCE, SHARES, STEPS, Population, true_curve
from _studies import Analysis, Study, scored
from _truth import followed, gompertz_cells

import relsurv_est as rs

CELLS = gompertz_cells()
TABLE = rs.RateTable.from_frame(CELLS, by="sex", rate="rate")
REFERENCE_TABLE = TABLE.scaled(REFERENCE)
STANDARDS = {
    "external": rs.Standard.from_frame(pd.DataFrame({"age": [0, *AGE_BREAKS], "weight": SHARES}), weights="weight"),
    "internal": rs.Standard.internal(AGE_BREAKS),
}
TIMES, LARGE = [1, 5], 50_000
#: The percentile that IndividualRS is asked for. Even the youngest patients can be followed so far.
PERCENTILE = 0.02
#: In a period analysis the models predict for so many fixed people, since those fitted are the ones who lived to enter.
FIXED = 100


@dataclass(frozen=True)
class Design:
    """How a cohort is drawn and recorded, and what the analyst says of it. ``cells`` picks the life table's rows."""

    record: Callable = lambda patients, rng: patients
    options: dict = field(default_factory=dict)
    population: Population = field(default_factory=Population)
    patients: int = 2000
    outcome: str = "Surv(time, dead)"
    cells: str | None = None
    standard: str | None = None


def rounded(column, per_year=1):
    return lambda patients, rng: patients.assign(**{column: np.floor(patients[column] * per_year) / per_year})


def closed_at_1825_days(patients, rng):
    days = np.ceil(patients.time * 365.241)
    return patients.assign(time=pd.to_timedelta(np.minimum(days, 1825), "D"), dead=patients.dead * (days <= 1825))


def single_precision(patients, rng):
    return rounded("time", 12)(patients, rng).astype(dict.fromkeys(["time", "age", "date"], "float32"))


def sampled_by_outcome(patients, rng):
    """All who died, and a fifth of the others."""
    chance = np.where(patients.dead, 1, 0.2)
    return patients.assign(w=1 / chance)[rng.random(len(patients)) < chance]


def split(patients, rng):
    """A row for each of the first year, the next two, and the rest."""
    spans = [(0.0, 1), (1.0, 3), (3.0, np.inf)]
    rows = pd.concat([patients[patients.time > a].assign(start=a, stop=b) for a, b in spans], ignore_index=True)
    return rows.assign(time=np.minimum(rows.time, rows.stop), dead=rows.dead * (rows.time <= rows.stop))


def unequally_followed(patients, rng):
    """Half of the patients are lost at a uniform time within four years."""
    lost = np.where(rng.random(len(patients)) < 0.5, rng.uniform(0, 4, len(patients)), np.inf)
    return followed(patients, patients.death, np.minimum(lost, Population.closing - patients.date))


ROUNDINGS = {
    "whole ages": rounded("age"),
    "whole months": rounded("time", 12),
    "whole years": rounded("time"),
    "dates as years": rounded("date"),
}
EPISODES = "Surv(time, dead, entry=start)"
DESIGNS = {
    "exact": Design(),
    **{
        name + suffix: Design(record, options)
        for name, record in ROUNDINGS.items()
        for suffix, options in {"": {}, ", completed=": {"completed": True}}.items()
    },
    "closed at 1,825 days": Design(closed_at_1825_days),
    "single precision": Design(single_precision, {"completed": ["time"]}),
    "period, drifting ages": Design(
        options={"period": (2009.0, 2013.0)}, population=Population(last_year=2013, drift=0.06, window=2009)
    ),
    "weights by outcome": Design(sampled_by_outcome, {"weights": "w"}),
    "split rows": Design(split, outcome=EPISODES),
    "split rows, cluster=": Design(split, {"cluster": "id"}, outcome=EPISODES),
    "hospitals, cluster=": Design(options={"cluster": "hospital"}, population=Population(frailty=0.25)),
    "survival near 1": Design(population=Population(level=0.003)),
    "30 patients": Design(patients=30),
    "internal standard": Design(standard="internal"),
    "table lacks ages 70-79": Design(cells="not 70 <= age <= 79"),
    "table ends at age 84": Design(cells="age <= 84"),
    "table lacks 2002-2011": Design(cells="not 2002 <= year <= 2011"),
    "table ends in 2003": Design(cells="year <= 2003"),
    "unequal follow-up": Design(unequally_followed),
}


@dataclass(frozen=True)
class Method:
    """An estimator, and what it is consistent for. A model has ``terms``."""

    make: Callable
    estimand: Callable | None
    terms: str | None = None
    measure: str | None = None
    standard: str | None = None
    standardize: str = "strata"
    multiplicative: bool = False
    share: float = 1


def bootstrap(*arguments, **options):
    return rs.CohortBootstrap(rs.PoharPerme(*arguments, max_time=5, **options), 200, random_state=0, **QUIET)


QUIET = {"n_jobs": 1, "progress": False}
ADJUSTED = {"reference_table": REFERENCE_TABLE}
BRENNER = {"standard": "external", "standardize": "weights"}
CRUDE = partial(rs.ReferenceAdjustedCrude, **ADJUSTED)
EXCESS = {"estimand": truths.mean_net, "terms": "age + sex"}
RELATIVE = {"estimand": truths.mean_all_cause, "terms": "sex", "multiplicative": True, "share": 0.5}
METHODS = {
    "PoharPerme": Method(rs.PoharPerme, truths.net_survival),
    "PoharPerme, annual": Method(partial(rs.PoharPerme, intervals=1), truths.net_survival),
    "PoharPerme, strata": Method(rs.PoharPerme, truths.net_survival, standard="external"),
    "PoharPerme, Brenner": Method(rs.PoharPerme, truths.net_survival, **BRENNER),
    "EdererII": Method(rs.EdererII, truths.ederer_2),
    "EdererI": Method(rs.EdererI, truths.ederer_1),
    "Hakulinen": Method(partial(rs.Hakulinen, closing_date=2013.0), truths.ederer_1),
    "StandardizedRS, R1": Method(partial(rs.StandardizedRS, **ADJUSTED), truths.r1, **BRENNER),
    "StandardizedRS, R2": Method(partial(rs.StandardizedRS, kind="R2", **ADJUSTED), truths.r2, **BRENNER),
    "Crude, disease": Method(CRUDE, truths.crude_disease, measure="crude_disease", **BRENNER),
    "Crude, other": Method(CRUDE, truths.crude_other, measure="crude_other", **BRENNER),
    "IndividualRS": Method(rs.IndividualRS, None),
    "Flexible": Method(partial(rs.FlexibleParametricRS, df=3), **EXCESS, share=0.5),
    "Flexible, log-hazard": Method(partial(rs.FlexibleParametricRS, df=3, scale="log-hazard"), **EXCESS, share=0.5),
    "Piecewise": Method(partial(rs.PiecewiseExcessRS, intervals=[0, 0.25, 0.5, 1, 2, 3, 5]), **EXCESS, share=0.5),
    "Penalized": Method(rs.PenalizedExcessRS, **EXCESS, share=0.2),
    "Multiplicative": Method(rs.MultiplicativeRS, **RELATIVE),
    "Transformed": Method(rs.TransformedRS, **RELATIVE),
    "CohortBootstrap": Method(bootstrap, truths.net_survival, share=0.2),
}


@cache
def variant(population, multiplicative):
    """One object for each population, so that its curves are computed once."""
    return replace(population, multiplicative=multiplicative)


def analyse(design, method, cohorts):
    population, patients = variant(design.population, method.multiplicative), cohorts(method.multiplicative)
    table = TABLE if design.cells is None else rs.RateTable.from_frame(CELLS.query(design.cells), by="sex", rate="rate")
    make = partial(method.make, f"{design.outcome} ~ {method.terms or 1}", table, **design.options)
    if method.estimand is None:
        return scored(make().fit(patients).summary([PERCENTILE]), outliving(population))
    standard = design.standard or method.standard
    if method.terms:
        first = None if population.window is None else FIXED
        whom = {"data": population.people[:first]} if first else {"standard": STANDARDS.get(standard)}
        summary, curve = (
            make().fit(patients).summary(TIMES, **whom),
            true_curve(population, method.estimand, first=first),
        )
    else:
        options = {"standard": STANDARDS[standard], "standardize": method.standardize} if standard else {}
        summary = make(**options).fit(patients).summary(TIMES, method.measure)
        curve = true_curve(population, method.estimand, standard, method.standardize)
    return scored(summary, np.interp(TIMES, STEPS, curve))


@cache
def outliving(population):
    return population.outliving(PERCENTILE)


def draw(design, size, rng):
    """The recorded cohort, under additive or multiplicative excess mortality, drawn when it is first asked for."""
    streams = rng.spawn(2)

    @cache
    def cohort(multiplicative):
        own = streams[multiplicative]
        return design.record(variant(design.population, multiplicative).draw(own, size), own)

    return cohort


def studies(large):
    """A study for each design: many cohorts of its own size, or a single one of LARGE patients."""
    for name, design in DESIGNS.items():
        analyses = [Analysis(label, partial(analyse, design, one), one.share) for label, one in METHODS.items()]
        if not large:
            yield Study(name, partial(draw, design, design.patients), analyses, 100)
        elif design.patients > 1000:
            distinct = [one for one in analyses if one.name != "CohortBootstrap"]
            yield Study(name, partial(draw, design, LARGE), distinct, 1)
