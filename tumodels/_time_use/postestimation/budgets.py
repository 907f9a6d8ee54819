"""How people divide their time and their money, as they reported it."""

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.argument_types import ColumnsLike
from tumodels._postestimation.description import segments_in_turn
from tumodels._report import plots
from tumodels._time_use.postestimation.part import TimePart


def _budgets(time: TimePart) -> list[list[tuple[str, Floats]]]:
    """Each person's uses of the period, and of their income, with what is left."""
    spec, persons = time.spec, time.sample.persons
    durations, spent = np.split(persons.outcomes, [1 + len(spec.activities)])
    committed = persons.required * persons.wage + persons.income
    income = persons.wage * durations[0] + persons.income
    return [
        [
            (f"Work ({spec.work})", durations[0]),
            *zip(map(str, spec.activities), durations[1:], strict=True),
            ("Other free time", persons.available - durations.sum(axis=0)),
            (f"Committed ({spec.committed_time})", persons.committed_time),
        ],
        [
            *zip(map(str, spec.expenses), spent, strict=True),
            ("Rest of income", income - committed - spent.sum(axis=0)),
            (f"Committed ({spec.committed_expenses})", committed),
        ],
    ]


def plot_budgets(
    time: TimePart,
    by: ColumnsLike | None = None,
    *,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot how people divide their time and money (Hössinger et al., Figures 2 and 3).

    A bar shows a segment's weighted mean amounts, as observed on the rows in use, in
    per cent of the period or of income. Income is the wage times the hours of work,
    plus any other income. Where expenses exceed it, the rest lies to the left of 0.

    Parameters
    ----------
    by : column name, Series, or a list of them, optional
        Segments, below the whole sample. A list shows each variable's in turn.
    currency : str
        The unit of money, for the axis.
    ax : Axes, optional
        Where to draw. The two panels share its place.

    Returns
    -------
    Figure
    """
    segments = segments_in_turn(time.fit.family, by)
    weights = np.array(
        [
            time.sample.weights * (1 if segment.persons is None else segment.persons)
            for segment in segments.values()
        ]
    )
    shares = weights / weights.sum(axis=1, keepdims=True)
    period = "week" if time.spec.total_time is None else "period"
    titles = [
        ("time", f"{time.spec.time_unit} per {period}"),
        ("income", f"{currency} per {period}"),
    ]
    tables = [
        pd.DataFrame(
            shares @ np.transpose([amounts for _, amounts in parts]),
            list(segments),
            [name for name, _ in parts],
        )
        for parts in _budgets(time)
    ]
    return plots.budget_bars(dict(zip(titles, tables, strict=True)), ax)
