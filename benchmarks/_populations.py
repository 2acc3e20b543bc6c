"""Populations of patients, and the value that each estimator aims at in them. Nothing here uses the library."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from _truth import OtherCauses, draw_people, followed, gompertz

#: Years since diagnosis at which the truth is evaluated.
STEPS = np.union1d(np.linspace(0, 1, 31) ** 2, np.arange(10, 51) / 10)
#: The age groups, and an external standard's shares of them.
AGE_BREAKS, SHARES = [60, 70, 80], np.array([0.25, 0.3, 0.3, 0.15])
#: The reference population dies at this multiple of the patients' own population's rates.
REFERENCE = 1.5
KINDS, HOSPITALS, SHAPE = 10_000, 50, 0.6


@cache
def pool(last_year, drift):
    """The kinds of patient, and their other causes. With ``drift`` the older groups grow over the years."""
    rng = np.random.default_rng(0)
    people = draw_people(rng, 4 * KINDS, (2000, last_year))
    people["band"] = np.digitize(people.age, AGE_BREAKS)
    chance = np.exp(drift * (people.band - 1.5) * (people.date - people.date.mean()))
    people = people[rng.random(len(people)) < chance / chance.max()].head(KINDS).reset_index(drop=True)
    return people, OtherCauses(people, gompertz)


@dataclass(frozen=True)
class Population:
    """Patients aged 50 to 89, diagnosed from 2000 until ``last_year`` and followed until ``closing``.

    Other causes follow `gompertz`. The cumulative excess hazard is level·t^0.6·exp(0.03·(age − 70) + 0.1·male) or,
    if ``multiplicative``, 8·level·exp(0.3·male) times the population's. Each hospital multiplies it by a gamma
    variable of mean 1 and variance ``frailty``. ``window`` is the year in which a period analysis opens.
    """

    level: float = 0.18
    multiplicative: bool = False
    frailty: float = 0
    last_year: float = 2010
    closing: float = 2013
    drift: float = 0
    window: float | None = None

    @property
    def people(self):
        return pool(self.last_year, self.drift)[0]

    @property
    def other(self):
        return pool(self.last_year, self.drift)[1]

    @cached_property
    def scale(self):
        male = (self.people.sex == "male").to_numpy()
        if self.multiplicative:
            return 8 * self.level * np.exp(0.3 * male)
        return self.level * np.exp(0.03 * (self.people.age.to_numpy() - 70) + 0.1 * male)

    def draw(self, rng, n):
        """A cohort. ``death`` is the time of death, whether it is seen or not."""
        rows, hospital = rng.integers(len(self.people), size=n), rng.integers(max(HOSPITALS, n // 200), size=n)
        target = rng.exponential(size=n) / self.scale[rows]
        if self.frailty:
            target /= rng.gamma(1 / self.frailty, self.frailty, hospital.max() + 1)[hospital]
        disease = self.other.time_of(rows, target) if self.multiplicative else target ** (1 / SHAPE)
        death = np.minimum(disease, self.other.deaths(rng, rows))
        people = self.people.iloc[rows].assign(hospital=hospital, id=np.arange(n), death=death)
        return followed(people, death, self.closing - people.date.to_numpy())

    def survival(self, excess):
        """Net survival at a cumulative excess hazard, averaged over hospitals."""
        return (1 + self.frailty * excess) ** (-1 / self.frailty) if self.frailty else np.exp(-excess)

    @cached_property
    def hazard(self):
        """Each kind's cumulative population hazard at STEPS."""
        return np.array([np.interp(STEPS, *kind) for kind in zip(self.other.breaks, self.other.hazard, strict=True)])

    @cached_property
    def net(self):
        return self.survival(self.scale[:, None] * (self.hazard if self.multiplicative else STEPS**SHAPE))

    @cached_property
    def seen(self):
        """Whether each step of each kind's follow-up falls within the period analysed."""
        date = self.people.date.to_numpy()[:, None] + middles(STEPS)
        return np.ones(date.shape, bool) if self.window is None else (self.window <= date) & (date < self.closing)

    def pooled(self, mix, weight, curves):
        """The survival curve of the mean hazard of ``curves``, among those seen, who count as ``mix``·``weight``."""
        counts = self.seen * middles(weight)
        return np.append(1, np.cumprod((mix @ (counts * curves[:, 1:])) / (mix @ (counts * curves[:, :-1]))))

    def outliving(self, y):
        """The share who outlive the proportion y of their own population."""
        years = self.other.time_of(np.arange(len(self.people)), np.full(len(self.people), -np.log1p(-y)))
        return (1 - y) * self.survival(self.scale * years**SHAPE).mean()


def middles(values):
    return (values[..., 1:] + values[..., :-1]) / 2


def net_survival(population, mix):
    return population.pooled(mix, np.ones(len(STEPS)), population.net)


def ederer_2(population, mix, reference=1):
    """The mean excess hazard of the survivors. Under a reference mortality it is Sasieni and Brentnall's R1."""
    return population.pooled(mix, np.exp(-reference * population.hazard), population.net)


def ederer_1(population, mix, reference=1):
    """Mean survival over mean expected survival, which is Hakulinen's aim too. Under a reference it is R2."""
    expected, one = np.exp(-reference * population.hazard), np.ones(len(STEPS))
    return population.pooled(mix, one, expected * population.net) / population.pooled(mix, one, expected)


def r1(population, mix):
    return ederer_2(population, mix, REFERENCE)


def r2(population, mix):
    return ederer_1(population, mix, REFERENCE)


def crude_other(population, mix):
    """The probability of death from other causes under the reference mortality."""
    other = population.pooled(mix, population.net, np.exp(-REFERENCE * population.hazard))
    return np.append(0, np.cumsum(-middles(r1(population, mix)) * np.diff(other)))


def crude_disease(population, mix):
    other = population.pooled(mix, population.net, np.exp(-REFERENCE * population.hazard))
    return np.append(0, np.cumsum(-middles(other) * np.diff(r1(population, mix))))


def mean_net(population, mix):
    return mix @ population.net / mix.sum()


def mean_all_cause(population, mix):
    return mix @ (population.net * np.exp(-population.hazard)) / mix.sum()


@cache
def true_curve(population, estimand, standard=None, standardize=None, first=None):
    """An estimand at STEPS: in the whole population, its ``first`` kinds, or an "internal" or "external" standard."""
    people = population.people
    bands = people.band.to_numpy()
    shares = SHARES if standard == "external" else np.bincount(bands) / len(bands)
    if standard is None:
        return estimand(population, 1.0 * (np.arange(len(people)) < (first or len(people))))
    if standardize == "strata":
        return sum(share * estimand(population, 1.0 * (bands == band)) for band, share in enumerate(shares))
    # In a period analysis every year of diagnosis is to have the standard's mix.
    year = pd.Series(0, people.index) if population.window is None else people.date // 1
    observed = people.groupby([year, "band"]).age.transform("size") / people.groupby(year).age.transform("size")
    return estimand(population, shares[bands] / observed.to_numpy())
