"""Checked inputs for the preparation steps, where nothing may be missing."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import patsy

from tumodels._arrays import Floats, Ints
from tumodels._formulas.columns import Reading
from tumodels._formulas.encoder import Encoder
from tumodels._formulas.parsing import parse
from tumodels._formulas.variables import Variables
from tumodels._input.frames import column
from tumodels._input.rows import Rows
from tumodels._input.screening import CATEGORISED, LABELLED, Screening
from tumodels._input.source import user_scope
from tumodels._optimisation.linalg import require_full_rank
from tumodels.exceptions import DataError, SpecificationError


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


def designs(formula: str, *frames: pd.DataFrame) -> list[Floats]:
    """A formula's right side with a constant: learnt on the first table, for all."""
    description = parse(formula)
    if description.lhs_termlist:
        raise SpecificationError(
            f'Give only the right side of the formula, as in "C(gender) + age"; got '
            f"{formula!r}."
        )
    terms = list(dict.fromkeys([patsy.INTERCEPT, *description.rhs_termlist]))
    variables = Variables.of(terms, frames[0], user_scope(), Reading())
    fitted = Rows.all_of(frames[0])
    encoder = None
    matrices = []
    for frame in frames:
        screening = Screening.of(frame)
        data = variables.read(Rows.all_of(frame), fitted)
        variables.screen_columns(screening)
        variables.screen_computed(
            screening, encoder.factors if encoder else None, fitted
        )
        screening.settle()
        screening.announce(CATEGORISED, LABELLED)
        encoder = encoder or Encoder.learn(terms, variables.learn(data), data)
        matrices.append(np.vstack([np.ones(len(frame)), encoder.encode(data)]))
    if len(frames[0]) < len(matrices[0]):
        raise DataError(
            f"{formula!r} has {len(matrices[0])} columns, but there are only "
            f"{len(frames[0])} rows to fit it on. Simplify it."
        )
    names = ["Intercept", *(encoder.names if encoder else [])]
    require_full_rank(matrices[0] @ matrices[0].T, names, "Remove one of these terms.")
    return matrices


def assigned(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    values: Floats,
    like: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Set columns in place, so the table must be our own copy.

    Those that are timedeltas there, or in the table `like` it, come as hours.
    """
    for name, numbers in zip(names, values.T, strict=True):
        timed = _is_timedelta(frame if like is None else like, name)
        frame[name] = pd.to_timedelta(numbers, "h") if timed else numbers
    return frame
