"""Reading patsy formulas: their terms, their columns and their outside names."""

import ast
from dataclasses import dataclass, field
from functools import lru_cache

import patsy

from tumodels.exceptions import SpecificationError

_GUARDS = {"replace", "where", "mask", "clip", "minimum", "cut", "qcut", "rank", "loc"}
_FILLS = {
    "fillna",
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "isfinite",
    "combine_first",
    "interpolate",
    "ffill",
    "bfill",
    "nan_to_num",
}


@lru_cache
def parse(formula: str) -> patsy.ModelDesc:
    """Parse a formula, with patsy's complaints as our error."""
    try:
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise SpecificationError(
            f"Cannot read the formula: {error}\n"
            'Write a column whose name has spaces as Q("my column").'
        ) from None


@dataclass
class Mentions:
    """The names in a factor's code, by how they are used.

    `alone` is set if the factor is just a column; `category` also for ``C(column)``.
    It `fills` if it deals with missing values itself, and `guards` if with extreme
    ones.
    """

    values: list[str] = field(default_factory=list)
    quoted: list[str] = field(default_factory=list)
    called: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    compared: list[str] = field(default_factory=list)
    alone: str | None = None
    category: str | None = None
    fills: bool = False
    guards: bool = False

    @property
    def plain(self) -> bool:
        """Whether it holds one name and nothing else, but for ``C`` and ``Q``."""
        simple = len(self.values + self.quoted) == 1 and set(self.called) <= {"C", "Q"}
        return simple and self.category is not None


def name_of(node: ast.AST) -> str | None:
    """The name in ``x`` or ``Q("x")``; None for any other code."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


@lru_cache(1024)
def mentions(code: str) -> Mentions:
    """Find the names in a factor such as ``np.log(Q("net wage"))``."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise SpecificationError(
            f"Cannot read {code!r} in the formula. Join terms with +, and write a "
            f'column whose name has spaces as Q("{code}").'
        ) from None
    names = Mentions(alone=name_of(tree), category=name_of(tree))
    match tree:
        case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
            names.category = name_of(first)
    functions, local = set(), set()
    for node in ast.walk(tree):
        compared: list[ast.expr] = []
        names.fills |= getattr(node, "attr", None) in _FILLS
        names.guards |= getattr(node, "attr", None) in _GUARDS
        if isinstance(node, ast.Compare):
            inside = map(name_of, ast.walk(node))
            names.compared += filter(None, inside)
        match node:
            case ast.Call(func=ast.Name(id=function) as callee):
                functions.add(callee)
                names.called.append(function)
                names.quoted += filter(None, [name_of(node)])
                compared = node.args[:1] if function == "C" else []
            case ast.Compare(left=left, comparators=[ast.Constant(value=str())]):
                compared = [left]
            case ast.Call(func=ast.Attribute(attr="to_numeric" | "to_datetime")):
                compared = node.args[:1]
            case ast.Attribute(value=owner, attr="isin" | "str" | "map" | "astype"):
                compared = [owner]
            case ast.arg(arg=name) | ast.Name(id=name, ctx=ast.Store()):
                local.add(name)
            case ast.Name(id=name) if node not in functions:
                names.values.append(name)
        names.categorical += filter(None, map(name_of, compared))
    names.values = [name for name in names.values if name not in local]
    return names
