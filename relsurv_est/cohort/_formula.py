"""Taking a formula apart."""

import ast
from functools import lru_cache
from typing import NamedTuple

from ..columns._expressions import compiled
from ..columns._formula_terms import expand
from ..columns._syntax import called, equivalent, name_or_text, nesting, syntax_tree, tokens

_EXAMPLE = "Write it as 'Surv(time, event) ~ covariates' or 'Surv(time, event, entry=...) ~ covariates'."


class Outcome(NamedTuple):
    """Expressions over columns."""

    time: str
    event: str
    entry: str | None = None


def sides(formula: object) -> tuple[str, str]:
    """The text either side of the formula's own ``~``. With no ``~`` there is only a right side."""
    if not isinstance(formula, str):
        raise ValueError(f"The formula must be a string, not a {type(formula).__name__}. {_EXAMPLE}")
    depth = 0
    for token in tokens(formula):
        depth += nesting(token[0])
        if token[0] == "~" and depth == 0:
            return formula[: token.start()].strip(), formula[token.end() :].strip() or "1"
    return (formula.strip(), "1") if formula.lstrip().startswith("Surv(") else ("", formula.strip() or "1")


@lru_cache(maxsize=256)
def outcome(left: str) -> Outcome:
    """The arguments of ``Surv(...)``."""
    try:
        call = syntax_tree(left)
    except SyntaxError:
        advice = equivalent(left) or " Put `backticks` around names with spaces."
        raise ValueError(f"Cannot read {left!r}. {_EXAMPLE}{advice}") from None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.func.id == "Surv"):
        raise ValueError(f"The left side of the formula must be Surv(...), not {left!r}. {_EXAMPLE}")

    # A third positional argument is refused: R reads three as (start, stop, event).
    names = [*Outcome._fields[:2][: len(call.args)], *(keyword.arg for keyword in call.keywords)]
    if len(call.args) > 2 or sorted(map(str, names)) not in (["event", "time"], ["entry", "event", "time"]):
        raise ValueError(f"{left!r} must have a time and an event, and may name an entry. {_EXAMPLE}")
    nodes = [*call.args, *(keyword.value for keyword in call.keywords)]
    return Outcome(**{str(name): name_or_text(node) for name, node in zip(names, nodes, strict=True)})


@lru_cache(maxsize=256)
def grouping(right: str) -> tuple[str, ...]:
    """The expressions whose combinations are the groups, without any I() or C() around them."""
    if right == "1":
        return ()
    expansion = expand(right)
    groups = []
    for factor in expansion.factors:
        node = syntax_tree(factor)
        if called(node) in ("rcs", "bs", "cr", "cs", "cc", "poly"):
            raise ValueError(
                "The right side of this formula makes groups, so it cannot hold a spline. Cut the column into bands, "
                "or use a model such as FlexibleParametricRS."
            )
        compiled(factor)
        match node:
            case ast.Call(ast.Name("I"), [inner], []) | ast.Call(ast.Name("C" | "factor"), [ast.Name() as inner], []):
                node = inner
        groups.append(name_or_text(node))
    return tuple(dict.fromkeys(groups))
