"""The value inside a ``RateTable``, which is what the rest of the library works with."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..core._types import Array
from ._axes import Axes
from ._people import People
from ._records import Records
from ._sampling import Sampling

#: The facts of an ``origin`` that say how a table was changed.
SCALED, AT_YEAR = "rates multiplied by", "rates of the year"


@dataclass(frozen=True)
class Mortality:
    axes: Axes
    #: Of shape ``axes.shape``; NaN in a hole.
    rates: Array
    sampling: Sampling | None = None
    #: Each cell's position among the sampling distribution's rates (-1 for a hole), and a multiplier on them.
    source: Array = field(default_factory=lambda: np.empty((0, 0, 0), np.intp))
    factor: float = 1.0
    #: In words, how the table was read from its file (sheets, column, unit, what was left out) and changed since.
    origin: dict[str, str] = field(default_factory=dict)

    @classmethod
    def estimated(cls, axes: Axes, sampling: Sampling, source: Array) -> "Mortality":
        """The rates at the centre of a sampling distribution."""
        blank = cls(axes, np.empty(0), sampling, source)
        return replace(blank, rates=blank.displaced(np.zeros(sampling.n_directions)).rates)

    def distribution(self) -> Sampling:
        if self.sampling is None:
            raise ValueError(
                "This rate table has no sampling distribution: it holds rates, but not the counts behind "
                "them. Build it from counts, with RateTable.from_frame(counts, deaths=..., person_years=...) "
                "or RateTable.from_hmd(deaths_file, exposures_file), or smooth them with "
                "PopMortModel(formula).fit(counts).rate_table()."
            )
        return self.sampling

    def displaced(self, z: Array) -> "Mortality":
        """The rates ``z[j]`` standard deviations away along each direction of their distribution."""
        return self._with_sources(self.distribution().displaced(z))

    def drawn(self, rng: np.random.Generator) -> "Mortality":
        return self._with_sources(self.distribution().draw(rng))

    def _with_sources(self, rates: Array) -> "Mortality":
        return Mortality(self.axes, np.append(rates * self.factor, np.nan)[self.source])

    def place(self, records: Records, name: str = "rate table") -> People:
        return records.place(self.axes, self.rates, name)

    def follow(self, records: Records, stop: Array | float, name: str = "rate table") -> People:
        """Place people, who must have rates from diagnosis until ``stop``."""
        people = self.place(records, name)
        people.refuse_holes(self.axes, stop, name)
        return people
