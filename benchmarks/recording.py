"""Bias, coverage and warnings of every estimator, on data as registries record them, against a simulated truth.

The parts are:
  crossed     every estimator with every way of recording and sampling, in repeated cohorts of 2,000 patients
  large       the same in one cohort of 50,000, where a smaller bias shows and must draw a warning
  tests       the sizes of the tests, and comparisons of groups
  questions   cure, medians, the loss in life expectancy and years lost
  penalised   penalised models and random effects
  table       a life table from a small population

Coverage, and the shares that were refused or warned, are in per cent; _mc is a Monte Carlo error. A line is marked
WRONG if more than 6.5% of its intervals miss with no warning, or if it seldom warns and its bias is over a third of
its standard deviation, and in either case by more than Monte Carlo error would give once in 1,000 times.
"""

import argparse
import re
import time
from functools import partial

import _crossing
import _questions
import pandas as pd
from _common import show
from _studies import judge, repeat

PARTS = {
    "crossed": partial(_crossing.studies, large=False),
    "large": partial(_crossing.studies, large=True),
    "tests": _questions.tests,
    "questions": _questions.questions,
    "penalised": _questions.penalised,
    "table": _questions.small_population,
}


def command_line():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--studies", default="", help="run the studies whose names match this regular expression")
    parser.add_argument("--analyses", default="", help="likewise for the analyses within them")
    parser.add_argument("--times", type=float, default=1, help="multiply the numbers of repetitions by this")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--save", help="a CSV file for every repetition's results, with the text of its warnings")
    return parser.parse_args()


def main():
    chosen, tables = command_line(), {}
    for part in chosen.parts:
        for study in PARTS[part]():
            analyses = [one for one in study.analyses if re.search(chosen.analyses, one.name)]
            if not analyses or not re.search(chosen.studies, study.name):
                continue
            repetitions = 1 if study.repetitions == 1 else max(2, round(chosen.times * study.repetitions))
            results = repeat(study, analyses, repetitions, chosen.seed)
            if chosen.save:
                labelled = results.assign(part=part, study=study.name)
                labelled.to_csv(chosen.save, mode="a" if tables else "w", header=not tables, index=False)
            table = tables[part, study.name] = judge(results)
            show(f"{part}: {study.name}", table, failed=0, refused=0, warned=0)
    if not tables:
        raise SystemExit("No study and analysis have such names.")
    lines = pd.concat(tables, names=["part", "study"])
    wrong = lines[lines.WRONG != ""]
    print(f"\n{len(wrong)} of {len(lines)} lines are wrong in silence. CPU time: {time.process_time():.0f} s.")
    if len(wrong):
        show("Wrong in silence", wrong.drop(columns=["failed", "refused", "kinds"]), warned=0)


if __name__ == "__main__":
    main()
