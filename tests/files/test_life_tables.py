"""RateTable.read recognises life tables in their usual layouts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from relsurv_est import RateTable, RelativeSurvivalWarning

pytestmark = pytest.mark.filterwarnings("ignore:The table is wide and does not say")

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the shared data are absent")

CELLS = pd.MultiIndex.from_product(
    [["female", "male"], [1990, 1991], range(60, 90)], names=["sex", "year", "age"]
).to_frame(index=False)
DEATHS = 3 * (CELLS.age - 55) + 7 * (CELLS.sex == "male") + (1991 - CELLS.year)
RATE = DEATHS / 1700
LONG = CELLS.assign(rate=RATE)
WIDE = LONG.pivot(index=["sex", "age"], columns="year", values="rate").reset_index()


@pytest.fixture
def read(tmp_path):
    def read(frame, title="", **options):
        text = frame if isinstance(frame, str) else frame.to_csv(index=False)
        (tmp_path / "table.csv").write_text(title + text)
        return RateTable.read(tmp_path / "table.csv", **options)

    return read


def check(table, expected=LONG, rtol=1e-12):
    assert table.to_frame().drop(columns="rate").equals(expected.drop(columns="rate"))
    assert_allclose(table.to_frame().rate, expected.rate, rtol=rtol)


LAYOUTS = {
    "long": (LONG, {}),
    "shuffled, with row numbers": (LONG.sample(frac=1, random_state=0).reset_index(names="X"), {}),
    "case and spaces": (LONG.set_axis([" SEX", "Calendar year", "Age ", "m(x)"], axis=1), {}),
    "labels spelt two ways": (LONG.assign(sex=LONG.sex.mask(LONG.index == 70, " Male")), {}),
    "constant and unrelated columns": (LONG.assign(country="FI", lx=1 / RATE, old=LONG.age > 70), {}),
    "survival": (CELLS.assign(prob=np.exp(-RATE)), {}),
    "death probability": (CELLS.assign(qx=-np.expm1(-RATE)), {}),
    "rate before probability": (LONG.assign(qx=RATE / (1 + RATE / 2)), {}),
    "counts": (CELLS.assign(Deaths=DEATHS, Population=1700), {}),
    "per 1,000": (CELLS.assign(rate=1000 * RATE), {"per": 1000}),
    "other names": (
        LONG.set_axis(["Sex", "vuosi", "ika", "k"], axis=1),
        {"by": "sex", "year": "Vuosi", "age": "ika", "rate": "K"},
    ),
    "names in another language": (LONG.set_axis(["sex", "vuosi", "ika", "rate"], axis=1), {}),
    "wide counts": (
        CELLS.assign(deaths=DEATHS, pop=1700)
        .pivot(index=["sex", "age"], columns="year")
        .pipe(lambda frame: frame.set_axis([f"{name}{year}" for name, year in frame], axis=1).reset_index()),
        {},
    ),
    "override": (CELLS.assign(rate=0.5, smooth=RATE), {"rate": "smooth"}),
    "wide": (WIDE, {}),
    "wide, backwards": (WIDE.iloc[::-1, ::-1], {}),
    "wide from R": (WIDE.rename(columns={1990: "X1990", 1991: "X1991"}), {}),
    "wide from Stata": (WIDE.rename(columns={1990: "rate1990", 1991: "rate1991"}), {}),
    "wide with a corner": (WIDE.rename(columns={"age": "Age/Year"}), {}),
    "wide probabilities": (WIDE[["sex", "age"]].join(-np.expm1(-WIDE[[1990, 1991]])), {"cells": "death_probability"}),
    "year by age": (LONG.pivot(index=["sex", "year"], columns="age", values="rate").reset_index(), {}),
    "a column for each sex": (
        LONG.pivot(index=["year", "age"], columns="sex", values="rate").reset_index(),
        {"cells": "rate"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    frame, options = LAYOUTS[layout]
    check(read(frame, "Life table\n\n", **options))


def test_a_title_says_what_a_wide_table_holds(read):
    check(read(WIDE[["sex", "age"]].join(-np.expm1(-WIDE[[1990, 1991]])), "Probabilities of death\n"))
    check(read(WIDE[["sex", "age"]].join(1000 * WIDE[[1990, 1991]]), "Deaths per 1,000\n"))


def test_bands_and_periods(read):
    table = read(";2015-2017;2018-2020\n0-79;0,01;0,02\n80-84;0,05;0,06\n85+;0,15;0,16\n")
    assert table.rate(age=[79.9, 80, 104], year=[2017.9, 2018, 2020.9]).tolist() == [0.01, 0.06, 0.16]
    assert "2015 to 2020" in repr(table)


def test_strata(read):
    regions = pd.concat([LONG.assign(Shire=1, name="North"), LONG.assign(Shire=2, name="South", rate=2 * RATE)])
    assert read(regions).strata == {"sex": ["female", "male"], "shire": [1, 2]}
    assert list(read(regions, by=["name", "sex"]).strata) == ["name", "sex"]
    assert read(LONG[LONG.sex == "male"]).strata == {"sex": ["male"]}
    assert read(LONG[LONG.year == 1990].drop(columns="year")).years is None
    assert read(LONG[LONG.year == 1990], year=None).years is None


@pytest.mark.parametrize("unit", [1, 100_000])
def test_counts_are_preferred_to_their_rounded_rate(read, unit):
    table = read(CELLS.assign(rate=(unit * RATE).round(3), deaths=DEATHS, pyears=1700))
    check(table)
    assert not table.sample(0).to_frame().equals(table.to_frame())


def test_a_smoothed_rate_is_preferred_to_counts(read):
    frame = LONG.assign(deaths=DEATHS + (LONG.age == 70), pyears=1700)
    with pytest.warns(RelativeSurvivalWarning, match="smoothed.*deaths="):
        check(read(frame))
    check(read(frame, deaths="deaths"), CELLS.assign(rate=frame.deaths / 1700))


def test_stata_popmort(tmp_path):
    frame = pd.DataFrame({"sex": 1 + (CELLS.sex == "male"), "_year": CELLS.year, "_age": CELLS.age})
    frame.assign(prob=np.exp(-RATE), rate=RATE).to_stata(tmp_path / "popmort.dta", write_index=False)
    check(RateTable.read(tmp_path / "popmort.dta").relabel(sex={1: "female", 2: "male"}))


def test_excel(tmp_path):
    WIDE.to_excel(tmp_path / "wide.xlsx", index=False, startrow=2)
    check(RateTable.read(tmp_path / "wide.xlsx"))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (LONG.rename(columns={"rate": "value"}), {}, "table.csv: Nothing says whether.*cells='rate'"),
        (LONG.assign(mx=2 * RATE), {}, "'rate' and 'mx' disagree"),
        (LONG.assign(prob=np.exp(-2 * RATE)), {}, "'rate' and 'prob' disagree"),
        (CELLS.assign(rate=1000 * RATE), {}, "per=1000"),
        (CELLS.assign(rate=np.exp(-RATE)), {}, "looks like survival"),
        (CELLS.assign(qx=RATE)[CELLS.age % 5 == 0], {}, "one year or for the whole band"),
        (CELLS.assign(survival=(100 - CELLS.age) / 42), {}, "survival from birth"),
        (pd.concat([LONG, LONG.tail(1)]).reset_index(drop=True).reset_index(), {}, "duplicated"),
        (LONG, {"persn_years": "n"}, "Did you mean 'person_years'"),
        (LONG, {"rate": "rate * 2"}, "no column 'rate \\* 2'"),
        (WIDE, {"title": "Deaths per 1,000\n", "cells": "odds"}, "cells='odds' is not available"),
    ],
)
def test_doubts_are_named(read, frame, options, message):
    with pytest.raises(ValueError, match=message):
        read(frame, **options)


def test_too_many_cells(read):
    rows = np.arange(8000)
    with pytest.raises(ValueError, match="limit is 50,000,000"):
        read(pd.DataFrame({"age": rows % 100, "rate": 0.01, "a": rows, "b": rows}), by=["a", "b"])


@needs_data
def test_real_stata_tables():
    finland = RateTable.read(DATA / "stata/popmort.dta").relabel(sex={1: "male", 2: "female"})
    peer = pd.read_csv(DATA / "finland_rates.csv")
    assert_allclose(finland.rate(peer.age, peer.year, sex=peer.sex), peer.rate, atol=1e-6)
    england, peer = RateTable.read(path := DATA / "stata/popmort_uk_2017.dta"), pd.read_stata(path)
    assert_allclose(england.rate(peer.age, peer.year, sex=peer.sex, dep=peer.dep), peer.rate)


@needs_data
def test_real_ratetable():
    peer = pd.read_csv(DATA / "slovenia_rates.csv")
    table = RateTable.read(DATA / "r/slopop.rda")
    assert_allclose(table.rate(peer.age, peer.year, sex=peer.sex), peer.rate, rtol=1e-12)


def test_a_wide_table_that_does_not_say_what_it_holds_draws_a_warning(tmp_path):
    (tmp_path / "wide.csv").write_text("age,1990,1991\n60,0.01,0.02\n61,0.03,0.04\n")
    with pytest.warns(RelativeSurvivalWarning, match="taken as rates"):
        assert RateTable.read(tmp_path / "wide.csv").rate(age=61, year=1990) == 0.03


def test_merged_cells_in_a_wide_sheet_are_filled_down(us, tmp_path):
    cells = us.to_frame().query("year >= 2012").reset_index(drop=True)
    cells.pivot(index=["sex", "age"], columns="year", values="rate").to_excel(tmp_path / "wide.xlsx")
    pd.testing.assert_frame_equal(RateTable.read(tmp_path / "wide.xlsx", cells="rate").to_frame(), cells)
