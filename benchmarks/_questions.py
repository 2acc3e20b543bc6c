"""The studies of tests, of the questions that patients ask, of penalised models, and of an uncertain life table."""

from functools import partial

import numpy as np
import pandas as pd
from _crossing import QUIET, REFERENCE_TABLE, STANDARDS, TABLE, sampled_by_outcome
from _populations import REFERENCE, SHAPE, STEPS, Population, mean_net, true_curve
from _studies import Analysis, Study, null_test, scored
from _truth import GRID, OtherCauses, WeibullCohorts, followed, gompertz, gompertz_cells, true_values
from scipy.integrate import trapezoid
from scipy.optimize import brentq

import relsurv_est as rs

OUTCOME, LOSS = "Surv(time, dead)", "loss_in_life_expectancy"
USUAL, MILD, LETHAL, HEALTHY = (Population(level) for level in (0.18, 0.03, 0.9, 1e-12))


def in_groups(population, rng, n=1000, first=500):
    """A cohort in two groups that differ in nothing."""
    return population.draw(rng, n).assign(group=1 * (np.arange(n) >= first))


def unequal_groups(population, rng):
    """One group is followed for 1 to 4 years, and the other for 8 to 10."""
    patients = in_groups(population, rng)
    ends = np.where(patients.group, rng.uniform(1, 4, len(patients)), rng.uniform(8, 10, len(patients)))
    return followed(patients, patients.death, ends)


def logrank(estimator, **options):
    make = partial(estimator, f"{OUTCOME} ~ group", TABLE, **options)
    return Analysis(f"{estimator.__name__}, log-rank", lambda data: null_test(make().fit(data).logrank_test().p_value))


def against_population(method):
    def run(patients):
        return null_test(rs.IndividualRS(f"{OUTCOME} ~ 1", TABLE).fit(patients).population_test(method).p_value.item())

    return Analysis(f"IndividualRS, {method}", run)


def no_difference(name, estimator, *arguments, **options):
    return Analysis(name, lambda patients: scored(estimator.fit(patients).contrast(*arguments, **options), 0))


def staged(rng):
    """Three stages of very different outlook, in each of two like groups."""
    counts = rng.multinomial(1000, [1 / 3] * 3)
    stages = [one.draw(rng, n) for one, n in zip((MILD, USUAL, LETHAL), counts, strict=True)]
    patients = pd.concat(stages, keys=range(3), names=["stage", "row"]).reset_index()
    return patients.assign(group=rng.integers(2, size=len(patients)))


def tests():
    """Every hypothesis is true, so a test's coverage is 100 less its size."""
    both = [logrank(rs.PoharPerme), logrank(rs.IndividualRS)]
    by_group = partial(rs.PoharPerme, f"{OUTCOME} ~ group", TABLE)
    internal = {"standard": STANDARDS["internal"], "standardize": "weights"}
    contrasts = [
        no_difference("Internal standard, contrast", by_group(**internal), [5]),
        no_difference("Expected survival, contrast", by_group(), [5], "expected_survival"),
    ]
    yield Study("two like groups", partial(in_groups, USUAL), both + contrasts, 400)
    weighted = [logrank(one, weights="w") for one in (rs.PoharPerme, rs.IndividualRS)]
    yield Study("weights by outcome", lambda rng: sampled_by_outcome(in_groups(USUAL, rng), rng), weighted, 400)
    yield Study("a group of 30", partial(in_groups, MILD, first=30), both, 400)

    def cox(patients):
        return scored(rs.TransformedRS(f"{OUTCOME} ~ group", TABLE).fit(patients).coefficients(), 0, "group")

    def outliving(patients):
        return scored(rs.IndividualRS(f"{OUTCOME} ~ 1", TABLE).fit(patients).summary([0.5]), median)

    median, others = USUAL.outliving(0.5), [Analysis("TransformedRS", cox), Analysis("IndividualRS", outliving)]
    yield Study("unequal follow-up", partial(unequal_groups, USUAL), both + others, 200)
    tested = [against_population(method) for method in ("logrank", "kolmogorov")]
    yield Study("no excess mortality", partial(HEALTHY.draw, n=1000), tested, 400)
    truth = np.mean([true_curve(one, mean_net)[STEPS == 5] for one in (MILD, USUAL, LETHAL)])
    model = rs.FlexibleParametricRS(f"{OUTCOME} ~ age + sex + C(stage) + group", TABLE, df=1)
    marginal = Analysis("Flexible, marginal", lambda patients: scored(model.fit(patients).summary([5]), truth))
    yield Study("three stages", staged, [marginal, no_difference("Flexible, contrast", model, [5], by="group")], 300)


