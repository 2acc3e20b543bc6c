"""Each row says what it rests on and whether to trust it, on both sides of every threshold."""

import warnings

import numpy as np
import pandas as pd
import pytest
from known import EVERYONE, TABLE, in_episodes, simulate
from numpy.testing import assert_allclose
from pytest import approx
from sklearn.pipeline import make_pipeline

import relsurv_est as rs

BY_AREA = "Surv(time, dead) ~ area"
NO_MORTALITY = TABLE.scaled(0)
HALVES = rs.Standard.from_frame(pd.DataFrame({"age": [0, 60], "weight": [1, 1]}), weights="weight")


def told(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), caught


def fates(died=0, lost=0, alive=0, age=50.5):
    """So many die in the first year, are lost in the second, and are followed for ten."""
    time = np.concatenate([np.linspace(0.11, 0.93, died), np.linspace(1.11, 1.93, lost), np.full(alive, 10.0)])
    return pd.DataFrame({"age": age, "time": time, "dead": time < 1})


def flag_at_5(patients, **options):
    return rs.PoharPerme(EVERYONE, NO_MORTALITY, completed=False, **options).fit(patients).summary([5]).flag.item()


@pytest.fixture(scope="module")
def areas():
    return pd.concat(
        [
            simulate(n, seed, ages=(45, 75)).assign(area=area)
            for seed, (area, n) in enumerate({"a": 900, "b": 25, "c": 900}.items())
        ],
        ignore_index=True,
    )


@pytest.mark.parametrize(
    ("patients", "flag"),
    [
        (fates(died=10, alive=19), "few patients"),
        (fates(died=10, alive=20), ""),
        (fates(died=10, lost=30, alive=9), "few at risk"),
        (fates(died=10, lost=30, alive=10), ""),
        (fates(died=4, alive=499), "few deaths"),
        (fates(died=5, alive=499), ""),
        (fates(died=4, alive=500), ""),
        (fates(died=2, alive=3), "few patients; few at risk; few deaths"),
    ],
)
def test_the_thresholds_of_size(patients, flag):
    assert flag_at_5(patients) == flag


def test_sampling_weights_count_by_their_effective_number_and_not_by_their_scale():
    patients = fates(died=20, alive=40)
    assert flag_at_5(patients.assign(w=0.01), weights="w") == ""
    assert "few patients" in flag_at_5(patients.assign(w=np.where(patients.index % 4, 1, 30)), weights="w")


@pytest.mark.parametrize("standardize", ["strata", "weights"])
@pytest.mark.parametrize(("old", "sparse"), [(4, True), (5, False)])
def test_the_threshold_of_a_stratum(standardize, old, sparse):
    patients = pd.concat([fates(died=50, alive=500), fates(died=3, alive=old, age=70.5)])
    assert ("sparse stratum" in flag_at_5(patients, standard=HALVES, standardize=standardize)) == sparse


def test_a_stratum_that_cannot_matter_is_not_flagged():
    slight = pd.concat([fates(died=200, alive=800), fates(died=1, alive=1, age=70.5)])
    assert flag_at_5(slight, standard=rs.Standard.internal([60])) == ""
    nearly_all_dead = pd.concat([fates(died=200, alive=800), fates(died=600, alive=4, age=70.5)])
    assert "sparse stratum" not in flag_at_5(nearly_all_dead, standard=HALVES)


@pytest.mark.parametrize("standardize", ["strata", "weights"])
@pytest.mark.parametrize("lived", [True, False])
def test_a_stratum_without_spread_gets_clopper_and_pearsons_allowance(standardize, lived):
    old = fates(alive=3, age=70.5) if lived else fates(died=3, age=70.5)
    net = rs.PoharPerme(EVERYONE, NO_MORTALITY, standard=HALVES, standardize=standardize, completed=False)
    row = net.fit(pd.concat([fates(died=300, alive=700), old])).summary([5], ci="plain").iloc[0]
    half = 1.959964 * row.se
    wider = np.hypot(half, 0.5 * (1 - 0.025 ** (1 / 3)))
    assert (row.estimate - row.lower, row.upper - row.estimate) == approx((wider, half) if lived else (half, wider))


def test_an_interval_does_not_depend_on_which_other_times_are_asked_for():
    net = rs.PoharPerme(EVERYONE, NO_MORTALITY).fit(fates(died=6))
    assert net.summary([0.05, 2]).upper.iloc[1] == net.summary([2]).upper.item() == approx(1 - 0.025 ** (1 / 6))


