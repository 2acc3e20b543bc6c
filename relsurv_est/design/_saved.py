"""The saved forms of what turns people into columns, and of which column each coefficient multiplies."""

import math

import numpy as np

from ..columns._formula_terms import MAX_INTERACTION
from ..documents._archive import Document
from ..documents._entry import Entry, folded, write_labels
from ._additive import AdditiveDesign, Block
from ._design import MAX_COLUMNS, Design
from ._margins import MAX_LEVELS, Columns, Margin, Piece, RandomLevels
from ._splines import MAX_DF
from ._terms import Centre, Covariates, Terms, refuse_no_intercept

_MOST_NAME_CHARACTERS = 5_000_000
_MOST_PREDICTORS = 10


def _read_design(entry: Entry, *, intercept: bool = False) -> Design:
    for text in (entry["text"], *(factor["expression"] for factor in entry["factors"].items())):
        text.code()
    design = Design.from_state(entry.value, entry.file.trusted)
    if intercept:
        refuse_no_intercept(design)
    return design


def write_covariates(design: Design | Covariates | AdditiveDesign) -> Document:
    if isinstance(design, Design):
        return {"kind": "plain", "main": design.to_state()}
    if isinstance(design, Covariates):
        return {
            "kind": "linear",
            "main": design.main.to_state(),
            "time_varying": design.tvc and design.tvc.to_state(),
            "centred": [{"column": own.column, "within": own.anchor, "mean": own.mean} for own in design.centres],
            **({"others": [own.to_state() for own in design.others]} if design.others else {}),
        }
    return {
        "kind": "additive",
        "main": design.plain.to_state(),
        "blocks": [
            {
                "name": block.name,
                "kind": block.kind,
                "in_covariates": [_write_piece(piece) for piece in block.covariates],
                "in_time": [_write_piece(piece) for piece in block.times],
                "by_group": block.grouped,
            }
            for block in design.blocks
        ],
        "random_levels": design.sparse and _write_piece(design.sparse),
    }


def read_plain(entry: Entry) -> Design:
    return _read_design(entry["main"])


def read_linear(entry: Entry) -> Covariates:
    entry["kind"].choice(["linear"])
    main = _read_design(entry["main"], intercept=True)
    tvc = _read_design(entry["time_varying"], intercept=True) if entry["time_varying"] else None
    saved_others = entry["others"].items(1, _MOST_PREDICTORS) if "others" in entry.value else []
    others = tuple(_read_design(own, intercept=True) for own in saved_others)
    names_of: dict[str, list[str]] = {}
    for design in filter(None, (main, tvc, *others)):
        same = names_of.setdefault(design.text, design.names) == design.names
        entry.require(same, "give the same terms the same names")
    width = len(Covariates(main, tvc, others=others).names)
    centres = [
        Centre(centre["column"].count(width), centre["within"].count(width), centre["mean"].number())
        for centre in entry["centred"].items(most=width)
    ]
    return Covariates(main, tvc, tuple(centres), others)


def read_additive(entry: Entry) -> AdditiveDesign:
    entry["kind"].choice(["additive"])
    blocks = tuple(map(_read_block, entry["blocks"].items(most=MAX_COLUMNS)))
    sparse = _read_levels(entry["random_levels"]) if entry["random_levels"] else None
    bare = sum(block.kind == "re" and not block.covariates for block in blocks)
    entry.require(bare == (sparse is not None), "have one block for its random_levels")
    design = AdditiveDesign(_read_design(entry["main"], intercept=True), blocks, sparse)
    entry.require(sum(map(_name_characters, blocks)) <= _MOST_NAME_CHARACTERS, "have shorter names")
    return design


def _name_characters(block: Block) -> int:
    names = [piece.names for piece in (*block.covariates, *block.times)]
    return math.prod(map(len, names)) * (len(block.name) + sum(max(map(len, own), default=0) for own in names))


