"""Rewriting a factor's code at the fit, so that it no longer looks at whole columns.

New data must be encoded as the data of the fit was, so ``x - x.mean()`` has to keep the
old mean. `Learner` works on the code's syntax tree in two passes. ``fix`` replaces each
part that has no value per row by a constant, and trains patsy's stateful transforms.
``isolate`` then finds by experiment any part that still depends on other rows, such as
``x.rank()``, and stores its values.
"""

import ast
import contextlib
import copy
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tumodels._formulas.columns import Columns
from tumodels._formulas.dependence import depends_on_others, same_values
from tumodels._formulas.expression import Expression, StoredValues, unmasked
from tumodels._formulas.parsing import name_of
from tumodels._formulas.precision import selecting_as_stored

_ARRAYS = (
    pd.Series,
    pd.DataFrame,
    pd.Index,
    pd.api.extensions.ExtensionArray,
    np.ndarray,
    list,
)
_FINE = 0.1  # of a standard deviation
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.GeneratorExp, ast.SetComp, ast.DictComp)
_NO_VALUE = (ast.Constant, ast.Starred, ast.Slice, ast.FormattedValue, ast.Lambda)
_CONTAINERS = (ast.List, ast.Tuple, ast.Set, ast.Dict)
# A Series that is given to one of these is a table to look things up in.
_LOOKUPS = {"map", "replace", "isin", "cut", "digitize", "searchsorted", "interp"}
_LOOKUP_KEYWORDS = {"levels", "knots", "bins", "labels", "categories", "contrast"}
_LOOKED_UP = {"loc", "iloc", "get", "reindex", "take", "at"}


def _is_data(value: object) -> bool:
    """Whether a value can be kept as it is, unlike a function or a groupby."""
    if isinstance(value, dict | list | tuple | set | frozenset):
        parts = value.items() if isinstance(value, dict) else value
        return all(map(_is_data, parts)) and not hasattr(value, "__missing__")
    if isinstance(value, np.ndarray):
        return value.dtype != object or (value.ndim == 1 and _is_data(value.tolist()))
    plain = isinstance(value, _ARRAYS) or pd.api.types.is_scalar(value)
    return plain and not isinstance(value, bytes | complex | pd.DateOffset)


