"""Formulas as users of R and Stata write them, columns as other libraries hold them, and SEER*Stat's spellings."""

import datetime
import json
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import relsurv_est as rs
from relsurv_est.columns._frame import as_frame, evaluate, used_columns
from relsurv_est.columns._label_state import label_from_state, label_to_state
from relsurv_est.columns._safety import refuse_unsafe
from relsurv_est.columns._syntax import quoted
from relsurv_est.reporting._html import html_view

NAN = np.nan


@pytest.mark.parametrize("estimator", [rs.PoharPerme, rs.FlexibleParametricRS])
@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("age + strata(stage)", "tvc="),
        ("offset(log(age))", "exposure="),
        ("ns(age, 3)", "rcs(x, df)"),
        ("@ns(age, df(3))", "rcs(x, df)"),
        ("as.factor(stage)", "C(x)"),
        ("relevel(stage, 'late')", "Treatment"),
        ("I(ifelse(age > 70, 1, 0))", "np.where"),
        ("I(stage %in% c('late'))", "isin"),
        ("I(is.na(age))", "isna"),
        ("i.sex", "C(x)"),
        ("ib2.stage", "Treatment(2)"),
        ("i.sex##c.age", "a*b"),
        ("sex + cluster(stage)", "cluster="),
        ("sex + (1 | stage)", "re(group)"),
        ("s(age)", "PenalizedExcessRS and PopMortModel"),
        ("sex:te(age, date)", "PenalizedExcessRS and PopMortModel"),
        ("re(stage)", "PenalizedExcessRS and PopMortModel"),
        ("age + age^2", "I(x**2)"),
        ("age*age", "I(x**2)"),
        ("age - 70", "I()"),
        ("age/10", "I()"),
        ("age - stage", "minus sign"),
        ("I(age ^ 1)", "**"),
        ("I(age ^ age)", "**"),
        ("(age + sex + stage)**30", "limit"),
        ("*".join(f"x{j}" for j in range(40)), "limit"),
        pytest.param(" + ".join(f"x{j}" for j in range(5000)), "limit", id="many terms"),
        pytest.param(f"I({' + '.join(['age'] * 5000)})", "limit", id="long expression"),
        pytest.param("(" * 5000 + "age" + ")" * 5000, "Cannot read", id="deep brackets"),
    ],
)
def test_a_formula_is_told_what_to_write(cohort, us, estimator, terms, advice):
    with pytest.raises(ValueError, match=re.escape(advice)) as error:
        estimator(f"Surv(time, dead) ~ {terms}", us).fit(cohort)
    assert len(str(error.value)) < 1000


def groups(frame, us, terms="stage"):
    return list(rs.EdererII(f"Surv(time, dead) ~ {terms}", us).fit(frame).summary([1]).iloc[:, 0])


def reference(frame, us, terms="stage"):
    fit = rs.PiecewiseExcessRS(f"Surv(time, dead) ~ {terms}", us, intervals=[0, 3]).fit(frame)
    return "early" if fit.coefficients().index[-1].endswith("[T.late]") else "late"


@pytest.mark.parametrize(
    "terms", ["C(stage, levels=['late', 'early'])", "factor(stage, ['late', 'early'])", "C(stage, Treatment('late'))"]
)
def test_the_order_that_a_formula_asks_for(cohort, us, terms):
    assert groups(cohort, us, terms) == ["late", "early"]
    assert reference(cohort, us, terms) == "late"
    assert rs.EdererII(f"Surv(time, dead) ~ {terms}", us).fit(cohort).predict(cohort[:9], [1]).notna().all().all()


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("library", ["polars", "polars alone", "arrow", "arrow in pandas"])
def test_categories_keep_only_an_order_that_was_chosen(cohort, us, library, ordered, monkeypatch):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    cohort = cohort.sort_values("stage", ascending=False)
    stage = pa.array(list(cohort.stage)).dictionary_encode()
    stage = pa.DictionaryArray.from_arrays(stage.indices, stage.dictionary, ordered=ordered)
    if library == "arrow":
        table = pa.Table.from_pandas(cohort.drop(columns="stage")).append_column("stage", stage)
    elif library == "arrow in pandas":
        table = cohort.assign(stage=pd.arrays.ArrowExtensionArray(stage))
    else:
        kind = pl.Enum(["late", "early"]) if ordered else pl.Categorical
        table = pl.from_pandas(cohort).with_columns(pl.col("stage").cast(kind))
    if library == "polars alone":

        def without_pyarrow(self):
            raise ImportError

        monkeypatch.setattr(pl.DataFrame, "to_pandas", without_pyarrow)
    want = ["late", "early"] if ordered else ["early", "late"]
    assert groups(table, us) == want
    assert reference(table, us) == want[0]


