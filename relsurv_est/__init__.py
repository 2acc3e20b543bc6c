"""Relative and net survival, with intervals that count the life table's own error."""

from ._checks import RelativeSurvivalWarning
from .cohort._standard import Standard
from .nonparametric._adjusted import ReferenceAdjustedCrude, StandardizedRS
from .nonparametric._classical import EdererI, EdererII, Hakulinen, PoharPerme
from .population._table import RateTable

__version__ = "0.1.0"
