"""Whether a change of shape has left every result as it was, to 1e-10.

It records the whole grid of estimators, options, measures and strategies, with their warnings and refusals, through
the public interface alone. Record before the change and after it, and compare:

    python benchmarks/same_results.py record before.pickle
    python benchmarks/same_results.py record after.pickle
    python benchmarks/same_results.py compare before.pickle after.pickle
"""

import argparse
import json
import pickle
import re
import tempfile
import warnings
import zipfile
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import DATA

import relsurv_est as rs

TOLERANCE = 1e-10
US = rs.datasets.load_us_rates()
COUNTS = rs.datasets.simulate_population(US, 20_000, random_state=2)
SMOOTH = rs.PopMortModel("deaths ~ rcs(age, 3) + year + sex").fit(COUNTS).rate_table()
NATION = rs.datasets.simulate_population(US, 2_000_000, random_state=3)
RAW = rs.RateTable.from_frame(NATION, by="sex", deaths="deaths", person_years="person_years")
REFERENCE, STANDARD = US.scaled(2), rs.Standard.internal([60, 72])
MEASURES = """relative_survival all_cause_survival expected_survival transformed_survival all_cause_death crude_disease
    crude_other excess_hazard all_cause_hazard cure_fraction uncured_survival life_expectancy expected_life_expectancy
    loss_in_life_expectancy proportion_of_life_lost years_lost_disease years_lost_other""".split()  # noqa: SIM905

GROUPED = {
    "PoharPerme": {},
    "EdererII": {},
    "EdererI": {},
    "Hakulinen": {"closing_date": "2014-12-31"},
    "StandardizedRS R1": {"reference_table": REFERENCE},
    "StandardizedRS R2": {"reference_table": REFERENCE, "kind": "R2"},
    "ReferenceAdjustedCrude observed": {},
    "ReferenceAdjustedCrude adjusted": {"reference_table": REFERENCE},
}
MODELS = {
    "FlexibleParametricRS": {"df": 3},
    "FlexibleParametricRS tvc": {"df": 3, "tvc": "age + stage", "df_tvc": 2},
    "FlexibleParametricRS odds": {"df": 2, "scale": "odds"},
    "FlexibleParametricRS probit": {"df": 2, "scale": "probit"},
    "FlexibleParametricRS cure": {"df": 3, "cure": True},
    "FlexibleParametricRS log-hazard": {"df": 2, "scale": "log-hazard", "tvc": "stage", "df_tvc": 1},
    "FlexibleParametricRS all-cause": {"df": 2, "rate_table": None},
    "PenalizedExcessRS": {},
    "PenalizedExcessRS smooths": {"terms": "s(t, by=stage, df=4) + s(age, df=4) + re(hospital)"},
    "PiecewiseExcessRS": {"intervals": [0, 1, 5], "tvc": "stage"},
    "MultiplicativeRS cox": {},
    "MultiplicativeRS constant": {"baseline": "constant"},
    "TransformedRS cox": {},
    "TransformedRS power": {"model": "power"},
}
PERIOD = ("2001-01-01", "2012-12-31")
#: Options of the constructor, and of the question.
COMMON = {
    "plain": ({}, {}),
    "raw counts": ({"rate_table": RAW}, {}),
    "entry": ({"outcome": "Surv(time, dead, entry=time * (age < 60) / 2)"}, {}),
    "period": ({"period": PERIOD}, {}),
    "weights": ({"weights": "age", "max_time": 4}, {}),
    "cluster": ({"cluster": "hospital"}, {}),
    "given": ({}, {"given": 0.05}),
    "months": ({"outcome": "Surv(months / 12, dead)", "age": "years", "completed": True}, {}),
    "years": ({"outcome": "Surv(time // 1, dead)", "completed": True}, {}),
    "years as given": ({"outcome": "Surv(time // 1 + 1, dead)", "age": "years"}, {}),
}
FOR_GROUPED = {
    "intervals": ({"intervals": 0.5}, {}),
    "intervals and period": ({"intervals": 1, "period": PERIOD}, {}),
    "exponential": ({"form": "exponential"}, {}),
    "strata": ({"standard": STANDARD, "standardize": "strata"}, {}),
    "brenner": ({"standard": STANDARD, "standardize": "weights"}, {}),
    "brenner and period": ({"standard": STANDARD, "standardize": "weights", "period": PERIOD}, {}),
    "tiny groups": ({"terms": "hospital"}, {}),
}
FOR_MODELS = {
    "adjusted": ({}, {"standard": STANDARD, "reference_table": REFERENCE, "at": {"age": 70}}),
    "excess only": ({}, {"at": [{"age": 60}, {"age": 70}], "excess_only": True}),
    "excess until": ({}, {"excess_until": 2, "given": 0.5}),
    "total": ({}, {"total": True}),
}


