"""Life tables in the layouts of statistics offices, all written here from one known law of mortality."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import Workbook

from relsurv_est import FileWarning, RateTable

SEXES, YEARS, AGES = ("male", "female"), (2018, 2019), np.arange(101)
ABRIDGED = np.array([0, 1, *range(5, 90, 5)])
LEVELS = {"male": 1.0, "female": 0.6, "total": 0.8}


def law(sex, year, ages):
    return LEVELS[sex] * 0.97 ** (year - 2018) * (3e-4 + 3e-5 * np.exp(0.097 * ages))


def life(sex="male", year=2018, ages=AGES, times=1):
    """A life table's columns, by their definitions under a rate that is constant in each band."""
    m = times * law(sex, year, ages)
    q = -np.expm1(-m * np.append(np.diff(ages), np.inf))
    alive = 1e5 * np.append(1, np.cumprod(1 - q)[:-1])
    lived = alive * q / m
    left = np.cumsum(lived[::-1])[::-1]
    columns = {"x": ages, "m": m.round(7), "q": q.round(7), "p": (1 - q).round(7), "l": alive.round().astype(int)}
    columns |= {"d": (alive * q).round().astype(int), "L": lived.round().astype(int), "T": left.round().astype(int)}
    return pd.DataFrame(columns | {"e": (left / alive).round(2)})


def rows(table, columns, label=str):
    return [[label(x), *values] for x, *values in zip(*(table[c].tolist() for c in "x" + columns), strict=True)]


def beside(*tables):
    """Tables that share their first column."""
    return [
        [first[0], *(cell for row in (first, *rest) for cell in row[1:])] for first, *rest in zip(*tables, strict=True)
    ]


def band(x, form="{}-{}", zero="<1", top="{}+"):
    return zero if x == 0 else top.format(x) if x == 85 else form.format(x, 4 if x == 1 else x + 4)


def text(name, table, separator=",", decimal=".", encoding="utf-8"):
    def cell(value):
        if isinstance(value, float):
            return f"{value:.8f}".rstrip("0").rstrip(".").replace(".", decimal)
        return f'"{value}"' if separator in str(value) or "\n" in str(value) else str(value)

    Path(name).write_text("".join(separator.join(map(cell, row)) + "\n" for row in table), encoding)
    return name


def book(name, sheets, merged=()):
    workbook = Workbook(write_only=False)
    workbook.remove(workbook.active)
    for title, table in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in table:
            sheet.append([int(cell) if str(cell).isdigit() else None if cell == "" else cell for cell in row])
        for cells in merged:
            sheet.merge_cells(cells)
    workbook.save(name)
    return name


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(table, ages=AGES[:96], years=YEARS, sexes=SEXES, rtol=1e-3, times=1, **strata):
    assert set(table.strata) == {*strata, *["sex"] * (sexes != ("total",))}
    assert (None if table.years is None else table.years.tolist()) == (years and list(years))
    for sex in sexes:
        for year in years or [2018]:
            labels = strata if sex == "total" else strata | {"sex": sex}
            assert_allclose(table.rate(ages, year + 0.5, **labels), times * law(sex, year, ages), rtol=rtol)
    assert sorted(table.strata.get("sex", ["total"])) == sorted(sexes)


def pasted(error, which=0):
    """The table from a call that a message gives."""
    return eval(re.findall(r"RateTable\.\w+\(.*?\)(?=\.(?: |$)| or )", str(error.value))[which])


NOTES = [["Notes"], [1, "Deaths are by date of registration."], [2, "Figures for 2020 are provisional."]]


def panels_on_a_sheet_for_each_period():
    def sheet(year):
        head = [[f"Life tables, based on data for {year - 1}-{year + 1}"], ["Males", *[""] * 5, "Females"]]
        names = ["age", "mx", "qx", "lx", "ex"]
        sides = zip(*(rows(life(sex, year), "mqle") for sex in SEXES), strict=True)
        return [*head, [*names, "", *names], *([*a, "", *b] for a, b in sides)]

    return book("t.xlsx", {"Notes": NOTES, **{f"{year - 1}-{year + 1}": sheet(year) for year in YEARS[::-1]}})


