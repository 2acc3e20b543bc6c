"""Human Mortality Database files, and the pooling of their oldest ages."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from relsurv_est import RateTable, RelativeSurvivalWarning, read_hmd

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "hmd"

AGES = [*range(96, 110), "110+"]
# Of females, 30 die past 100. Of males, 3 die past 100 and 21 past 98.
DEATHS = [90, 70, 50, 40, 15, 8, 4, 2, 0, 1, 0, 0, 0, 0, 0], [30, 20, 11, 7, 2, 0, 1] + [0] * 8
LIVED = [300, 200, 130, 90, 30, 15, 8, 4, 2, 1, 0, 0, 0, 0, 0], [80, 50, 25, 12, 4, 0.75, 0.25] + [0] * 8
TITLES = {"deaths": "Deaths", "lived": "Exposure to risk", "rates": "Death rates", "people": "Population size"}


def title(kind, country="Utopia"):
    return f"{country}, {TITLES[kind]} (period 1x1), \tLast modified: 09 Jun 2022;  Methods Protocol: v6\n\n"


def by_sex(years, ages=AGES):
    lines = ["  Year    Age    Female    Male    Total"]
    for year, (females, males) in years.items():
        for age, female, male in zip(ages, females, males, strict=True):
            lines.append(f"  {year}  {age:>5}  {female:.6f}  {male:.6f}  {female + male:.6f}")
    return "\n".join(lines).replace("nan", ".") + "\n"


def life_table(heading, rates):
    rows = [f"2000-2004 {age} {rate} 0.5 0.5 9 9 9 9 1.5\n" for age, rate in rates.items()]
    return heading + "Year Age mx qx ax lx dx Lx Tx ex\n" + "".join(rows)


D, E = by_sex({1990: DEATHS}), by_sex({1990: LIVED})
ABRIDGED = {"0": 0.01, "1-4": 0.001, "5-99": 0.02, "100-109": 0.5, "110+": 0.8}


@pytest.fixture
def files(tmp_path):
    def files(**contents):
        for name, content in contents.items():
            (tmp_path / f"{name}.txt").write_text(content)
        return [tmp_path / f"{name}.txt" for name in contents]

    return files


@pytest.mark.parametrize(
    "contents",
    [
        {"a": title("deaths") + D, "b": title("lived") + E},
        {"a": title("lived") + E, "b": title("deaths") + D},
        {"a": "#" + title("lived") + E, "b": "# " + title("deaths") + D},
        {"a": "Utopia, Deaths (period 1x1) x\n" + D, "b": E},
        {"X_Exposures_1x1": E, "X_Deaths_1x1": D},
        {"a": E, "b": D},
        {
            "a": title("deaths", "England and Wales, Total Population") + D,
            "b": title("lived", "England and Wales, Total Population") + E,
        },
    ],
)
def test_deaths_and_exposures(files, contents):
    frame = read_hmd(*files(**contents))
    assert frame.to_dict("list") == {
        "sex": ["female"] * 15 + ["male"] * 15,
        "year": [1990] * 30,
        "age": [*range(96, 111)] * 2,
        "deaths": DEATHS[0] + DEATHS[1],
        "person_years": LIVED[0] + LIVED[1],
    }
    assert frame.year.dtype.kind == frame.age.dtype.kind == "i"


def test_counts_are_pooled_and_redrawn_together(files):
    missing = [np.nan] * 15, [np.nan] * 15
    deaths, lived = by_sex({1990: DEATHS, 1991: missing}), by_sex({1990: LIVED, 1991: missing})
    table = RateTable.from_hmd(*files(Deaths=deaths, Exposures=lived))
    ages = [97, 98, 99, 100, 120]
    assert table.rate(ages, 1990, sex="female") == approx([70 / 200, 50 / 130, 40 / 90, 30 / 60, 30 / 60])
    assert table.rate(ages, 1990, sex="male") == approx([20 / 50, *[21 / 42] * 4])
    assert table.to_frame().query("year == 1991").rate.isna().all()
    rng = np.random.default_rng(0)
    draws = 42 * np.array([table.sample(rng).to_frame().rate[12:15] for _ in range(300)])
    assert (draws == draws[:, :1]).all()
    assert (draws.mean(), draws.var()) == (approx(21, abs=1), approx(21, rel=0.3))


def test_rates_are_pooled_by_a_life_table(files):
    females = [0.3, 0.3, 0.3, 0.3, 0.4, 0.5, 0.6, 0.7, 0.4, 0.9, 0, 6] + [np.nan] * 3
    males = [0.3, 0.4] + [0.5] * 6 + [np.nan] * 7
    (path,) = files(a=title("rates") + by_sex({1990: (females, males)}))
    alive = np.exp(-np.cumsum([0, *females[4:12]]))
    lived = [a * (1 - np.exp(-m)) / m if m else a for a, m in zip(alive, females[4:12], strict=False)]
    for table in RateTable.from_hmd(path), RateTable.read(path):
        assert table.rate([99, 107], 1990, sex="female") == approx([0.3, (1 - alive[-1]) / sum(lived)])
        assert table.rate([97, 98, 107], 1990, sex="male") == approx([0.4, 0.5, 0.5])
    assert_allclose(read_hmd(path).rate, females + males)
    with pytest.raises(ValueError, match="Leave out 'per'"):
        RateTable.read(path, per=1000)


def test_untitled_rates(files):
    (path,) = files(a="Year Age Female Male Total\n1990 0 0.01 0.02 0.015\n1990 1 0.001 0.002 0.0015\n")
    assert read_hmd(path).rate.tolist() == [0.01, 0.001, 0.02, 0.002]


def test_abridged_life_tables_are_kept_as_published(files):
    males = life_table("#Utopia, Life tables (period 5x5), Males\tLast modified: 06 Dec 2018\n\n", ABRIDGED)
    paths = files(a=males, fltper_5x5=life_table("", {age: rate / 2 for age, rate in ABRIDGED.items()}))
    table = RateTable.from_hmd(*paths)
    assert table.rate([0.5, 4.5, 105, 115], 2004.5, sex="male") == approx([0.01, 0.001, 0.5, 0.8])
    assert table.rate(115, 2000, sex="female") == 0.4
    assert "2000 to 2004" in repr(table)
    assert RateTable.read(paths[0]).strata == {"sex": ["male"]}


def test_territorial_years(files):
    def flat(values):
        return by_sex({year: ([value], [value]) for year, value in values.items()}, ages=[50])

    rates = flat({1958: 0.01, "1959-": 0.02, "1959+": 0.03, 1960: 0.04})
    assert read_hmd(*files(Mx=rates)).rate.tolist() == [0.01, 0.03, 0.04] * 2
    people = title("people") + flat({1958: 100, "1959-": 110, "1959+": 200, 1960: 220})
    with pytest.warns(RelativeSurvivalWarning, match="1 January"):
        frame = read_hmd(*files(a=people, Deaths=flat({1958: 1, 1959: 2})))
    assert frame.person_years.tolist() == [105, 210] * 2


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({}, "no file"),
        ({"a": title("deaths") + D}, r"deaths with one of exposures.*a.txt \(deaths\)"),
        ({"a": title("deaths") + D, "b": title("deaths") + D}, "deaths with one of exposures"),
        ({"a": title("deaths") + D, "b": title("lived", "Erewhon") + E}, "different populations"),
        ({"Deaths": D, "Exposures": by_sex({1991: LIVED})}, "different years or ages"),
        ({"Deaths": by_sex({1: DEATHS})}, "from 1600 to 2300"),
        ({"Deaths": D.replace("90.0", "-90.0")}, "negative"),
        ({"Deaths": D + D.splitlines()[1]}, "repeats an age"),
        ({"Deaths": D + D.splitlines()[1].replace("1990", "1991")}, "Deaths.txt: .*no row in 1991"),
        ({"a": title("rates").replace("period", "cohort") + D}, "years of birth"),
        ({"a": life_table("", ABRIDGED)}, "females or of males"),
        ({"mltper": life_table("", ABRIDGED), "males": life_table("", ABRIDGED)}, "of one sex"),
        ({"a": "Year Age Cohort Female Male Total\n1990 0 1990 1 1 2\n"}, "Its columns are"),
    ],
)
def test_faults_are_named(files, contents, message):
    with pytest.raises(ValueError, match=message):
        read_hmd(*files(**contents))


@pytest.mark.skipif(not DATA.is_dir(), reason="the shared data are absent")
@pytest.mark.parametrize("pattern", ["FIN.*", "SWE.*", "RUS.*", "BEL.*", "AUS.*", "USA.*", "slovenia_*"])
def test_nobody_is_immortal_in_real_files(pattern):
    cells = RateTable.from_hmd(*DATA.glob(pattern)).to_frame()
    war = cells.year.between(1914, 1918) & (pattern == "BEL.*")
    assert cells.rate.isna().equals(war)
    # Life expectancy in the open band is 1 / rate.
    assert cells.rate[~war & (cells.age >= 100)].between(0.1, 2).all()
