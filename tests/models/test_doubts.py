"""What a model warns of, and what it leaves in peace. Any warning that a test does not ask for is an error."""

import warnings

import numpy as np
import pandas as pd
import pytest
from known import EVERYONE, RATES, TABLE, in_episodes, simulate
from pytest import approx
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import relsurv_est as rs

NOT_CURED = "do not show that anyone is cured"


def curable(n, seed=0, cured=0.5, **options):
    return simulate(n, seed, **{"cured": cured, "level": 1.0, "slope": 0, "shape": 1.0, "censor": (8, 15), **options})


def cure_model(terms="1"):
    return rs.FlexibleParametricRS(f"Surv(time, dead) ~ {terms}", TABLE, cure=True, df=3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "disease",
    [
        {"cured": 0, "level": 0.02, "censor": (0.5, 10)},
        {"cured": 0, "level": 0.3, "shape": 0.5},
        {"cured": 0, "level": 0.006, "shape": 0.8, "ages": (30, 60)},
        {"cured": 0.4, "level": 0.4, "censor": (1, 4)},
    ],
    ids=["mild", "falling hazard", "very mild", "short follow-up"],
)
def test_cure_is_doubted_without_evidence_for_it(disease, seed):
    with pytest.warns(rs.ModelFitWarning, match=NOT_CURED):
        cure_model().fit(curable(2000, seed, **disease))


@pytest.mark.parametrize("cured", [0.05, 0.5, 0.9])
def test_a_true_cure_is_not_doubted(cured):
    fit = cure_model("arm + age").fit(curable(8000, cured=cured, ages=(40, 80)))
    assert fit.summary(measure="cure_fraction").estimate.item() == approx(cured, abs=0.02)


@pytest.mark.parametrize("terms", ["arm", "I(arm == 'b')", "code"])
def test_cure_needs_evidence_in_each_group(terms):
    parts = [curable(6000).assign(arm="a", code=1), curable(600, 1, cured=0, level=0.03).assign(arm="b", code=2)]
    with pytest.warns(rs.ModelFitWarning, match=rf"{NOT_CURED}: for [^;]*=('b'|1|2), [^;]*$"):
        cure_model(terms).fit(pd.concat(parts))


def test_a_small_lasting_hazard_after_a_steep_fall_denies_cure():
    patients = curable(20_000)
    later = np.random.default_rng(1).exponential(1 / 0.01, len(patients))
    patients = patients.assign(dead=patients.dead | (later < patients.time), time=np.minimum(later, patients.time))
    with pytest.warns(rs.ModelFitWarning, match="still at least"):
        cure_model().fit(patients)


def test_a_plateau_that_wavers_draws_no_warning():
    fits = [rs.FlexibleParametricRS(EVERYONE, TABLE).fit(curable(3000, seed)) for seed in range(6)]
    assert any(fit.n_negative_excess_ for fit in fits)
    for fit in fits:
        assert fit.summary([1, 5, 10]).estimate.tolist() == approx(0.5 + 0.5 * np.exp([-1, -5, -10]), abs=0.04)


@pytest.mark.filterwarnings("ignore:The model expects")
def test_a_rising_curve_is_warned_of_only_where_it_is_asked_for(tmp_path):
    patients = curable(20_000, ratio=0.5)
    fit = rs.FlexibleParametricRS(EVERYONE, TABLE).fit(patients)
    rs.save(fit, tmp_path / "model.rsurv")
    for model in (fit, rs.load(tmp_path / "model.rsurv")):
        model.summary([1], data=patients[:50])
        model.quantile(0.25, data=patients[:50])
        model.summary([12], "expected_survival", data=patients[:50])
        model.summary(measure="life_expectancy", data=patients[:50], excess_until=3)
        for question in ({"times": [12]}, {"measure": "life_expectancy"}, {"times": [8], "measure": "excess_hazard"}):
            with pytest.warns(rs.ModelFitWarning, match="excess hazard is negative"):
                model.summary(data=patients[:50], **question)