def test_decimals_are_numbers():
    pa = pytest.importorskip("pyarrow")
    values = [Decimal("1.50"), None, Decimal("2")]
    arrow = pa.table({"x": values})
    for table in (pd.DataFrame({"x": values}), arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_array_equal(evaluate(as_frame(table), "x * 0.5", "").to_numpy(), [0.75, NAN, 1])


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize(
    ("expression", "want"),
    [
        ("months / 2", [23, 0, NAN, NAN]),
        ("age + 0.5", [29.5, 87.5, 70.5, 1.5]),
        ("age + months / 2", [52, 87, NAN, NAN]),
        ("np.minimum(months, 12)", [12, 0, NAN, NAN]),
        ("months >= 12", [1, 0, NAN, NAN]),
        ("months == 0", [0, 1, NAN, NAN]),
        ("age.between(70, 90)", [0, 1, 1, 0]),
        ("months.isin([46])", [1, 0, NAN, NAN]),
        ("months == 'Unknown'", [0, 0, 1, 0]),
        ("(months / 2).fillna(-1)", [23, 0, -1, -1]),
        ("np.where(months.isin(['Unknown', 'Blank(s)']), 9, months / 2)", [23, 0, 9, 9]),
    ],
)
def test_text_is_read_as_numbers_where_they_are_needed(expression, want, dtype):
    columns = {"months": ["0046", "0000", "Unknown", "Blank(s)"], "age": ["029", "87 years", "70 years", "1 year"]}
    result = evaluate(pd.DataFrame(columns, dtype=dtype), expression, "")
    assert_array_equal(result.astype(float), want)


@pytest.mark.parametrize(
    ("expression", "message"), [("a + a", "add or join"), ("b * 2", "not a number"), ("b == 1", "not a number")]
)
def test_text_that_is_not_plainly_a_number_is_refused(expression, message):
    with pytest.raises(ValueError, match=message):
        evaluate(pd.DataFrame({"a": ["01", "02"], "b": ["80-84 years", "6 months"]}), expression, "")


@pytest.mark.parametrize("terms", ["rcs(size, 2)", "I(size > 3)"])
def test_a_case_listing(cohort, us, terms):
    clean = cohort.assign(age=cohort.age.round().mask(cohort.index < 3, 90), size=cohort.index % 7)
    listing = clean.assign(
        age=clean.age.map("{:.0f} years".format).replace("90 years", "90+ years"),
        size=clean["size"].map("{:03}".format).mask(clean.index == 9, "Unknown"),
        stage=clean.stage.replace("late", "Unknown"),
    )
    model = rs.PiecewiseExcessRS(f"Surv(time, dead) ~ stage + {terms}", us, intervals=[0, 3], missing="drop")
    with pytest.warns(rs.RelativeSurvivalWarning) as seen:
        got = model.fit(listing).log_likelihood_
    assert any("no upper limit in 3 rows" in str(one.message) for one in seen)
    assert any("Dropped 1 row" in str(one.message) for one in seen)
    with pytest.warns(rs.DroppedRowsWarning):
        assert got == pytest.approx(model.fit(clean.assign(size=clean["size"].mask(clean.index == 9))).log_likelihood_)


def test_headers_in_another_case(cohort, us):
    upper = cohort.rename(columns=str.upper)
    fits = [rs.EdererII("Surv(time, dead) ~ stage + I(age > 70)", us).fit(frame) for frame in (cohort, upper)]
    pd.testing.assert_frame_equal(fits[0].summary([1]), fits[1].summary([1]))
    assert used_columns(upper, "age") + used_columns(upper, "np.log(age) * dead") == ["AGE", "AGE", "DEAD"]
    assert list(upper.columns) == [name.upper() for name in cohort.columns]
    with pytest.raises(ValueError, match="no column 'age'"):
        evaluate(upper.assign(Age=1), "age", "")


def test_advice_quotes_names(cohort, us):
    assert [quoted(name) for name in ("age", "my age", "class")] == ["age", "`my age`", "`class`"]
    cohort["Vital status"] = cohort.dead.map({0: "Alive", 1: "Dead"})
    with pytest.raises(ValueError, match=re.escape("`Vital status`.isin(['Dead'])")):
        rs.EdererII("Surv(time, `Vital status`) ~ 1", us).fit(cohort)


@pytest.mark.parametrize("name", ["p_value", "n_risk", "n_effective"])
@pytest.mark.parametrize("label", ["female", 1234])
def test_the_html_view_shows_a_group_with_the_name_of_a_result(name, label):
    assert f">{label}<" in html_view("", {}, pd.DataFrame({name: [label], "measure": "net_survival", "time": 1.0}))


@pytest.mark.parametrize(
    "text",
    [
        "`Survival months` / 12",
        "status.isin(['Dead', 2]) & ~(died.isna())",
        "(exit - dx).dt.days / 365.241",
        "np.select([age < 45, age < 65], ['young', 'middle'], 'old')",
        "pd.cut(age, [0, 45, np.inf], right=False, labels=['young', 'old'])",
        "site.str[:3].str.upper().map({'C18': 1, 'C19': -1}).astype(float)",
        "pd.to_datetime(dx, format='%d/%m/%Y')",
    ],
)
def test_harmless_expressions(text):
    refuse_unsafe(text)


@pytest.mark.parametrize(
    "text",
    [
        "open('file')",
        "age.to_csv('file')",
        "pd.read_pickle('file')",
        "age.__class__",
        "age.apply('sum')",
        "[x for x in age]",
        "f'{age}'",
        "np.zeros(9)",
        "np.log(age, age)",
        "age.fillna(0, inplace=True)",
        "age.astype('U999')",
        "pd.cut(age, 999)",
        "pd.cut(x=age, bins=999)",
        "round(1, -999)",
        "1 << 999",
        "np.abs([age, age])",
        "age.quantile([0, 0])",
        "site.str.contains('(a+)+b')",
        "site.str.replace('a', 'aa')",
    ],
)
def test_other_expressions_need_trust(text):
    with pytest.raises(ValueError, match="trusted=True"):
        refuse_unsafe(text)


@pytest.mark.parametrize(
    "text", ["'a' * 9", "[0] * 9", "site * 9", "np.where(True, 'a', None) * 9", "'%9d' % 1", "9**999"]
)
def test_operators_repeat_nothing(text):
    with pytest.raises(ValueError, match="cannot be computed"):
        evaluate(pd.DataFrame({"site": ["a"]}), text, "")


@pytest.mark.parametrize(
    "label",
    [
        *("1", 1, 1.0, True, -np.inf, b"a", ("a", 1), Decimal("1.50"), datetime.date(2000, 1, 2)),
        *(pd.Interval(0, 45, "left"), pd.Interval(1.0, np.inf), pd.Period("2000Q1"), pd.Timedelta(days=3)),
        *(pd.Timestamp("2000-01-02"), pd.Timestamp("2000-01-02", tz="Europe/Oslo")),
    ],
    ids=repr,
)
def test_a_saved_label_keeps_its_type(label):
    loaded = label_from_state(json.loads(json.dumps(label_to_state(label), allow_nan=False)))
    assert (loaded, type(loaded), str(loaded)) == (label, type(label), str(label))
