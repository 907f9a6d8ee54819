"""Mode choices before and after a change."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tumodels._core.arrays import Bools, Floats
from tumodels._core.frames import as_frame, column, positions_in
from tumodels._core.messages import counted, listed
from tumodels._core.scenario import Comparison, Outcomes
from tumodels._core.values import label_of
from tumodels._mode_choice import design
from tumodels._mode_choice.savings import Savings
from tumodels.exceptions import DataError

if TYPE_CHECKING:
    from tumodels._mode_choice.model import ModeChoiceModel


class TripState:
    """The model's trips as one table describes them, in the model's order."""

    def __init__(self, model: "ModeChoiceModel", frame: pd.DataFrame) -> None:
        self.model, structure, sample = model, model._structure, model._sample
        ids = column(frame, structure.spec.trip)
        found: design.Alternatives = sample
        if frame is not sample.rows.frame:
            active = positions_in(sample.trip_labels, ids) >= 0
            known = sample.rows.frame[structure.spec.trip].unique()
            strange = (positions_in(known, ids) < 0) & ids.notna().to_numpy()
            if strange.any():
                raise DataError(
                    f"Column {structure.spec.trip!r} of the scenario has trips that "
                    f"the model's data lacks: {listed(ids[strange].unique())}. Change "
                    "a copy of that data; for other trips, use predict()."
                )
            if frame.index.equals(sample.rows.frame.index):
                active &= sample.source.subset
            elif _subset_splits_trips(model):
                raise DataError(
                    "The model's subset leaves out some modes of its trips, so the "
                    "scenario's table must keep the rows and the index of the data."
                )
            found = design.read_new(structure, frame, active, "error")
        self.trips, self.savings = found.trips, Savings(structure, found)
        self.place = positions_in(sample.trip_labels, pd.Series(found.trip_labels))
        self.possible: Bools = self._placed(np.ones(len(self.place))) == 1
        spec = structure.spec
        attributes = {
            "travel_time": spec.time,
            "travel_cost": [spec.cost] * (spec.cost is not None),
        }
        self.attributes = {
            label: self.trips.by_mode(
                np.sum([found.rows.lookup(n).to_numpy(float) for n in names], axis=0)
            )
            for label, names in attributes.items()
            if names
        }

    def _placed(self, values: Floats) -> Floats:
        """Values in the model's order of trips, with 0 where no mode is left."""
        placed = np.zeros(self.model.nobs)
        placed[self.place] = values
        return placed

    def expectations(self, params: Floats) -> dict[str, Floats]:
        """By trip: each mode's probability, and the expected time and cost."""
        probabilities = np.exp(
            self.trips.choice(self.model._structure.kernel, params)[0]
        )
        columns = {
            label_of("share", mode): row
            for mode, row in zip(self.model.modes, probabilities, strict=True)
        }
        for label, table in self.attributes.items():
            columns[label] = (probabilities * table).sum(axis=0)
        return {label: self._placed(values) for label, values in columns.items()}

    def logsum(self, params: Floats) -> tuple[Floats, Floats]:
        """By trip: the expected utility, and the marginal utility of money."""
        log_p, log_sum = self.trips.choice(self.model._structure.kernel, params)
        money = self.savings.utility_of_money(params, np.exp(log_p))
        return self._placed(log_sum), self._placed(money)

    def vtts(self, params: Floats, weights: Floats) -> dict[tuple[Any, Any], float]:
        """The mean VTTS by mode and time, over the trips with a weight."""
        means = {}
        for mode, name in self.savings.time:
            own = weights[self.place[self.trips.trip[self.savings.rows[mode]]]]
            if own.any():
                values = self.savings.vtts(mode, name, params)
                mean = values[0] if len(values) == 1 else values @ own / own.sum()
                means[self.model.modes[mode], self.savings.component(name)] = float(
                    mean
                )
        return means


def _subset_splits_trips(model: "ModeChoiceModel") -> bool:
    sample = model._sample
    outside = sample.rows.frame[model._spec.trip][~sample.source.subset]
    return bool((positions_in(sample.trip_labels, outside) >= 0).any())


def mean_changes(
    before: dict[str, Floats], after: dict[str, Floats], weights: Floats
) -> Outcomes:
    """Weighted means of the expectations on both sides."""
    shares = weights / weights.sum()
    return {name: (before[name] @ shares, after[name] @ shares) for name in before}


def vtts_changes(
    before: TripState, after: TripState, params: Floats, weights: Floats
) -> dict[tuple[Any, Any], tuple[float, float]]:
    """The VTTS on both sides, for the modes that both have."""
    old, new = before.vtts(params, weights), after.vtts(params, weights)
    return {key: (old[key], new[key]) for key in old if key in new}


def surplus_change(before: TripState, after: TripState, params: Floats) -> Floats:
    """By trip: the change in the logsum, in money; 0 where no mode is left."""
    (old, old_money), (new, new_money) = before.logsum(params), after.logsum(params)
    gain = (new - old) / ((old_money + new_money) / 2)
    return np.where(after.possible & (new != old), gain, 0.0)


def report_stranded(comparison: Comparison, after: TripState) -> None:
    """Tell which trips have no mode left."""
    stranded = after.model._sample.trip_labels[~after.possible]
    if not after.possible.any():
        raise DataError("The scenario leaves no trip with an available mode.")
    comparison.left_out["infeasible_trips"] = stranded.tolist()
    if len(stranded):
        comparison.warnings.append(
            f"The scenario makes {counted(len(stranded), 'trip')} ({listed(stranded)}) "
            "infeasible, with no mode left; they are left out of base and scenario, "
            "and so is their loss of welfare."
        )


def trip_drivers(
    model: "ModeChoiceModel",
) -> dict[str, Callable[[float], dict[str, pd.DataFrame]]]:
    """The tables that result from scaling one mode's time or cost."""
    sample, spec = model._sample, model._spec

    def scaled(name: Any, rows: Any, factor: float) -> dict[str, pd.DataFrame]:
        frame = as_frame(sample.rows.frame)
        values = np.full(len(frame), np.nan)
        values[sample.rows.used] = sample.rows.lookup(name).to_numpy(dtype=float)
        values[sample.rows.used[rows]] *= factor
        frame[name] = values
        return {"trips": frame}

    return {
        label_of(str(name), mode): partial(scaled, name, rows)
        for name in [*spec.time, *[spec.cost] * (spec.cost is not None)]
        for mode, rows in zip(model.modes, model._savings.rows, strict=True)
        if sample.rows.lookup(name).iloc[rows].any()
    }
