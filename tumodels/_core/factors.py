"""One factor of a formula: its value on any data, and its derivative."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from tumodels._core.arrays import Floats, Ints
from tumodels._core.formula import DEFAULT_NAMES, Columns, mentions
from tumodels._core.frames import categories, plain, positions_in
from tumodels._core.messages import counted, listed
from tumodels.exceptions import DataError, SpecificationError

_RELATIVE_STEP = 1e-5
_VERTICAL = 1e15  # in place of infinity, which a dummy's 0 would turn into NaN


class _CallableColumn(pd.Series):
    """A column named like a patsy function, as MAED's ``I``, that serves as both."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return getattr(patsy.builtins, self.name)(*args, **kwargs)


class Factor:
    """A factor such as ``C(mode)`` or ``center(age)``, and what it has learnt.

    patsy evaluates the code. The levels are matched here, since patsy does that
    row by row in Python, which would take longer than the fit.
    """

    def __init__(self, code: str, namespace: Mapping[str, Any]) -> None:
        self.code = code
        self.mentions = mentions(code)
        self.levels: list[Any] | None = None
        self.width = 1
        self._patsy = patsy.EvalFactor(code)
        self._state: dict[str, Any] = {}
        scope = patsy.EvalEnvironment([{**DEFAULT_NAMES, **namespace}])
        self._passes = self._patsy.memorize_passes_needed(self._state, scope)

    def uses(self, name: Any) -> bool:
        """Whether the factor depends on a column."""
        return name in self.mentions.values or name in self.mentions.quoted

    def _run(self, columns: Columns, learn: bool = False) -> Any:
        data = dict(columns)
        for name in set(self.mentions.called) & set(data) & set(patsy.builtins.__all__):
            data[name] = _CallableColumn(data[name], name=name)
        try:
            with np.errstate(all="ignore"):
                for step in range(self._passes if learn else 0):
                    self._patsy.memorize_chunk(self._state, step, data)
                    self._patsy.memorize_finish(self._state, step)
                return self._patsy.eval(self._state, data)
        except patsy.PatsyError as error:
            raise SpecificationError(
                f"Cannot compute {self.code!r} in the formula: {error.message}"
            ) from None

    def learn(self, columns: Columns) -> Any:
        """Memorise transforms and levels; give a one-row stand-in for patsy."""
        value = self._run(columns, learn=True)
        contrast, declared, values = _unboxed(value)
        if values is value and np.ndim(values) == 2:
            self.width = np.shape(values)[1]
            return np.zeros((1, self.width))
        values = plain(pd.Series(values))
        if not _is_boxed(value) and values.dtype.kind in "if":
            return np.zeros(1)
        if declared is None:
            is_flag = values.dtype.kind == "b"
            declared = [False, True] if is_flag else categories(values)[1].tolist()
        self.levels, self.width = list(declared), len(declared)
        if not self.levels:
            raise DataError(f"{self.code!r} in the formula is missing in every row.")
        return patsy.builtins.C(pd.Series(self.levels[:1]), contrast, self.levels)

    def codes(self, columns: Columns, labels: pd.Index) -> Ints:
        """The level of each row, for a categorical factor."""
        values = pd.Series(_unboxed(self._run(columns))[2])
        self._require_length(len(values), labels)
        codes = positions_in(self.levels or [], values)
        unknown = codes < 0
        if unknown.any():
            raise DataError(
                f"{self.code!r} in the formula is {listed(values[unknown].unique())} "
                f"in {counted(unknown.sum(), 'row')} (index {listed(labels[unknown])})"
                f", but the model knows only {listed(self.levels or [])}. Recode "
                "these rows or leave them out."
            )
        return codes

    def _raw_numbers(self, columns: Columns) -> Floats:
        try:
            return np.atleast_2d(np.asarray(self._run(columns), dtype=float).T)
        except SpecificationError:
            raise
        except (TypeError, ValueError):
            raise DataError(
                f"{self.code!r} in the formula must be numeric. Convert its columns "
                "with pd.to_numeric."
            ) from None

    def numbers(self, columns: Columns, labels: pd.Index) -> Floats:
        """The values of a numeric factor, one row per design column."""
        values = self._raw_numbers(columns)
        self._require_length(values.shape[1], labels)
        bad = ~np.isfinite(values).all(axis=0)
        if bad.any():
            raise DataError(
                f"{self.code!r} in the formula is infinite or undefined in "
                f"{counted(bad.sum(), 'row')} (index {listed(labels[bad])}). Look for "
                "the log of 0 or a division by 0, and change the term or these rows."
            )
        return values

    def _require_length(self, length: int, labels: pd.Index) -> None:
        if length != len(labels):
            raise SpecificationError(
                f"{self.code!r} in the formula gives {counted(length, 'value')} for "
                f"{counted(len(labels), 'row')}. Make it a column of the data."
            )

    def slope(self, columns: Columns, name: str) -> Floats:
        """The derivative of a numeric factor in one of its columns."""
        x = columns[name].to_numpy(dtype=float)
        if self.mentions.alone == name:
            return np.ones((1, len(x)))
        step = _RELATIVE_STEP * np.where(x == 0, np.abs(x).mean() or 1.0, np.abs(x))

        def secant(low: Floats, high: Floats) -> Floats:
            below, above = (
                self._raw_numbers({**columns, name: pd.Series(point)})
                for point in (low, high)
            )
            with np.errstate(all="ignore"):
                return (above - below) / (high - low)

        try:
            left, right = secant(x - step, x), secant(x, x + step)
            beyond = secant(x + step, x + 2 * step)
        except SpecificationError:  # a spline refuses to leave the range of the data
            low, high = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
            return secant(low, high)
        # At a jump or a kink, such as (cost > 0) at 0, take the slope just beyond it.
        size = np.abs(beyond) + np.abs(beyond).mean(axis=1, keepdims=True)
        smooth = np.abs(left - right) <= 1e-3 * size
        if smooth.all():
            return (left + right) / 2
        # If that slope is still falling fast, as sqrt(cost) at 0, it has no bound.
        vertical = np.abs(beyond - secant(x + 2 * step, x + 3 * step)) > 0.1 * size
        beyond = np.where(vertical & (x == 0), _VERTICAL * beyond, beyond)
        return np.where(smooth, (left + right) / 2, beyond)

    def record(self) -> dict[str, Any]:
        """What was learnt, as plain data."""
        transforms = self._state["transforms"].values()
        return {
            "code": self.code,
            "levels": self.levels,
            "width": self.width,
            "transforms": [vars(transform) for transform in transforms],
        }

    @classmethod
    def restore(cls, record: dict[str, Any], namespace: Mapping[str, Any]) -> "Factor":
        """The inverse of `record`."""
        factor = cls(record["code"], namespace)
        factor.levels, factor.width = record["levels"], record["width"]
        transforms = factor._state["transforms"].values()
        for transform, state in zip(transforms, record["transforms"], strict=True):
            vars(transform).update(state)
        return factor


def _is_boxed(value: Any) -> bool:
    return hasattr(value, "contrast") and hasattr(value, "levels")


def _unboxed(value: Any) -> tuple[Any, Any, Any]:
    """Contrast, levels and data of what ``C(...)`` returns, or of a bare value."""
    if _is_boxed(value):
        return value.contrast, value.levels, value.data
    return None, None, value
