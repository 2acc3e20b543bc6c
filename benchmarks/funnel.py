"""How often identical areas fall outside a funnel plot's limits, for age-standardised Pohar Perme estimates.

The nominal shares are 5% and 0.2%. Areas with no estimate, because an age group has run out, are not counted.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import options, show

import relsurv_est as rs


def main():
    chosen = options(__doc__, areas=2000)
    warnings.simplefilter("ignore", rs.RelativeSurvivalWarning)
    rates, rng, rows = rs.datasets.load_us_rates(), np.random.default_rng(chosen.seed), []
    for size in (200, 1000):
        for level in (0.03, 0.22, 0.8):
            excess = rs.datasets.ExcessHazard(level=level)
            patients = rs.datasets.simulate_cohort(
                size * chosen.areas, rates, excess=excess, age_mean=62, age_sd=15, random_state=rng
            )
            estimator = rs.PoharPerme("Surv(time, dead) ~ area", rates, standard=rs.Standard.icss(1), max_time=5)
            summary = estimator.fit(patients.assign(area=np.arange(len(patients)) // size)).summary([1, 5])
            for time in (1, 5):
                lines = rs.plot_funnel(summary, time=time, label=[]).lines
                inside, between, outside = counts = np.array([len(line.get_xdata()) for line in lines[-3:]])
                shares = 100 * np.array([between + outside, outside]) / counts.sum()
                rows.append([size, time, lines[0].get_ydata()[0], inside + between + outside, *shares])
                plt.close()
    columns = ["patients", "time", "survival", "areas", "outside_95", "outside_99.8"]
    show("Per cent of areas outside the limits", pd.DataFrame(rows, columns=columns).set_index(columns[:2]), 2)


if __name__ == "__main__":
    main()
