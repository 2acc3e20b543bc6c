"""No result and no warning depends on the order of the rows, also in cohorts too large to be looked at whole."""

import warnings

import numpy as np
import pytest
from known import EVERYONE, TABLE, simulate
from numpy.testing import assert_allclose

import relsurv_est as rs
from relsurv_est.core._thinning import order_by_content, thinned


def in_several_orders(patients, analysis):
    orders = [patients, patients.sort_values("time"), patients.sort_values("age", ascending=False)]
    outcomes = []
    for rows in [*orders, patients.sample(frac=1, random_state=0)]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = analysis(rows)
        outcomes.append((table[["estimate", "lower", "upper"]].to_numpy(), [str(one.message) for one in caught]))
    for numbers, said in outcomes[1:]:
        assert_allclose(numbers, outcomes[0][0], rtol=1e-9)
        assert said == outcomes[0][1]
    return outcomes[0]


@pytest.mark.parametrize("slope", [0.078, 0.082, 0.086])
def test_the_choice_of_weights_for_the_individual_measure(slope):
    """At a slope of 0.09 the hazard on the y scale does not depend on age, and near it the test is in doubt."""
    patients = simulate(30_000, level=0.05, slope=slope, shape=1.0, censor=(1, 15))
    in_several_orders(patients, lambda rows: rs.IndividualRS(EVERYONE, TABLE).fit(rows).summary([0.3]))


def test_the_unit_of_a_column_whose_strays_come_first():
    patients = simulate(3000)
    patients["age"] = patients.age.where(patients.age > 86.5, patients.age // 1)
    patients["time"] = patients.time.where(patients.time < 0.02, patients.time * 12 // 1 / 12)
    in_several_orders(patients, lambda rows: rs.PoharPerme(EVERYONE, TABLE, completed=True).fit(rows).summary([5]))


def test_the_size_of_a_doubt():
    patients = simulate(12_000).assign(age=lambda rows: rows.age // 1)
    said = in_several_orders(patients, lambda rows: rs.PoharPerme(EVERYONE, TABLE).fit(rows).summary([5]))[1]
    assert "whole years" in said[0]


def test_the_allowance_for_no_deaths():
    patients = simulate(2000).query("time > 0.5")
    in_several_orders(patients, lambda rows: rs.PoharPerme(EVERYONE, TABLE).fit(rows).summary([0.4]))


def test_a_model_that_misses_its_deaths():
    model = rs.PiecewiseExcessRS("Surv(time, dead) ~ arm", TABLE, intervals=[0, 15])
    said = in_several_orders(simulate(8000, shape=0.4), lambda rows: model.fit(rows).summary([0.5]))[1]
    assert "The model expects" in said[0]


def test_a_thinned_part_stands_for_the_whole_even_where_most_rows_are_alike():
    values = np.repeat([1.0, 2.0, 3.0], [70_000, 20_000, 10_000])
    part = values[thinned(order_by_content(values), 100)]
    assert np.unique(part, return_counts=True)[1].tolist() == [70, 20, 10]