def uncured_survival(years):
    """Of those whom the disease will kill, all have died by 8 years."""
    return np.clip(1 - (years / 8) ** 0.7, 0, None) ** 4


def with_cure(rng):
    """Half of the patients are cured."""
    patients = HEALTHY.draw(rng, 2000)
    disease = np.where(rng.random(2000) < 0.5, np.inf, 8 * (1 - rng.random(2000) ** 0.25) ** (1 / 0.7))
    return followed(patients, np.minimum(patients.death, disease), 2015 - patients.date)


def cure(patients):
    model = rs.FlexibleParametricRS(f"{OUTCOME} ~ 1", TABLE, cure=True).fit(patients)
    rows = pd.concat([model.summary(measure="cure_fraction"), model.quantile(0.5, "uncured_survival")])
    return scored(rows, [0.5, brentq(lambda t: uncured_survival(t) - 0.5, 0, 8)], ["cure fraction", "uncured median"])


def questions():
    yield Study("cure", with_cure, [Analysis("Flexible, cure=True", cure)], 400)
    population = Population(0.4)
    median = brentq(lambda t: np.exp(-population.scale * t**SHAPE).mean() - 0.5, 0, 20)
    model = rs.FlexibleParametricRS(f"{OUTCOME} ~ age + sex", TABLE, df=3)

    def median_of(estimator, patients):
        return scored(estimator.fit(patients).quantile(0.5), median, "median")

    estimators = {"PoharPerme": rs.PoharPerme(f"{OUTCOME} ~ 1", TABLE), "Flexible": model}
    medians = [Analysis(name, partial(median_of, one)) for name, one in estimators.items()]
    yield Study("median", partial(population.draw, n=1000), medians, 300)

    cohorts = WeibullCohorts(np.random.default_rng(0), scale=0.18)
    kind = man_of_70(cohorts)
    later = GRID >= 2
    net, expected = (
        curve[kind, later] / curve[kind, later][0] for curve in (cohorts.net, np.exp(-cohorts.other.on_grid()))
    )
    truth = [
        cohorts.curves[LOSS][kind, -1],
        trapezoid(expected * (1 - net), GRID[later]),
        cohorts.curves[LOSS][:, -1].mean(),
    ]

    def losses(patients):
        loss, man = partial(model.fit(patients).summary, measure=LOSS), cohorts.pool.loc[[kind]]
        rows = pd.concat([loss(data=man), loss(data=man, given=2), loss()])
        return scored(rows, truth, ["man of 70", "man of 70, given=2", "marginal"])

    def years_lost(reference, curves, patients):
        crude = rs.ReferenceAdjustedCrude(f"{OUTCOME} ~ 1", TABLE, reference_table=reference).fit(patients)
        rows = crude.summary([10], ["crude_disease", "crude_other", "years_lost_disease", "years_lost_other"])
        return scored(rows, true_values(rows, curves), rows.measure)

    adjusted = cohorts.measures(OtherCauses(cohorts.pool, lambda *cell: REFERENCE * gompertz(*cell)))
    analyses = [
        Analysis("Flexible, loss", losses),
        Analysis("Crude at 10, observed", partial(years_lost, None, cohorts.curves)),
        Analysis("Crude at 10, adjusted", partial(years_lost, REFERENCE_TABLE, adjusted)),
    ]
    yield Study("years lost", partial(cohorts.draw, n=1000), analyses, 300)


def man_of_70(cohorts):
    return (cohorts.pool.query("sex == 'male'").age - 70).abs().idxmin()


