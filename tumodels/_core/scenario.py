"""Comparing a model's predictions under two states of the world."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tumodels import _plots
from tumodels._core.arrays import Floats, Seed
from tumodels._core.columns import Nudge
from tumodels._core.expression import NoSlope
from tumodels._core.messages import listed, warn
from tumodels._core.valuation import Valuation
from tumodels._tables.frame import ResultFrame, result_frame
from tumodels.exceptions import DataWarning, SpecificationError

Outcomes = dict[str, tuple[float, float]]
Driver = Callable[[float], dict[str, Nudge]]
WELFARE = ("welfare[travel]", "welfare[time use]", "welfare")
_INPUTS = ("wage", "committed_time", "committed_expenses", "nonlabor_income")
_PLAIN_NAMES = {
    "travel_time": "travel time",
    "travel_cost": "travel cost",
    "remainder_time": "other free time",
    "remainder_expenses": "other free expenses",
    "committed_time": "committed time",
    "committed_expenses": "committed expenses",
    "labor_income": "labour income",
    "nonlabor_income": "other income",
}
_SMALL_CHANGE = 1e-5


@dataclass
class Comparison:
    """Base and scenario as a function of the parameters, with what was left out.

    The base of a welfare row holds the amount that its percentage refers to.
    """

    outcomes: Callable[[Floats], Outcomes]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[str, list[Any]] = field(default_factory=dict)


class _Unstated(int):
    """The default of ``trips_per_period``, as opposed to a 1 that the user gives."""


UNSTATED = _Unstated(1)


def unused_columns(changes: Any, used: list[Any]) -> list[str]:
    """A warning if a scenario names columns that cannot affect it."""
    names = (
        [n for n in changes if n not in used] if isinstance(changes, Mapping) else []
    )
    text = (
        f"The model does not predict from {listed(names)}, so changing that does "
        "nothing."
    )
    return [text] * bool(names)


class Scenarios(Valuation):
    """``scenario`` and ``elasticities``, over each model's `Comparison`."""

    def _comparison(self, persons: Any, trips: Any, per_period: Any) -> Comparison:
        raise NotImplementedError

    def _drivers(self) -> dict[str, Driver]:
        """For each driver, the changes that scale it by a factor."""
        return {}

    def scenario(
        self,
        persons: Any = None,
        trips: Any = None,
        *,
        trips_per_period: Any = UNSTATED,
        method: str | None = None,
        alpha: float = 0.05,
        nrep: int | None = None,
        seed: Seed = None,
        n_jobs: int = 1,
    ) -> ResultFrame:
        """Predict what changed wages, commitments or trips would do.

        Parameters
        ----------
        persons, trips : DataFrame or dict, optional
            A changed copy of the model's data, or new columns by name: values, or
            functions of the data. To withdraw a mode, leave out its rows or mark
            them unavailable.
        trips_per_period : float or column name
            In a joint model, the trips that a person makes in the period. The
            change in their mean expected time and cost, times this, moves the
            person's commitments.
        method : {"delta", "krinsky-robb", "bootstrap"}, optional
            Adds ``change`` with its ``std_err``, ``ci_lower`` and ``ci_upper``.
        alpha, nrep, seed, n_jobs
            As in `values_of_time`.

        Returns
        -------
        ResultFrame
            Means under ``base`` and ``scenario``, and ``change_pct``. People or
            trips that the scenario makes infeasible are left out of both, with a
            warning, and listed in ``attrs["infeasible_persons"]`` and
            ``attrs["infeasible_trips"]``.
        """
        comparison = self._comparison(persons, trips, trips_per_period)
        with np.errstate(all="ignore"):
            outcomes = comparison.outcomes(self._estimates.params)
        labels = pd.Index(list(outcomes))
        welfare = labels.isin(WELFARE)
        reference, scenario = np.transpose(list(outcomes.values()))
        base = np.where(welfare, 0.0, reference)
        with np.errstate(all="ignore"):
            percent = np.where(scenario == base, 0, 100 * (scenario - base) / reference)
        percent[np.isinf(percent)] = np.nan
        frame = pd.DataFrame(
            {"base": base, "scenario": scenario, "change_pct": percent}, index=labels
        )
        notes = list(comparison.notes)
        if (base < 0).any():
            notes.append("On a negative base, a positive percentage is a fall.")
        if np.isnan(percent[~np.isnan(scenario)]).any():
            notes.append("A change from a base of zero has no percentage.")
        if method is not None:

            def changes(params: Floats) -> Floats:
                before, after = np.transpose(list(comparison.outcomes(params).values()))
                return after - np.where(welfare, 0.0, before)

            spread, how, _ = self._intervals(
                changes, labels, method, alpha, nrep, seed, n_jobs
            )
            frame = pd.concat(
                [frame, spread.rename(columns={"estimate": "change"})], axis=1
            )
            notes.append(" ".join(["For the change:", *how]))
        for text in comparison.warnings:
            warn(text, DataWarning)
        notes += [f"Warning: {text}" for text in comparison.warnings]
        return result_frame(
            frame,
            notes + self._caveats(errors=method is not None),
            **comparison.left_out,
        )

    def elasticities(self, *, trips_per_period: Any = UNSTATED) -> ResultFrame:
        """Elasticities of the mean predictions.

        Each is the relative change of a mean in `scenario` when the driver changes
        by the same small proportion for everyone.

        Parameters
        ----------
        trips_per_period : float or column name
            As in `scenario`.

        Returns
        -------
        ResultFrame
            Outcomes by drivers: ``wage``, ``committed_time``, ``committed_expenses``
            and each mode's time and cost, as in ``cost[car]``.
        """
        columns, drivers = {}, self._drivers()
        if not drivers:
            raise SpecificationError(
                "For elasticities, name the columns time= or cost= in the model."
            )
        refused: dict[str, list[str]] = {}
        told: list[str] = []
        for driver, scaled in drivers.items():
            sides = []
            try:
                for factor in (1 - _SMALL_CHANGE, 1 + _SMALL_CHANGE):
                    changes = scaled(factor)
                    comparison = self._comparison(
                        changes.get("persons"), changes.get("trips"), trips_per_period
                    )
                    with np.errstate(all="ignore"):
                        sides.append(comparison.outcomes(self._estimates.params))
            except NoSlope as error:
                refused.setdefault(str(error), []).append(driver)
                continue
            told += comparison.warnings
            columns[driver] = {
                label: (sides[1][label][1] - low) / (2 * _SMALL_CHANGE * base) + 0.0
                for label, (base, low) in sides[0].items()
                if base != 0 and label not in WELFARE + _INPUTS
            }
        told += [
            f"No elasticity for {listed(names)}: {why}"
            for why, names in refused.items()
        ]
        if not columns:
            raise SpecificationError(" ".join(told))
        notes = ["Per cent change of the mean, for 1% more of the driver for everyone."]
        for text in dict.fromkeys(told):
            warn(text, DataWarning)
            notes.append(f"Warning: {text}")
        return result_frame(pd.DataFrame(columns), notes + self._caveats(errors=False))

    def plot_scenario(
        self,
        persons: Any = None,
        trips: Any = None,
        *,
        rows: list[str] | None = None,
        ax: _plots.Axes = None,
        **options: Any,
    ) -> _plots.Figure:
        """Plot the changes of a scenario, in per cent.

        Parameters
        ----------
        persons, trips : DataFrame or dict, optional
            As in `scenario`.
        rows : list of str, optional
            The rows to show; by default all that change, except welfare, the VTAW
            and the VTAT, whose percentages are hard to read.
        ax : Axes, optional
            Where to draw.
        **options
            Passed to `scenario`; `method` adds intervals.

        Returns
        -------
        Figure
        """
        table = self.scenario(persons, trips, **options).to_frame()
        if rows is None:
            signed = table.index.astype(str).str.match(r"VTAW$|VTAT\[")
            table = table[(table["base"] > 0) & ~signed]
            moved = table["change_pct"].abs() > 1e-9
            table = table[moved] if moved.any() else table
        else:
            table = table.loc[rows]
        shown = pd.DataFrame({"estimate": table["change_pct"]})
        for limit in table.columns.intersection(["ci_lower", "ci_upper"]):
            shown[limit] = table[limit] * table["change_pct"] / table["change"]
        shown = shown.rename(index=_PLAIN_NAMES)
        return _plots.changes(shown, "Change from the base (%)", ax)
