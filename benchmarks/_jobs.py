"""The jobs that speed.py times. Each prepares its data and returns the work, which uses the public interface alone."""

import numpy as np
import pandas as pd
from _common import SMOOTH_MORTALITY, data_file, hmd_counts

import relsurv_est as rs

EVERYONE, YEARS = "Surv(time, dead) ~ 1", [1, 5, 10]
ICSS = rs.Standard.icss(1)


def rates(country):
    return rs.RateTable.read(data_file(f"{country}_rates.csv"))


def patients(name, n=None):
    frame = pd.read_csv(data_file(f"{name}.csv"), parse_dates=["diagnosis"]).rename(columns={"diagnosis": "date"})
    if name == "colon":
        frame = frame.assign(exit=pd.to_datetime(frame.exit), time=frame.months / 12)
    else:
        frame["time"] = frame.days / 365.241
    if name == "colrec":
        frame["age"] = frame.age_days / 365.241
    return frame if n is None else frame.sample(n, replace=True, random_state=1, ignore_index=True)


def finnish_table(raw):
    counts = hmd_counts("FIN").query("1970 <= year <= 2000 and 15 <= age <= 99")
    if raw:
        return rs.RateTable.from_frame(counts, by="sex", deaths="deaths", person_years="person_years")
    return rs.PopMortModel(SMOOTH_MORTALITY).fit(counts).rate_table()


def nonparametric(name="PoharPerme", n=None, adjusted=False, **options):
    frame, table = patients("colrec", n), rates("slovenia")
    if adjusted:
        options |= {"reference_table": table.scaled(2), "standard": ICSS}
    return lambda: getattr(rs, name)(EVERYONE, table, **options).fit(frame).summary(YEARS)


def many_groups():
    frame, table = patients("colrec", 1_000_000).assign(group=np.arange(1_000_000) % 2000), rates("slovenia")
    net = rs.PoharPerme("Surv(time, dead) ~ group", table, standard=ICSS, standardize="weights")
    return lambda: net.fit(frame).summary(YEARS)


def flexible(n=None):
    frame, table = patients("colon", n), rates("finland")
    return lambda: rs.FlexibleParametricRS("Surv(time, dead) ~ sex + rcs(age, 4)", table, tvc="sex", max_time=10).fit(
        frame
    )


def marginal_loss():
    model = flexible(1_000_000)()
    return lambda: model.summary(measure="loss_in_life_expectancy")


def uncertain_net(strategy, raw=False, **options):
    frame, table = patients("colon"), finnish_table(raw)
    net = rs.PoharPerme("Surv(exit, dead) ~ 1", table, max_time=10)
    return lambda: getattr(rs, strategy)(net, progress=False, **options).fit(frame).summary(YEARS)


def uncertain_loss(strategy, raw=False, **options):
    frame, terms = patients("colon").query("age >= 50").sample(3400, random_state=1), "sex + rcs(age, 4)"
    table = finnish_table(raw)
    model = rs.FlexibleParametricRS(f"Surv(exit, dead) ~ {terms}", table, tvc=terms)
    return lambda: (
        getattr(rs, strategy)(model, progress=False, **options).fit(frame).summary(measure="loss_in_life_expectancy")
    )


def regression(name, n, **options):
    frame, table = patients("ami", n), rates("slovenia")
    return lambda: getattr(rs, name)("Surv(time, dead) ~ sex + age", table, **options).fit(frame)
