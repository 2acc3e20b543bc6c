"""Building a RateTable, and asking it things."""

import numpy as np
import pandas as pd
import pytest
from direct import EVERYONE, Hazards, constant_table
from numpy.testing import assert_allclose
from pytest import approx

import relsurv_est as rs


@pytest.fixture
def cells():
    frame = pd.MultiIndex.from_product(
        [[1, 2], [1990, 1995, 1996], [0, 50, 55, 80]], names=["sex", "year", "age"]
    ).to_frame(index=False)
    return frame.assign(rate=0.001 * frame.sex + 0.0001 * (frame.year - 1990) + 0.001 * frame.age)


def build(cells, **options):
    return rs.RateTable.from_frame(cells, by="sex", **(options or {"rate": "rate"}))


def test_lookup_broadcasts_over_uneven_bands_and_takes_the_nearest_cell(cells):
    table = build(cells.sample(frac=1, random_state=0))
    assert_allclose(
        table.rate(age=[[49.9], [50], [200]], year=[1980, 1995.5], sex="2"),
        [[0.002, 0.0025], [0.052, 0.0525], [0.082, 0.0825]],
    )
    assert table.rate(age=0, year="1996-01-01", sex=1.0) == approx(0.0016)
    pd.testing.assert_frame_equal(table.to_frame(), cells)


@pytest.mark.parametrize(
    "options",
    [
        {"survival": "p"},
        {"death_probability": "q"},
        {"deaths": "d", "person_years": "y"},
        {"rate": "thousands", "per": 1000},
    ],
)
def test_every_quantity_gives_the_same_rates(cells, options):
    given = cells.assign(
        p=np.exp(-cells.rate), q=1 - np.exp(-cells.rate), y=250.0, d=250 * cells.rate, thousands=1000 * cells.rate
    )
    assert_allclose(build(given, **options).to_frame().rate, cells.rate)


def test_derived_tables_leave_the_original_alone(cells):
    table = build(cells)
    derived = table.at_year(1995.5).scaled(3).relabel(sex={1: "male", 2: "female"}).rename(sex="gender")
    assert (derived.years, derived.strata) == (None, {"gender": ["male", "female"]})
    assert derived.rate(age=60, gender="F") == approx(3 * 0.0575)
    exported = table.to_frame()
    table.ages[:], exported.loc[:, "rate"] = 0, 0
    table.strata["sex"].clear()
    pd.testing.assert_frame_equal(table.to_frame(), cells)


def test_expected_survival_and_life_expectancy(cohort, us):
    people = cohort[:20]
    assert_allclose(us.expected_survival(people, [4, 0.5]), np.exp(-Hazards(us, people, 5).cumulative([4, 0.5])))
    t = np.linspace(0, 150, 60_001)
    survival = np.exp(-Hazards(us, people, 150).cumulative(t))
    assert_allclose(us.life_expectancy(people), (survival.sum(axis=1) - 0.5) * t[1], atol=1e-5)
    assert constant_table(0.02).life_expectancy(people, horizon=10).iloc[0] == approx(50 * (1 - np.exp(-0.2)))
    with pytest.raises(ValueError, match="infinite"):
        constant_table(0).life_expectancy(people)


def test_the_bundled_table_holds_the_published_figures(us):
    """National Center for Health Statistics, 1979-81: infant deaths of 1,393 and 1,120 in 100,000."""
    assert_allclose(1 - np.exp(-us.rate(age=0, year=1980, sex=["male", "female"])), [0.01393, 0.01120], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: pd.concat([d, d[:1]]), r"duplicated for 1 cell: \(sex=1, year=1990, age=0\)"),
        (lambda d: d.assign(rate=d.rate.mask(d.index == 5, -1)), r"negative in 1 cell: \(sex=1, year=1995, age=50\)"),
        (lambda d: d.assign(rate=np.exp(-d.rate)), "survival="),
        (lambda d: d.assign(rate=1000 * d.rate), "per=1000"),
        (lambda d: d.assign(age=365 * d.age), "no age in years"),
        (lambda d: d.drop(columns="year"), "year=None"),
        (lambda d: d.rename(columns={"rate": "Rates"}), "Did you mean 'Rates'"),
    ],
)
def test_faulty_tables_are_refused(cells, change, message):
    with pytest.raises(ValueError, match=message):
        build(change(cells))


