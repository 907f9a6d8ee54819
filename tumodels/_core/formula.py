"""Reading patsy formulas: their terms, their columns and their outside names."""

import ast
import builtins
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from tumodels._core.arrays import Ints
from tumodels._core.frames import column, plain
from tumodels._core.messages import user_frame
from tumodels._core.screening import Screening
from tumodels.exceptions import SpecificationError

Columns = dict[str, pd.Series]
DEFAULT_NAMES = {"np": np, "pd": pd}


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


def user_scope() -> dict[str, Any]:
    """The variables that the caller of this package can see."""
    frame, _ = user_frame()
    return {**frame.f_globals, **frame.f_locals}


@dataclass
class Mentions:
    """The names in a factor's code, by how they are used.

    `alone` is set if the factor is just a column; `category` also for ``C(column)``.
    """

    values: list[str] = field(default_factory=list)
    quoted: list[str] = field(default_factory=list)
    called: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    alone: str | None = None
    category: str | None = None


def _name_of(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def mentions(code: str) -> Mentions:
    """Find the names in a factor such as ``np.log(Q("net wage"))``."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise SpecificationError(
            f"Cannot read {code!r} in the formula. Join terms with +, and write a "
            f'column whose name has spaces as Q("{code}").'
        ) from None
    found = Mentions(alone=_name_of(tree), category=_name_of(tree))
    match tree:
        case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
            found.category = _name_of(first)
    functions, local = set(), set()
    for node in ast.walk(tree):
        compared: list[ast.expr] = []
        match node:
            case ast.Call(func=ast.Name(id=function) as callee):
                functions.add(callee)
                found.called.append(function)
                found.quoted += filter(None, [_name_of(node)])
                compared = node.args[:1] if function == "C" else []
            case ast.Compare(left=left, comparators=[ast.Constant(value=str())]):
                compared = [left]
            case ast.Attribute(value=owner, attr="isin" | "str" | "map" | "astype"):
                compared = [owner]
            case ast.arg(arg=name) | ast.Name(id=name, ctx=ast.Store()):
                local.add(name)
            case ast.Name(id=name) if node not in functions:
                found.values.append(name)
        found.categorical += filter(None, map(_name_of, compared))
    found.values = [name for name in found.values if name not in local]
    return found


@dataclass(frozen=True)
class Variables:
    """What formulas need: columns (True if used only as categories), and names."""

    columns: dict[str, bool]
    namespace: dict[str, Any]

    @classmethod
    def of(
        cls, terms: Iterable[patsy.Term], frame: pd.DataFrame, scope: Mapping[str, Any]
    ) -> "Variables":
        """Resolve each name: a column first, then the user's scope, then patsy."""
        columns: dict[str, bool] = {}
        namespace: dict[str, Any] = {}
        for code in dict.fromkeys(f.code for term in terms for f in term.factors):
            found = mentions(code)
            outside = list(found.called)
            for name in found.values + found.quoted:
                if name in frame.columns or name in found.quoted or name == found.alone:
                    column(frame, name)
                    columns[name] = (
                        columns.get(name, True) and name in found.categorical
                    )
                else:
                    outside.append(name)
            for name in outside:
                if name in patsy.builtins.__all__:
                    continue
                if name in scope:
                    namespace[name] = scope[name]
                elif name not in DEFAULT_NAMES and not hasattr(builtins, name):
                    if name not in found.called:
                        column(frame, name)
                    raise SpecificationError(
                        f"The formula calls {name!r}, which is not defined. Import "
                        f"it, or write it in full, as in np.{name}."
                    )
        return cls(columns, namespace)

    def screen(self, screening: Screening) -> None:
        """Record the problems of the columns."""
        for name, as_category in self.columns.items():
            screening.variable(name, as_category)

    def read(self, frame: pd.DataFrame, rows: Ints) -> Columns:
        """The columns at some rows, in plain dtypes."""
        whole = len(rows) == len(frame) and bool((rows[1:] > rows[:-1]).all())
        return {
            name: plain(frame[name] if whole else frame[name].iloc[rows])
            for name in self.columns
        }
