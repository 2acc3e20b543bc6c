"""The jobs that speed.py times. Each prepares its data and returns the work, which uses the public interface alone."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from _common import SMOOTH_MORTALITY, data_file, hmd_counts

import relsurv_est as rs

EVERYONE, BY_DATES, YEARS = "Surv(time, dead) ~ 1", "Surv(exit, dead) ~ 1", [1, 5, 10]
ICSS = rs.Standard.icss(1)
#: The Finnish ages are whole years, and are taken as they stand.
TEN_YEARS = {"max_time": 10, "completed": False}

TIME_KNOTS, AGE_KNOTS = [0, 0.25, 0.5, 1, 2, 5, 10], [15, 50, 65, 75, 85, 100]
UNPENALIZED = f"rcs(t, knots={TIME_KNOTS}) + sex + age"
SURFACE = f"te(t, age, knots={[TIME_KNOTS, AGE_KNOTS]}) + sex"
RANDOM_YEARS = f"s(t, knots={TIME_KNOTS}) + age + sex + re(year)"

#: Warnings that are true of these jobs and do not bear on their speed. Any other is shown.
EXPECTED_WARNINGS = (
    "Dropped as aliased",  # The published model of mortality has two columns to spare.
    "Without the assumption of cure",
    "Nearly all the degrees of freedom are used",
    ".* of the person-time is outside the rate table",  # Ederer I follows counterparts past the year 2000.
    "The rate table's error is too large for the delta method",  # Beside that of a million patients.
)


def rates(country):
    return rs.RateTable.read(data_file(f"{country}_rates.csv"))


def patients(name, n=None):
    frame = pd.read_csv(data_file(f"{name}.csv"), parse_dates=["diagnosis"]).rename(columns={"diagnosis": "date"})
    if name == "colon":
        frame = frame.assign(exit=pd.to_datetime(frame.exit), time=frame.months / 12)
    else:
        frame["time"] = frame.days / 365.241
    if name == "colrec":
        frame["age"] = frame.age_days / 365.241
    return frame if n is None else frame.sample(n, replace=True, random_state=1, ignore_index=True)


def finnish_table(raw):
    counts = hmd_counts("FIN").query("1970 <= year <= 2000 and 10 <= age <= 99")
    if raw:
        return rs.RateTable.from_frame(counts, by="sex", deaths="deaths", person_years="person_years")
    return rs.PopMortModel(SMOOTH_MORTALITY).fit(counts).rate_table()


def nonparametric(name="PoharPerme", n=None, adjusted=False, **options):
    frame, table = patients("colrec", n), rates("slovenia")
    if adjusted:
        options |= {"reference_table": table.scaled(2), "standard": ICSS}
    return lambda: getattr(rs, name)(EVERYONE, table, **options).fit(frame).summary(YEARS)


def many_groups():
    frame, table = patients("colrec", 1_000_000).assign(group=np.arange(1_000_000) % 2000), rates("slovenia")
    net = rs.PoharPerme("Surv(time, dead) ~ group", table, standard=ICSS, standardize="weights")
    return lambda: net.fit(frame).summary(YEARS)


def flexible(n=None, **options):
    frame, formula = patients("colon", n), "Surv(time, dead) ~ sex + rcs(age, 4)"
    model = rs.FlexibleParametricRS(formula, rates("finland"), tvc="sex", **TEN_YEARS, **options)
    return lambda: model.fit(frame)


def marginal_loss():
    model = flexible(1_000_000)()
    return lambda: model.summary(measure="loss_in_life_expectancy")


def penalized(terms, n=None, **columns):
    frame = patients("colon", n).assign(**columns)
    model = rs.PenalizedExcessRS(f"Surv(time, dead) ~ {terms}", rates("finland"), **TEN_YEARS)
    return lambda: model.fit(frame)


def many_areas():
    """Each area takes the patients of one year of diagnosis, so that the areas truly differ."""

    def area(frame):
        return frame.year.rank(method="first").astype(int).sub(1) // 100

    return penalized("s(t) + s(age) + re(area)", 200_000, area=area)


def uncertain_net(strategy, raw=False, n=None, **options):
    frame, net = patients("colon", n), rs.PoharPerme(BY_DATES, finnish_table(raw), **TEN_YEARS)
    return lambda: getattr(rs, strategy)(net, progress=False, **options).fit(frame).summary(YEARS)


def fitted_bootstrap():
    net = rs.PoharPerme(BY_DATES, finnish_table(raw=False), **TEN_YEARS)
    bootstrap = rs.CohortBootstrap(net, 5000, random_state=1, progress=False).fit(patients("colon"))
    return lambda: bootstrap.summary(YEARS)


def every_delta():
    """For each non-parametric estimator and way to use it: a name, its summary by the delta method, and its own."""
    frame, table = patients("colon"), finnish_table(raw=True)
    reference = {"reference_table": finnish_table(raw=False).scaled(2)}
    estimators = [
        ("`PoharPerme`", rs.PoharPerme, {}, None),
        ("`EdererII`", rs.EdererII, {}, None),
        ("`EdererI`", rs.EdererI, {}, None),
        ("`Hakulinen`", rs.Hakulinen, {"closing_date": "1995-12-31"}, None),
        ("R1", rs.StandardizedRS, reference, None),
        ("R2", rs.StandardizedRS, reference | {"kind": "R2"}, None),
        ("observed crude probabilities", rs.ReferenceAdjustedCrude, {}, None),
        ("adjusted crude probabilities", rs.ReferenceAdjustedCrude, reference, None),
        ("adjusted years lost", rs.ReferenceAdjustedCrude, reference, ["years_lost_disease", "years_lost_other"]),
    ]
    ways = product({"": {}, " by life table": {"intervals": 1}}.items(), {"": {}, ", ICSS": {"standard": ICSS}}.items())
    for (name, kind, options, measure), ((how, cut), (mix, standard)) in product(estimators, ways):
        if not (name == "R2" and cut):
            delta = rs.PopMortDelta(kind(BY_DATES, table, **TEN_YEARS, **options, **cut, **standard), progress=False)
            plain = partial(delta.fit(frame).estimator_.summary, YEARS, measure)
            yield name + how + mix, partial(afresh, delta, YEARS, measure), plain


def afresh(strategy, *question):
    """A fitted strategy's summary, after it has been made to forget its results."""
    return strategy.set_params().summary(*question)


def uncertain_loss(strategy, raw=False, **options):
    frame, terms = patients("colon").query("age >= 50").sample(3400, random_state=1), "sex + rcs(age, 4)"
    model = rs.FlexibleParametricRS(f"Surv(exit, dead) ~ {terms}", finnish_table(raw), tvc=terms, completed=False)
    return lambda: (
        getattr(rs, strategy)(model, progress=False, **options).fit(frame).summary(measure="loss_in_life_expectancy")
    )


def imputed_net():
    frame = patients("colon")
    net = rs.PoharPerme("Surv(exit, dead) ~ stage", rates("finland"), **TEN_YEARS)
    imputed = rs.MultipleImputation(net, "stage", unknown="Unknown", random_state=1, progress=False)
    return lambda: imputed.fit(frame).summary(YEARS)


def regression(name, n, **options):
    frame, table = patients("ami", n), rates("slovenia")
    return lambda: getattr(rs, name)("Surv(time, dead) ~ sex + age", table, completed=False, **options).fit(frame)
