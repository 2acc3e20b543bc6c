"""How often the band of a smooth excess hazard ratio holds the truth, on average over the curve and at its worst.

Half of the patients have a baseline excess hazard, and half have that times a ratio which changes with time. The
model is s(t) + s(t, by=treated), and the band is read at 18 times from 0.2 to 7 years. One row gives the ratio's
spline knots in years, in place of the default on a log scale.
"""

import warnings

import numpy as np
import pandas as pd
from _common import options, show
from _truth import OtherCauses, draw_people, followed, gompertz, gompertz_cells

import relsurv_est as rs

TIMES, EDGES = np.linspace(0.2, 7, 18), np.linspace(0, 12, 4801)
LOG_RATIOS = {
    "constant": lambda t: np.full(len(t), 0.3),
    "fading": lambda t: 0.8 * np.exp(-t / 1.5),
    "peak at 1 year": lambda t: 0.4 * np.exp(-2 * np.log(t) ** 2),
    "peak at 2.5 years": lambda t: 0.5 * np.exp(-((t - 2.5) ** 2) / 2),
    "sharp peak at 2 years": lambda t: 0.7 * np.exp(-2 * (t - 2) ** 2),
    "wave": lambda t: 0.3 * np.sin(t),
    "wave, with knots": lambda t: 0.3 * np.sin(t),
}
KNOTS = {"wave, with knots": ", knots=[0, 1, 2, 3, 4, 5, 6, 8, 10]"}


def draw(size, log_ratio, rng):
    people = draw_people(rng, size, (2000, 2010)).assign(treated=np.arange(size) % 2)
    middles, draws = (EDGES[1:] + EDGES[:-1]) / 2, rng.exponential(size=size)
    hazards = [0.25 * (middles + 0.1) ** -0.3 * np.exp(treated * log_ratio(middles)) for treated in (0, 1)]
    times = [np.interp(draws, np.append(0, np.cumsum(hazard * np.diff(EDGES))), EDGES) for hazard in hazards]
    other = OtherCauses(people, gompertz).deaths(rng, np.arange(size))
    return followed(people, np.minimum(np.choose(people.treated, times), other), rng.uniform(3, 10, size))


def main():
    chosen = options(__doc__, {"ratios": list(LOG_RATIOS)}, repetitions=400)
    rng, table = np.random.default_rng(chosen.seed), rs.RateTable.from_frame(gompertz_cells(), by="sex", rate="rate")
    warnings.simplefilter("ignore", rs.RelativeSurvivalWarning)
    rows = {}
    for name in chosen.ratios:
        model = rs.PenalizedExcessRS(f"Surv(time, dead) ~ s(t) + s(t, by=treated{KNOTS.get(name, '')})", table)
        log_ratio = LOG_RATIOS[name]
        truth = np.exp(log_ratio(TIMES))
        for size in (1000, 4000):
            covered = []
            for _ in range(chosen.repetitions):
                patients = draw(size, log_ratio, rng)
                arms = [{"treated": 0}, {"treated": 1}]
                band = model.fit(patients).contrast(TIMES, "excess_hazard", kind="ratio", data=patients[:1], at=arms)
                covered.append(100.0 * ((band.lower <= truth) & (truth <= band.upper)))
            by_cohort, by_time = np.mean(covered, axis=1), np.mean(covered, axis=0)
            error = by_cohort.std() / np.sqrt(chosen.repetitions)
            rows[name, size] = {"coverage": by_cohort.mean(), "coverage_mc": error, "worst": by_time.min()}
    show("Coverage of 95% bands", pd.DataFrame(rows).T, 1)


if __name__ == "__main__":
    main()
