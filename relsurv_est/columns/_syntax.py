"""The text of an expression: quoted names, limits, and the spellings of R and Stata. Nothing is run here."""

import ast
import copy
import keyword
import re
import unicodedata
from collections.abc import Hashable, Iterator

MAX_CHARACTERS = 100_000
MAX_DEPTH = 100

#: A quoted name or a string, inside which nothing is syntax.
LITERAL = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(LITERAL + r"|%in%|[\w.]+|\*\*|\S")
# ^1 is left out: people write it to swap 0 and 1.
_POWER = r"\^(?!\s*1(?![\d.]))(?=\s*(?:-?\s*\.?\d|\([-\d\s./]+\)))"

_EQUIVALENTS = {
    r"(s|te|re)\(": "s(), te() and re() are terms of their own in PenalizedExcessRS and PopMortModel only, and hold "
    "columns, not interactions. Otherwise write rcs(x, df) or C(group).",
    r"(ti|t2|pspline|tensor|smf|frailty[.\w]*)\(": "For a penalised spline or a random effect, write s(x), te(x, z) "
    "or re(group) in PenalizedExcessRS.",
    r"strata\(": "There is no strata(). In a model, write the column as a term and name it in tvc= too or, in "
    "PenalizedExcessRS, write s(t, by=x), which gives each level its own baseline. For groups, write just the column; "
    "for a stratified test, pass it to logrank_test().",
    r"offset\(": "There is no offset(). The expected mortality comes from the rate table, and PopMortModel takes "
    "person-years as exposure=.",
    r"cluster\(": "Pass the column as cluster=, outside the formula.",
    r"(tt|nph|NPH|tvc)\(": "For an effect that changes with time, pass the term as tvc= or, in PenalizedExcessRS, "
    "write s(t, by=x).",
    r"@?(ns|nsx|nsk)\(": "For a natural cubic spline, write rcs(x, df) or rcs(x, knots=[...]), where the knots "
    "include the two boundary knots.",
    r"(rcs|bs|cr|cs|cc|poly|center|scale|standardize)\(": "A spline or a polynomial is a term of a model such as "
    "FlexibleParametricRS, and stands in no other call; center() and scale() are for models too. For groups, cut the "
    "column into bands.",
    r"(as\.factor|ordered)\(": "For categories write C(x), or C(x, levels=[...]) to order them.",
    r"relevel\(": "To choose the reference level, write C(x, Treatment('level')).",
    r"as\.(numeric|integer|double)\(": "For numbers write x.astype(float).",
    r"(ifelse|if_else|cond)\(": "Write np.where(condition, if_true, if_false).",
    r"(is\.na|missing)\(": "Write x.isna().",
    r"cut\(": "Write pd.cut(x, [0, 45, 65, 120]), with right=False if a band starts at its lower limit.",
    r"p(min|max)\(": "Write np.minimum(x, y) or np.maximum(x, y).",
    r"interaction\(": "Write a:b.",
    r"ln\(": "Write log(x).",
    r"inlist\(|\w*\s*%in%": "Write x.isin([...]).",
    r"c\(": "Write a list as [1, 2, 3], and categories as C(x).",
    r"inrange\(": "Write x.between(low, high).",
    r"(TRUE|FALSE)\b": "Write True and False.",
    r"[\w.]*\)?\s*#": "Write Stata's a#b as a:b, a##b as a*b, c.x#c.x as I(x**2), i.x as C(x) and c.x as x.",
    r"i?b\d+\.[^\W\d]": "Write Stata's ib2.x as C(x, Treatment(2)).",
    r"[ic]\.[^\W\d]": "Write Stata's i.x as C(x), and c.x as x.",
}


class ColumnName(str):
    """Text that is known to be a column's name. It is never read as an expression, whatever it looks like."""


def equivalent(text: str) -> str:
    """How to write here what some text says in R or Stata, after a space; or nothing."""
    code = re.sub(LITERAL, "x", text[:2000])
    return next(
        (f" {advice}" for form, advice in _EQUIVALENTS.items() if re.search(rf"(?<![\w.])(?:{form})", code)), ""
    )


def quoted(name: Hashable) -> str:
    """A column's name as an expression must write it."""
    text = str(name)
    if text.isidentifier() and not keyword.iskeyword(text) and unicodedata.is_normalized("NFKC", text):
        return text
    return f"Q({text!r})" if "`" in text else f"`{text}`"