def _has_rows(value: object, count: int) -> bool:
    """Whether a value, or anything inside it, has an entry for each row."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return len(value) == count or any(_has_rows(part, count) for part in parts)
    return count in getattr(value, "shape", [])


def _unrounded(node: ast.expr) -> ast.expr | None:
    """What a part rounds, if it is one of the usual ways to round."""
    match node:
        case ast.Attribute(ast.Attribute(attr="dt") as owner, "seconds"):
            return _parsed(f"{ast.unparse(owner)}.total_seconds()")
        case ast.Call(
            ast.Name("round")
            | ast.Attribute(
                ast.Name("np"), "round" | "around" | "rint" | "floor" | "ceil"
            ),
            [first, *_],
        ):
            return first
        case ast.Call(ast.Attribute(owner, "round" | "astype")):
            return owner
    return None


def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _calls(node: ast.AST, *names: str) -> list[ast.Call]:
    return [
        part
        for part in ast.walk(node)
        if isinstance(part, ast.Call) and getattr(part.func, "id", None) in names
    ]


def _is_box(node: ast.AST) -> bool:
    function = getattr(node, "func", None)
    return getattr(function, "attr", getattr(function, "id", "")) == "C"


def _columns_in(node: ast.AST) -> list[Hashable]:
    return list(
        dict.fromkeys(ast.literal_eval(c.args[0]) for c in _calls(node, "_column"))
    )


def _map_children(node: ast.AST, change: Callable[[ast.expr, str], ast.expr]) -> None:
    """Replace each child expression; `change` is also told how it is used."""

    def use(field: str, position: int, child: ast.AST) -> str:
        if isinstance(node, ast.BinOp | ast.Compare | ast.UnaryOp):
            return "operand"
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", getattr(node.func, "id", ""))
            if isinstance(child, ast.keyword):
                return "lookup" if child.arg in _LOOKUP_KEYWORDS else ""
            method = name in ("map", "replace", "isin") and len(node.args) == 1
            later = name in _LOOKUPS | {"C"} and position > 0
            return "lookup" if field == "args" and (method or later) else ""
        looked_up = (
            isinstance(node, ast.Subscript) or getattr(node, "attr", "") in _LOOKED_UP
        )
        return "lookup" if looked_up and field == "value" else ""

    for field, content in ast.iter_fields(node):
        children = content if isinstance(content, list) else [content]
        for position, child in enumerate(children):
            if isinstance(child, ast.keyword):
                child.value = change(child.value, use(field, position, child))
            elif isinstance(child, ast.expr):
                children[position] = change(child, use(field, position, child))
        setattr(node, field, children if isinstance(content, list) else children[0])


class _Names(ast.NodeTransformer):
    """Mark the columns, so that one named ``I`` does not hide the function."""

    def __init__(self, expression: Expression, quoted: list[str]) -> None:
        self.expression, self.quoted = expression, quoted

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := name_of(node)) in self.quoted:
            return self.visit_Name(ast.Name(name, ast.Load()))
        function = node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):
            hidden = not callable(self.expression.namespace.get(function.id, callable))
            node.func = _parsed(f"_patsy.{function.id}") if hidden else function
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return (
            _parsed(f"_column({node.id!r})")
            if node.id in self.expression.kinds
            else node
        )


class Learner:
    """Builds an `Expression`, from the inside of the code outward."""

    def __init__(
        self,
        text: str,
        namespace: Mapping[str, Any],
        kinds: dict[Hashable, Any],
        quoted: list[str],
    ) -> None:
        self.expression = Expression(text, namespace, kinds)
        self.tree = _Names(self.expression, quoted).visit(_parsed(text.strip()))
        self.text = text
        self.narrow = False

    def select_as_stored(self, columns: Columns) -> None:
        """Make the code select rows in the precision of float32 and float16 columns."""
        dtypes = columns.stored_types(self.expression.kinds)
        self.tree = selecting_as_stored(self.tree, dtypes)
        self.narrow = True

    def _value(self, node: ast.expr, columns: Columns | None) -> Any:
        return self.expression.run(ast.unparse(node), columns)

    def _maker(self, node: ast.AST) -> Any:
        """The class of the stateful transform that this calls, if it calls one."""
        if isinstance(node, ast.Call) and not _calls(node.func, "_column"):
            with contextlib.suppress(Exception):
                return self._value(node.func, None).__patsy_stateful_transform__
        return None

    def _transform(self, node: ast.Call, columns: Columns | None) -> ast.Call:
        """Train a stateful transform, and give the code that calls it."""
        transform = self._maker(node)()
        transforms = self.expression.transforms
        if columns is not None:
            call = ast.Call(ast.Name("_memorize", ast.Load()), node.args, node.keywords)

            def memorize(*args: Any, **kwargs: Any) -> None:
                transform.memorize_chunk(*unmasked(args), **kwargs)

            self.expression.run(ast.unparse(call), columns, _memorize=memorize)
            transform.memorize_finish()
        transforms.append((ast.unparse(node.func), transform))
        number = ast.Constant(len(transforms) - 1)
        return ast.Call(
            ast.Name("_transform", ast.Load()), [number, *node.args], node.keywords
        )

    def _constant(self, value: object) -> ast.expr:
        """Keep a constant, and give the code that reads it."""
        learnt = self.expression.learnt
        if self.narrow and isinstance(value, np.floating):
            # Its type decides how it compares, and a file keeps only an array's type.
            learnt.append(np.array(value))
            return _parsed(f"_learnt[{len(learnt) - 1}][()]")
        learnt.append(copy.deepcopy(value))
        return _parsed(f"_learnt[{len(learnt) - 1}]")

    def _store(self, part: StoredValues) -> ast.expr:
        """Keep a part's values, and give the code that reads them."""
        self.expression.stored.append(part)
        return _parsed(f"_held({len(self.expression.stored) - 1})")

    def _outside(self, node: ast.expr, use: str, columns: Columns) -> ast.expr:
        """A part that uses no column: a column of its own, or else a constant."""
        value = self._value(node, None)
        rows = columns.rows
        if hasattr(value, "null_count") and hasattr(value, "to_numpy"):
            value = value.to_numpy()  # from polars
        if isinstance(value, pd.Series | pd.DataFrame):
            positions = (
                rows.find(value.index, repr(ast.unparse(node)))
                if use != "lookup"
                else None
            )
            keyed = rows.key_of(value.index) is not None
            by_row = positions is not None and (
                use == "operand" or (not keyed and (positions >= 0).mean() >= 0.5)
            )
            by_row = by_row and (isinstance(value, pd.Series) or use == "operand")
        else:
            sized = (
                isinstance(value, _ARRAYS) and np.ndim(value) > 0 and use != "lookup"
            )
            by_row = sized and len(value) in (len(rows.frame), len(rows.used))
        if not by_row:
            return self._constant(value) if _is_data(value) else node
        if np.ndim(value) == 1:
            values = rows.on_all_rows(value)
        else:
            parts = [part for _, part in pd.DataFrame(value).items()]
            labelled = isinstance(value, pd.DataFrame)
            values = pd.concat(
                [rows.on_all_rows(p if labelled else p.to_numpy()) for p in parts],
                axis=1,
            )
        # A column reached through its table, as in trips.time, cannot follow it.
        words = [getattr(n, "attr", getattr(n, "value", None)) for n in ast.walk(node)]
        sources = [w for w in words if isinstance(w, str) and w in rows.frame.columns]
        return self._store(StoredValues(ast.unparse(node), sources, values))

    def _is_patsys(self, node: ast.AST) -> bool:
        return any(_is_box(part) or self._maker(part) for part in ast.walk(node))

    def _fixed(self, node: ast.expr, use: str, columns: Columns) -> ast.expr:
        """The code with its statistics, transforms and outside values learnt."""
        if node in _calls(node, "_column")[:1] or isinstance(
            node, ast.Constant | ast.Lambda
        ):
            return node
        if not (
            _calls(node, "_column")
            or self._is_patsys(node)
            or isinstance(node, _NO_VALUE)
        ):
            if isinstance(node, ast.Name) and node.id not in self.expression.namespace:
                return node
            try:
                self._value(node, None)
            except Exception:  # a branch that is not taken; else the whole will tell
                return node
            return self._outside(node, use, columns)
        if not isinstance(node, _OWN_SCOPE):
            _map_children(node, lambda child, how: self._fixed(child, how, columns))
        if isinstance(node, ast.Call) and self._maker(node):
            return self._transform(node, columns)
        if (exact := _unrounded(node)) is not None:
            with contextlib.suppress(Exception):
                after, before = (self._value(part, columns) for part in (node, exact))
                if (
                    after.dtype.kind in "iuf"
                    and np.abs(after - before).max() < _FINE * before.std()
                ):
                    # Steps this fine stand for a line, so derivatives look through
                    # them.
                    return ast.IfExp(_parsed("_shifted"), copy.deepcopy(exact), node)
        if node is not self.tree and not isinstance(node, _NO_VALUE + _CONTAINERS):
            with contextlib.suppress(Exception):
                value = self._value(node, columns)
                if not _has_rows(value, len(columns)) and _is_data(value):
                    return self._constant(value)
        return node

    def _depends(
        self, node: ast.expr, columns: Columns, group: Hashable = None
    ) -> bool:
        """Whether a part's value on a row depends on other rows, or other groups."""
        code = compile(ast.unparse(node), "<formula>", "eval")
        return depends_on_others(
            lambda rows: self.expression.run(code, rows),
            columns,
            _columns_in(node),
            group,
        )

    def _text(self, node: ast.expr) -> str:
        """A part, much as the user wrote it."""
        text = ast.unparse(node)
        for call in _calls(node, "_column"):
            text = text.replace(ast.unparse(call), ast.literal_eval(call.args[0]))
        return (
            self.text
            if re.search("_learnt|_held|_transform|_reconciled", text)
            else text
        )

    def _stored_part(self, node: ast.expr, columns: Columns) -> StoredValues:
        value = self._value(node, columns)
        table = pd.DataFrame(value) if np.ndim(value) == 2 else pd.Series(value)
        inner = [
            self.expression.stored[ast.literal_eval(c.args[0])]
            for c in _calls(node, "_held")
        ]
        sources = _columns_in(node) + [name for part in inner for name in part.sources]
        return StoredValues(
            self._text(node), sources, table.set_axis(columns.rows.used)
        )

    def _isolated(self, node: ast.expr, columns: Columns) -> ast.expr:
        """The code, with stored values for its smallest parts that need other rows."""
        if not isinstance(node, _OWN_SCOPE):
            _map_children(node, lambda child, _: self._isolated(child, columns))
        with contextlib.suppress(Exception):
            value = self._value(node, columns)
            aligned = getattr(value, "index", None)
            if (
                isinstance(value, _ARRAYS)
                and len(value) == len(columns)
                and not (
                    isinstance(aligned, pd.Index)
                    and not aligned.equals(columns.rows.labels)
                )
                and self._depends(node, columns)
            ):
                return self._store(self._stored_part(node, columns))
        return node

    def store_whole(self, columns: Columns) -> None:
        """Keep the values of the whole factor, or of what ``C`` makes levels of."""
        tree = self.tree
        if isinstance(tree, ast.Call) and _is_box(tree):
            tree.args[0] = self._store(self._stored_part(tree.args[0], columns))
        else:
            self.tree = self._store(self._stored_part(tree, columns))

    def fix(self, columns: Columns) -> None:
        """Learn what the code computes from whole columns, or takes from outside."""
        self.tree = self._fixed(self.tree, "operand", columns)

    def replace_by(self, values: Any, columns: Columns) -> None:
        """Keep these values in place of the whole code."""
        table = pd.DataFrame(values) if np.ndim(values) == 2 else values
        self.tree = self._store(
            StoredValues(
                self.text,
                list(self.expression.kinds),
                table.set_axis(columns.rows.used),
            )
        )

    def mark_transforms(self, states: list[dict[str, Any]]) -> None:
        """Give the stateful transforms, from the left, what they learnt before."""

        def mark(node: ast.expr, _: str = "") -> ast.expr:
            if (
                isinstance(node, ast.Call)
                and isinstance(node.func, ast.Name)
                and self._maker(node)
            ):
                node = self._transform(node, None)
            _map_children(node, mark)
            return node

        self.tree = mark(self.tree)
        for (_, transform), state in zip(
            self.expression.transforms, states, strict=True
        ):
            vars(transform).update(state)

    def isolate(self, columns: Columns) -> None:
        """Store the values of the parts that still depend on other rows.

        Parts that look only within a group, such as a trip, are left to be computed
        afresh.
        """
        if not self._depends(self.tree, columns):
            return
        expression = self.expression
        group = columns.reading.group
        first = len(expression.stored)
        isolated = self._isolated(copy.deepcopy(self.tree), columns)
        try:
            values = [self._value(tree, columns) for tree in (self.tree, isolated)]
            sound = same_values(
                *(
                    getattr(v, "data", v) if hasattr(v, "contrast") else v
                    for v in values
                )
            )
            sound = sound and not self._depends(isolated, columns)
        except Exception:
            sound = False
        if group is not None and not self._depends(self.tree, columns, group):
            parts = (
                expression.stored[first:]
                if sound
                else [StoredValues(self.text, _columns_in(self.tree), None)]
            )
            expression.entangled = [
                StoredValues(p.text, p.sources, None) for p in parts
            ]
            del expression.stored[first:]
        elif sound:
            self.tree = isolated
        else:
            del expression.stored[first:]
            self.store_whole(columns)

    def result(self) -> Expression:
        """The expression, without the constants that larger ones have absorbed."""
        expression = self.expression
        needed = set()
        for node in ast.walk(self.tree):
            if (
                isinstance(node, ast.Subscript)
                and getattr(node.value, "id", "") == "_learnt"
            ):
                needed.add(ast.literal_eval(node.slice))
        expression.learnt[:] = [
            v if i in needed else None for i, v in enumerate(expression.learnt)
        ]
        return replace(expression, code=ast.unparse(self.tree))