def merged_french_headings_per_100000():
    def sheet(year):
        names = ["Survivants S(x) à l'âge x", "Quotient de mortalité Q(x, x+1) pour 100 000 survivants", "E(x)"]
        parts = [rows(life(sex, year).assign(q=lambda t: (1e5 * t.q).round(2)), "lqe") for sex in LEVELS]
        top = ["Âge x", "Sexe masculin", "", "", "Sexe féminin", "", "", "Les deux sexes"]
        title = f"TABLEAU 68 - TABLE DE MORTALITÉ DES ANNÉES {year - 1} - {year + 1}"
        return [[title], [], top, ["", *names * 3], *beside(*parts), [], ["Source : état civil 2021"]]

    return book("t.xlsx", {str(year + 1): sheet(year) for year in YEARS}, ["A3:A4", "B3:D3", "E3:G3", "H3:J3"])


def ages_across_and_a_sheet_for_each_sex():
    def sheet(sex):
        head = [["Quotients de mortalité pour 100 000"], ["Année", *(f"{x} an{'s' * int(x > 1)}" for x in AGES[:-1])]]
        return [*head, *([f"{year} (p)", *(1e5 * life(sex, year).q[:-1])] for year in YEARS)]

    return book("t.xlsx", {"Hommes": sheet("male"), "Femmes": sheet("female")})


SPANISH = {"male": "Hombres", "female": "Mujeres", "total": "Ambos sexos"}
FUNCTIONS = {"m": "Tasa de mortalidad", "q": "Riesgo de muerte", "l": "Supervivientes", "d": "Defunciones teóricas"}
FUNCTIONS |= {"L": "Población estacionaria", "e": "Esperanza de vida"}


def spanish(sex, year):
    return life(sex, year).assign(m=lambda t: 1000 * t.m, q=lambda t: 1000 * t.q)


def años(x):
    return "100 y más años" if x == 100 else f"{x} año{'s' * (x != 1)}"


def long_spanish_with_an_unstated_unit():
    body = [
        [SPANISH[sex], x, name, year, f"{value:,.6f}".translate(str.maketrans(".,", ",."))]
        for sex in LEVELS
        for year in YEARS
        for column, name in FUNCTIONS.items()
        for x, value in rows(spanish(sex, year), column, años)
    ]
    return text("t.csv", [["Sexo", "Edad", "Funciones", "Periodo", "Total"], *body], ";")


def nested_stubs():
    head = [["Tablas de mortalidad"], ["", *(x for name in FUNCTIONS.values() for x in (name, ""))], ["", *YEARS * 6]]
    for sex in ("total", *SEXES):
        head += [[SPANISH[sex]], *beside(*(rows(spanish(sex, y), c, años) for c in FUNCTIONS for y in YEARS))]
    return book("t.xlsx", {"tabla-0": [*head, [], ["Fuente:"], ["Instituto de Estadística"]]})


def italian_files_for_each_sex_and_year():
    names = ["Età", "Sopravviventi", "Decessi", "Probabilità di morte (per mille)", "Anni vissuti"]
    names += ["Probabilità prospettive di sopravvivenza", "Speranza di vita"]
    return [
        text(
            f"{word[0]}{year % 2}.csv",
            [[f"Tavole di mortalità - {word} - Anno: {year}"], names, *rows(spanish(sex, year), "ldqLpe")],
            ";",
            ",",
        )
        for sex, word in zip(SEXES, ("Maschi", "Femmine"), strict=True)
        for year in YEARS
    ]


def dutch_with_a_row_of_units():
    head = [["Levensverwachting; geslacht, leeftijd"], ["", "", "", "Onderwerp"]]
    head += [["", "", "", "Sterftekans", "Levenden (tafelbevolking)", "Levensverwachting"]]
    head += [["Geslacht", "Leeftijd", "Perioden", "aantal", "aantal", "jaren"]]
    words = {"total": "Totaal mannen en vrouwen", "male": "Mannen", "female": "Vrouwen"}
    body = [
        [word, x, period, *values]
        for sex, word in words.items()
        for period, year in {2018: 2018, "2019*": 2019, "2016 tot 2021": 2010}.items()
        for x, *values in rows(life(sex, year), "qle", lambda x: f"{x} jaar" + " of ouder" * (x == 100))
    ]
    return text("t.csv", [*head, *body, ["Bron: het bureau"]], ";", ",")