def brief(text: str) -> str:
    """Some text in quotes, cut to a length that suits a message."""
    return repr(text if len(text) <= 200 else f"{text[:200]}...")


def check_length(text: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"{brief(text)} is longer than the limit of {MAX_CHARACTERS:,} characters. Compute it as a column first."
        )


def unquote(source: str) -> tuple[str, dict[str, str]]:
    """Python source with each `quoted name` replaced by an identifier, and what the identifiers stand for."""
    names: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        names[identifier := f"_quoted_{len(names)}_"] = match[0][1:-1]
        return identifier

    return re.sub(LITERAL, replace, source.strip()), names


def syntax_tree(text: str) -> ast.expr:
    """The tree of an expression, or a SyntaxError. A quoted name keeps its backticks, and ``x^2`` is a power."""
    check_length(text)
    source, names = unquote(text)
    source = re.sub(f"({LITERAL})|{_POWER}", lambda match: match[1] or "**", source)
    if "#" in re.sub(LITERAL, "", source):
        raise SyntaxError("Python would take the rest for a comment")
    too_deep = ValueError(
        f"{brief(text)} chains more than the limit of {MAX_DEPTH} operations. Compute it as a column first, or "
        "use .isin([...]) for a list of codes."
    )
    try:
        tree = ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep from None
    layer: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 2):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise too_deep
    return _Quoter(names).visit(tree)


class _Quoter(ast.NodeTransformer):
    def __init__(self, names: dict[str, str]) -> None:
        self._names = names

    def visit_Name(self, node: ast.Name) -> ast.Name:
        if node.id in self._names:
            node.id = f"`{self._names[node.id]}`"
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.copy_location(ast.Name(f"`{name}`", ast.Load()), node)
        return self.generic_visit(node)


def text_of(tree: ast.expr) -> str:
    """Text whose ``syntax_tree`` is this very tree. A part of a formula is handed on only in this form.

    So what is true of a tree, such as that it is harmless, stays true however often it is written and read again.
    """
    text = ast.unparse(_Unquoter().visit(copy.deepcopy(tree)))
    try:
        same = ast.dump(syntax_tree(text)) == ast.dump(tree)
    except SyntaxError:
        same = False
    if not same:
        raise ValueError(f"{brief(text)} can be read in two ways. Write it more plainly, or compute it as a column.")
    return text


class _Unquoter(ast.NodeTransformer):
    """Backticks cannot hold a name that has one in it, and ``Q()`` can."""

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = column_name(node) or ""
        return ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []) if "`" in name else node


def column_name(node: ast.AST) -> str | None:
    """The name, if the node is nothing but a name."""
    if not isinstance(node, ast.Name):
        return None
    return ColumnName(node.id[1:-1]) if node.id.startswith("`") else node.id


def name_or_text(node: ast.expr) -> str:
    """What to call a column or an expression, in a form that ``evaluate`` takes."""
    name = column_name(node)
    return text_of(node) if name is None else name


def nested_groups(node: ast.expr) -> list[list[ast.expr]]:
    """What stands in ``re()``: ``a/b:c``, which is held as ``a / b @ c``, gives [[a], [b, c]]."""
    match node:
        case ast.BinOp(left, ast.MatMult(), right):
            *outer, inner = nested_groups(left)
            return [*outer, [*inner, *(one for run in nested_groups(right) for one in run)]]
        case ast.BinOp(left, ast.Div(), right) if not any(isinstance(side, ast.Constant) for side in (left, right)):
            return [*nested_groups(left), *nested_groups(right)]
    return [[node]]


def called(node: ast.AST) -> str | None:
    """The last word of the function or method that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return node.func.id if isinstance(node.func, ast.Name) else getattr(node.func, "attr", None)


def nesting(token: str) -> int:
    """By how much a token changes the depth of brackets."""
    return (token in ("(", "[", "{")) - (token in (")", "]", "}"))


def tokens(text: str, start: int = 0) -> Iterator[re.Match[str]]:
    """The names, numbers, signs and brackets of a formula. Whatever is in quotes or backticks is one token."""
    return _TOKEN.finditer(text, start)