def smooth_survival(population, terms, patients):
    """Marginal net survival. A fit that does not converge gives no estimate, and counts as failed."""
    model = rs.PenalizedExcessRS(f"{OUTCOME} ~ {terms}", TABLE).fit(patients)
    rows = model.summary([0.25, 1, 5])
    rows = scored(rows, [np.exp(-population.scale * when**SHAPE).mean() for when in rows.time])
    return rows if model.converged_ else rows.assign(estimate=np.nan)


def in_hospitals(deviation, rng):
    """Each of 30 hospitals multiplies the excess hazard by a log-normal variable."""
    patients = HEALTHY.draw(rng, 2000).assign(hospital=rng.integers(30, size=2000))
    scale = 0.3 * np.exp(rng.normal(0, deviation, 30))[patients.hospital]
    disease = (rng.exponential(size=2000) / scale) ** (1 / SHAPE)
    return followed(patients, np.minimum(patients.death, disease), HEALTHY.closing - patients.date)


def random_effect(deviation, patients):
    term = rs.PenalizedExcessRS(f"{OUTCOME} ~ re(hospital)", TABLE).fit(patients).smooths().loc[["re(hospital)"]]
    # The interval is not symmetric, so this se only says how wide it is.
    limits = {"lower": term.sd_lower, "upper": term.sd_upper, "se": (term.sd_upper - term.sd_lower) / 3.92}
    return scored(term.assign(estimate=term.sd, **limits), deviation, "sd")


def penalised():
    for name, population in {"lethal": LETHAL, "mild": MILD}.items():
        shares = {"s(t) + s(age) + sex": 1, "te(t, age) + sex": 0.5}
        fits = [Analysis(terms, partial(smooth_survival, population, terms), share) for terms, share in shares.items()]
        for n in (2000, 300):
            yield Study(f"{name}, {n} patients", partial(population.draw, n=n), fits, 100)
    for deviation in (0.3, 0.1):
        analyses = [Analysis("re(hospital)", partial(random_effect, deviation))]
        yield Study(f"hospitals, sd {deviation}", partial(in_hospitals, deviation), analyses, 100)


def small_population():
    """Each repetition draws 1,000 patients, and the deaths of a population of 300 people over 20 years."""
    cohorts, cells = WeibullCohorts(np.random.default_rng(0), scale=0.18), gompertz_cells()
    alive = np.exp(-cells.groupby(["sex", "year"]).rate.cumsum())
    cells, kind = cells.assign(person_years=6000 * alive / alive.sum()), [man_of_70(cohorts)]
    formulas = {"": "deaths ~ age + year + sex", ", penalised": "deaths ~ s(age) + s(year) + sex"}

    def draw(rng):
        counts = cells.assign(deaths=rng.poisson(cells.rate * cells.person_years))
        tables = {name: rs.PopMortModel(formula).fit(counts).rate_table() for name, formula in formulas.items()}
        return cohorts.draw(rng, 1000), tables

    def run(strategy, smoothing, data):
        patients, tables = data
        net = strategy(rs.PoharPerme(f"{OUTCOME} ~ 1", tables[smoothing], max_time=10)).fit(patients).summary([10])
        model = strategy(rs.FlexibleParametricRS(f"{OUTCOME} ~ sex + age", tables[smoothing], df=2)).fit(patients)
        loss = model.summary(measure=LOSS, data=cohorts.pool.loc[kind])
        truth = true_values(net, cohorts.curves) + true_values(loss, cohorts.curves, kind)
        return scored(pd.concat([net, loss]), truth, ["PoharPerme at 10", "loss, man of 70"])

    delta = partial(rs.PopMortDelta, **QUIET)
    rubin = partial(rs.PopMortResampling, n_resamples=40, random_state=0, **QUIET)
    joint = partial(rs.JointBootstrap, n_resamples=50, interval="normal", random_state=0, **QUIET)
    analyses = [
        Analysis("Conventional", partial(run, lambda estimator: estimator, "")),
        *(Analysis(f"PopMortDelta{name}", partial(run, delta, name)) for name in formulas),
        Analysis("PopMortResampling", partial(run, rubin, ""), 0.2),
        Analysis("JointBootstrap, normal", partial(run, joint, ""), 0.2),
    ]
    yield Study("300 people", draw, analyses, 200)
