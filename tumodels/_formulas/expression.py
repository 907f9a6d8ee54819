"""The Python code of a factor, made into a fixed function of one row."""

import ast
import contextlib
import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import ArrayLike
from patsy.splines import BS

from tumodels._formulas.columns import Columns
from tumodels._formulas.dependence import depends_on_others
from tumodels._formulas.precision import reconciled, selecting_as_stored
from tumodels._input.frames import is_narrow, narrowed, plain
from tumodels._messages import Message, listed
from tumodels.exceptions import DataError, SpecificationError

LIBRARY_NAMES = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "pd": pd,
}


class NoDerivative(SpecificationError):
    """A term of the formula cannot follow a change in a column.

    It is raised with a `Message`, since an output that can go on without the derivative
    gives that `reason` as a note.
    """

    @property
    def reason(self) -> Message:
        """Why there is no derivative, and what to do."""
        return self.args[0]


@dataclass(frozen=True)
class StoredValues:
    """A part of a term that no function of a row gives, so its values are kept.

    It comes from outside the table, or from other rows of the `sources`. `values`
    is indexed by position in the table of the fit, and goes with that data.
    """

    text: str
    sources: list[Any]
    values: pd.DataFrame | pd.Series | None

    def at(self, columns: Columns) -> Any:
        """The stored values for unchanged rows of the fit; an error for others."""
        is_fitted_table = (
            columns.fitted is not None and columns.rows.frame is columns.fitted.frame
        )
        if not is_fitted_table and self.text in columns.rows.frame.columns:
            return columns[self.text]
        if self.values is None:
            raise DataError(
                f"{self.text!r} in the formula needs rows or a table that "
                "remove_data() has taken. Load results that were saved with their data."
            )
        origin = columns.origin
        if origin is None or not np.isin(origin, self.values.index).all():
            raise self.refusal("so it has no value on other rows than those of the fit")
        changed = [name for name in self.sources if columns.differs(name)]
        if changed:
            raise self.refusal(f"so it cannot follow a change in {listed(changed)}")
        values = self.values.loc[origin]
        values = plain(values) if isinstance(values, pd.Series) else values
        return values.set_axis(columns.rows.labels)

    def refusal(self, consequence: str) -> NoDerivative:
        """The error for a result that cannot be computed because of this part."""
        return NoDerivative(
            Message(
                "no_derivative",
                f"{self.text!r} in the formula is no function of one row of the data, "
                f"{consequence}.",
                advice="Make it a column of the data, or write it with functions of a "
                "row and with statistics such as x.mean(), and fit again.",
            )
        )


def unmasked(args: tuple[Any, ...]) -> list[Any]:
    """Nullable numbers as floats, since older pandas hands them to patsy as objects."""
    return [
        x.astype(float) if str(getattr(x, "dtype", "")) in ("Float64", "Int64") else x
        for x in args
    ]


def _spline(transform: BS, x: ArrayLike, *args: Any, **kwargs: Any) -> np.ndarray:
    """Patsy's B-splines, with NaN in place of an error beyond their ends."""
    x = np.asarray(x, dtype=float).ravel()
    low, high = transform._all_knots[[0, -1]]  # noqa: SLF001
    margin = 1e-12 * (high - low)
    inside = (x >= low - margin) & (x <= high + margin)
    basis = transform.transform(
        np.where(inside, x, low).clip(low, high), *args, **kwargs
    )
    return np.where(inside[:, None], basis, np.nan)


def _as_now(item: Any, depth: int = 3) -> Any:
    """A user's function with the variables that it reads as they are now."""
    if (
        not isinstance(item, FunctionType)
        or "site-packages" in item.__code__.co_filename
    ):
        return item

    def kept(value: Any) -> Any:
        if isinstance(value, list | dict | np.ndarray):
            return copy.copy(value)
        return _as_now(value, depth - 1) if depth else value

    names = set(item.__code__.co_names) & item.__globals__.keys()
    scope = item.__globals__ | {name: kept(item.__globals__[name]) for name in names}
    cells = tuple(CellType(kept(cell.cell_contents)) for cell in item.__closure__ or ())
    function = FunctionType(item.__code__, scope, None, item.__defaults__, cells)
    function.__kwdefaults__, function.__dict__ = item.__kwdefaults__, item.__dict__
    return function