@pytest.mark.parametrize(
    "estimator",
    [
        rs.PoharPerme(BY_AREA, TABLE, weights="age"),
        rs.EdererII(BY_AREA, TABLE, intervals=1),
        rs.ReferenceAdjustedCrude(BY_AREA, TABLE),
        rs.StandardizedRS(BY_AREA, TABLE, reference_table=TABLE.scaled(2), kind="R2"),
        rs.CohortBootstrap(rs.PoharPerme(BY_AREA, TABLE), 20, random_state=0),
        rs.CohortBootstrap(make_pipeline(rs.PoharPerme(BY_AREA, TABLE)), 5, random_state=0),
        rs.MultipleImputation(rs.PoharPerme(BY_AREA, TABLE), "age", n_imputations=3, random_state=0),
    ],
)
def test_counts_flags_and_one_warning(areas, estimator):
    patients = areas.assign(age=areas.age.mask(areas.index == 3)) if hasattr(estimator, "columns") else areas
    result, caught = told(lambda: estimator.fit(patients).summary([3, 1]))
    for row in result.itertuples():
        own = areas[areas.area == row.area]
        assert (row.n_patients, row.n_deaths) == (len(own), (own.dead & (own.time <= row.time)).sum())
        assert ("few patients" in row.flag) if row.area == "b" else row.flag == ""
    assert list(result.columns[-3:]) == ["n_patients", "n_deaths", "flag"]
    (warning,) = caught
    assert warning.category is rs.SparseDataWarning
    assert f"{len(result) // 3} of {len(result)} results" in str(warning.message)
    assert "area = b" in str(warning.message)
    assert "area = a" not in str(warning.message)


def test_a_patient_in_several_rows_counts_once(areas):
    split = rs.PoharPerme("Surv(time, dead, entry=start) ~ area", TABLE, cluster="id")
    found = split.fit(in_episodes(areas, [1, 2])).summary([3])
    columns = ["n_patients", "n_deaths", "flag"]
    assert found[columns].equals(rs.PoharPerme(BY_AREA, TABLE).fit(areas).summary([3])[columns])


def test_a_contrast_has_the_doubts_of_both_sides_and_names_its_reference(areas):
    result = rs.PoharPerme(BY_AREA, TABLE).fit(areas).contrast([3], kind="ratio")
    assert list(result.flag != "") == [True, False]
    assert set(zip(result.comparison, result.versus, strict=True)) == {("ratio", "area = a")}
    against_small = rs.PoharPerme(BY_AREA, TABLE).fit(areas.replace({"area": {"a": "d"}})).contrast([3])
    assert against_small.flag.str.contains("few patients").all()


def test_a_centile_has_its_own_groups_doubts_at_its_own_time():
    early = fates(died=80, lost=17, alive=3).assign(area="early")
    late = pd.DataFrame({"age": 50.5, "time": np.linspace(3, 9, 100), "dead": True, "area": "late"})
    net = rs.PoharPerme(BY_AREA, NO_MORTALITY, completed=False).fit(pd.concat([early, late]))
    result = net.quantile([0.5, 0.95])
    assert list(result.flag) == ["", "", "", "few at risk"]
    assert list(result.n_deaths) == [50, 80, 50, 95]
    assert list(result.n_patients) == [100] * 4


def test_past_the_follow_up_is_flagged_without_a_warning():
    result, caught = told(lambda: rs.PoharPerme(EVERYONE, TABLE).fit(simulate(2000, censor=(5, 6))).summary([1, 9]))
    assert (list(result.flag), caught) == (["", "few at risk"], [])


def test_predict_warns_only_of_the_groups_that_were_asked_for(areas):
    net = rs.PoharPerme(BY_AREA, TABLE).fit(areas)
    assert [len(told(lambda area=area: net.predict(areas[areas.area == area], [1]))[1]) for area in "ab"] == [0, 1]


def test_each_kind_of_doubt_keeps_its_class_of_warning(areas):
    lethal = simulate(3000, level=1.5, shape=0.5).assign(area="d")
    net = rs.PoharPerme(BY_AREA, TABLE, intervals=1).fit(pd.concat([areas.query("area == 'b'"), lethal]))
    result, caught = told(lambda: net.summary([0.5, 1]))
    assert list(result.flag[2:]) == ["coarse time", ""]
    assert sorted(warning.category.__name__ for warning in caught) == ["RoundingWarning", "SparseDataWarning"]


