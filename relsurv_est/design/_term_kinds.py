"""What each of a model's coefficients is, for the tables and plots of them."""

import re
from typing import NamedTuple

import numpy as np

from ..core._types import Array
from ._additive import AdditiveDesign
from ._terms import Covariates, Terms


class TermKinds(NamedTuple):
    """Masks over the named coefficients."""

    #: The exponential is a ratio.
    ratio: Array
    #: It is the baseline's, or a part of how an effect changes with time.
    baseline: Array
    #: It was asked for. A covariate that only ``tvc`` names gets a main effect unasked, and a smooth its own line.
    asked: Array


class _Sources(NamedTuple):
    """The covariates that the coefficients multiply. A centred copy counts as its original."""

    of_term: Array
    #: Those whose effects vary with time, and those that are columns of a spline.
    varying: list[int]
    splined: list[int]
    #: For each coefficient, as in ``TermKinds``.
    asked: Array


def term_kinds(design: Covariates | AdditiveDesign, terms: Terms, *, all_ratios: bool) -> TermKinds:
    """With ``all_ratios``, so are the coefficients of the baseline and those of effects that change with time."""
    sources = _of_plain(design, terms) if isinstance(design, Covariates) else _of_additive(design, terms)
    in_spline = np.isin(sources.of_term, sources.splined)
    if all_ratios:
        return TermKinds(~in_spline, (sources.of_term == 0) | (terms.time > 0), sources.asked)
    constant = ~np.isin(sources.of_term, [0, *sources.varying]) & (terms.time == 0)
    return TermKinds(constant & ~in_spline, ~constant, sources.asked)


def _of_plain(design: Covariates, terms: Terms) -> _Sources:
    originals = [*range(len(design.names)), *(centre.column for centre in design.centres)]
    of_term = np.array(originals)[terms.covariate]
    asked = (of_term < len(design.main.names)) | (terms.time > 0)
    splined = {name for own in design.designs for name in own.basis_columns}
    return _Sources(of_term, design.time_varying, [a for a, name in enumerate(design.names) if name in splined], asked)


def _of_additive(design: AdditiveDesign, terms: Terms) -> _Sources:
    names = design.plain.names
    pieces = [piece for block in design.blocks if block.times for piece in block.covariates]
    timed = [re.compile(rf"(?<!\w){re.escape(str(name))}(?!\w)") for piece in pieces for name in piece.variables]
    varying = [a for a, name in enumerate(names) if any(pattern.search(name) for pattern in timed)]
    splined = [a for a, name in enumerate(names) if name in design.plain.basis_columns]
    asked = np.ones(len(terms.names), bool)
    for smooth in design.layout[1]:
        asked[[column for column in (*smooth.columns, smooth.anchor) if 0 <= column < len(asked)]] = False
    return _Sources(terms.covariate, varying, splined, asked)
