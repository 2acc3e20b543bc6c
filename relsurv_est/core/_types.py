"""Type aliases and constants shared by every folder."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

PACKAGE = __name__.partition(".")[0]

DAYS_PER_YEAR = 365.241

#: Times closer than this many years (3 ms) are one time: they differ only by rounding.
TIE = 1e-10
