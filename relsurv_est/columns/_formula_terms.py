"""The right side of a formula as factors and their products.

formulaic does the algebra, but sees only stand-ins for the factors, so that no name can change the result.
"""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from ..core._checks import first_line
from ._syntax import brief, check_length, column_name, equivalent, nesting, quoted, syntax_tree, text_of, tokens

#: The most factors that may be written, terms that they may expand to, and factors in one interaction.
MAX_FACTORS = 300
MAX_TERMS = 2_000
MAX_INTERACTION = 8
# Multiplying out makes this many products at most, before equal ones are merged.
_MAX_PRODUCTS = 20_000

_SIGNS = {"+", "-", "*", "/", ":", "**", "^", "(", ")", "%in%"}


class Expansion(NamedTuple):
    #: Each factor as an expression, in the order in which they are written.
    factors: tuple[str, ...]
    #: The formula with ``f0``, ``f1``... for the factors.
    masked: str


def _unreadable(text: str, cause: str = "") -> ValueError:
    advice = cause or equivalent(text) or " Put `backticks` around a name with spaces."
    return ValueError(
        f"Cannot read the terms {brief(text)}. Join columns with +, and wrap an expression in I(), as in "
        f"'sex + I(age >= 70)'.{advice}"
    )


def written_factors(text: str) -> Expansion:
    """Every factor that some terms mention."""
    if not isinstance(text, str):
        raise ValueError(f"Terms are written as a string, such as 'sex + age', not {text!r}.")
    check_length(text)
    factors: dict[str, int] = {}
    pieces: list[str] = []
    position = written = 0
    while token := next(tokens(text, position), None):
        position = token.end()
        if token[0] in _SIGNS or token[0] in ("0", "1") or (token[0].isdecimal() and pieces[-1:] == ["**"]):
            pieces.append("**" if token[0] == "^" else token[0])
            continue
        if (written := written + 1) > MAX_FACTORS:
            raise ValueError(
                f"{brief(text)} writes more than the limit of {MAX_FACTORS} factors. Use fewer, or one column of "
                "categories in place of many indicators."
            )
        factor, position = _factor(text, token)
        pieces.append(f"f{factors.setdefault(factor, len(factors))}")
    return Expansion(tuple(factors), " ".join(pieces))


def _factor(text: str, first: re.Match[str]) -> tuple[str, int]:
    """The expression of the factor that starts with a token, and where it ends."""
    word = first[0]
    end = first.end()
    if re.fullmatch(r"[\d.]+|[^\w{]|['\"].*", word, re.DOTALL):
        raise _unreadable(text, " A random effect is re(group), in PenalizedExcessRS." if word == "|" else "")
    if word != "{" and text[end : end + 1] not in ("(", "["):
        return quoted(word.strip("`")), end
    depth = int(word == "{")
    python = text
    for token in tokens(text, end):
        if depth == 0 and (word == "{" or token.start() > end or token[0][0] not in "([."):
            break
        depth += nesting(token[0])
        end = token.end()
        if word == "re" and depth == 1 and token[0] == ":":  # Python has no a:b, so a combination is held as a @ b.
            python = f"{python[: token.start()]}@{python[end:]}"
    try:
        tree = syntax_tree(python[first.end() : end - 1] if word == "{" else python[first.start() : end])
    except SyntaxError:
        raise _unreadable(text, equivalent(text[first.start() : end])) from None
    return quoted(column_name(tree)) if isinstance(tree, ast.Name) else text_of(tree), end


def as_factor(expression: str) -> str:
    """An expression as a formula must write it, so that none of its signs is taken for the formula's own."""
    with suppress(ValueError):
        if written_factors(expression) == Expansion((expression,), "f0"):
            return expression
    return f"{{{expression}}}"


def with_factors(text: str, replacements: Mapping[str, str]) -> str:
    """The same terms, with other expressions in place of some of their factors."""
    factors, masked = written_factors(text)
    written = {f"f{k}": as_factor(replacements.get(factor, factor)) for k, factor in enumerate(factors)}
    return " ".join(written.get(piece, piece) for piece in masked.split())


def _products(node: ast.expr) -> float:
    """About how many products are made when a formula is multiplied out."""
    match node:
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
            count = max(_products(left), 2) ** min(power, 30)
        case ast.BinOp(left, op, right):
            a, b = _products(left), _products(right)
            count = a * b + a + b if isinstance(op, ast.Mult) else a * b if isinstance(op, ast.MatMult) else a + b
        case ast.UnaryOp(_, operand):
            count = _products(operand)
        case _:
            count = 1
    return min(count, _MAX_PRODUCTS + 1)


@lru_cache(maxsize=256)
def expand(text: str) -> Expansion:
    """The factors of some terms, once the terms are known to mean what they seem to and to be of a modest size."""
    from formulaic.errors import FormulaicError

    factors, masked = written_factors(text)
    if re.search(r"\bf\d+ \*\*|\( f\d+ \) \*\*|(?<!: )\b(f\d+) [*:] \1\b", masked):
        raise _unreadable(text, " Outside I(), a column times itself is just that column: write I(x**2) for a square.")
    if re.search(r"[*:/] [01]\b|\b[01] [*:/]", masked.replace("**", "^")) or re.search(
        r"\*\* (?!\d+(?! \*\*)\b)", masked
    ):
        raise _unreadable(text)
    too_many = ValueError(
        f"{brief(text)} multiplies out to more than the limit of {MAX_TERMS:,} terms, or of {MAX_INTERACTION} factors "
        "in one interaction. Write the interactions that you need."
    )
    try:
        if _products(ast.parse(masked.replace(":", "@").replace("%in%", "/") or "1", mode="eval").body) > _MAX_PRODUCTS:
            raise too_many
        terms = [[factor.expr for factor in term.factors] for term in masked_formula(masked)]
    except (SyntaxError, RecursionError, MemoryError):
        raise _unreadable(text) from None
    except FormulaicError as error:
        raise _unreadable(text, f" {first_line(error)}") from None
    if len(terms) > MAX_TERMS or any(len(term) > MAX_INTERACTION for term in terms):
        raise too_many
    used = {name for term in terms for name in term}
    idle = [position for position in range(len(factors)) if f"f{position}" not in used]
    if any(masked.split().count(f"f{position}") == 1 for position in idle):
        raise _unreadable(text, " Outside I(), a minus sign removes a term, and this one is not there to be removed.")
    kept = [position for position in range(len(factors)) if position not in idle]
    order = {f"f{position}": f"f{new}" for new, position in enumerate([*kept, *idle])}
    return Expansion(tuple(factors[position] for position in kept), " ".join(order.get(x, x) for x in masked.split()))


def masked_formula(masked: str) -> Any:
    from formulaic import Formula

    return Formula(masked)