@dataclass
class Expression:
    """A factor's code, in which the data and all that was learnt are numbered parts.

    The code may use these names:

    - ``_column(name)``: a column, cast to its entry in `kinds`. A second argument and
      ``_reconciled`` are explained in `tumodels._formulas.precision`.
    - ``_learnt[i]``: a constant, such as a column's mean at the fit.
    - ``_held(i)``: the `StoredValues` in ``stored[i]``.
    - ``_transform(i, ...)``: a stateful transform of patsy, which `transforms` has with
      the code of its maker.
    - ``_shifted``: true while a finite difference is taken.

    `entangled` has the parts that look at other rows of a group, and are computed
    afresh. It is `provisional` if it was saved, without data, before its statistics
    were kept.
    """

    code: str
    namespace: Mapping[str, Any]
    kinds: dict[Hashable, Any]
    learnt: list[Any] = field(default_factory=list)
    stored: list[StoredValues] = field(default_factory=list)
    transforms: list[tuple[str, Any]] = field(default_factory=list)
    entangled: list[StoredValues] = field(default_factory=list)
    provisional: bool = False

    @cached_property
    def _compiled(self) -> CodeType:
        return compile(self.code, "<formula>", "eval")

    def __post_init__(self) -> None:
        self._names = {name: _as_now(item) for name, item in self.namespace.items()}

    @property
    def outside_names(self) -> list[str]:
        """The user's names that are still needed to compute it."""
        trees = map(ast.parse, [self.code, *(maker for maker, _ in self.transforms)])
        names = [n.id for t in trees for n in ast.walk(t) if isinstance(n, ast.Name)]
        return [name for name in dict.fromkeys(names) if name in self.namespace]

    def _transform(self, number: int, *args: Any, **kwargs: Any) -> Any:
        transform = self.transforms[number][1]
        if type(transform) is BS:
            return _spline(transform, *unmasked(args), **kwargs)
        return transform.transform(*unmasked(args), **kwargs)

    def _column(
        self, columns: Columns, name: Hashable, dtype: str | None = None
    ) -> pd.Series:
        values = columns.cast(name, self.kinds[name])
        return values if dtype is None else narrowed(values, dtype)

    def run(self, code: str | CodeType, columns: Columns | None, **more: object) -> Any:
        """Evaluate code that may use these parts."""
        scope = {**LIBRARY_NAMES, **self._names, **more}
        scope |= {"_learnt": self.learnt, "_transform": self._transform}
        scope["_patsy"] = patsy.builtins
        if columns is not None:
            scope["_shifted"] = columns.shifted
            scope["_column"] = partial(self._column, columns)
            scope["_reconciled"] = partial(reconciled, shifted=columns.shifted)
            scope["_held"] = lambda number: self.stored[number].at(columns)
        with np.errstate(all="ignore"):
            return eval(code, scope)

    def __call__(self, columns: Columns) -> Any:
        """The value on some rows."""
        if self.provisional and depends_on_others(
            replace(self, provisional=False),
            columns,
            list(self.kinds),
            columns.reading.group,
        ):
            raise DataError(
                "A term of the formula takes a statistic from its whole column, and "
                "release 0.1.0 did not save that without the data. Fit again."
            )
        dtypes = columns.newly_narrow(self.kinds)
        if any(map(is_narrow, dtypes.values())):
            tree = selecting_as_stored(ast.parse(self.code, mode="eval").body, dtypes)
            with contextlib.suppress(Exception):  # some functions take float64 only
                return self.run(ast.unparse(tree), columns)
        return self.run(self._compiled, columns)

    def obstacle(
        self, name: Hashable, within_groups: bool = True
    ) -> StoredValues | None:
        """The part, if any, that keeps it from having a derivative in a column."""
        parts = self.stored + self.entangled if within_groups else self.stored
        return next((part for part in parts if name in part.sources), None)


def failure(text: str, error: Exception) -> ValueError:
    """Whatever a factor's code raised, as one of our errors."""
    if isinstance(error, DataError | SpecificationError):
        return error
    return SpecificationError(
        f"Cannot compute {text!r} in the formula: {type(error).__name__}: {error}"
    )


NoSlope = NoDerivative  # pickles of earlier releases have this name
