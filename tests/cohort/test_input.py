"""Cohorts as registries hold them: ordinary spellings give one result, and mistakes are named."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from direct import EVERYONE
from pytest import approx

import relsurv_est as rs


def results(patients, table, formula="Surv(time, dead) ~ 1", y=None, **options):
    net = rs.PoharPerme(formula, table, **options).fit(patients, y).summary([5]).estimate.item()
    model = rs.FlexibleParametricRS(formula.replace("~ 1", "~ stage"), table, df=2, **options).fit(patients, y)
    return net, model.log_likelihood_


@pytest.fixture(scope="module")
def clean(_cohort, us):
    return approx(results(_cohort, us), rel=1e-10)


def text(form):
    return {"date": lambda d: d.date.dt.strftime(form)}


SPELLINGS = [
    {"sex": lambda d: d.sex.map({"male": " M", "female": "Females"})},
    {"sex": lambda d: d.sex.astype(pd.CategoricalDtype(["unknown", "male", "female"]))},
    {"sex": lambda d: d.sex.astype("string"), "stage": lambda d: d.stage.astype("string")},
    {
        "sex": lambda d: d.sex.astype(pd.ArrowDtype(pa.string())),
        "stage": lambda d: d.stage.astype(pd.ArrowDtype(pa.string())),
    },
    {"stage": lambda d: d.stage.astype(pd.CategoricalDtype(["none", "early", "late"]))},
    {"stage": lambda d: (d.stage == "late").astype("boolean")},
    *map(
        text,
        ["%Y-%m-%d", "%Y-%m-%dT23:30:00+02:00", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y", "%d %B %Y", "%b %d, %Y", "%Y%m%d"],
    ),
    {"date": lambda d: d.date.dt.strftime("%Y%m%d").astype(int)},
    {"date": lambda d: d.date.dt.strftime("%Y%m%d").astype(float)},
    {"date": lambda d: d.date.dt.date},
    {"date": lambda d: d.date.astype("category")},
    {"date": lambda d: d.date.astype("datetime64[s]") + pd.Timedelta(hours=23)},
    {"date": lambda d: d.date.dt.tz_localize("Asia/Tokyo")},
    {"date": lambda d: d.date.dt.date.astype(pd.ArrowDtype(pa.date32()))},
    {"date": lambda d: d.date.astype(pd.ArrowDtype(pa.timestamp("ms")))},
    {"date": lambda d: d.date.dt.year + (d.date.dt.day_of_year - 1) / (365 + d.date.dt.is_leap_year)},
    {"time": lambda d: d.exit},
    {"time": lambda d: d.exit.dt.strftime("%d/%m/%Y")},
    {"time": lambda d: d.exit.dt.strftime("%Y%m%d").astype(int)},
    {"time": lambda d: d.exit - d.date},
    {"time": lambda d: (d.exit - d.date).astype(object)},
    {"time": lambda d: (d.exit - d.date).astype(pd.ArrowDtype(pa.duration("s")))},
    {"time": lambda d: d.time.astype("Float64"), "age": lambda d: d.age.astype("float64[pyarrow]")},
    {"time": lambda d: d.time.astype(str), "age": lambda d: d.age.astype(object)},
    {"dead": lambda d: d.dead == 1},
    {"dead": lambda d: d.dead.astype("Int8")},
    {"dead": lambda d: d.dead.astype("category")},
    {"dead": lambda d: d.dead.map({1: "TRUE", 0: "FALSE"})},
]


@pytest.mark.parametrize("change", SPELLINGS)
def test_ordinary_spellings(cohort, us, clean, change):
    assert results(cohort.assign(**change), us) == clean


def test_frames_of_other_shapes(cohort, us, clean):
    assert results(pl.from_pandas(cohort), us) == clean
    assert results(cohort.set_axis([3, 1] * 600), us, "Surv(time * 1, dead == 1) ~ 1") == clean
    spaced = cohort.rename(columns={"time": "follow up", "age": "age (years)", "sex": "Sex "})
    assert results(spaced, us, "Surv(`follow up`, event=~(dead == 0)) ~ 1", age="age (years)") == clean
    named = cohort.rename(columns={"stage": "tumour stage"})
    assert rs.FlexibleParametricRS("Surv(time, dead) ~ C(`tumour stage`)", us, df=2).fit(
        named
    ).log_likelihood_ == approx(clean.expected[1])
    assert list(rs.EdererII("Surv(time, dead) ~ `tumour stage`", us).fit(named).summary([1])["tumour stage"]) == [
        "early",
        "late",
    ]


def test_the_outcome_may_come_from_y(cohort, us, clean):
    X = cohort.drop(columns=["time", "dead"])
    for y in (
        np.rec.fromarrays([cohort.dead == 1, cohort.time], names="status,years"),
        cohort[["time", "dead"]],
        cohort[["dead", "exit"]],
    ):
        assert results(X, us, "~ 1", y) == clean
    with pytest.raises(ValueError, match="given twice"):
        results(cohort, us, y=cohort[["time", "dead"]])
    with pytest.raises(ValueError, match="another order"):
        results(X, us, "~ 1", cohort[["time", "dead"]].sample(frac=1, random_state=0))


def test_a_birth_date_stands_in_for_age(cohort, us):
    days = (cohort.age * 365.241).round()
    born = cohort.drop(columns="age").assign(born=cohort.date - pd.to_timedelta(days, unit="D"))
    assert results(born, us, birth_date="born") == approx(results(cohort.assign(age=days / 365.241), us))


@pytest.mark.filterwarnings("ignore::relsurv_est.RoundingWarning")
def test_small_integer_types_do_not_overflow_in_expressions(cohort, us):
    cohort["age"] = cohort.age.astype(np.int8)
    assert results(cohort, us, age="age * 12 / 12") == approx(results(cohort, us))


def test_numeric_codes_match_each_other_but_never_words(cohort, us, clean):
    coded = us.relabel(sex={"male": 1, "female": 2})
    assert results(cohort.assign(sex=cohort.sex.map({"male": "1", "female": "2.0"})), coded) == clean
    with pytest.raises(ValueError, match=r"(?s)'female', 'male'.*table has 2, 1.*table\.relabel\(sex=\{2: "):
        results(cohort, coded)


def one(column, value):
    return {column: lambda d: d[column].astype(object).mask(d.index == 7, value).infer_objects()}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": lambda d: d.time * 365}, r"'time'.*rows \(row 0: .*time / 365.241"),
        ({"time": lambda d: (d.time * 12).clip(upper=60)}, r"'time' keeps patients alive past age 120.*time / 12"),
        ({"age": lambda d: d.age * 12}, r"'age' is an age above 130 years in 1,200 rows.*age / 12"),
        ({"date": lambda d: (d.date - pd.Timestamp("1960-01-01")).dt.days}, r"'date'.*day count.*origin"),
        ({"date": "03/04/1995"}, "'date' could have the day or the month first"),
        ({"date": ["13/04/1995", "04/13/1995"] * 600}, "day first in 600 rows.*month first in 600 rows"),
        (text("%d.%m.%y"), "four-digit year"),
        (one("date", "1995-02-30"), r"not a day of the calendar in 1 row \(row 7: '1995-02-30'\)"),
        (one("date", "9999-12-31"), "outside the years"),
        ({"dead": lambda d: d.dead * (1 + d.index % 2)}, r"values are 0, 1, 2.*dead.isin\(\[1, 2\]\)"),
        ({"dead": lambda d: d.dead + 1}, r"values are 1, 2.*dead.isin\(\[2\]\)"),
        ({"dead": lambda d: d.dead.map({0: "Alive", 1: "Dead"})}, r"dead.isin\(\['Dead'\]\)"),
        (one("time", -0.5), r"'time' puts the exit before diagnosis in 1 row \(row 7: -0.5\)"),
        (one("time", np.inf), "'time' is not finite"),
        (one("age", "old"), r"'age' is not a number in 1 row \(row 7: 'old'\)"),
        *(
            (one(name, None), rf"'{name}' is missing in 1 row \(row 7.*missing='drop'")
            for name in ("time", "dead", "age", "date", "sex", "stage")
        ),
        (one("sex", " "), "'sex' is missing"),
        (one("sex", "unknown"), r"no rates for 'sex' in 1 row \(row 7: 'unknown'\)"),
    ],
)
def test_mistakes_in_the_data_are_named(cohort, us, change, message):
    with pytest.raises(ValueError, match=message):
        results(cohort.assign(**change), us)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(tim, dead) ~ 1", {}, "Did you mean 'time'"),
        ("Surv(time, dead) ~ stages", {}, "Did you mean 'stage'"),
        ("Surv(0, time, dead) ~ 1", {}, "entry="),
        ("time ~ 1", {}, "must be Surv"),
        ("~ 1", {}, "no outcome"),
        ("Surv(time, dead) ~ sex +* stage", {}, "Cannot read"),
        ("Surv(time, dead, entry=time + 1) ~ 1", {}, "before the entry"),
        (EVERYONE, {"date": "diagnosis"}, "no column 'diagnosis'"),
        (EVERYONE, {"weights": "age - 50"}, "negative weight"),
        (EVERYONE, {"weights": "age / 0"}, "not finite"),
        (EVERYONE, {"weights": "age * 0"}, "empty"),
        (EVERYONE, {"missing": "dorp"}, "Did you mean 'drop'"),
        (EVERYONE, {"max_time": 0}, "max_time"),
        (EVERYONE, {"period": (2000, 2004)}, "whether the last year is included"),
        (EVERYONE, {"period": ("1950-01-01", "1960-01-01")}, "empty"),
    ],
)
@pytest.mark.parametrize("name", ["PoharPerme", "FlexibleParametricRS"])
def test_mistakes_in_the_call_are_named(cohort, us, name, formula, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(rs, name)(formula, us, **options).fit(cohort)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("PoharPerme", EVERYONE, {"intervals": 1e-9}),
        ("PoharPerme", EVERYONE, {"intervals": range(10**9)}),
        ("PiecewiseExcessRS", EVERYONE, {"intervals": 1e-300}),
        ("FlexibleParametricRS", EVERYONE, {"df": 10**9}),
        ("FlexibleParametricRS", "Surv(time, dead) ~ rcs(age, 1000000000)", {}),
    ],
)
def test_absurd_sizes_are_refused(cohort, us, name, formula, options):
    with pytest.raises(ValueError, match=r"intervals|df must be"):
        getattr(rs, name)(formula, us, **options).fit(cohort)


def test_misspelt_measures_and_empty_cohorts(cohort, us):
    with pytest.raises(ValueError, match="Did you mean 'relative_survival'"):
        rs.PoharPerme(EVERYONE, us).fit(cohort).summary([1], "relative survival")
    with pytest.raises(ValueError, match="empty"):
        rs.PoharPerme(EVERYONE, us).fit(cohort[:0])


def test_dropped_rows_are_reported_and_the_callers_frame_is_untouched(cohort, us):
    gaps = cohort.assign(**one("age", None), stage=cohort.stage.mask(cohort.index < 2))
    before = gaps.copy()
    with pytest.warns(
        rs.RelativeSurvivalWarning,
        match="Dropped 3 rows of 1,200.*'age' is missing in 1 row.*'stage' is missing in 2 rows",
    ):
        fit = rs.FlexibleParametricRS("Surv(time, dead) ~ stage", us, df=2, missing="drop", max_time=5).fit(gaps)
    pd.testing.assert_frame_equal(gaps, before)
    assert (fit.n_dropped_, fit.log_likelihood_) == (3, approx(results(gaps.dropna(), us, max_time=5)[1]))


def test_changing_the_frame_after_a_fit_changes_no_result(cohort, us):
    fits = (
        rs.PoharPerme("Surv(time, dead) ~ stage", us).fit(cohort),
        rs.FlexibleParametricRS("Surv(time, dead) ~ age", us, df=2).fit(cohort),
    )

    def answers():
        return [
            *fits[0].summary([3]).estimate,
            fits[0].logrank_test("sex").statistic,
            *fits[1].summary([3], "all_cause_death", by="stage", at={"sex": "male"}).estimate,
        ]

    before = answers()
    cohort.loc[:600, ["age", "time", "sex", "stage"]] = 50.0, 1.0, "male", "late"
    assert answers() == before


def test_a_stratum_name_from_a_file_is_never_evaluated(cohort, us):
    with pytest.raises(ValueError, match="There is no column"):
        rs.PoharPerme(EVERYONE, us.rename(sex="sex.str.lower()")).fit(cohort)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, status != 'Alive') ~ 1",
        "Surv(time, np.where(status == 'Alive', 0, 1)) ~ 1",
        "Surv(time, dead) ~ I(status == 'Alive')",
    ],
)
def test_an_expression_does_not_hide_a_missing_value(cohort, us, formula):
    cohort["status"] = cohort.dead.map({0: "Alive", 1: "Dead"}).mask(cohort.index == 7).mask(cohort.index == 9, " ")
    with pytest.raises(ValueError, match=r"missing in 2 rows \(row 7"):
        rs.EdererII(formula, us).fit(cohort)
    with pytest.warns(rs.RelativeSurvivalWarning, match="Dropped 2 rows"):
        dropped = rs.EdererII(formula, us, missing="drop").fit(cohort).summary([3])
    assert list(dropped.estimate) == list(rs.EdererII(formula, us).fit(cohort.drop([7, 9])).summary([3]).estimate)


def test_an_expression_may_say_what_a_missing_value_means(cohort, us, clean):
    cohort = cohort.assign(died=cohort.exit.where(cohort.dead == 1), seen=cohort.exit.where(cohort.dead == 0))
    assert results(cohort, us, "Surv(died.fillna(seen), died.notna()) ~ 1") == clean
    assert results(cohort, us, "Surv(np.where(dead == 1, died, seen), dead) ~ 1") == clean


def test_spellings_of_one_label_make_one_group(cohort, us, clean):
    mixed = cohort.assign(stage=cohort.stage.mask(cohort.index < 100, cohort.stage.str.upper() + " "))
    with pytest.warns(rs.RelativeSurvivalWarning, match="are taken as 'early', 'late'"):
        assert results(mixed, us) == clean
    with pytest.warns(rs.RelativeSurvivalWarning, match="are taken as 'early', 'late'"):
        assert len(rs.EdererII("Surv(time, dead) ~ stage", us).fit(mixed).summary([1])) == 2
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ sex", us, df=1).fit(cohort)
    pd.testing.assert_frame_equal(model.summary([1], at={"sex": "M"}), model.summary([1], at={"sex": "male"}))


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("PoharPerme", "I(age > age.median())"),
        ("FlexibleParametricRS", "I(age > age.median())"),
        ("FlexibleParametricRS", "sex + I(age - np.mean(age))"),
    ],
)
def test_a_term_that_reads_other_rows_cannot_be_predicted(cohort, us, name, term):
    for seed in range(4):
        fit = getattr(rs, name)(f"Surv(time, dead) ~ {term}", us, max_time=3).fit(
            cohort.sample(frac=1, random_state=seed)
        )
        with pytest.raises(ValueError, match="depends on the other rows"):
            fit.predict(cohort[:5], [1])


def test_terms_that_remember_the_fit_can_be(cohort, us):
    plain, centred = (
        rs.FlexibleParametricRS(f"Surv(time, dead) ~ {term}", us, df=1).fit(cohort) for term in ("age", "center(age)")
    )
    pd.testing.assert_frame_equal(centred.predict(cohort[:1], [1]), plain.predict(cohort[:1], [1]))
    groups = rs.EdererII("Surv(time, dead) ~ I(age >= 70)", us).fit(cohort)
    assert groups.predict(pd.DataFrame({"age": [80]}), [1])[1].item() == groups.summary([1]).estimate[1]


def test_a_row_of_weight_0_is_as_good_as_absent(cohort, us):
    assert results(cohort, us, weights="time < 9") == approx(results(cohort.query("time < 9"), us))


@pytest.mark.parametrize(
    "term",
    [
        "I(stage.map({'early': 0, 'late': 2}))",
        "I(ordered.cat.codes)",
        "I(ordered > 'early')",
        "C(gappy.fillna('late'))",
        "I(number.fillna(1))",
        "I(number.isna())",
    ],
)
def test_a_term_computes_with_a_column_as_the_user_holds_it(cohort, us, clean, term):
    early = cohort.stage == "early"
    cohort = cohort.assign(
        ordered=pd.Categorical(cohort.stage, ordered=True),
        gappy=cohort.stage.where(early),
        number=np.where(early, 0, np.nan),
    )
    fit = rs.FlexibleParametricRS(f"Surv(time, dead) ~ {term}", us, df=2).fit(cohort)
    assert fit.log_likelihood_ == approx(clean.expected[1])
    for row in (early.idxmax(), early.idxmin()):
        assert fit.predict(cohort.loc[[row]], [5])[5].item() == approx(fit.predict(cohort, [5])[5][row])


@pytest.mark.parametrize("labels", [["F", "W"], ["M", "F", "W"], ["boys", "girls", "men", "women"]])
def test_words_for_a_sex_are_distinct_labels_in_another_column(cohort, us, labels):
    fit = rs.EdererII("Surv(time, dead) ~ region", us).fit(cohort.assign(region=np.resize(labels, len(cohort))))
    assert list(fit.summary([1]).region) == sorted(labels)


@pytest.mark.parametrize("given", [[1, 2, 3], [1], np.array([0.1, 0.2]), "one", -1])
@pytest.mark.parametrize("kind", ["PoharPerme", "IndividualRS", "FlexibleParametricRS", "life table", "bootstrap"])
def test_given_is_one_time(cohort, us, kind, given):
    formula = "Surv(time, dead) ~ sex"
    others = {
        "life table": rs.EdererII(formula, us, intervals=1),
        "bootstrap": rs.CohortBootstrap(rs.EdererII(formula, us), 5),
    }
    fit = (others.get(kind) or getattr(rs, kind)(formula, us)).fit(cohort)
    calls = [fit.summary, fit.contrast, fit.quantile, lambda **options: fit.predict(cohort, **options)]
    for call in calls if kind == "IndividualRS" else [*calls, fit.plot]:
        with pytest.raises(ValueError, match="given must be"):
            call(given=given)


def test_life_tables_and_resamples_keep_to_the_limit_on_rows(cohort, us):
    many = cohort.loc[cohort.index.repeat(2)].assign(group=range(2400))
    with pytest.raises(ValueError, match="at most 20,000,000"):
        rs.EdererII("Surv(time, dead) ~ group", us, intervals=np.linspace(0, 10, 9001)).fit(many).life_table()
    bootstrap = rs.CohortBootstrap(rs.EdererII("Surv(time, dead) ~ sex", us), 5_000_001).fit(cohort)
    with pytest.raises(ValueError, match="at most 20,000,000"):
        bootstrap.resamples([1, 5])
