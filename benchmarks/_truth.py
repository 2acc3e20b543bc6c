"""Simulated lifetimes and their true measures, from the definitions. Nothing here uses the library."""

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

#: Years since diagnosis at which true curves are evaluated. The steps start small, where hazards are steep.
GRID = np.union1d(np.linspace(0, 1, 101) ** 3, np.arange(0, 4001) / 50)


def draw_people(rng, n, years, youngest=50, oldest=90, mean=72):
    """Patients with a normal age (SD 10, truncated), either sex, and a uniform date within ``years``."""
    ages = rng.normal(mean, 10, 3 * n + 100)
    return pd.DataFrame(
        {
            "age": ages[(ages >= youngest) & (ages < oldest)][:n],
            "sex": rng.choice(["female", "male"], n),
            "date": rng.uniform(*years, n),
        }
    )


def gompertz(age, year, male):
    """A plausible death rate whose logarithm is linear in whole age (to 109), whole year (2000 to 2019) and sex."""
    return np.exp(-4.1 + 0.1 * (np.clip(age, 0, 109) - 70) - 0.015 * (np.clip(year, 2000, 2019) - 2010) + 0.45 * male)


def gompertz_cells():
    """The rate of `gompertz` in every cell from age 50."""
    axes = {"sex": ["female", "male"], "year": range(2000, 2020), "age": range(50, 110)}
    cells = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    return cells.assign(rate=gompertz(cells.age, cells.year, cells.sex == "male"))


class OtherCauses:
    """Each person's cumulative population hazard, which is linear between their birthdays and New Years.

    ``rate(age, year, male)`` takes whole ages and years, with one row a person.
    """

    def __init__(self, people, rate):
        age, date, male = (column.to_numpy()[:, None] for column in (people.age, people.date, people.sex == "male"))
        whole = np.arange(1, GRID[-1] + 2)
        self.breaks = np.sort(np.hstack([0.0 * age, whole - age % 1, whole - date % 1]))
        middle = (self.breaks[:, 1:] + self.breaks[:, :-1]) / 2
        pieces = rate((age + middle).astype(int), (date + middle).astype(int), male) * np.diff(self.breaks)
        self.hazard = np.hstack([0.0 * age, pieces.cumsum(axis=1)])

    def on_grid(self):
        return np.array([np.interp(GRID, *person) for person in zip(self.breaks, self.hazard, strict=True)])

    def deaths(self, rng, rows):
        """A time of death for each of ``rows``, by inversion."""
        return self.time_of(rows, rng.exponential(size=len(rows)))

    def time_of(self, rows, target):
        """When each of ``rows`` reaches the cumulative hazard in ``target``."""
        high = np.minimum((self.hazard[rows] < target[:, None]).sum(axis=1), self.hazard.shape[1] - 1)
        (t0, t1), (h0, h1) = ((values[rows, high - 1], values[rows, high]) for values in (self.breaks, self.hazard))
        return t0 + (t1 - t0) * (target - h0) / (h1 - h0)


def followed(people, death, censoring):
    """The people with their observed ``time`` and ``dead``."""
    return people.reset_index(drop=True).assign(time=np.minimum(death, censoring), dead=1 * (death <= censoring))


class WeibullCohorts:
    """Cohorts drawn from a pool of 2,000 kinds of patient, diagnosed in 2000 to 2009 and followed to 2015.

    Other causes follow `gompertz`. The cumulative excess hazard is ``scale``·t^0.6·exp(0.015·(age − 70) + 0.1·male).
    ``curves`` holds each kind's true measures on `GRID`, so the mean over the pool is the population's truth.
    """

    SHAPE = 0.6

    def __init__(self, rng, scale):
        self.pool = draw_people(rng, 2000, (2000, 2010))
        self.other = OtherCauses(self.pool, gompertz)
        self.scale = scale * np.exp(0.015 * (self.pool.age - 70) + 0.1 * (self.pool.sex == "male")).to_numpy()
        self.net = np.exp(-self.scale[:, None] * GRID**self.SHAPE)
        self.curves = self.measures(self.other)

    def measures(self, other):
        """The pool's true curves if its other-cause mortality were ``other``."""
        expected = np.exp(-other.on_grid())
        death = 1 - self.net * expected
        crude = -cumulative_trapezoid(expected, self.net, initial=0)
        return {
            "relative_survival": self.net,
            "all_cause_death": death,
            "crude_disease": crude,
            "crude_other": death - crude,
            "years_lost_disease": cumulative_trapezoid(crude, GRID, initial=0),
            "years_lost_other": cumulative_trapezoid(death - crude, GRID, initial=0),
            "loss_in_life_expectancy": cumulative_trapezoid(expected * (1 - self.net), GRID, initial=0),
        }

    def draw(self, rng, n):
        """A cohort, whose column ``kind`` is each patient's row in the pool."""
        rows = rng.integers(len(self.pool), size=n)
        disease = (rng.exponential(size=n) / self.scale[rows]) ** (1 / self.SHAPE)
        people = self.pool.iloc[rows].assign(kind=rows)
        return followed(people, np.minimum(disease, self.other.deaths(rng, rows)), 2015 - people.date.to_numpy())


def true_values(summary, curves, rows=slice(None)):
    """The mean over ``rows`` of the pool, for the measure and time of each line of a summary."""
    columns = np.minimum(np.searchsorted(GRID, summary.time - 1e-9), len(GRID) - 1)
    return [curves[measure][rows, column].mean() for measure, column in zip(summary.measure, columns, strict=True)]
