"""What each of a model's coefficients is, for the tables and plots of them."""

import re
from typing import NamedTuple

import numpy as np

from ..core._types import Array
from ..curves._relative import RelativeCurve
from ..curves._step import StepCurve
from ..design._terms import Covariates
from ..fitting._fit import Fit


class TermKinds(NamedTuple):
    """Masks over the named coefficients."""

    #: The exponential is a ratio.
    ratio: Array
    #: It is the baseline's, or a part of how an effect changes with time.
    baseline: Array
    #: It was asked for. A covariate that only ``tvc`` names gets a main effect unasked, and a smooth its own line.
    asked: Array


def term_kinds(fit: Fit) -> TermKinds:
    design, terms = fit.design, fit.curve.terms
    if isinstance(design, Covariates):
        names, varying = design.names, design.time_varying
        splined = {name for own in design.designs for name in own.basis_columns}
        source = np.array([*range(len(names)), *(centre.column for centre in design.centres)])[terms.covariate]
        asked = (source < len(design.main.names)) | (terms.time > 0)
    else:
        names = design.plain.names
        splined = set(design.plain.basis_columns)
        source = terms.covariate
        timed = {
            name for block in design.blocks if block.times for piece in block.covariates for name in piece.variables
        }
        varying = [
            a
            for a, name in enumerate(names)
            if any(re.search(rf"(?<!\w){re.escape(str(one))}(?!\w)", name) for one in timed)
        ]
        asked = np.ones(len(terms.names), bool)
        for smooth in design.layout[1]:
            asked[[column for column in (*smooth.columns, smooth.anchor) if 0 <= column < len(asked)]] = False
    in_spline = np.isin(source, [a for a, name in enumerate(names) if name in splined])
    if isinstance(fit.curve, StepCurve | RelativeCurve):
        return TermKinds(~in_spline, (source == 0) | (terms.time > 0), asked)
    constant = ~np.isin(source, [0, *varying]) & (terms.time == 0)
    return TermKinds(constant & ~in_spline, ~constant, asked)
