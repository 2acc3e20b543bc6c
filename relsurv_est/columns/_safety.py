"""Which expressions may be evaluated although they come from a file.

Only columns, literals, operators and the functions named here pass. None of them reaches a file or an attribute by
its name, changes a column in place, or makes a result whose size a number in the text decides.

A tree that passes is never compiled: ``_walk`` evaluates it, and bounds each step. Its parts are handed on only
through ``text_of`` and as a ``ColumnName``, so neither a string nor a name in it can become syntax.
"""

import ast
import re

from ._formula_terms import written_factors
from ._syntax import brief, nested_groups, syntax_tree
from ._vocabulary import CONTRASTS, FUNCTIONS, MATHEMATICS, module_of


def _taking(most: int, names: str) -> dict[str, int]:
    return dict.fromkeys(names.split(), most)


# The most positional arguments of each: a further one could be NumPy's ``out``.
_NUMPY = {
    **dict.fromkeys(MATHEMATICS - {"exp10"}, 1),
    **_taking(1, "isnan isnat isfinite logical_not mean median min max std nanmean nanmedian nan_to_num"),
    **_taking(2, "fmax fmin maximum minimum power round digitize isin logical_and logical_or percentile quantile"),
    **_taking(3, "clip where select"),
}
_BY_MODULE = {
    "np": _NUMPY,
    "pd": _taking(1, "isna isnull notna notnull to_datetime to_numeric to_timedelta Timestamp Timedelta")
    | _taking(3, "cut qcut"),
    "contr": dict.fromkeys(CONTRASTS, 2),
}
_PLAIN = {**dict.fromkeys(FUNCTIONS, 1), **_taking(2, "round Helmert")}
#: The library's own terms, which check their arguments themselves.
_TERMS = {"C", "factor", "rcs", "bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize", "s", "te", "re"}
_METHODS = {
    **_taking(0, "abs isna isnull notna notnull mean median min max std lower upper casefold len total_seconds"),
    **_taking(1, "astype combine_first fillna isin map round quantile eq ne lt le gt ge"),
    **_taking(1, "strip lstrip rstrip startswith endswith contains"),
    **_taking(2, "clip mask where slice replace"),
    "between": 3,
}
_ATTRIBUTES = {"dt", "str", "cat", "codes", "year", "quarter", "month", "day", "days", "dayofyear"}
_CONSTANTS = {"np.nan", "np.inf", "np.pi", "np.e", "pd.NA", "pd.NaT", *(f"contr.{name}" for name in CONTRASTS)}
_KEYWORDS = {
    *("levels", "contrasts", "base", "reference", "reverse", "scale", "backward", "scores", "default", "nan"),
    *("bins", "q", "labels", "right", "include_lowest", "ordered", "duplicates", "inclusive", "lower", "upper"),
    *("format", "dayfirst", "errors", "unit", "days", "weeks", "value", "other", "case", "na", "start", "stop"),
}
_TYPES = re.compile(r"'?(str|bool|category|[fF]loat(32|64)?|[iI]nt(8|16|32|64)?)'?")
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
#: The largest count of bands, digits or operations, and the longest string.
_LARGEST = 100
_LONGEST = 200
#: Each mention of a column may be held as a copy of it, in the lists of ``np.select``.
_MOST_NAMES = 300


def refuse_unsafe(expression: str) -> None:
    """Refuse an expression unless it is known to be harmless. Text that is no expression raises a SyntaxError."""
    tree = syntax_tree(expression)
    if sum(isinstance(node, ast.BinOp | ast.Call) for node in ast.walk(tree)) > _LARGEST:
        raise Unsafe(expression, f"more than {_LARGEST} operations")
    if sum(isinstance(node, ast.Name) for node in ast.walk(tree)) > _MOST_NAMES:
        raise Unsafe(expression, f"more than {_MOST_NAMES} names")
    if (part := unsafe_part(tree)) is not None:
        raise Unsafe(expression, brief(ast.unparse(part)))


def refuse_unsafe_terms(text: str) -> None:
    """Refuse the right side of a formula, or a ``tvc``, unless each factor is known to be harmless."""
    for factor in written_factors(text).factors:
        refuse_unsafe(factor)