def test_a_table_of_too_many_cells_is_refused_before_it_is_made():
    cells = pd.DataFrame({"age": np.arange(5000) % 100, "a": range(5000), "b": range(5000), "rate": 0.01})
    with pytest.raises(ValueError, match="2,500,000,000 cells"):
        rs.RateTable.from_frame(cells, year=None, by=["a", "b"], rate="rate")


def test_a_hole_is_an_error_only_where_it_is_needed(cells):
    table = build(cells.query("not (sex == 2 and year == 1995 and age == 55)"))
    patients = pd.DataFrame({"sex": [2, 1], "age": 53.0, "date": 1993.5, "time": [1.9, 3], "dead": [1, 0]})
    assert rs.PoharPerme(EVERYONE, table).fit(patients).summary([3]).estimate.notna().all()
    hole = r"hole.*\(sex=2, year=1995, age=55\)"
    with pytest.raises(ValueError, match=hole):
        rs.PoharPerme(EVERYONE, table).fit(patients.assign(time=2.1))
    for later in (rs.EdererI(EVERYONE, table), rs.PoharPerme(EVERYONE, table, intervals=3)):
        with pytest.raises(ValueError, match=hole):
            later.fit(patients).summary([3])


def test_follow_up_outside_the_table_warns_once_with_its_share(cells):
    patients = pd.DataFrame({"sex": 1, "age": 60, "date": [1989.0, 1996.0], "time": [4, 4], "dead": 0})
    with pytest.warns(rs.RelativeSurvivalWarning, match="^50% of the person-time") as caught:
        rs.EdererI(EVERYONE, build(cells)).fit(patients).summary([4])
    assert [warning.category for warning in caught] == [rs.LifeTableWarning, rs.SparseDataWarning]
    assert {warning.filename for warning in caught} == {__file__}
    with pytest.raises(ValueError, match="wholly outside"):
        rs.PoharPerme(EVERYONE, build(cells)).fit(patients.assign(date=2010))


def test_counts_are_redrawn_as_poisson_also_in_derived_tables(cells):
    table = build(cells.assign(d=40.5, y=1000), deaths="d", person_years="y").at_year(1990).scaled(2)
    rng = np.random.default_rng(0)
    deaths = np.array([table.sample(rng).to_frame().rate * 500 for _ in range(300)])
    assert_allclose(deaths, np.rint(deaths))
    assert (deaths.mean(), deaths.var()) == (approx(40.5, abs=0.4), approx(40.5, rel=0.09))
    with pytest.raises(ValueError, match=r"no sampling distribution.*PopMortModel"):
        build(cells).sample()


def test_a_table_is_the_join_of_its_parts(cells):
    parts = [build(part) for _, part in cells.assign(year=cells.year.replace(1990, 1994)).groupby(["year", "sex"])]
    expected = cells.assign(year=cells.year.replace(1990, 1994))
    pd.testing.assert_frame_equal(rs.RateTable.concat(parts).to_frame(), expected)
    with pytest.raises(ValueError, match=r"More than one table has a rate for 4 cells.*by='region'"):
        rs.RateTable.concat([*parts, parts[0]])


def one_period(year, ages, rates):
    return rs.RateTable.from_frame(pd.DataFrame({"year": year, "age": ages, "rate": rates}), rate="rate")


