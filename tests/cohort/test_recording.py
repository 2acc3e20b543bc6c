"""Data as registries record them give the result of the exact data, or a warning that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from known import CELLS, EVERYONE, TABLE, closed, in_episodes, net, simulate
from pytest import approx

import relsurv_est as rs

LETHAL = {"level": 0.9, "shape": 0.6}


def estimate(patients, time, formula=EVERYONE, table=TABLE, kind=rs.PoharPerme, **options):
    return kind(formula, table, **options).fit(patients).summary([time]).estimate.iloc[0]


@pytest.fixture(scope="module")
def elderly():
    return simulate(30_000, ages=(65, 88), level=0.02, slope=0, shape=1)


@pytest.fixture(scope="module")
def lethal():
    return simulate(30_000, censor=(0, 8), **LETHAL)


@pytest.mark.parametrize("kind", [rs.PoharPerme, rs.EdererI, rs.ReferenceAdjustedCrude])
def test_completed_ages(elderly, kind):
    whole = elderly.assign(age=np.floor(elderly.age))
    assert estimate(whole, 8, kind=kind, completed=["age"]) == approx(estimate(elderly, 8, kind=kind), abs=0.002)
    with pytest.warns(rs.RoundingWarning, match="Ages are in whole years.*completed=True") as said:
        as_given = estimate(whole, 8, kind=kind)
    assert len(said) == 1
    assert as_given == estimate(whole, 8, kind=kind, completed=False)


def test_rounding_that_does_not_matter_draws_no_warning():
    young = simulate(300, ages=(30, 55))
    assert estimate(young.assign(age=np.floor(young.age)), 5) == approx(estimate(young, 5), abs=0.002)


@pytest.mark.parametrize("intervals", [None, 1])
@pytest.mark.parametrize(("per_year", "digits"), [(1, 9), (4, 9), (12, 9), (12, 2)])
@pytest.mark.filterwarnings("ignore:.*when the hazard falls fastest")
def test_completed_follow_up(lethal, per_year, digits, intervals):
    rounded = lethal.assign(time=(np.floor(lethal.time * per_year) / per_year).round(digits))
    # Where censoring is heavy and the hazard steep, counting the censored by half is good to about 0.01.
    tolerance = 0.012 if per_year == 1 or intervals else 0.003
    assert estimate(rounded, 2, intervals=intervals, completed=True) == approx(estimate(lethal, 2), abs=tolerance)
    with pytest.warns(rs.RoundingWarning, match="completed=True"):
        estimate(rounded, 2, intervals=intervals)


@pytest.mark.filterwarnings("ignore:.*when the hazard falls fastest")
def test_completed_years_say_nothing_of_half_a_year(lethal):
    fit = rs.PoharPerme(EVERYONE, TABLE, completed=True).fit(lethal.assign(time=np.floor(lethal.time)))
    with pytest.warns(rs.RoundingWarning, match="too coarse for relative_survival at time 0.5"):
        fit.summary([0.5])


def test_episodes_in_completed_months_keep_their_cuts(lethal):
    months = lethal.assign(time=np.floor(lethal.time * 12) / 12)
    split = in_episodes(months.assign(time=months.time + 1e-9), [1, 2]).assign(time=lambda d: np.rint(d.time * 12) / 12)
    found = estimate(split, 3, "Surv(time, dead, entry=start) ~ 1", completed=True, cluster="id")
    assert found == approx(estimate(months, 3, completed=True))


def test_a_year_of_diagnosis_or_birth_stands_for_its_middle(lethal):
    patients = closed(lethal, np.random.default_rng(1).uniform(2000, 2010, len(lethal)), 2015.0)
    patients = patients.assign(exit=patients.date + patients.time, born=np.floor(patients.date - patients.age))
    assert estimate(patients, 5, birth_date="born", completed=True) == approx(estimate(patients, 5), abs=5e-4)
    months = patients.assign(date=np.floor(patients.date * 12) / 12)
    assert estimate(months, 1, "Surv(exit, dead) ~ 1", completed=True) == approx(estimate(patients, 1), abs=0.002)
    with pytest.warns(rs.RoundingWarning, match="Dates lack their day"):
        estimate(months, 1, "Surv(exit, dead) ~ 1")
    with pytest.warns(rs.RoundingWarning, match="heap on the anniversaries"):
        estimate(months.assign(exit=np.floor(months.exit * 12) / 12), 1, "Surv(exit, dead) ~ 1", completed=True)


@pytest.mark.parametrize("intervals", [None, 0.5])
@pytest.mark.parametrize(("days", "years"), [(182, 0.5), (365, 1), (1825, 5), (1826, 5)])
def test_follow_up_closed_on_an_anniversary(days, years, intervals):
    patients = simulate(1000)
    lived = np.ceil(patients.death * 365)
    audit = patients.assign(time=np.minimum(lived, days) / 365.25, dead=lived <= days)
    result = rs.EdererII(EVERYONE, TABLE, intervals=intervals).fit(audit).summary([years], "all_cause_survival")
    assert result.estimate.item() == approx(1 - audit.dead.mean())


def test_an_ordinary_cohort_is_not_moved_to_anniversaries():
    patients = simulate(20_000, censor=(0, 5))
    patients["time"] = np.ceil(patients.time * 365.241) / 365.241
    table = rs.EdererII(EVERYONE, TABLE, intervals=1, max_time=4).fit(patients).life_table()
    assert list(table.w) == [(~patients.dead & patients.time.between(k, k + 1, "neither")).sum() for k in range(4)]


@pytest.mark.parametrize("widened", [False, True])
def test_single_precision_changes_nothing(lethal, widened):
    months = lethal.assign(time=np.ceil(lethal.time * 12) / 12)
    single = months.astype({"time": "float32"}).astype({"time": float if widened else "float32"})
    for time in (1 / 12, 5 / 12, 7 / 12):
        assert estimate(single, time, completed=False) == approx(estimate(months, time, completed=False), rel=1e-12)


def test_a_period_analysis_by_life_table_is_that_in_exact_time(lethal):
    patients = closed(lethal, np.random.default_rng(1).uniform(2005, 2015, len(lethal)), 2015.0)
    found = estimate(patients, 2, period=(2010.0, 2015.0), intervals=1)
    assert found == approx(estimate(patients, 2, period=(2010.0, 2015.0)))
    assert found == approx(net(patients.age, 2, **LETHAL).mean(), abs=0.01)


@pytest.mark.parametrize("n", [1500, 60_000])
def test_brenner_weights_follow_a_drifting_mix(n):
    rng, patients = np.random.default_rng(1), simulate(n, ages=(35, 88))
    date = 2000 + 15 * rng.random(n) ** np.exp(-(patients.age - 60) / 40)
    options = {"period": (2012.0, 2015.0), "standard": rs.Standard.icss(1)}
    by_weights, by_strata = (
        rs.ReferenceAdjustedCrude(EVERYONE, TABLE, standardize=how, **options)
        .fit(closed(patients, date, 2015.0))
        .summary([8], "crude_other")
        .iloc[0]
        for how in ("weights", "strata")
    )
    assert by_weights.estimate == approx(by_strata.estimate, abs=by_strata.se)


@pytest.mark.parametrize("form", ["product-limit", "exponential"])
@pytest.mark.filterwarnings("ignore:With the standard's weights")
def test_a_stratum_in_which_everyone_has_died_counts_as_0(form):
    patients = pd.DataFrame(
        {"age": [80.3] * 3 + [60.3] * 3, "time": [0.5, 1.2, 2.1, 6.1, 6.2, 6.3], "dead": [1] * 3 + [0] * 3}
    )
    found = estimate(patients, 4, table=TABLE.scaled(0), standard=rs.Standard.internal([70]), form=form)
    assert found == approx(0.5)


@pytest.mark.parametrize(
    ("event", "said"),
    [
        ("status == 'dead'", "matches nobody.*'Dead: cancer'"),
        ("status == 'Dead: cancer'", "'Dead: other' as alive"),
        ("status != 'alive'", "'Alive' as deaths"),
        ("~dead", "1 means alive"),
    ],
)
def test_a_miscoded_event_is_named(event, said):
    patients = closed(simulate(1000), np.random.default_rng(1).uniform(2000, 2010, 1000), 2015.0)
    patients["status"] = np.where(patients.dead, np.where(patients.arm == "a", "Dead: cancer", "Dead: other"), "Alive")
    with pytest.warns(rs.CodingWarning, match=said):
        rs.PoharPerme(f"Surv(time, {event}) ~ 1", TABLE).fit(patients)
    with pytest.raises(ValueError, match="'Dead: cancer'"):
        rs.PoharPerme("Surv(time, status.isin([1, 2])) ~ 1", TABLE).fit(patients)


def test_ages_divided_twice_and_rows_split_in_silence_are_named():
    with pytest.warns(rs.CodingWarning, match="divided by 365"):
        rs.PoharPerme(EVERYONE, TABLE, age="age / 365.241").fit(simulate(100))
    with pytest.warns(rs.ClusterWarning, match="cluster="):
        rs.PoharPerme("Surv(time, dead, entry=start) ~ 1", TABLE).fit(in_episodes(simulate(100), [1]))


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (CELLS.query("age < 80"), "stops at age 79"),
        (CELLS.query("not 70 <= age < 90"), "jumps from age 69 to 90"),
        (CELLS.query("age % 5 == 2").assign(age=lambda d: d.age + 0.5), "middles of bands.*subtract 2.5"),
        (CELLS.query("age % 5 == 2"), "middles of bands.*subtract 2 "),
    ],
)
def test_a_table_that_has_lost_ages_is_named(elderly, cells, said):
    with pytest.warns(rs.LifeTableWarning, match=said):
        rs.PoharPerme(EVERYONE, rs.RateTable.from_frame(cells, year=None, rate="rate")).fit(elderly)


def test_a_table_that_has_lost_years_is_named_and_an_abridged_one_is_not(elderly):
    years = pd.concat(
        [CELLS.assign(year=year, rate=CELLS.rate * 0.98 ** (year - 2000)) for year in (1989, 1990, 1991, 2020, 2021)]
    )
    with pytest.warns(rs.LifeTableWarning, match="jumps from year 1991 to 2020"):
        rs.PoharPerme(EVERYONE, rs.RateTable.from_frame(years, rate="rate")).fit(elderly.assign(date=2003.3))
    abridged = CELLS.query("age % 5 == 2").assign(age=lambda d: d.age - 2)
    found = estimate(elderly, 5, table=rs.RateTable.from_frame(abridged, year=None, rate="rate"))
    assert found == approx(estimate(elderly, 5), abs=0.003)


@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        (rs.PoharPerme, "I(time > 1)"),
        (rs.PiecewiseExcessRS, "age:np.log(time)"),
        (rs.MultiplicativeRS, "months"),
        (rs.EdererII, "dead"),
    ],
)
def test_the_outcome_is_no_covariate(kind, terms):
    patients = simulate(300).assign(months=lambda d: 12 * d.time)
    with pytest.raises(ValueError, match=r"outcome.*tvc="):
        kind(f"Surv(time, dead) ~ {terms}", TABLE).fit(patients)


def test_the_date_of_diagnosis_may_be_in_the_outcome_and_a_group():
    patients = closed(simulate(300), np.linspace(2000, 2010, 300), 2015.0).assign(exit=lambda d: d.date + d.time)
    assert len(rs.PoharPerme("Surv(exit - date, dead) ~ I(date > 2005)", TABLE).fit(patients).summary([1])) == 2


def test_a_table_of_one_sex_is_not_applied_to_the_other_in_silence(tmp_path):
    (tmp_path / "rates.csv").write_text("Life table, males\n\n" + CELLS.to_csv(index=False))
    table, patients = rs.RateTable.read(tmp_path / "rates.csv"), simulate(100)
    assert rs.PoharPerme(EVERYONE, table).fit(patients.assign(sex="M")).n_patients_ == 100
    with pytest.warns(rs.LifeTableWarning, match="for males"):
        rs.PoharPerme(EVERYONE, table).fit(patients.assign(sex="F"))


@pytest.mark.parametrize(
    "recorded",
    [
        lambda months: np.where(months > 0, months, 0.5) / 12,
        lambda months: np.maximum(months / 12, 1 / 365),
        lambda months: months * 30.4 / 365.25,
        lambda months: months * 30 / 365.25,
        lambda months: months / 12 + 0.013 * (np.arange(len(months)) % 100 == 0),
    ],
)
def test_months_are_found_however_they_were_turned_into_years(lethal, recorded):
    months = lethal.assign(time=recorded(np.floor(lethal.time * 12)))
    assert estimate(months, 1, completed=["time"]) == approx(estimate(lethal, 1), abs=0.003)


@pytest.mark.filterwarnings("ignore:Ages are in five-year bands")
def test_ages_are_completed_despite_an_imputed_mean_and_in_bands(elderly):
    whole = np.floor(elderly.age)
    for age, tolerance in ((whole.mask(elderly.index < 20, whole.mean()), 0.002), (whole // 5 * 5, 0.012)):
        assert estimate(elderly.assign(age=age), 5, completed=True) == approx(estimate(elderly, 5), abs=tolerance)
    with pytest.warns(rs.RoundingWarning, match="names 'time', but"):
        estimate(elderly.assign(age=whole), 5, completed=["age", "time"])


def test_rounding_that_no_middle_mends_is_named(lethal):
    with pytest.warns(rs.RoundingWarning, match="when the hazard falls fastest"):
        estimate(lethal.assign(time=np.floor(lethal.time)), 1, completed=True)
    start = pd.Timestamp("2001-01-01") + pd.to_timedelta(np.arange(len(lethal)) % 3000, "D")
    dates = {"date": start, "exit": start + pd.to_timedelta(np.floor(lethal.time.to_numpy() * 365.25), "D")}
    masked = lethal.assign(**{name: days.strftime("%Y-%m-15") for name, days in dates.items()})
    with pytest.warns(rs.RoundingWarning, match="heap on the anniversaries"):
        estimate(masked, 1, "Surv(exit, dead) ~ 1")
    with pytest.warns(rs.RoundingWarning, match="moves the period by half a year"):
        estimate(lethal[:300].assign(date=2000 + np.arange(300) % 10), 1, period=(2005.0, 2009.0))


def test_closure_in_months_of_30_days_or_in_completed_months():
    patients = simulate(3000)
    days = np.ceil(patients.death * 365.25)
    fit = rs.EdererII(EVERYONE, TABLE, intervals=1)
    with pytest.warns(rs.RoundingWarning, match="5 days short of 1 years"):
        fit.fit(patients.assign(time=np.minimum(days, 360) / 365.25, dead=days <= 360))
    assert fit.summary([1], "all_cause_survival").estimate.item() == approx((days > 360).mean())
    fit.set_params(completed=True).fit(patients.assign(time=np.minimum(days, 1825) // 30.4375 / 12, dead=days <= 1825))
    assert fit.summary([5], "all_cause_survival").estimate.item() == approx((days > 1825).mean())


@pytest.mark.parametrize("scale", ["hazard", "log-hazard"])
def test_a_smooth_model_of_completed_months_is_that_of_the_exact_times(lethal, scale):
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ age", TABLE, df=3, scale=scale, completed=["time"])
    found = model.fit(lethal.assign(time=np.floor(lethal.time * 12) / 12)).summary([0.25, 1, 5])
    exact = model.set_params(completed=None).fit(lethal).summary([0.25, 1, 5])
    assert (abs(found.estimate - exact.estimate) < 0.7 * exact.se).all()


@pytest.mark.filterwarnings("ignore:.*when the hazard falls fastest", "ignore::relsurv_est.CensoringWarning")
def test_results_that_need_the_time_within_a_year_say_so(lethal):
    years = lethal[:3000].assign(time=np.floor(lethal.time))
    for ask in (
        lambda: rs.ReferenceAdjustedCrude(EVERYONE, TABLE, completed=True).fit(years).summary([1]),
        lambda: rs.PoharPerme(EVERYONE, TABLE, completed=True).fit(years).quantile(),
        lambda: rs.IndividualRS(EVERYONE, TABLE, completed=True).fit(years).summary([0.02]),
        lambda: rs.TransformedRS("Surv(time, dead) ~ arm", TABLE, completed=True).fit(years),
    ):
        with pytest.warns(rs.RoundingWarning, match="completed years"):
            ask()


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (CELLS.query("not 71 <= age <= 89"), "jumps from age 70 to 90"),
        (CELLS.query("age % 10 == 5"), "middles"),
        (CELLS.query("age % 5 == 2").assign(age=lambda d: d.age + 2), "ends of bands"),
        (CELLS.assign(rate=CELLS.rate.where(CELLS.age <= 79).ffill()), "stops changing at age 79"),
    ],
)
def test_a_faulty_table_is_named_wherever_it_is_used(elderly, cells, said):
    table, young = rs.RateTable.from_frame(cells, year=None, rate="rate"), simulate(500, ages=(40, 55))
    with warnings.catch_warnings(action="ignore"):
        model = rs.FlexibleParametricRS(EVERYONE, table, df=2).fit(young)
    for ask in (
        lambda: rs.PoharPerme(EVERYONE, table).fit(elderly),
        lambda: rs.ReferenceAdjustedCrude(EVERYONE, TABLE, reference_table=table).fit(elderly),
        lambda: model.summary(measure="loss_in_life_expectancy"),
        lambda: model.summary([10], "all_cause_survival", data=elderly[:300]),
        lambda: table.life_expectancy(young),
        lambda: table.expected_survival(elderly[:300], [10]),
    ):
        with pytest.warns(rs.LifeTableWarning, match=said):
            ask()


def test_deaths_from_other_causes_that_are_left_out_are_named():
    patients = simulate(300)
    status = np.where(patients.dead, np.where(patients.arm == "a", "Cancer death", "Other death"), "Alive")
    with pytest.warns(rs.CodingWarning, match="'Other death' as alive"):
        estimate(patients.assign(status=status), 1, "Surv(time, status == 'Cancer death') ~ 1")


def test_months_that_were_printed_with_few_decimals(lethal):
    months = lethal.assign(time=np.ceil(lethal.time * 12) / 12)
    fit = rs.EdererII(EVERYONE, TABLE, intervals=1 / 12, max_time=1, completed=False)
    for printed in (months.time.round(4), months.time.astype("float32").astype(str).astype(float)):
        assert list(fit.fit(months.assign(time=printed)).life_table().d) == list(fit.fit(months).life_table().d)


def test_exact_entries_beside_completed_months(lethal):
    seen = lethal.assign(start=np.random.default_rng(2).uniform(-0.5, 1, len(lethal)).clip(0)).query("time > start")
    formula = "Surv(time, dead, entry=start) ~ 1"
    found = estimate(seen.assign(time=np.floor(seen.time * 12) / 12), 2, formula, completed=True)
    assert found == approx(estimate(seen, 2, formula), abs=0.004)


@pytest.mark.parametrize("completed", [None, True])
def test_a_difference_of_calendar_years_is_not_completed_years(lethal, completed):
    date = np.random.default_rng(3).uniform(2000, 2010, len(lethal))
    years = lethal.assign(date=np.floor(date), left=np.floor(date + lethal.time))
    with pytest.warns(rs.RoundingWarning, match="No choice of a middle mends that"):
        estimate(years, 1, "Surv(left - date, dead) ~ 1", completed=completed)


def test_a_group_needs_clusters_of_its_own():
    patients = simulate(1000).assign(hospital=np.arange(1000) % 50)
    with pytest.raises(ValueError, match="all in one cluster"):
        estimate(patients, 1, "Surv(time, dead) ~ hospital", cluster="hospital")
    for kind in (rs.PoharPerme, rs.FlexibleParametricRS):
        with pytest.warns(rs.ClusterWarning, match="under 10 clusters"):
            estimate(patients, 1, "Surv(time, dead) ~ I(hospital < 3)", kind=kind, cluster="hospital")


def test_late_entry_warns_of_a_lone_death_and_not_of_a_day():
    later = pd.DataFrame({"age": 60.3, "start": [0] + [0.5] * 50, "time": [0.5, *np.linspace(2, 9, 50)]})
    formula = "Surv(time, dead, entry=start) ~ 1"
    with pytest.warns(rs.SparseDataWarning, match="still at risk"):
        estimate(later.assign(dead=later.start == 0), 5, formula)
    patients = simulate(500).query("time > 0.003")
    assert estimate(patients.assign(start=1 / 365.25), 5, formula) == approx(estimate(patients, 5), abs=0.001)


def test_a_small_standardised_group_is_named():
    with pytest.warns(rs.SparseDataWarning, match="counts as fewer than 30"):
        estimate(simulate(25), 1, standard=rs.Standard.internal([60, 75]))


def in_days(patients):
    return patients.assign(time=patients.time * 365.25 // 1 / 365.25)


@pytest.mark.parametrize("kind", [rs.PoharPerme, rs.IndividualRS, rs.MultiplicativeRS])
@pytest.mark.parametrize("recoded_as", [0, 0.5, 1])
def test_a_heap_of_deaths_on_the_day_of_diagnosis(kind, recoded_as):
    patients = in_days(simulate(5000, shape=1.0))
    patients.loc[:149, ["time", "dead"]] = 0.0, True
    patients["time"] = patients.time.clip(recoded_as / 365.25)
    with pytest.warns(rs.CodingWarning, match=r"15\d patients died on the day.*certificate.* by about 0.02"):
        kind(EVERYONE, TABLE).fit(patients)


def test_deaths_at_time_0_that_are_no_heap_or_too_few_to_matter():
    steep = in_days(simulate(20_000, level=1.5, shape=0.5))
    assert (steep.time == 0).mean() > 0.05
    rs.PoharPerme(EVERYONE, TABLE).fit(steep)
    rs.PoharPerme(EVERYONE, TABLE).fit(steep.assign(time=steep.time + 1 / 365.25))
    rs.PoharPerme(EVERYONE, TABLE, completed=True).fit(steep.assign(time=steep.time * 12 // 1 / 12))
    few = in_days(simulate(20_000, shape=1.5))
    few.loc[:11, ["time", "dead"]] = 0.0, True
    rs.PoharPerme(EVERYONE, TABLE).fit(few)