@pytest.mark.parametrize(
    "model",
    [
        rs.PenalizedExcessRS("Surv(time, dead) ~ t", TABLE),
        rs.FlexibleParametricRS(EVERYONE, TABLE, df=2, scale="log-hazard"),
        rs.PiecewiseExcessRS(EVERYONE, TABLE, intervals=[0, 0.02, 1, 3.5, 4]),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.filterwarnings("ignore:The model expects")
def test_a_model_whose_excess_hazard_is_positive_has_limits_that_say_so(model):
    patients = simulate(600, 2, shape=0.9, censor=(2, 4))
    pooled = rs.MultipleImputation(make_pipeline(model)).fit([patients, patients])
    for own in (model.fit(patients), pooled):
        assert (own.summary([4, 20], "excess_hazard").lower > 0).all()
    assert model.summary([0.01]).upper.item() <= 1
    assert model.summary([0.01], "crude_disease").lower.item() >= 0


@pytest.fixture(scope="module")
def sized():
    patients = simulate(1500)
    return patients.assign(size=np.linspace(1, 6, 1500), code=patients.index % 3, old=1 * (patients.age > 70))


@pytest.mark.parametrize(
    "model",
    [
        rs.FlexibleParametricRS("Surv(time, dead) ~ np.log(size)", TABLE, df=2),
        rs.PiecewiseExcessRS("Surv(time, dead) ~ 1", TABLE, intervals=[0, 0.5, 2, 15], tvc="size"),
        rs.PenalizedExcessRS("Surv(time, dead) ~ s(size)", TABLE),
        rs.MultiplicativeRS("Surv(time, dead) ~ rcs(size, 2)", TABLE),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_covariate_far_outside_the_fit(model, sized, tmp_path):
    rs.save(model.fit(sized), tmp_path / "model.rsurv")
    for own in (model, rs.load(tmp_path / "model.rsurv")):
        own.predict(sized[:2].assign(size=7.2), [1])
        with pytest.warns(rs.PredictionWarning, match="'size' is far outside.* 1 to 6"):
            own.summary([1], data=sized, at={"size": 7.3})


def test_a_loaded_model_knows_the_range_of_skewed_rare_and_dated_covariates(sized, tmp_path):
    rows = sized.assign(psa=np.exp(np.random.default_rng(0).normal(2, 1.5, 1500)), rare=1 * (sized.index % 150 == 0))
    rows["seen"] = pd.Timestamp("2010-01-01") + pd.to_timedelta(rows.index, "D")
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ psa + rare + I(seen.dt.year)", TABLE, df=2).fit(rows)
    rs.save(model, tmp_path / "model.rsurv")
    loaded = rs.load(tmp_path / "model.rsurv")
    loaded.predict(rows, [1])
    for name, value in {"rare": 9, "seen": pd.Timestamp("2060-01-01")}.items():
        with pytest.warns(rs.PredictionWarning, match=f"'{name}' is far outside"):
            loaded.predict(rows[:1].assign(**{name: value}), [1])


@pytest.mark.parametrize("term", ["I(size > 3)", "rcs(size, 2, winsor=(1, 99))", "np.minimum(size, 4)"])
def test_a_term_that_is_flat_out_there_draws_no_warning(term, sized):
    model = rs.FlexibleParametricRS(f"Surv(time, dead) ~ {term}", TABLE, df=2).fit(sized)
    far, near = model.predict(sized[:2].assign(size=[30, 6]), [1])[1]
    assert far == approx(near)


def test_an_indicator_that_is_coded_1_and_2_for_0_and_1(sized):
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ old", TABLE, df=2).fit(sized)
    with pytest.warns(rs.PredictionWarning, match="'old' is far outside"):
        model.predict(sized.assign(old=sized.old + 1), [1])


@pytest.fixture(scope="module")
def split():
    patients = simulate(1000, level=0.3)
    rows = in_episodes(patients, [1, 3])
    return patients, rows, rs.FlexibleParametricRS("Surv(time, dead, entry=start) ~ age", TABLE, df=2, cluster="id")


def deaths(model, data):
    return model.summary([5], "all_cause_death", data=data, total=True).estimate.item()


def test_episodes_in_data_are_one_person(split, tmp_path):
    patients, rows, model = split
    rs.save(model.fit(rows), tmp_path / "model.rsurv")
    expected = model.predict(patients, [5], "all_cause_death")[5].sum()
    for own in (model, rs.load(tmp_path / "model.rsurv")):
        for data in (rows, rows.drop(columns=["time", "dead"]), rows.sample(frac=1, random_state=0), patients):
            assert deaths(own, data) == approx(expected)
    later = rows.query("start == 1")
    assert deaths(model, later) == approx(model.predict(later, [5], "all_cause_death")[5].sum())


@pytest.mark.parametrize("lacking", ["id", "start"])
def test_episodes_in_data_that_cannot_be_joined_draw_a_warning(split, lacking):
    _, rows, model = split
    with pytest.warns(rs.ClusterWarning, match="later episodes"):
        deaths(model.fit(rows), rows.drop(columns=lacking))


@pytest.mark.parametrize("as_data", [False, True])
def test_a_patient_counts_once_in_each_group_of_a_changing_covariate(split, as_data):
    patients, rows, model = split
    data = rows if as_data else None
    found = model.fit(rows).summary([5], "all_cause_death", data=data, by="start > 0", total=True).estimate
    assert found.tolist() == approx([deaths(model, patients), deaths(model, patients.query("time > 1"))])


@pytest.mark.filterwarnings("ignore::relsurv_est.RoundingWarning")
def test_patients_of_one_hospital_and_age_who_enter_late_are_no_episodes():
    rows = simulate(2000).assign(id=lambda rows: rows.index % 30, age=lambda rows: rows.age // 1)
    rows = rows.assign(start=np.random.default_rng(0).uniform(0, 1, 2000)).query("time > start")
    model = rs.FlexibleParametricRS("Surv(time, dead, entry=start) ~ age", TABLE, df=2, cluster="id").fit(rows)
    for data in (rows, rows[["age", "id", "start"]], rows[["age", "start"]], rows[["age", "id"]]):
        assert deaths(model, data) == approx(model.predict(rows, [5], "all_cause_death")[5].sum())


@pytest.mark.parametrize(
    "model",
    [
        rs.FlexibleParametricRS("Surv(time, dead) ~ age", TABLE, df=2),
        rs.FlexibleParametricRS("Surv(time * 4 // 1 / 4, dead) ~ age", TABLE, df=2, completed=["time"]),
        rs.PenalizedExcessRS("Surv(time, dead) ~ age + np.log(t)", TABLE),
    ],
    ids=["exact", "quarters", "log hazard"],
)
def test_a_search_finds_the_true_life_table(model):
    tables = [TABLE.scaled(factor) for factor in (0.6, 1, 1.4)]
    with warnings.catch_warnings(action="ignore"):
        search = GridSearchCV(model, {"rate_table": tables}, cv=2).fit(simulate(20_000, level=0.05, ages=(55, 90)))
    assert search.best_index_ == 1


@pytest.mark.filterwarnings("ignore:.*within the first of them")
def test_the_score_of_completed_units_is_the_chance_of_what_was_seen():
    flat = rs.RateTable.from_frame(pd.DataFrame({"age": [0], "rate": 0.05}), year=None, rate="rate")
    rows = simulate(2000, level=0.4).assign(time=lambda rows: rows.time * 4 // 1 / 4)
    model = rs.FlexibleParametricRS(EVERYONE, flat, df=2, completed=["time"]).fit(rows)

    def alive(times):
        return model.predict(rows[:1], times, "all_cause_survival").to_numpy()[0]

    chance = np.where(rows.dead, 4 * (alive(rows.time) - alive(rows.time + 0.25)), alive(rows.time + 0.125))
    assert model.score(rows) == approx(np.log(chance).mean())


@pytest.mark.parametrize(
    ("kind", "advice"),
    [(rs.PenalizedExcessRS, r"s\(t\)"), (rs.FlexibleParametricRS, "in tvc="), (rs.MultiplicativeRS, "use Flexible")],
)
def test_the_advice_on_time_as_a_covariate_suits_the_class(kind, advice, sized):
    with pytest.raises(ValueError, match=advice):
        kind("Surv(time, dead) ~ time", TABLE).fit(sized)


def population(person_years, male_slope=0.0, noise=0.0):
    """Counts whose log rate is a line in age, which for men may be another."""
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([["female", "male"], range(1990, 2010), range(30, 90)]).to_frame(index=False)
    cells.columns = ["sex", "year", "age"]
    rates = RATES[cells.age] * np.exp(male_slope * (60 - cells.age) * (cells.sex == "male"))
    mean = person_years * rates * np.exp(rng.normal(0, noise, len(cells)))
    return cells.assign(person_years=person_years, deaths=rng.poisson(mean))


@pytest.mark.parametrize("person_years", [30, 3000, 3_000_000])
def test_a_population_model_that_is_right_draws_no_warning(person_years):
    assert rs.PopMortModel("deaths ~ age + year + sex").fit(population(person_years)).converged_


@pytest.mark.parametrize("dispersion", [None, "pearson"])
def test_a_population_model_that_moves_survival(dispersion):
    counts = population(30_000, male_slope=0.015)
    with pytest.warns(rs.ModelFitWarning, match="deviance of.*ten-year survival"):
        rs.PopMortModel("deaths ~ age + year + sex", dispersion=dispersion).fit(counts)
    rs.PopMortModel("deaths ~ te(age, year, df=[9, 4])", by="sex").fit(counts)


def test_a_population_model_whose_error_is_too_small():
    counts = population(3_000_000, noise=0.01)
    with pytest.warns(rs.ModelFitWarning, match="dispersion='pearson'"):
        rs.PopMortModel("deaths ~ age + sex").fit(counts)
    model = rs.PopMortModel("deaths ~ age + sex", dispersion="pearson").fit(counts)
    rs.PopMortModel("deaths ~ age + sex").fit(population(3_000_000, noise=0.002))
    with pytest.warns(rs.PredictionWarning, match="'age' is far outside"):
        model.predict(pd.DataFrame({"age": [720], "sex": "male"}))