def swedish_with_the_year_in_each_heading():
    names = [f"{name} {year}" for name in ("Dödsrisker (promille)", "Kvarlevande av 100 000 födda") for year in YEARS]
    body = [
        [word * (row[0] == "0 år"), *row]
        for sex, word in zip(SEXES, ("män", "kvinnor"), strict=True)
        for row in beside(*(rows(spanish(sex, y), c, "{} år".format) for c in "ql" for y in YEARS))
    ]
    return text("t.csv", [["Livslängdstabell efter kön, ålder och år"], [], ["kön", "ålder", *names], *body])


def long_with_codes_in_a_zip():
    elements = {"l": "Number of survivors at age x (lx)", "q": "Death probability between age x and x+1 (qx)"}
    elements |= {"m": "Margin of error of the death probability (m.e.(qx))", "e": "Life expectancy (in years) (ex)"}
    names = ["REF_DATE", "GEO", "Age group", "Sex", "Element", "UOM_ID", "VECTOR", "COORDINATE", "VALUE", "DECIMALS"]
    body = [
        [f"{year - 1}/{year + 1}", "Canada", x, word, name, 223, f"v{x[:3]}{column}{sex}", f"1.{x[0]}.1", value, 5]
        for year in YEARS
        for sex, word in zip(LEVELS, ("Males", "Females", "Both sexes"), strict=True)
        for column, name in elements.items()
        for x, value in rows(life(sex, year), column, lambda x: f"{x} years" + " and over" * (x == 100))
    ]
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write(text("t.csv", [names, *body]))
        archive.writestr("t_MetaData.csv", "Cube Title,Frequency\n")
    return "t.zip"


def coded_age(x):
    return "Y_LT1" if x == 0 else "Y_GE100" if x == 100 else f"Y{x}"


def keys_in_one_field(places=("FI",)):
    codes = {"m": "DEATHRATE", "e": "LIFEXP", "q": "PROBDEATH", "p": "PROBSURV", "L": "PYLIVED", "l": "SURVIVORS"}
    body = [
        [f"A,{code},{sex[0].upper()},{x},{place}", ": ", f"{first} ", f"{second} ep"]
        for column, code in codes.items()
        for sex in LEVELS
        for times, place in enumerate(places, 1)
        for x, first, second in beside(*(rows(life(sex, year, times=times), column, coded_age) for year in YEARS))
    ]
    return text("t.tsv", [["freq,indic_de,sex,age,geo\\TIME_PERIOD", "2017 ", "2018 ", "2019 "], *sorted(body)], "\t")


def facts_above_each_sheet():
    def sheet(sex, column, name):
        head = [["Data extracted on 01/02/2024"], ["Last updated:", "12/03/2023 23:00"], []]
        head += [
            ["Demographic indicator", "", name],
            ["Sex", "", f"{sex.title()}s"],
            ["Geopolitical entity", "", "Malta"],
        ]
        body = beside(*(rows(life(sex, year), column, "{} years".format) for year in YEARS))
        return [*head, ["TIME", 2018, "", 2019, ""], ["AGE (Labels)"], *([x, a, "", b, "p"] for x, a, b in body)]

    names = {"q": "Probability of dying between exact ages (qx)", "e": "Life expectancy at given exact age (ex)"}
    sheets = [sheet(sex, *item) for item in names.items() for sex in SEXES]
    return book("t.xlsx", {"Summary": NOTES, **{f"Sheet {n}": table for n, table in enumerate(sheets, 1)}})


