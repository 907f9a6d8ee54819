"""The trips of a fit, as they are or as a scenario would have them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats
from tumodels._fit.quantities import label_of
from tumodels._formulas.columns import Perturbation
from tumodels._input.frames import column, positions_in
from tumodels._input.matching import combined, moved_columns, shared_codes
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._messages import listed
from tumodels._mode_choice.data.sample import (
    ChoiceSample,
    EncodedTable,
    perturbed_table,
    read_new,
)
from tumodels._mode_choice.likelihood.nested_logit import kernel_for
from tumodels._mode_choice.postestimation.marginal_utilities import MarginalUtilities
from tumodels._mode_choice.postestimation.probabilities import MeanProbabilities
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels.exceptions import DataError, SpecificationError

_WHAT = "The scenario's table of trips"


def _rows_in_play(
    structure: ChoiceStructure, sample: ChoiceSample, frame: pd.DataFrame
) -> Rows:
    """The rows of a new table that belong to the model's trips and to its subset."""
    spec, source = structure.spec, sample.source
    ids = column(frame, spec.trip)
    known = source.frame[spec.trip].dropna().unique()
    strange = (positions_in(known, ids) < 0) & ids.notna().to_numpy()
    if strange.any():
        raise DataError(
            f"Column {spec.trip!r} of the scenario has trips that the model's data "
            f"lacks: {listed(ids[strange].unique())}. Change a copy of that data; for "
            "other trips, use predict()."
        )
    active = positions_in(sample.trip_labels, ids) >= 0
    keys = [spec.trip, spec.mode]
    old, new = combined([shared_codes(source.frame[k], column(frame, k)) for k in keys])
    outside = old[~source.subset]
    if np.isin(outside, old[source.subset]).any():
        # The subset tells apart trips that share an id, so the id is no key.
        inside = source.rows(np.flatnonzero(source.subset))
        return Rows(
            frame,
            np.flatnonzero(active & Rows(frame, inside.locate(frame, _WHAT)).mask),
        )
    table = np.full(max(old.max(), new.max(initial=0)) + 1, -1)
    table[old] = np.arange(len(old))
    moved = moved_columns(source.frame, frame, table[new])
    if len(moved) > (set(moved) <= set(structure.variables.columns)):
        raise DataError(
            f"{_WHAT} has the model's values of {listed(moved)} under other ids in "
            f"column {spec.trip!r}, so its trips seem to be renumbered. Keep their "
            "ids; long_format takes them as trip=."
        )
    active &= ~np.isin(new, outside)
    return Rows(frame, np.flatnonzero(active))


