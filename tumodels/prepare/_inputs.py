"""Checked inputs for the preparation steps, where nothing may be missing."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from tumodels._arrays import Floats, Ints
from tumodels._formulas.columns import Columns, Reading
from tumodels._formulas.encoder import Encoder
from tumodels._formulas.parsing import parse, refuse_bars
from tumodels._formulas.variables import Variables
from tumodels._input.arguments import as_dict
from tumodels._input.frames import column
from tumodels._input.rows import Rows, user_scope
from tumodels._input.screening import Screening
from tumodels._optimisation.linalg import require_full_rank
from tumodels.exceptions import DataError, SpecificationError
from tumodels.prepare._screening import StepScreening


def _is_timedelta(frame: pd.DataFrame, name: Hashable) -> bool:
    return name in frame.columns and column(frame, name).dtype.kind == "m"


def amounts(screening: Screening, names: Sequence[Hashable], what: str) -> Floats:
    """Columns that cannot be negative, as a table of rows by columns."""
    if not names or len(set(names)) < len(names):
        raise SpecificationError(f"Name each {what} column once, and at least one.")
    # Timedeltas count in hours, which numbers that are added to them need not.
    timed = [_is_timedelta(screening.frame, name) for name in names]
    per_hour = 1.0 if all(timed) or what == "amount" else None
    return np.column_stack([screening.amounts(name, what, per_hour) for name in names])


def groups(screening: Screening, keys: Sequence[Hashable]) -> tuple[Ints, pd.DataFrame]:
    """Each row's group, and the groups' keys in order of appearance.

    This raises for everything that the screening has found so far.
    """
    for key in keys:
        screening.present(key)
    screening.settle()
    table = screening.frame[list(keys)].reset_index(drop=True)
    codes = table.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    codes = pd.factorize(codes)[0]
    first = np.unique(codes, return_index=True)[1]
    return codes, table.take(first).reset_index(drop=True)


def lookup(value: object, argument: str) -> Mapping[Any, Any]:
    """An argument that must be a dict or a Series, as a mapping."""
    mapping = as_dict(value, argument)
    if not isinstance(mapping, Mapping):
        raise SpecificationError(
            f"{argument} must be a dict or a Series, not a {type(value).__name__}."
        )
    return mapping


@contextmanager
def errors_about(table: str) -> Iterator[None]:
    """Say which of a step's two tables an error is about."""
    try:
        yield
    except (DataError, SpecificationError) as error:
        raise type(error)(f"Among the {table}: {error}") from None


def require_one_role(names: Sequence[Hashable]) -> None:
    """Raise if a column is named twice."""
    for name, count in Counter(n for n in names if isinstance(n, str)).items():
        if count > 1:
            raise SpecificationError(
                f"The column {name!r} is given two roles. Name each column once."
            )


@dataclass(frozen=True)
class Predictors:
    """A formula's right side with a constant, as it was learnt on one table.

    `design` is that table's, with a row per column of the formula.
    """

    variables: Variables
    encoder: Encoder
    fitted: Rows
    design: Floats

    @classmethod
    def learn(cls, formula: str, screening: StepScreening) -> "Predictors":
        """Check a table, and learn the formula's levels and statistics from it."""
        frame = screening.frame
        refuse_bars(formula, frame)
        description = parse(formula) if isinstance(formula, str) else None
        if description is None or description.lhs_termlist:
            raise SpecificationError(
                'Give only the right side of the formula, as in "C(gender) + age"; got '
                f"{formula!r}."
            )
        terms = list(dict.fromkeys([patsy.INTERCEPT, *description.rhs_termlist]))
        variables = Variables.of(terms, frame, user_scope(), Reading())
        fitted = Rows.all_of(frame)
        data = _checked_columns(variables, screening, fitted, None)
        encoder = Encoder.learn(terms, variables.learn(data), data)
        design = np.vstack([np.ones(len(frame)), encoder.encode(data)])
        if len(frame) < len(design):
            raise DataError(
                f"{formula!r} has {len(design)} columns, but there are only "
                f"{len(frame)} rows to fit it on. Simplify it."
            )
        names = ["Intercept", *encoder.names]
        require_full_rank(design @ design.T, names, "Remove one of these terms.")
        return cls(variables, encoder, fitted, design)

    def design_of(self, screening: StepScreening) -> Floats:
        """The design of another table."""
        data = _checked_columns(self.variables, screening, self.fitted, self.encoder)
        return np.vstack([np.ones(len(screening.frame)), self.encoder.encode(data)])


def _checked_columns(
    variables: Variables,
    screening: StepScreening,
    fitted: Rows,
    encoder: Encoder | None,
) -> Columns:
    """A table as a formula sees it; `encoder` is None until the formula is learnt."""
    data = variables.read(Rows.all_of(screening.frame), fitted)
    variables.screen_columns(screening)
    variables.screen_computed(screening, encoder.factors if encoder else None, fitted)
    screening.settle()
    screening.watched = variables.numeric(screening) | screening.watched
    return data


def assigned(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    values: Floats,
    like: pd.DataFrame | None = None,
    per_hour: float = 1.0,
) -> pd.DataFrame:
    """Set columns in place, so the table must be our own copy.

    Those that are timedeltas there, or in the table `like` it, come in units of which
    `per_hour` make an hour.
    """
    for name, numbers in zip(names, values.T, strict=True):
        timed = _is_timedelta(frame if like is None else like, name)
        frame[name] = pd.to_timedelta(numbers / per_hour, "h") if timed else numbers
    return frame