def periods_in_rows_of_their_own():
    head = [["Sterbetafel"], ["", "männlich", "", "", "", "weiblich", "", "", ""]]
    head += [["", *["Sterbewahrscheinlichkeit [q(x)]", "", "Überlebende [l(x)]", ""] * 2]]
    for year in YEARS:
        head += [[f"{year - 1}/{year - 1999}", *[""] * 8]]
        body = beside(*(rows(life(sex, year), "qle", "{} Jahre".format) for sex in SEXES))
        head += [[x, a, "e", b, "e", c, "e", d, "e"] for x, a, b, _, c, d, _ in body]
    return text("t.csv", [*head, ["______"], ["q(x) = Wahrscheinlichkeit\nim Alter x bis x+1"], ["© 2025"]], ";", ",")


def one_under_another():
    blocks = [
        [[f"Table {year - 2017}. Life table for {sex}s: Utopia, {year}"], ["", "Probability", "Number", "Expectation"],
         ["", "of dying", "surviving", "of life"], ["Age (years)", "between x and x+1", "to age x", "at age x"],
         *rows(life(sex, year), "qle", lambda x: "100 and over" if x == 100 else f"{x}–{x + 1}"),
         ["SOURCE: census of 2010."], []]
        for sex in SEXES
        for year in YEARS
    ]  # fmt: skip
    return text("t.csv", [row for block in blocks for row in block])


def centred_headings_that_are_not_merged():
    def sheet(year):
        head = [["Released at 11:30am 4 November 2021"], [f"Table 1 Life tables, {year}"]]
        head += [
            ["", "", "Males", "", "", "Females"],
            ["Age", *["lx", "qx", "exo"] * 2],
            ["", *["no.", "rate", "years"] * 2],
        ]
        return [*head, *beside(*(rows(life(sex, year), "lqe") for sex in SEXES)), ["© The Commonwealth 2021"]]

    return book("t.xlsx", {f"Table_{year - 2017}": sheet(year) for year in YEARS})


def sexes_in_the_names_of_columns():
    body = [[y, *row] for y in YEARS for row in beside(*(rows(life(sex, y), "ql") for sex in LEVELS))]
    return text("t.csv", [["year", "age", *(f"{c}_{sex}" for sex in LEVELS for c in ("qx", "lx"))], *body])


def an_unknown_language():
    body = [
        [letter, y, *row]
        for sex, letter in zip(SEXES, "MF", strict=True)
        for y in YEARS
        for row in rows(spanish(sex, y), "ldqe")
    ]
    return text("t.csv", [["sex", "urtea", "adina", "bizirik", "hildakoak", "arriskua", "itxaropena"], *body])


def an_open_document():
    frames = {sex: pd.concat({y: life(sex, y).set_index("x").m for y in YEARS}, axis=1) for sex in SEXES}
    with pd.ExcelWriter("death rates.ods") as writer:
        for sex, word in zip(SEXES, ("Miehet", "Naiset"), strict=True):
            frames[sex].rename_axis("Ikä").to_excel(writer, sheet_name=word)
    return "death rates.ods"


@pytest.mark.parametrize(
    "layout",
    [
        panels_on_a_sheet_for_each_period,
        merged_french_headings_per_100000,
        ages_across_and_a_sheet_for_each_sex,
        long_spanish_with_an_unstated_unit,
        nested_stubs,
        italian_files_for_each_sex_and_year,
        dutch_with_a_row_of_units,
        swedish_with_the_year_in_each_heading,
        long_with_codes_in_a_zip,
        keys_in_one_field,
        facts_above_each_sheet,
        periods_in_rows_of_their_own,
        one_under_another,
        centred_headings_that_are_not_merged,
        sexes_in_the_names_of_columns,
        an_unknown_language,
        an_open_document,
    ],
)
def test_layouts(layout):
    check(RateTable.read(layout()))


@pytest.mark.parametrize("columns", ["mqle", "qle", "ql", "qe", "le"])
def test_abridged_tables_with_an_indicator_column(columns):
    names = {"m": "nMx - death rate", "q": "nqx - probability of dying", "l": "lx - left alive", "e": "ex"}
    body = [
        [names[c], *row]
        for c in columns
        for row in beside(*(rows(life(sex, y, ABRIDGED), c, band) for y in YEARS for sex in LEVELS))
    ]
    head = [["", "", *[2018] * 3, *[2019] * 3], ["Indicator", "Age Group", *["Male", "Female", "Both sexes"] * 2]]
    if "e" in columns:
        check(RateTable.read(text("t.csv", [*head, *body])), ABRIDGED, rtol=0.02 if columns == "le" else 1e-3)
    else:
        with pytest.warns(FileWarning, match="certain death at age 85"):
            check(RateTable.read(text("t.csv", [*head, *body])), ABRIDGED[:-1])


