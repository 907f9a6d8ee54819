"""Selecting rows in the precision that a column is stored in.

Formulas compute in float64. But the float32 nearest to 0.6 is above the float64
nearest to it, so ``x > 0.6`` would select other rows than it does in pandas. The code
is therefore rewritten, with ``_column(name, dtype)`` wherever it may select rows.
"""

import ast
import copy
from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np
import pandas as pd

from tumodels._input.frames import is_narrow

# Calls that cannot jump, or only through a condition that is rewritten by itself.
_CONTINUOUS = """
    I C center standardize scale bs cr cc te log log1p log2 log10 exp expm1 sqrt power
    square abs where select mask clip minimum maximum fillna
""".split()  # noqa: SIM905
_ROUNDING = 16  # units in the last place


def _column_name(node: ast.AST) -> Hashable:
    """The name in ``_column(name)``; None for any other code."""
    match node:
        case ast.Call(ast.Name("_column"), [ast.Constant(name)]):
            return name
    return None


def _narrow_types(node: ast.AST, dtypes: Mapping[Hashable, np.dtype]) -> list[np.dtype]:
    names = map(_column_name, ast.walk(node))
    return [dtypes[name] for name in names if is_narrow(dtypes.get(name))]


def _in_stored_types(node: ast.expr, dtypes: Mapping[Hashable, np.dtype]) -> ast.expr:
    """A copy of the code that computes as pandas does, but for integer overflow."""
    node = copy.deepcopy(node)
    for part in ast.walk(node):  # from the outside in
        if isinstance(part, ast.Call) and is_narrow(dtypes.get(_column_name(part))):
            part.args.append(ast.Constant(dtypes[_column_name(part)].name))
        match part:
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                pass
            case ast.BinOp(left, _, right):
                # A float32 times an int8 is a float32; times an int64 it is not.
                for side, other in ((left, right), (right, left)):
                    dtype = dtypes.get(_column_name(side))
                    floats = _narrow_types(other, dtypes)
                    integer = dtype is not None and dtype.kind in "iu"
                    if isinstance(side, ast.Call) and integer and floats:
                        common = np.result_type(dtype, *floats)
                        side.args.append(ast.Constant(common.name))
    return node


def _may_jump(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        name = getattr(node.func, "attr", getattr(node.func, "id", ""))
        return name not in (*_CONTINUOUS, "_column", "_transform", "_reconciled")
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod)


def selecting_as_stored(
    tree: ast.expr, dtypes: Mapping[Hashable, np.dtype]
) -> ast.expr:
    """Code that selects the rows that pandas does, for columns of these `dtypes`.

    A comparison is made in the stored types. Any other part that may jump, such as
    ``np.floor(10 * x)`` or a user's function, is computed both ways and `reconciled`.
    """

    class Rewriter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            floats = _narrow_types(node, dtypes)
            if not floats:
                return node
            if not isinstance(node, ast.expr):
                return self.generic_visit(node)
            if isinstance(node, ast.Compare):
                return _in_stored_types(node, dtypes)
            if not _may_jump(node):
                return self.generic_visit(node)
            stored = _in_stored_types(node, dtypes)
            self.generic_visit(node)
            rtol = _ROUNDING * max(float(np.finfo(dtype).eps) for dtype in floats)
            arguments = [node, stored, ast.Constant(rtol)]
            return ast.Call(ast.Name("_reconciled", ast.Load()), arguments, [])

    return cast(ast.expr, Rewriter().visit(copy.deepcopy(tree)))


def reconciled(wide: object, stored: object, rtol: float, shifted: bool) -> object:
    """A value computed in float64, unless the `stored` types give another one.

    While columns are `shifted` for a derivative, numbers need all the digits of
    float64.
    """
    arrays = pd.Series | pd.DataFrame | np.ndarray | pd.api.extensions.ExtensionArray
    if not isinstance(wide, arrays) or not isinstance(stored, arrays):
        return wide
    kind = getattr(wide, "dtype", np.dtype(float)).kind
    if kind in "iuf" and shifted:
        return wide
    if kind != "f" or wide.shape != stored.shape:
        return stored
    exact, rough = (
        pd.DataFrame(values).to_numpy(float, na_value=np.nan).reshape(wide.shape)
        for values in (wide, stored)
    )
    overflows = np.isinf(rough) & np.isfinite(exact)
    jumps = ~np.isclose(rough, exact, rtol, 0, equal_nan=True) & ~overflows
    if not jumps.any():
        return wide
    if isinstance(wide, pd.Series | pd.DataFrame):
        return wide.astype(float).mask(jumps, rough)
    return np.where(jumps, rough, exact)