def draw_cohort():
    excess = rs.datasets.ExcessHazard(ratios={"stage": {"late": 2.0}})
    shares = {"stage": {"early": 0.6, "late": 0.4}}
    cohort = rs.datasets.simulate_cohort(600, US, excess=excess, shares=shares, age_range=(20, 84), random_state=1)
    return cohort.assign(months=cohort.time * 12 // 1, years=cohort.age // 1, hospital=np.arange(600) % 50)


class Record(dict):
    def note(self, key, work):
        """Keep what a call gives or raises, and its warnings."""
        with warnings.catch_warnings(record=True) as drawn:
            warnings.simplefilter("always")
            try:
                result = work()
            except ValueError as error:
                result = error
        self[key] = as_data(result), sorted(f"{one.category.__name__}: {one.message}" for one in drawn)
        return None if isinstance(result, ValueError) else result


def as_data(result):
    if isinstance(result, pd.DataFrame):
        return {"attrs": str(result.attrs)} | {str(name): own.to_numpy() for name, own in result.reset_index().items()}
    if isinstance(result, plt.Axes):
        lines = {f"line {k}": line.get_xydata() for k, line in enumerate(result.lines)}
        plt.close("all")
        return lines | {"labels": f"{result.get_xlabel()}; {result.get_ylabel()}"}
    if isinstance(result, rs.RateTable):
        return as_data(result.to_frame())
    if isinstance(result, ValueError):
        return {"refusal": str(result)}
    if isinstance(result, float | tuple):
        return {"numbers": np.array(result, float)}
    if isinstance(result, str):
        return {"text": result}
    return {name: np.array(own) for name, own in vars(result).items() if name[-1] == "_" and np.isscalar(own)}


def saved_layout(model, path):
    """The saved document without its numbers, which the loaded model's predictions check."""
    rs.save(model, path)
    with zipfile.ZipFile(path) as archive:
        (name,) = (name for name in archive.namelist() if name.endswith(".json"))
        document = json.loads(archive.read(name), parse_float=lambda text: 0)
    return json.dumps(document | {"written_by": None, "members": None, "checksums": None}, sort_keys=True)


def record_case(note, name, options, question, cohort):
    is_model = name in MODELS
    options = {"rate_table": SMOOTH, **options, **(GROUPED | MODELS).get(name, {})}
    terms = options.pop("terms", "stage + age" if is_model else "stage")
    estimator = getattr(rs, name.split()[0])(f"{options.pop('outcome', 'Surv(time, dead)')} ~ {terms}", **options)
    if note("fit", partial(estimator.fit, cohort)) is None:
        return
    times = [0.1, 0.3] if name == "IndividualRS" else [1, 2.7]
    question = question | ({"by": "stage"} if is_model else {})
    ask = partial(estimator.summary, times, **question)
    measures = [measure for measure in MEASURES if note(measure, partial(ask, measure)) is not None]
    fits = {"own": estimator}
    for strategy in (rs.CohortBootstrap, rs.JointBootstrap, rs.PopMortResampling):
        fits[strategy.__name__] = strategy(estimator, 3 if is_model else 18, random_state=0)
    fits["delta"] = rs.PopMortDelta(estimator)
    fits["imputed"] = rs.MultipleImputation(estimator, "stage", n_imputations=2, random_state=0)
    gaps = cohort.assign(stage=cohort.stage.mask(np.arange(len(cohort)) % 9 == 7))
    if options["rate_table"] is RAW and name.startswith(("Multiplicative", "Transformed")):
        del fits["delta"]  # It would take a refit for each cell.
    for label, fit in fits.items():
        if label != "own":
            fit.set_params(n_jobs=1, progress=False)
            if note(f"{label} fit", partial(fit.fit, gaps if label == "imputed" else cohort)) is None:
                continue
        note(f"{label} summary", partial(fit.summary, times, measures, **question))
        note(f"{label} contrast", partial(fit.contrast, times, measures[:2], kind="ratio", **question))
        if label != "delta" or options["rate_table"] is not RAW:
            note(f"{label} quantile", partial(fit.quantile, 0.2, **question))
        if is_model and label in ("own", "CohortBootstrap", "imputed"):
            note(f"{label} coefficients", fit.coefficients)
    for scale in ("plain", "log", "log-log"):
        note(f"ci {scale}", partial(ask, ci=scale))
    note("predict", partial(estimator.predict, cohort[:3], times))
    note("plot", partial(estimator.plot, times[-1]))
    for method in ("life_table", "logrank_test", "population_test", "smooths", "random_effects"):
        if hasattr(estimator, method):
            note(method, getattr(estimator, method))
    if is_model:
        record_model(note, fits, question, cohort)


def record_model(note, fits, question, cohort):
    model = fits["own"]
    note("score", partial(model.score, cohort[:200]))
    for label in ("own", "delta") if "delta" in fits and model.rate_table is not None else ("own",):
        for measure in ("loss_in_life_expectancy", "proportion_of_life_lost", "cure_fraction"):
            note(f"{label} lifelong {measure}", partial(fits[label].summary, None, measure, **question))
    note("plot over", partial(model.plot, 2, over="age", data=cohort[:5]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.rsurv")
        note("saved", partial(saved_layout, model, path))
        note("loaded", lambda: rs.load(path).summary([1, 3], data=cohort[:50], **question))


def cases():
    for name in GROUPED:
        yield from ((name, *option) for option in (COMMON | FOR_GROUPED).items())
    for name in MODELS:
        yield from ((name, *option) for option in (COMMON | FOR_MODELS).items())
    yield from (("IndividualRS", *option) for option in COMMON.items())


def record(pattern):
    found, cohort = Record(), draw_cohort()
    for name, option, (options, question) in cases():
        if fnmatch(case := f"{name}, {option}", pattern):
            record_case(lambda key, work, case=case: found.note((case, key), work), name, options, question, cohort)
    for terms in ("rcs(age, 3) + year + sex", "te(age, year, df=[4, 2]) + sex"):
        if fnmatch(case := f"PopMortModel, {terms}", pattern):
            model = found.note((case, "fit"), partial(rs.PopMortModel(f"deaths ~ {terms}").fit, COUNTS))
            for method in ("coefficients", "smooths", "rate_table"):
                found.note((case, method), getattr(model, method))
    for path in sorted([*DATA.glob("published/*"), *DATA.glob("*rates.csv"), *DATA.glob("r/*")]):
        if fnmatch(case := f"RateTable.read, {path.name}", pattern):
            found.note((case, "table"), partial(rs.RateTable.read, path))
    return dict(found)


def differences(before, after):
    for name in before.keys() | after.keys():
        old, new = before.get(name), after.get(name)
        if np.shape(old) != np.shape(new) or old is None or new is None:
            yield f"{name} is new, gone or of another shape"
        elif np.asarray(old).dtype.kind == np.asarray(new).dtype.kind == "f":
            # This one is a hundred times a difference of two squares.
            tolerance = TOLERANCE * (200 if name == "relative_precision" else 1)
            if (far := ~np.isclose(old, new, tolerance, tolerance, equal_nan=True)).any():
                yield f"{name} moves by {np.abs(old[far] - new[far]).max():.2g}"
        elif name == "refusal" and sorted(re.findall(r"\w+", old)) == sorted(re.findall(r"\w+", new)):
            continue  # The choices may be listed in any order.
        elif str(np.asarray(old).tolist()) != str(np.asarray(new).tolist()):
            yield f"{name} was {old!s:.300}, and is {new!s:.300}"


def compare(before, after):
    """Only the cases that both have recorded count."""
    shared = {case for case, _ in before} & {case for case, _ in after}
    keys = [key for key in before | after if key[0] in shared]
    changed = 0
    for key in keys:
        (old, old_warnings), (new, new_warnings) = (own.get(key, ({}, [])) for own in (before, after))
        found = sorted(differences(old, new))
        found += [f"no longer {text:.200}" for text in old_warnings if text not in new_warnings]
        found += [f"now {text:.200}" for text in new_warnings if text not in old_warnings]
        if found:
            changed += 1
            print(f"{': '.join(key)}: {'; '.join(found)}")
    print(f"{changed:,} of {len(keys):,} results differ, in {len(shared):,} cases.")
    return changed


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["record", "compare"])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--cases", default="*", help="a pattern such as 'PoharPerme*'")
    chosen = parser.parse_args()
    if chosen.job == "record":
        plt.switch_backend("Agg")
        chosen.files[0].write_bytes(pickle.dumps(record(chosen.cases)))
    elif compare(*(pickle.loads(path.read_bytes()) for path in chosen.files)):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