def test_countries_are_a_stratum_or_are_chosen():
    path = keys_in_one_field(["FI", "IE"])
    check(RateTable.read(path), geo="FI")
    check(RateTable.read(path), AGES[:90], times=2, geo="IE")
    check(RateTable.read(path, where={"geo": "ie"}), AGES[:90], times=2)
    with pytest.raises(ValueError, match=r"no label 'SE'.*'FI', 'IE'"):
        RateTable.read(path, where={"geo": "SE"})


def test_a_file_for_each_sex_with_many_codes():
    names = ["Index", "Variant", "Region, country or area *", "Notes", "Location code", "Year", "Age (x)"]
    names += [
        "Age interval (n)",
        "Central death rate m(x,n)",
        "Probability of dying q(x,n)",
        "Number of survivors l(x)",
    ]

    def file(sex):
        body = [
            ["Estimates", place, "", 100 + times, year, x, -1 if x == "85" else 5, *values]
            for times, place in enumerate(["Kenya", "Japan"], 1)
            for year in YEARS
            for x, *values in rows(life(sex, year, ABRIDGED, times), "mql")
        ]
        head = [["World Population Prospects 2024"], [f"Abridged life table, for {sex}s, 1950-2023"], names]
        return book(f"WPP2024_{sex[0]}.xlsx", {"Estimates": head + [[n, *row] for n, row in enumerate(body, 1)]})

    files = [file(sex) for sex in SEXES]
    check(RateTable.read(files), ABRIDGED, **{"region, country or area": "Kenya"})
    check(RateTable.read(files, where={"Location code": 102}), ABRIDGED, times=2)


def test_counts_beside_their_totals():
    body = []
    for year in YEARS:
        for x in ABRIDGED.tolist():
            deaths = {sex: round(1e7 * law(sex, year, x)) for sex in SEXES}
            body += [["", year, band(x), sex.title(), n, 10**7, n / 100] for sex, n in deaths.items()]
            body += [["Total", year, band(x), "", sum(deaths.values()), 2 * 10**7, sum(deaths.values()) / 200]]
        body += [["", year, "Not Stated", "Male", 410, "Not Applicable", "Not Applicable"]]
    head = ["Notes", "Year", "Age Group", "Sex", "Deaths", "Population", "Crude Rate"]
    table = RateTable.read(text("t.txt", [head, *body, ["---"], ["Calculate Rates Per: 100,000"]], "\t"))
    check(table, ABRIDGED)
    assert table.sample(0).rate(70, 2018, sex="male") != table.rate(70, 2018, sex="male")
    assert re.search("file 't.txt'.*'Deaths' over 'Population'.*2 rows.*Not Stated.*both sexes", repr(table))
    assert "Not Stated" in table._repr_html_()


def test_years_with_different_open_bands():
    short, full = life("male", 2018, AGES[:86]).set_index("x").m, life("male", 2019).set_index("x").m
    body = [[f"M,{coded_age(x)}", short[x] if x < 85 else ":", full[x]] for x in AGES] + [["M,Y_GE85", short[85], 0.2]]
    table = RateTable.read(text("mx.tsv", [["sex,age\\time", 2018, 2019], *body], "\t"))
    assert_allclose(table.rate([85, 99], 2018, sex="male"), law("male", 2018, 85), rtol=1e-4)
    assert_allclose(table.rate([85, 99], 2019, sex="male"), law("male", 2019, np.array([85, 99])), rtol=1e-4)


