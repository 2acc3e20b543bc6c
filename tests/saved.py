"""One thing of each kind that can be saved, and the numbers by which it is known again.

``python tests/saved.py`` writes the file of any kind that has none yet, with the numbers of the thing before it was
saved. A file that exists stands for those that users hold, and is never written again.
"""

import hashlib
import json
import zipfile
from functools import cache, reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pandas as pd

import relsurv_est as rs
from relsurv_est.population._table import mortality_of

FOLDER = Path(__file__).parent / "storage" / "version_1"
NUMBERS = FOLDER / "numbers.json"
PEOPLE = pd.DataFrame(
    {
        "sex": ["male", "female"],
        "age": [55.5, 76.0],
        "date": [2001.5, 2003.25],
        "year": [2000, 2005],
        "stage": ["late", "early"],
        "hospital": [3, 1],
        "region": ["north", "south"],
    }
)


@cache
def counts():
    cells = rs.datasets.simulate_population(
        rs.datasets.load_us_rates(), 20_000, years=[1995, 2000, 2005, 2010], ages=range(30, 101, 10), random_state=1
    )
    return cells.assign(region=np.where(cells["year"] % 2, "north", "south"))


@cache
def table():
    rates = counts()[["sex", "year", "age"]]
    rates = rates.assign(rate=(np.exp(0.09 * rates["age"] - 9.8) * np.where(rates["sex"] == "male", 1.3, 1)).round(4))
    return rs.RateTable.from_frame(rates, by="sex", rate="rate")


@cache
def patients():
    shares = {"stage": {"early": 0.6, "late": 0.4}, "hospital": dict.fromkeys(range(5), 1), "w": {1.0: 1, 2.5: 1}}
    shares["region"] = {"north": 1, "south": 1}
    excess = rs.datasets.ExcessHazard(ratios={"stage": {"late": 2.0}, "hospital": {0: 0.5, 3: 1.8}})
    return rs.datasets.simulate_cohort(
        500, table(), excess=excess, shares=shares, age_mean=64, age_range=(35, 84), random_state=3
    )


def model(kind, terms, rows=None, **options):
    options = {"rate_table": table(), "max_time": 8, **options}
    return lambda: kind(f"Surv(time, dead) ~ {terms}", **options).fit(patients()[:rows])


def population(terms, **options):
    return lambda: rs.PopMortModel(f"deaths ~ {terms}", **options).fit(counts())


Flexible, Penalized = rs.FlexibleParametricRS, rs.PenalizedExcessRS
KINDS = {
    "table_fixed": table,
    "table_counts": lambda: rs.RateTable.from_frame(counts(), by="sex", deaths="deaths", person_years="person_years"),
    "table_smoothed": lambda: population("age", by="sex")().rate_table().scaled(1.1),
    "standard": lambda: rs.Standard.from_frame(patients(), age_breaks=[55, 70], by="sex"),
    "population_plain": population("rcs(age, 2) + year", by="sex", dispersion="pearson"),
    "population_penalized": population("s(age, df=4) + sex + re(region)"),
    "flexible_hazard": model(Flexible, "stage + rcs(age, 2)", df=3, tvc="stage + age", df_tvc=1),
    "flexible_odds": model(Flexible, "stage * center(age)", df=2, tvc="stage", df_tvc=1, scale="odds"),
    "flexible_probit": model(Flexible, "poly(age, 2) + C(stage, Sum) + I(2 * age)", df=2, scale="probit"),
    "flexible_cure": model(Flexible, "stage + bs(age, df=3)", df=3, cure=True, max_time=None),
    "flexible_log_hazard": model(
        Flexible, "stage + cr(age, knots=[60], constraints='center')", df=2, scale="log-hazard"
    ),
    "flexible_all_cause": model(Flexible, "stage + age", df=2, rate_table=None),
    "piecewise": model(
        rs.PiecewiseExcessRS, "stage + age", intervals=[0, 1, 3, 8], tvc="stage", age="age // 1", completed=["age"]
    ),
    "penalized_smooths": model(Penalized, "s(t, df=4) + stage + s(age, df=3, by=sex) + re(hospital) + re(region)"),
    "penalized_time": model(Penalized, "stage + np.log(t):stage + te(t, age, df=2)"),
    "penalized_nested": model(Penalized, "s(t, df=3) + stage + re(region/hospital) + re(sex:stage)"),
    "multiplicative_cox": model(rs.MultiplicativeRS, "stage + age", 70),
    "multiplicative_weighted": model(rs.MultiplicativeRS, "stage", 40, weights="w"),
    "multiplicative_constant": model(rs.MultiplicativeRS, "stage + age", baseline="constant"),
    "transformed_cox": model(rs.TransformedRS, "stage", 70),
    "transformed_power": model(rs.TransformedRS, "stage", model="power"),
}


def numbers(thing):
    """None of them is random, since a generator's stream may change."""
    if isinstance(thing, rs.Standard):
        return thing.to_frame()["weight"].tolist()
    if isinstance(thing, rs.RateTable):
        return thing.expected_survival(PEOPLE, [1, 9]).to_numpy().ravel().tolist() + table_error(thing)
    errors = thing.coefficients()[["estimate", "se"]].to_numpy()[-2:].ravel().tolist()
    if isinstance(thing, rs.PopMortModel):
        return thing.predict(PEOPLE).tolist() + errors + numbers(thing.rate_table())
    summary = thing.summary([0.5, 4], "all_cause_survival", data=PEOPLE, by="sex")
    return summary[["estimate", "se"]].to_numpy().ravel().tolist() + errors


def table_error(rate_table):
    """The part of a variance that is due to the table."""
    if mortality_of(rate_table).sampling is None:
        return []
    cohort = pd.concat([PEOPLE] * 30, ignore_index=True).assign(time=np.arange(1, 61) / 10, dead=[1, 0, 0] * 20)
    result = rs.PopMortDelta(rs.PoharPerme("Surv(time, dead)", rate_table, completed=False)).fit(cohort).summary([3])
    return result["relative_precision"].tolist()


def rewritten(source, target, change):
    """A copy in which ``change(document, members)`` has had its way, with checksums that match again."""
    with zipfile.ZipFile(source) as old:
        members = {name: old.read(name) for name in old.namelist() if name != "SHA256SUMS"}
    document = json.loads(members["contents.json"])
    change(document, members)
    members["contents.json"] = json.dumps(document).encode()
    sums = "".join(f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in members.items())
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in {**members, "SHA256SUMS": sums}.items():
            new.writestr(name, data)
    return target


def setting(place, value):
    """A change to one value of the document, or to a whole member."""

    def change(document, members):
        if place.endswith(".npy"):
            members[place] = value
            return
        *path, last = (int(key) if key.isdigit() else key for key in place.split("."))
        reduce(getitem, path, document)[last] = value

    return change


def texts_in(value, place=""):
    if isinstance(value, str):
        yield place[1:]
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from texts_in(item, f"{place}.{key}")


if __name__ == "__main__":
    known = json.loads(NUMBERS.read_text()) if NUMBERS.exists() else {}
    for name, make in KINDS.items():
        if not (path := FOLDER / f"{name}.rsurv").exists():
            thing = make()
            known[name] = [float(f"{value:.10g}") for value in numbers(thing)]
            rs.save(thing, path)
    NUMBERS.write_text("{\n" + ",\n".join(f' "{name}": {values}' for name, values in known.items()) + "\n}\n")