def test_joined_tables_keep_their_own_bands_and_gaps():
    table = rs.RateTable.concat(
        [one_period("1990-1994", [0, 50], [0.01, 0.02]), one_period(2000, [0, 70], [0.03, 0.04])]
    )
    assert table.rate(age=[[60], [75]], year=[1994.9, 2000]).tolist() == [[0.02, 0.03], [0.02, 0.04]]
    with pytest.raises(ValueError, match=r"hole.*year=1995"):
        table.rate(age=60, year=1997)


def test_joined_periods_that_overlap_stand_for_their_middle_years():
    table = rs.RateTable.concat([one_period("2018-2020", [0], [0.02]), one_period("2017-2019", [0], [0.01])])
    assert table.to_frame()[["year", "rate"]].to_numpy().tolist() == [[2018, 0.01], [2019, 0.02]]


def test_joined_counts_are_redrawn(cells):
    north, south = (build(cells.assign(d=d, y=1000), deaths="d", person_years="y") for d in (40, 90))
    table = rs.RateTable.concat({"north": north, "south": south.scaled(2)}, by="region")
    rng = np.random.default_rng(0)
    rates = np.array([table.sample(rng).to_frame().rate for _ in range(200)]).reshape(200, 2, -1)
    assert_allclose(rates.mean(axis=(0, 2)), [0.04, 0.18], rtol=0.01)
    assert_allclose(rates.std(axis=(0, 2)), [40**0.5 / 1000, 90**0.5 / 500], rtol=0.04)
    with pytest.warns(rs.UncertaintyWarning, match="fixed rates"):
        rs.RateTable.concat({"north": north, "south": build(cells)}, by="region")


@pytest.mark.parametrize(
    ("tables", "by", "message"),
    [
        (lambda t: [], None, "no tables"),
        (lambda t: {"a": t}, None, "name of a new stratum"),
        (lambda t: {"a": t}, "sex", "already have 'sex'"),
        (lambda t: [t, t.rename(sex="gender")], None, "rename"),
        (lambda t: [t, t.to_frame()], None, "must be a RateTable"),
    ],
)
def test_tables_that_cannot_be_joined(cells, tables, by, message):
    with pytest.raises(ValueError, match=message):
        rs.RateTable.concat(tables(build(cells)), by)


def with_zeros(ages, **options):
    frame = pd.DataFrame({"age": range(105), "rate": 1e-4 * np.exp(0.08 * np.arange(105))})
    return rs.RateTable.from_frame(
        frame.assign(rate=frame.rate.mask(frame.age.isin(ages), 0)), year=None, rate="rate", **options
    )


@pytest.mark.parametrize("ages", [range(85, 105), range(100, 105), [72], [3, 7, 9, *range(80, 105)]])
def test_zeros_that_no_population_has_are_missing(ages):
    first = min(age for age in ages if age > 60)
    patients = pd.DataFrame({"age": [first - 2.0], "time": 1.5, "dead": 0})
    assert rs.PoharPerme(EVERYONE, with_zeros(ages)).fit(patients).summary([1]).estimate.item() > 1
    with pytest.raises(ValueError, match=rf"age={first}\).*rates of 0"):
        rs.PoharPerme(EVERYONE, with_zeros(ages)).fit(patients.assign(time=3))
    assert with_zeros(ages, per=1).rate(first) == 0


@pytest.mark.parametrize("ages", [range(105), range(20), [3, 7, 9, 72, 98, 103, 104]])
def test_zeros_of_small_populations_and_deliberate_ones_stay(ages):
    assert not with_zeros(ages).rate(list(ages)).any()


def test_no_deaths_among_many_old_people_is_a_hole():
    counts = pd.DataFrame({"age": [70, 80, 85, 105], "d": [300, 800, 0, 0], "y": [10_000, 10_000, 5000, 3]})
    table = rs.RateTable.from_frame(counts, year=None, deaths="d", person_years="y")
    assert_allclose(table.to_frame().rate, [0.03, 0.08, np.nan, 0])