def _read_block(entry: Entry) -> Block:
    kind = entry["kind"].choice(("plain", "s", "te", "re"))
    grouped = entry["by_group"].flag()
    covariates, times = (tuple(map(_read_piece, entry[side].items(most=5))) for side in ("in_covariates", "in_time"))
    kinds = [type(piece) for piece in (*covariates, *times)]
    if kind == "plain":
        sound = set(kinds) == {Columns} and len(times) == 1 and len(covariates) <= 1
    elif kind == "re":
        sound = kinds in ([], [RandomLevels]) and not times
    else:
        sound = Margin in kinds and RandomLevels not in kinds and all(own.names for own in (*covariates, *times))
    by_group = kind in ("s", "te") and bool(covariates) and kinds[0] is Columns
    entry.require(sound and (by_group or not grouped), f"have the pieces of a term of the kind {kind!r}")
    return Block(entry["name"].text(), kind, covariates, times, grouped)


def _write_piece(piece: Piece) -> Document:
    if isinstance(piece, Columns):
        return {"kind": "columns", "design": piece.design.to_state(), "first": piece.first}
    if isinstance(piece, RandomLevels):
        labels, variables = write_labels(piece.levels), write_labels(piece.headers)
        if len(piece.parts) > 1:
            return {"kind": "combinations", "expressions": list(piece.parts), "labels": labels, "variables": variables}
        return {"kind": "levels", "expression": piece.parts[0], "labels": labels, "variables": variables}
    return {
        "kind": "spline",
        "name": piece.label,
        "design": piece.design.to_state(),
        "log_offset": piece.offset,
        "knots": piece.knots.tolist(),
        "weights": piece.weights.tolist(),
        "penalty": piece.penalty.tolist(),
    }


def _read_piece(entry: Entry) -> Piece:
    kind = entry["kind"].choice(("columns", "levels", "combinations", "spline"))
    if kind in ("levels", "combinations"):
        return _read_levels(entry)
    design = _read_design(entry["design"])
    if kind == "columns":
        return Columns(design, entry["first"].count(2))
    entry["design"].require(len(design.names) == 1, "have one column")
    knots = entry["knots"].rising(3, MAX_DF + 1)
    return Margin(
        label=entry["name"].text(),
        design=design,
        offset=entry["log_offset"].number(1e-9, 1) if entry["log_offset"] else None,
        knots=knots,
        weights=np.array([row.numbers(len(knots)) for row in entry["weights"].items(len(knots), len(knots))]),
        penalty=entry["penalty"].numbers(len(knots), 0),
    )


def _read_levels(entry: Entry) -> RandomLevels:
    variables = tuple(entry["variables"].labels(0))
    levels = tuple(entry["labels"].labels(2, MAX_LEVELS))
    if entry["kind"].choice(("levels", "combinations")) == "levels":
        return RandomLevels((entry["expression"].expression(folded(variables)),), levels, variables)
    parts = tuple(part.expression(folded(variables)) for part in entry["expressions"].items(2, MAX_INTERACTION))
    whole = all(isinstance(level, tuple) and len(level) == len(parts) for level in levels)
    entry["labels"].require(whole, "have a label for each expression")
    return RandomLevels(parts, levels, variables)


def write_terms(terms: Terms) -> Document:
    return {"names": list(terms.names), "covariate": terms.covariate.tolist(), "time": terms.time.tolist()}


def read_terms(entry: Entry, design: Covariates | AdditiveDesign, n_functions: int) -> Terms:
    """``n_functions`` is how many functions of time there are, unless the design has its own."""
    if isinstance(design, AdditiveDesign):
        terms = design.layout[0]
        same = entry["covariate"].value == terms.covariate.tolist() and entry["time"].value == terms.time.tolist()
        entry.require(same, "agree with the blocks")
        return terms
    names = entry["names"].texts()
    covariate, time = (
        np.array([item.count(below) for item in entry[key].items(len(names), len(names))], int)
        for key, below in (("covariate", len(design.names) + len(design.centres)), ("time", n_functions))
    )
    return Terms(covariate, time, names)
