"""Reading patsy formulas: their terms, their columns and their outside names."""

import ast
import itertools
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import pandas as pd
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


def _between_bars(formula: str) -> list[str]:
    """A formula's parts between its bars, but for those inside code or quotes.

    Brackets that follow a name hold Python code, in which a bar is a deliberate "or".
    """
    cuts, in_code = [], [False]
    for token in re.finditer(r"""(["']).*?\1|([\w\])]\s*)?[(\[]|[)\]|]""", formula):
        if token[0] == "|" and not in_code[-1]:
            cuts.append(token.start())
        elif token[0][-1] in "([":
            closes = token[0][0] in ")]"
            outer = in_code.pop() if closes and len(in_code) > 1 else in_code[-1]
            in_code.append(outer or bool(token[2]))
        elif token[0] in ")]" and len(in_code) > 1:
            in_code.pop()
    ends = itertools.pairwise([-1, *cuts, len(formula)])
    return [formula[start + 1 : stop].strip() for start, stop in ends]


def _as_mlogit_means(parts: list[str], mode: str) -> str:
    """The patsy formula for mlogit's ``generic | of the person | specific``.

    mlogit has a constant for each mode, unless the second part removes the intercept. A
    0 in another part only says that it is empty.
    """
    left, _, generic = parts[0].rpartition("~")
    code = mode if mode.isidentifier() else f"Q({mode!r})"
    by_mode = f"C({code})"
    descriptions = [parse(part or "1") for part in (generic.strip(), *parts[1:])]
    has_constants = patsy.INTERCEPT in descriptions[1].rhs_termlist
    terms = [by_mode] if has_constants else []
    for number, description in enumerate(descriptions):
        names = [term.name() for term in description.rhs_termlist if term.factors]
        terms += [f"{by_mode}:{name}" if number else name for name in names]
    return f"{left.strip()} ~ {' + '.join(terms)}"


def refuse_bars(formula: object, frame: pd.DataFrame, mode: Hashable = None) -> None:
    """Raise for a bar between terms, which Python would compute as a bitwise OR.

    Dummies in brackets of their own, as in ``(bus | rail):time``, are a deliberate
    "or". `mode` is the column of the modes, if the formula is a utility.
    """

    def unless_dummies(brackets: re.Match[str]) -> str:
        columns = (frame.get(name.strip()) for name in brackets[1].split("|"))
        are_dummies = all(
            isinstance(values, pd.Series) and values.dropna().isin([0, 1]).all()
            for values in columns
        )
        return "dummy" if are_dummies else brackets[0]

    if not isinstance(formula, str) or "|" not in formula:
        return
    if len(_between_bars(re.sub(r"\(([\w |]+)\)", unless_dummies, formula))) == 1:
        return
    parts = _between_bars(formula)
    remedy = "Join terms with +, and interact them with a colon."
    if any(part.count("(") != part.count(")") for part in parts):
        remedy = (
            "For effects by group, as in lme4's (1 | id), use random= and person= in a "
            'mode choice model, or fit with cov_type="cluster".'
        )
    elif mode is not None and len(parts) <= 3:
        remedy = (
            "For what R's mlogit means by it, write "
            f"{_as_mlogit_means(parts, str(mode))!r}."
        )
    raise SpecificationError(
        f"The formula {formula.strip()!r} has a bar, which patsy would compute as a "
        f'bitwise OR. {remedy} For a logical "or", write I((a == 1) | (b == 1)).'
    )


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
