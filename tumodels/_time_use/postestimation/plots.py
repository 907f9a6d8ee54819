"""The data behind the plots of the time assignment equations."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from tumodels import theory
from tumodels._arrays import Floats
from tumodels._fit.argument_types import ColumnsLike
from tumodels._messages import suggestion
from tumodels._postestimation.description import segments_in_turn
from tumodels._postestimation.intervals import delta_intervals
from tumodels._report import plots
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels._time_use.postestimation.tables import (
    fittedvalues,
    individual_values,
    resid,
)
from tumodels.exceptions import SpecificationError


def equation_unit(
    time: TimeSubmodel, equation: Hashable | None, currency: str
) -> tuple[Hashable, str]:
    """An equation's name and its unit."""
    spec = time.spec
    name = spec.work if equation is None else equation
    if name not in spec.outcomes:
        raise SpecificationError(
            f"There is no equation {name!r}. {suggestion(name, spec.outcomes)}"
        )
    unit = currency if name in spec.expenses else spec.time_unit
    return name, f"{unit} per {'week' if spec.total_time is None else 'period'}"


def plot_fit(
    time: TimeSubmodel,
    equation: str | None = None,
    *,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot observed against predicted amounts.

    Parameters
    ----------
    equation : str, optional
        The outcome; work by default.
    currency : str
        The unit of money, for the axes.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    name, unit = equation_unit(time, equation, currency)
    fitted = fittedvalues(time)[name]
    labels = f"Predicted {name} ({unit})", f"Observed {name} ({unit})"
    observed = fitted + resid(time)[name].to_numpy()
    return plots.scatter(fitted, observed, labels, 1, "Observed = predicted", ax)


def plot_residuals(
    time: TimeSubmodel,
    equation: str | None = None,
    *,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot residuals against predicted amounts.

    Parameters
    ----------
    equation, currency, ax
        As in `plot_fit`.

    Returns
    -------
    Figure
    """
    name, unit = equation_unit(time, equation, currency)
    labels = f"Predicted {name} ({unit})", f"Residual ({unit})"
    return plots.scatter(fittedvalues(time)[name], resid(time)[name], labels, 0, "", ax)


def plot_individual_values(
    time: TimeSubmodel,
    value: str = "VoL",
    *,
    log: bool | None = None,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot each person's value of time against their wage.

    Parameters
    ----------
    value : {"VoL", "VTAW"}
        Which value.
    log : bool, optional
        Use log scales; by default, if the values are positive and skewed.
    currency, ax
        As in `plot_fit`.

    Returns
    -------
    Figure
    """
    if value not in ("VoL", "VTAW"):
        raise SpecificationError(f'value must be "VoL" or "VTAW", not {value!r}.')
    wage = time.sample.persons.wage * time.spec.per_hour
    labels = f"Wage ({currency} per hour)", f"{value} ({currency} per hour)"
    line = (1, "VoL = wage") if value == "VoL" else (0, "")
    return plots.scatter(wage, individual_values(time)[value], labels, *line, ax, log)


def plot_labor_supply(
    time: TimeSubmodel,
    *,
    alpha: float = 0.05,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot predicted work against the wage, for a person with mean commitments.

    Parameters
    ----------
    alpha : float
        One minus the level of the confidence band.
    currency, ax
        As in `plot_fit`.

    Returns
    -------
    Figure
    """
    sample, per_hour = time.sample, time.spec.per_hour
    persons, weights = sample.persons, sample.weights
    low, high = np.quantile(persons.wage, [0.025, 0.975])
    wages = np.linspace(low, high, 60)
    available, bills, wage = np.average(
        [persons.available, persons.required * persons.wage, persons.wage],
        1,
        weights,
    )

    def supply(params: Floats) -> Floats:
        theta_w, Phi = time.mean_exponents(params)[:2]
        shift = np.mean(time.allocate(params).intercepts().get(0, 0.0) * weights)
        return theory.work_time(theta_w, Phi, wages, 0.0, bills, available) + shift

    table = delta_intervals(time.fit, supply, wages * per_hour, alpha)
    _, unit = equation_unit(time, None, currency)
    return plots.curve(
        table,
        (f"Wage ({currency} per hour)", f"Work ({unit})"),
        ("At mean commitments", f"{100 * (1 - alpha):g}% interval"),
        (wage * per_hour, "Mean wage"),
        ax,
    )


def _budgets(time: TimeSubmodel) -> list[list[tuple[str, Floats]]]:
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
    time: TimeSubmodel,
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
