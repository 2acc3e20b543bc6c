"""Taking a formula apart."""

import ast
import re
from functools import lru_cache
from typing import NamedTuple

from ..columns._frame import unquote
from ..core._checks import first_line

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
    for token in re.finditer(r"""`[^`]*`|'[^']*'|"[^"]*"|[()\[\]{}~]""", formula):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == "~" and depth == 0:
            return formula[: token.start()].strip(), formula[token.end() :].strip() or "1"
    return (formula.strip(), "1") if formula.lstrip().startswith("Surv(") else ("", formula.strip() or "1")


@lru_cache(maxsize=256)
def outcome(left: str) -> Outcome:
    """The arguments of ``Surv(...)``."""
    source, quoted = unquote(left)
    try:
        call = ast.parse(source, mode="eval").body
    except SyntaxError:
        raise ValueError(f"Cannot read {left!r}. {_EXAMPLE} Put `backticks` around names with spaces.") from None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.func.id == "Surv"):
        raise ValueError(f"The left side of the formula must be Surv(...), not {left!r}. {_EXAMPLE}")

    def text(node: ast.expr) -> str:
        written = ast.get_source_segment(source, node) or ""
        if written in quoted:
            return quoted[written]
        return re.sub(r"_quoted_\d+_", lambda match: f"`{quoted[match[0]]}`", written)

    # A third positional argument is refused: R reads three as (start, stop, event).
    names = [*Outcome._fields[:2][: len(call.args)], *(keyword.arg for keyword in call.keywords)]
    if len(call.args) > 2 or sorted(map(str, names)) not in (["event", "time"], ["entry", "event", "time"]):
        raise ValueError(f"{left!r} must have a time and an event, and may name an entry. {_EXAMPLE}")
    nodes = [*call.args, *(keyword.value for keyword in call.keywords)]
    return Outcome(**{str(name): text(node) for name, node in zip(names, nodes, strict=True)})


@lru_cache(maxsize=256)
def grouping(right: str) -> tuple[str, ...]:
    """The expressions whose combinations are the groups, without any I() or C() around them."""
    if right == "1":
        return ()
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = list(Formula(right, _ordering="none"))
        factors = [factor.expr for term in terms for factor in term.factors if factor.eval_method.value != "literal"]
    except (FormulaicError, SyntaxError, AttributeError) as error:
        raise ValueError(
            f"Cannot read the groups {right!r}. Join columns with +, and wrap an expression in I(), as in "
            f"'sex + I(age >= 70)'. {first_line(error)}"
        ) from None
    if any(factor.startswith("rcs(") for factor in factors):
        raise ValueError(
            "The right side of this formula makes groups, so it cannot hold a spline. Cut the column into bands, "
            "or use a model such as FlexibleParametricRS."
        )
    bare = [re.sub(r"^(?:I\((.*)\)|C\(`?([\w ]*)`?\))$", lambda match: match[1] or match[2], name) for name in factors]
    return tuple(dict.fromkeys(bare))
