"""Relative and net survival, with intervals that count the life table's own error.

The names in ``__all__``, and those in ``relsurv_est.datasets``, are the public interface. Modules are private.
"""

from . import datasets
from .cohort._standard import Standard
from .core._warnings import (
    CensoringWarning,
    ClusterWarning,
    CodingWarning,
    DroppedRowsWarning,
    FileWarning,
    LifeTableWarning,
    ModelFitWarning,
    PredictionWarning,
    RelativeSurvivalWarning,
    RoundingWarning,
    SparseDataWarning,
    UncertaintyWarning,
)
from .files.formats._read import read_table
from .files.plain._hmd import read_hmd
from .models._flexible import FlexibleParametricRS
from .models._multiplicative import MultiplicativeRS
from .models._penalized import PenalizedExcessRS
from .models._piecewise import PiecewiseExcessRS
from .models._popmort import PopMortModel
from .models._transformed import TransformedRS
from .nonparametric.estimators._adjusted import ReferenceAdjustedCrude, StandardizedRS
from .nonparametric.estimators._classical import EdererI, EdererII, Hakulinen, PoharPerme
from .nonparametric.estimators._individual import IndividualRS
from .population._table import RateTable
from .reporting._forest import plot_forest
from .reporting._funnel import plot_funnel
from .reporting._table import format_table
from .storage._saving import load, save
from .uncertainty._base import Uncertainty
from .uncertainty._bootstrap import CohortBootstrap, JointBootstrap
from .uncertainty._delta import PopMortDelta
from .uncertainty._imputation import MultipleImputation
from .uncertainty._rubin import PopMortResampling
from .uncertainty._target import Target

__version__ = "0.2.0"

__all__ = [
    "CensoringWarning",
    "ClusterWarning",
    "CodingWarning",
    "CohortBootstrap",
    "DroppedRowsWarning",
    "EdererI",
    "EdererII",
    "FileWarning",
    "FlexibleParametricRS",
    "Hakulinen",
    "IndividualRS",
    "JointBootstrap",
    "LifeTableWarning",
    "ModelFitWarning",
    "MultipleImputation",
    "MultiplicativeRS",
    "PenalizedExcessRS",
    "PiecewiseExcessRS",
    "PoharPerme",
    "PopMortDelta",
    "PopMortModel",
    "PopMortResampling",
    "PredictionWarning",
    "RateTable",
    "ReferenceAdjustedCrude",
    "RelativeSurvivalWarning",
    "RoundingWarning",
    "SparseDataWarning",
    "Standard",
    "StandardizedRS",
    "Target",
    "TransformedRS",
    "Uncertainty",
    "UncertaintyWarning",
    "datasets",
    "format_table",
    "load",
    "plot_forest",
    "plot_funnel",
    "read_hmd",
    "read_table",
    "save",
]
