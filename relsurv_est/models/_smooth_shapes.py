"""Fitted smooths on a grid, for their plots."""

from collections.abc import Sequence

import numpy as np

from ..core._checks import as_list, check_choice
from ..core._types import Array
from ..design._additive import AdditiveDesign, Smooth, row_product
from ..design._margins import Margin
from ..reporting._smooths import Shape


def smooth_shapes(design: object, beta: Array, root: Array, terms: str | Sequence[str] | None) -> list[Shape]:
    """Those of one or two variables; any further variable is held at its middle knot."""
    if not isinstance(design, AdditiveDesign):
        raise ValueError("This model has no smooths. Add one to the formula, as in s(age).")
    smooths = {smooth.name: smooth for smooth in design.layout[1] if design.random_levels(smooth) is None}
    for term in as_list(terms):
        check_choice("terms", term, list(smooths))
    if not smooths:
        raise ValueError("This model has no smooths. Add one to the formula, as in s(age).")
    return [_shape(design, smooths[name], beta, root) for name in as_list(terms) or smooths]


def _shape(design: AdditiveDesign, smooth: Smooth, beta: Array, root: Array) -> Shape:
    block = design.blocks[smooth.block]
    margins = [piece for piece in (*block.covariates, *block.times) if isinstance(piece, Margin)]
    # Time, which comes last among the margins, goes across.
    drawn = (margins[-1:] + margins[:-1] if any(margins[-1] is piece for piece in block.times) else margins)[:2]
    axes = [np.linspace(margin.knots[0], margin.knots[-1], 200 if len(drawn) == 1 else 60) for margin in drawn]
    axes = [
        axis if margin.offset is None else np.maximum(np.exp(axis) - margin.offset, 0)
        for margin, axis in zip(drawn, axes, strict=True)
    ]
    points = {id(margin): mesh.ravel() for margin, mesh in zip(drawn, np.meshgrid(*axes), strict=True)}
    size = len(next(iter(points.values())))
    columns = row_product(
        [margin.at(points.get(id(margin), np.full(size, np.median(margin.natural_knots)))) for margin in margins]
    )
    own = smooth.columns if smooth.anchor < 0 else np.append(smooth.anchor, smooth.columns)
    held = ", ".join(
        f"{margin.label} = {np.median(margin.natural_knots):.4g}" for margin in margins if id(margin) not in points
    )
    shape = [len(axis) for axis in reversed(axes)]
    estimate, se = (columns @ beta[own]).reshape(shape), np.linalg.norm(columns @ root[own], axis=1).reshape(shape)
    return Shape(smooth.name + (held and f" at {held}"), [margin.label for margin in drawn], axes, estimate, se)