class Demand:
    """The model's trips as one table describes them, in the model's order."""

    def __init__(
        self, structure: ChoiceStructure, sample: ChoiceSample, table: EncodedTable
    ) -> None:
        self.structure, self.sample = structure, sample
        self.table, self.trips = table, table.trips
        if table.trip_labels is not sample.trip_labels:
            place = positions_in(sample.trip_labels, pd.Series(table.trip_labels))
            self.trips = replace(
                table.trips,
                trip=place[table.trips.trip],
                n_trips=len(sample.trip_labels),
            )
        self.possible: Bools = self.trips.sizes > 0
        self.kernel = kernel_for(structure.utility, self.trips.n_modes)

    def changed(self, changes: pd.DataFrame | Perturbation | None) -> "Demand":
        """The trips after a nudge, or as another table has them."""
        structure, sample = self.structure, self.sample
        if changes is None or changes is self.table.rows.frame:
            return self
        if isinstance(changes, Perturbation):
            return Demand(
                structure, sample, perturbed_table(structure, self.table, changes)
            )
        rows = _rows_in_play(structure, sample, changes)
        return Demand(
            structure, sample, read_new(structure, rows, sample.rows, "error")
        )

    def with_modes(self, modes: list[Any]) -> "Demand":
        """The same trips, among further modes that none of them offers."""
        if len(modes) == self.trips.n_modes:
            return self
        trips = replace(self.table.trips, n_modes=len(modes))
        return Demand(
            self.structure, self.sample, replace(self.table, trips=trips, modes=modes)
        )

    @cached_property
    def marginal_utilities(self) -> MarginalUtilities:
        """The slopes of utility."""
        return MarginalUtilities(self.structure, self.table)

    @cached_property
    def attributes(self) -> dict[str, Floats]:
        """The total time and the cost, by mode and trip."""
        spec, data = self.structure.spec, self.table.columns(self.structure)
        names = {
            "travel_time": spec.time,
            "travel_cost": [spec.cost] * (spec.cost is not None),
        }
        return {
            label: self.trips.by_mode(np.sum([data.numbers(n) for n in own], axis=0))
            for label, own in names.items()
            if own
        }

    @cached_property
    def weights(self) -> Floats:
        """Each trip's survey weight, from this table if it has the column."""
        name, rows = self.structure.spec.weights, self.table.rows
        if name is None or rows is self.sample.rows or name not in rows.frame.columns:
            return self.sample.weights
        screening = Screening(rows.frame, rows.mask)
        by_row, weights = (
            screening.amounts(name, "weight")[rows.used],
            np.zeros(self.trips.n_trips),
        )
        weights[self.trips.trip] = by_row
        varies = rows.take(np.abs(by_row - weights[self.trips.trip]) > 0).mask
        screening.add(
            varies,
            name,
            "weight varies within a trip",
            "Give all rows of a trip one weight.",
        )
        screening.settle()
        old = Screening.of(self.sample.rows.frame).numbers(name)[
            self.sample.rows.used[self.sample.chosen_row]
        ]
        return self.sample.weights * (weights / old)

    @cached_property
    def is_linear(self) -> bool:
        """Whether each row's utility is a straight line in its cost."""
        structure, data = self.structure, self.marginal_utilities.columns
        name = structure.spec.cost
        encoder = structure.encoder.only(structure.encoder.using(name))
        cost = data.numbers(name)
        step = np.abs(cost).max() or 1.0
        try:
            low, middle, high = (
                encoder.encode(data.with_values(name, cost + k * step))
                for k in range(3)
            )
        except (DataError, SpecificationError):
            return False
        return np.allclose(
            middle - low, high - middle, rtol=1e-9, atol=1e-12 * np.abs(high).max()
        )

    def _money_by_trip(self) -> Floats | None:
        """By column and trip, if a trip's modes have one marginal utility of money."""
        trips, spec = self.trips, self.structure.spec
        if spec.cost is None or not spec.random:
            return None
        positions, slopes = self.marginal_utilities.derivatives(spec.cost)
        money = np.zeros((len(trips.design), trips.n_trips))
        money[np.array(positions, np.intp)[:, None], trips.trip] = -slopes
        same = np.allclose(money[positions][:, trips.trip], -slopes, rtol=1e-9, atol=0)
        return money if same and slopes.any(axis=0).all() and self.is_linear else None

    @cached_property
    def averages(self) -> MeanProbabilities:
        """The means over people's coefficients."""
        utility = self.structure.utility
        return MeanProbabilities(
            self.trips, self.kernel, utility, self._money_by_trip()
        )

    def probabilities(self, params: Floats) -> Floats:
        """By mode and trip; 0 where no mode is left."""
        return np.where(self.possible, self.averages(params)[0], 0.0)

    def expectations(self, params: Floats) -> dict[str, Floats]:
        """By trip: each mode's probability, and the expected time and cost."""
        probabilities = self.probabilities(params)
        pairs = zip(self.table.modes, probabilities, strict=True)
        columns = {label_of("share", mode): row for mode, row in pairs}
        for label, table in self.attributes.items():
            columns[label] = (probabilities * table).sum(axis=0)
        return columns

    def vtts(
        self, params: Floats, weights: Floats, estimates: Floats, shares: Any
    ) -> dict[tuple[Any, Any], float]:
        """The mean VTTS by mode and time, over the trips with a weight.

        It is the median where there is no mean at the `estimates`. `shares` are each
        trip's chance of being in the latent class that has these parameters.
        """
        means = {}
        for (mode, name), ratio in self.marginal_utilities.vtts.items():
            # In the model's order, so that no change gives exactly the same sum.
            trips, own = self.trips.trip[ratio.top.rows], np.zeros(self.trips.n_trips)
            own[trips] = weights[trips]
            key = self.table.modes[mode], self.marginal_utilities.component(name)
            if own.any() and ratio.has_mean(estimates):
                values = np.zeros(len(own))
                values[trips] = ratio.moment(params)
                means[key] = float(values * shares @ own / own.sum())
            elif own.any():
                means[key] = ratio.quantile(params, own[trips] / own.sum(), 0.5)
        return means
