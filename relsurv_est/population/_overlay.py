"""Two rate tables laid over each other, so that one walk serves both."""

from dataclasses import dataclass

import numpy as np

from ..core._types import Array
from ._people import People


@dataclass(frozen=True)
class Overlay:
    """People on the common refinement of two tables' axes, cut down to the part that they can reach."""

    people: People
    #: For each cell of the refinement, the population table's cell and the reference table's rate.
    cells: Array
    reference: Array

    @classmethod
    def of(cls, own: People, other: People) -> "Overlay":
        """The same people as placed in the population's table and in the reference's."""
        age_ends, own_age, other_age = _merge(own.age_ends, other.age_ends, own.age.min())
        year = own.year if len(own.year_ends) > 1 else other.year
        year_ends, own_year, other_year = _merge(own.year_ends, other.year_ends, year.min())
        joint = own.stratum.astype(np.intp) * len(other.rates) + other.stratum
        pairs = np.flatnonzero(occurs := np.bincount(joint) > 0)
        own_stratum, other_stratum = np.divmod(pairs, len(other.rates))
        cells = np.ravel_multi_index(np.ix_(own_stratum, own_year, own_age), own.rates.shape)
        stratum = (np.cumsum(occurs) - 1).astype(np.int32)[joint]
        people = People(own.age, year, stratum, age_ends, year_ends, own.rates.ravel()[cells])
        return cls(people, cells, other.rates[np.ix_(other_stratum, other_year, other_age)])


def _merge(first: Array, second: Array, lowest: float) -> tuple[Array, Array, Array]:
    """The ends of both axes' bands above ``lowest``, and the band of each axis that each new band lies in."""
    ends = np.union1d(first, second)
    ends = ends[ends > lowest]
    return ends, np.searchsorted(first, ends), np.searchsorted(second, ends)