def unsafe_part(tree: ast.expr) -> ast.expr | None:
    """A node that is not known to be harmless, if there is one."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if (parts := _parts(node)) is None:
            return node
        waiting += parts
    return None


class Unsafe(ValueError):
    """An expression that is not known to be harmless."""

    def __init__(self, text: str, part: str) -> None:
        super().__init__(text, part)
        self.reason = f"{brief(text)} holds {part}, which is not known to be harmless, and a formula is run as code."

    def __str__(self) -> str:
        return f"{self.reason} If you trust whoever made the file, load it with trusted=True."


def _parts(node: ast.expr) -> list[ast.expr] | None:
    """What is left to check of a node, or None if the node itself is not allowed."""
    match node:
        case ast.Name():
            return []
        case ast.Constant(value) if value is None or isinstance(value, int | float | str):
            return [] if len(str(value)) <= _LONGEST else None
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if isinstance(op, _OPERATORS):
            return [left, right]
        case ast.UnaryOp(op, operand) if isinstance(op, _OPERATORS):
            return [operand]
        case ast.List(items) | ast.Tuple(items) | ast.Set(items):  # Lists of columns would broadcast to any size.
            return list(items) if all(map(_is_literal, items)) else None
        case ast.Dict(keys, values) if all(key is not None and _is_literal(key) for key in keys):
            return [*filter(None, keys), *values] if all(map(_is_literal, values)) else None
        case ast.Attribute() if ast.unparse(node) in _CONSTANTS:
            return []
        case ast.Attribute(value, name) if name in _ATTRIBUTES and not module_of(node):
            return [value]
        case ast.Subscript(ast.Attribute(value, "str"), index):
            limits = [index.lower, index.upper, index.step] if isinstance(index, ast.Slice) else [index]
            return [value] if all(limit is None or _is_small(limit) for limit in limits) else None
        case ast.Call():
            return _call_parts(node)
    return None


def _call_parts(call: ast.Call) -> list[ast.expr] | None:
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    keywords = {keyword.arg for keyword in call.keywords}
    receiver: list[ast.expr] = []
    match call.func:
        case ast.Name("re") if not keywords:
            return [part for argument in arguments for run in nested_groups(argument) for part in run]
        case ast.Name(name) if name in _TERMS:
            return None if None in keywords else arguments
        case ast.Name(name):
            allowed = _PLAIN
        case ast.Attribute(value, name):
            module = module_of(call.func, has_arguments=bool(arguments))
            allowed, receiver = (_BY_MODULE[module], []) if module else (_METHODS, [value])
        case _:
            return None
    if name == "select":
        arguments = [item for one in arguments for item in (one.elts if isinstance(one, ast.List) else [one])]
    fits = len(call.args) <= allowed.get(name, -1) and keywords <= _KEYWORDS
    return [*receiver, *arguments] if fits and _harmless(name, call, receiver) else None


def _harmless(name: str, call: ast.Call, receiver: list[ast.expr]) -> bool:
    """Whether the arguments that set a size, a type or a pattern are modest literals."""
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    match name:
        case "astype":
            return all(_TYPES.fullmatch(ast.unparse(argument)) for argument in arguments)
        case "round" | "quantile" if receiver or name == "round":
            return all(map(_is_small, arguments[0 if receiver else 1 :]))
        case "cut" | "qcut":
            bins = [*call.args[1:2], *(keyword.value for keyword in call.keywords if keyword.arg in ("bins", "q"))]
            return all(isinstance(one, ast.List | ast.Tuple) or _is_small(one) for one in bins)
        case "contains":
            return bool(call.args and re.fullmatch(r"'[\w\s|^$.,;:/-]*'", ast.unparse(call.args[0])))
        case "replace":  # Whole values only: replacing inside text, again and again, grows it without limit.
            return all(isinstance(one, ast.Name) for one in receiver)
        case "power" | "square":  # A literal too large for NumPy would be raised as a Python integer, without limit.
            return all(_is_small(one) for one in arguments[1:]) and any(isinstance(one, ast.Name) for one in arguments)
        case "map":
            return all(isinstance(argument, ast.Dict) for argument in arguments)
        case "str":  # Each nesting would double the escapes.
            return all(map(_is_literal, arguments))
    return True


def _is_literal(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) or ast.unparse(node) in (*_CONSTANTS, "float('inf')")


def _is_small(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value <= _LARGEST
