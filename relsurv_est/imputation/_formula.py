"""What the right side of a formula asks of an imputation."""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import pandas as pd

from ..columns._expressions import compiled
from ..columns._formula_terms import expand, masked_formula
from ..columns._syntax import called, name_or_text, nested_groups, syntax_tree, text_of
from ..core._types import Array
from ..design._splines import centile_knots
from ._text import calls_in

#: The functions whose columns depend on the centiles or the spread of their argument.
_BASES = ("rcs", "bs", "cr", "cs", "cc", "poly")
_WRAPPERS = ("I", "C", "factor", *_BASES)


@dataclass(frozen=True)
class Formula:
    #: The right side, and any ``tvc``.
    texts: Sequence[str]
    #: Whether the combinations of its factors are groups, as in a non-parametric estimator.
    makes_groups: bool

    @cached_property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for text in self.texts for factor in expand(text).factors))

    def variables(self) -> list[str]:
        """The column or expression under each factor and each part of a random effect, as ``evaluate`` takes it."""
        found = [_variable(factor) for factor in self.factors if called(syntax_tree(factor)) not in ("s", "te", "re")]
        return list(dict.fromkeys([*found, *(part for parts in self._random_effects() for part in parts)]))

    def categorical(self) -> set[str]:
        """The variables that are taken as categories, even if they hold numbers."""
        if self.makes_groups:
            return set(self.variables())
        wrapped = {name_or_text(call.args[0]) for call in calls_in(self.factors, ("C", "factor"))}
        return wrapped.union(*self._random_effects())

    def interactions(self) -> list[list[str]]:
        """The sets of variables whose combinations have effects of their own."""
        if self.makes_groups:
            return [self.variables()]
        found = list(self._random_effects())
        for text in self.texts:
            factors, masked = expand(text)
            for term in masked_formula(masked):
                found.append([_variable(factors[int(one.expr[1:])]) for one in term.factors if one.expr != "1"])
        return found

    def _random_effects(self) -> Iterator[list[str]]:
        for call in calls_in(self.factors, ["re"]):
            for parts in accumulate(nested_groups(call.args[0])):
                yield list(map(name_or_text, parts))

    def learnt_bases(self, varies: Callable[[str], bool]) -> list[ast.Call]:
        """The splines and polynomials whose columns would differ between imputations."""
        return [
            call
            for call in calls_in(self.factors, _BASES)
            if varies(text_of(call.args[0]))
            and not (called(call) == "rcs" and any(keyword.arg == "knots" for keyword in call.keywords))
        ]

    def settled(self, varies: Callable[[str], bool], observed: Callable[[str], Array]) -> Mapping[str, str]:
        """The factors whose knots or bands would differ between imputations, each with those of the observed values."""
        rewritten = {factor: text_of(_Settler(varies, observed).visit(syntax_tree(factor))) for factor in self.factors}
        return {old: new for old, new in rewritten.items() if new != text_of(syntax_tree(old))}


def _variable(factor: str) -> str:
    node = syntax_tree(factor)
    while isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _WRAPPERS and node.args:
        node = node.args[0]
    return name_or_text(node)


class _Settler(ast.NodeTransformer):
    def __init__(self, varies: Callable[[str], bool], observed: Callable[[str], Array]) -> None:
        self._varies = varies
        self._observed = observed

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not node.args or not self._varies(text_of(node.args[0])):
            return node
        x, *others = node.args
        match ast.unparse(node.func), others, {keyword.arg: keyword.value for keyword in node.keywords}:
            case ("rcs", [ast.Constant(int(df))], {**rest}) | ("rcs", [], {"df": ast.Constant(int(df)), **rest}):
                if not rest:
                    knots = centile_knots(self._observed(name_or_text(x)), df, repr(name_or_text(x)))
                    return syntax_tree(f"rcs({text_of(x)}, knots={knots.tolist()})")
            case ("pd.qcut", [shares], {**rest}) | ("pd.qcut", [], {"q": shares, **rest}):
                return self._cut(x, shares, rest) or node
        return node

    def _cut(self, x: ast.expr, shares: ast.expr, options: Mapping[str | None, ast.expr]) -> ast.expr | None:
        """``pd.cut`` at the observed centiles."""
        try:
            centiles = compiled(text_of(shares)).run({}, {})[0]
            edges = pd.qcut(self._observed(name_or_text(x)), centiles, retbins=True, duplicates="drop")[1]
        except (ValueError, TypeError, KeyError):
            return None  # The estimator will say what is wrong, or pooling will refuse the labels.
        limits = list(map(repr, np.asarray(edges).tolist()))
        if not isinstance(x, ast.Name):  # An imputed value is always an observed one, but its ratio to another is not.
            limits[0], limits[-1] = "-np.inf", "np.inf"
        further = "".join(f", {name}={text_of(value)}" for name, value in options.items() if name)
        return syntax_tree(f"pd.cut({text_of(x)}, [{', '.join(limits)}], include_lowest=True{further})")