def actuarial():
    body = [[y, *row] for y in YEARS for row in rows(life("male", y).assign(M=lambda t: t.l // 3), "qleM")]
    return text("t.csv", [["Males"], ["Year", "x", "q(x)", "l(x)", "e(x)", "M(x)"], *body])


def test_the_table_chooses_its_column():
    table = RateTable.read(actuarial())
    check(table, sexes=("male",))
    assert "column 'q(x)'" in repr(table)
    assert_allclose(table.rate(100, 2018, sex="male"), law("male", 2018, 100), rtol=3e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"rate": "M(x)"},
        {"rate": "M(x)", "per": 1e5},
        {"rate": "e(x)", "per": 1000},
        {"death_probability": "q(x)", "per": 1000},
    ],
)
def test_a_wrong_column_or_unit_is_refused(options):
    with pytest.raises(ValueError, match=r"wrong column or unit|does not rise") as error:
        RateTable.read(actuarial(), **options)
    check(pasted(error), sexes=("male",))


def test_sheets_of_several_populations():
    def sheet(place, times):
        head = [[f"Life tables, {place}, 2018"], ["", "Males", "", "Females"], ["Age", "qx", "lx", "qx", "lx"]]
        return [*head, *beside(*(rows(life(sex, times=times), "ql") for sex in SEXES))]

    path = book("t.xlsx", {"Table 1": sheet("the North", 1), "Table 2": sheet("the South", 2)})
    with pytest.raises(ValueError, match=r"'Table 1', 'Table 2'.*North.*South") as error:
        RateTable.read(path)
    check(pasted(error), years=[2018])
    check(RateTable.read(path, sheet=["Table 2"]), AGES[:90], years=[2018], times=2)


def test_sheets_can_be_chosen():
    table = RateTable.read(panels_on_a_sheet_for_each_period(), sheet=["2018-2020"])
    assert "years 2018 to 2020" in repr(table)
    assert_allclose(table.rate(70, 2018, sex="female"), law("female", 2019, 70), rtol=1e-4)


def test_files_that_nothing_tells_apart():
    files = [text(f"{name}.csv", [["age", "mx"], *rows(life(sex), "m")]) for name, sex in zip("ab", SEXES, strict=True)]
    with pytest.raises(ValueError, match="tells them apart") as error:
        RateTable.read(files)
    assert_allclose(pasted(error).rate(70, group="b.csv"), law("female", 2018, 70), rtol=1e-4)


@pytest.mark.parametrize(
    ("title", "column", "factor", "which"), [("Tabla", "m", 1, 0), ("Tabla", "q", 1, 1), ("Death rates", "m", 1000, 0)]
)
def test_what_the_file_does_not_say_is_asked(title, column, factor, which):
    body = beside(*(rows(life(sex)[:-1].assign(v=lambda t: factor * t[column]), "v") for sex in SEXES))
    with pytest.raises(ValueError, match=r"Nothing says|per 1,000") as error:
        RateTable.read(text("t.csv", [[title], ["Edad", "Hombres", "Mujeres"], *body]))
    check(pasted(error, which), years=None)


def test_a_plain_table_keeps_its_title_for_joining():
    paths = [
        text(f"{sex[0]}{y % 2}.csv", [[f"{sex}s {y}"], ["age", "mx"], *rows(life(sex, y), "m")])
        for sex in SEXES
        for y in YEARS
    ]
    tables = [RateTable.read(path) for path in paths]
    assert (tables[0].strata, tables[0].years) == ({}, None)
    assert tables[0].rate(70, sex="male") == tables[0].rate(70)
    check(RateTable.concat(tables))
    check(RateTable.read(paths))


def german(change=lambda table: table, title="Sterbetafel"):
    return text("t.csv", [[title], ["Alter", "qx", "lx"], *change(rows(life("total"), "ql"))], ";", ",")


def test_a_lost_row_does_not_halve_its_neighbour():
    table = RateTable.read(german(lambda table: table[:70] + table[71:]))
    assert_allclose(table.rate(69), law("total", 2018, 69), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"change": lambda t: [*t[:70], ["7O", *t[70][1:]], *t[71:]]}, "'7O' in line 73.*cannot be read as an age"),
        ({"change": lambda t: [*t[:70], [70, "0,0l2", t[70][2]], *t[71:]]}, "'0,0l2' in line 73.*not a number"),
        ({"change": lambda t: [*t[:70], t[70][::2], *t[71:]]}, "line 73.*has 2"),
        ({"change": lambda t: t + t}, "duplicated for age 0"),
        ({"change": lambda t: [[x, q / 2, n] for x, q, n in t]}, "'qx' is not the mortality that 'lx' would give"),
        ({"title": "Kohortensterbetafel, Geburtsjahrgang 1950"}, "years of birth"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        RateTable.read(german(**options))


def test_ages_at_the_end_of_the_year_draw_a_warning():
    with pytest.warns(FileWarning, match="half a year younger"):
        RateTable.read(german(title="Alter am 31 Dezember"))


def test_life_expectancies_are_no_rates():
    body = beside(*(rows(life("male", year), "e") for year in YEARS))
    with pytest.raises(ValueError, match="does not rise with age"):
        RateTable.read(text("t.csv", [["Alter", *YEARS], *body]), cells="rate", per=1000)


MALES, FEMALES = (rows(life(sex), "ql") for sex in SEXES)
NAMES = ["Age", "qx", "lx"]


@pytest.mark.parametrize(
    "table",
    [
        [["Males 2018"], NAMES, *MALES[:50], ["Copy of 2021"], NAMES, *MALES[50:], ["Females"], *FEMALES],
        [["Males 2018"], NAMES, *MALES, ["Rates for men over 90 use the model of 2005."], ["Females"], *FEMALES],
        [["Life table 2018"], ["Based on estimates of 2021"], NAMES, ["Males"], *MALES, ["Females"], *FEMALES],
        [["Females 2018"], ["For males see below"], NAMES, *FEMALES, ["Males"], *MALES, ["Total"], *MALES],
        [
            ["2018"],
            ["Age", "qx", "", "lx", ""],
            ["", *"MWMW"],
            *([m[0], m[1], f[1], m[2], f[2]] for m, f in zip(MALES, FEMALES, strict=True)),
        ],
        [["Mężczyźni 2018"], ["Wiek", "qx", "lx"], [0, 1, 2], *MALES, ["Kobiety"], *FEMALES],
        [["Life table", "males", 2018], NAMES, *MALES, ["Life table", "females"], NAMES, *FEMALES],
    ],
    ids=["page break", "footnote", "remark with a year", "remark with a sex", "initials", "numbered columns", "commas"],
)
def test_what_is_no_label_is_not_taken_for_one(table):
    check(RateTable.read(text("t.csv", table)), years=[2018])


def test_initials_as_the_names_of_sheets():
    sheets = {f"{y}{sex[0]}": [["age", "mx"], *rows(life(sex, y), "m")] for sex in SEXES for y in YEARS}
    check(RateTable.read(book("t.xlsx", sheets)))


def test_a_plain_table_whose_rates_are_contradicted():
    path = text("t.csv", [["age", "Mx", "lx", "ex"], *rows(life("total").assign(m=lambda t: 8 * t.m), "mle")])
    with pytest.warns(FileWarning, match="'Mx' contradicts"):
        check(RateTable.read(path), AGES[65:90], years=None, sexes=("total",), rtol=2e-3)


def test_crossed_sexes_draw_a_warning():
    with pytest.warns(FileWarning, match="1.7 times as fast as men"):
        RateTable.read(text("t.csv", [NAMES, ["Females"], *MALES, ["Males"], *FEMALES]))


def test_whole_numbers_written_with_a_point():
    body = [[f"{y}.0", sex, *row] for y in YEARS for sex in SEXES for row in rows(life(sex, y), "ql", "{}.0".format)]
    check(RateTable.read(text("t.csv", [["Jahr", "Geschlecht", "Alter", "qx", "lx"], *body])))


def test_ages_written_once_for_both_sexes():
    body = [row for m, f in zip(MALES, FEMALES, strict=True) for row in ([m[0], "men", *m[1:]], ["", "women", *f[1:]])]
    check(RateTable.read(text("t.csv", [["2018"], ["age", "sex", "qx", "lx"], *body])), years=[2018])