@pytest.mark.parametrize("name", ["flag", "n_patients", "given"])
@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: rs.CohortBootstrap(net, 20, random_state=0)])
def test_a_group_keeps_the_name_of_a_newer_column(areas, name, wrap):
    net = wrap(rs.PoharPerme(f"Surv(time, dead) ~ {name}", TABLE)).fit(areas.rename(columns={"area": name}))
    result = net.summary([3], given=0.5)
    assert list(result[name]) == ["a", "b", "c"]
    assert f"{name}_" in result
    assert list(rs.format_table(result).iloc[:, 0].str.contains("†")) == [False, True, False]


@pytest.mark.filterwarnings("ignore::relsurv_est.UncertaintyWarning")
def test_rows_whose_resamples_failed_are_flagged():
    patients = pd.concat(
        [fates(died=50, alive=100).assign(area="a"), fates(died=50, lost=50, alive=1).assign(area="b")]
    )
    net = rs.PoharPerme(BY_AREA, NO_MORTALITY, completed=False)
    assert list(rs.CohortBootstrap(net, 50, random_state=0).fit(patients).summary([5]).flag) == [
        "",
        "few at risk; unstable",
    ]


def test_a_strategy_of_the_users_may_add_a_reason(areas):
    class Wary(rs.Uncertainty):
        def quantify(self, target):
            return {"se": target.se, "flag": np.where(target.se > 0.05, "imprecise", "")}

    result = Wary(rs.PoharPerme(BY_AREA, TABLE)).fit(areas).summary([3])
    assert list(result.flag) == ["", "few patients; imprecise", ""]
    assert "‡ Imprecise." in rs.format_table(result).note


@pytest.fixture(scope="module")
def briefly_followed():
    return simulate(3000, level=0.1, censor=(1, 6), ages=(45, 75))


def test_late_times_that_were_asked_for_are_flagged_without_a_warning(briefly_followed, tmp_path):
    model = rs.FlexibleParametricRS(EVERYONE, TABLE, df=1).fit(briefly_followed)
    rs.save(model, tmp_path / "model.rsurv")
    last, people = briefly_followed.time.max(), {"data": briefly_followed[:50]}
    for own in (model, rs.load(tmp_path / "model.rsurv")):
        result = own.summary([last, last + 0.01], ["relative_survival", "expected_survival"], **people)
        assert list(result.flag) == ["", "extrapolated", "", ""]
        lifetime = own.summary(measure=["life_expectancy", "expected_life_expectancy"], **people)
        assert list(lifetime.flag) == ["extrapolated", ""]


def test_a_life_expectancy_that_ends_within_follow_up_is_not_extrapolated():
    patients = simulate(2000, level=1.0, shape=1.5, slope=0, censor=(9, 10))
    model = rs.FlexibleParametricRS(EVERYONE, TABLE, df=1).fit(patients)
    assert model.summary(measure="life_expectancy").flag.item() == ""


def test_a_centile_past_follow_up_is_flagged_and_warned_of(briefly_followed):
    model = rs.FlexibleParametricRS(EVERYONE, TABLE, df=1).fit(briefly_followed)
    with pytest.warns(rs.PredictionWarning, match="1 of 2 results"):
        assert list(model.quantile([0.1, 0.5]).flag) == ["", "extrapolated"]


def test_a_model_of_all_causes_warns_of_years_past_follow_up(briefly_followed):
    model = rs.FlexibleParametricRS(EVERYONE, None, df=1).fit(briefly_followed)
    assert model.summary([5], "life_expectancy").flag.item() == ""
    with pytest.warns(rs.PredictionWarning, match="rises with age"):
        assert model.summary(measure="life_expectancy").flag.item() == "extrapolated"


def test_a_poor_fit_is_flagged_also_once_it_is_loaded(tmp_path):
    patients = simulate(1500, level=0.002, ages=(70, 88))
    with pytest.warns(rs.ModelFitWarning, match="no clear excess"):
        model = rs.FlexibleParametricRS(EVERYONE, TABLE, df=1).fit(patients)
    rs.save(model, tmp_path / "model.rsurv")
    own, loaded = (one.summary([5], data=patients[:5]) for one in (model, rs.load(tmp_path / "model.rsurv")))
    assert own.flag.item() == loaded.flag.item() == "poor fit"
    assert_allclose(own.estimate, loaded.estimate)
