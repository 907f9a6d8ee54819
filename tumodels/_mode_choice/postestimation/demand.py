"""The trips of a fit, as they are or as a scenario would have them."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats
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
from tumodels._value_keys import ValueKey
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
    # A scenario may well shuffle one column of the formula, but no more than that.
    allowed = 1 if set(moved) <= set(structure.variables.columns) else 0
    if len(moved) > allowed:
        raise DataError(
            f"{_WHAT} has the model's values of {listed(moved)} under other ids in "
            f"column {spec.trip!r}, so its trips seem to be renumbered. Keep their "
            "ids; long_format takes them as trip=."
        )
    active &= ~np.isin(new, outside)
    return Rows(frame, np.flatnonzero(active))


class Demand:
    """The trips of a fit or of a scenario, ready for prediction.

    It is made from an `EncodedTable`, with the trips renumbered as in the fit's
    `ChoiceSample`, so that two tables can be compared trip by trip. `possible` marks
    the trips that still have a mode.
    """

    def __init__(
        self, structure: ChoiceStructure, sample: ChoiceSample, table: EncodedTable
    ) -> None:
        self.structure, self.sample = structure, sample
        self.table = table
        self.trips = table.trips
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
        """The trips after a perturbation, or as another table has them."""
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

    def with_modes(self, modes: list[Hashable]) -> "Demand":
        """These trips in a longer list of modes, with the added ones unavailable."""
        if len(modes) == self.trips.n_modes:
            return self
        trips = replace(self.table.trips, n_modes=len(modes))
        return Demand(
            self.structure, self.sample, replace(self.table, trips=trips, modes=modes)
        )

    @cached_property
    def marginal_utilities(self) -> MarginalUtilities:
        """The derivatives of utility in time and cost."""
        return MarginalUtilities(self.structure, self.table)

    @cached_property
    def attributes(self) -> dict[str, Floats]:
        """The total time and the cost, by mode and trip."""
        spec = self.structure.spec
        data = self.table.columns(self.structure)
        names = {
            "travel_time": spec.time,
            "travel_cost": [] if spec.cost is None else [spec.cost],
        }
        return {
            label: self.trips.by_mode(
                np.sum([data.numbers(n) for n in columns], axis=0)
            )
            for label, columns in names.items()
            if columns
        }

    @cached_property
    def weights(self) -> Floats:
        """Each trip's survey weight, from this table if it has the column."""
        name = self.structure.spec.weights
        rows = self.table.rows
        if name is None or rows is self.sample.rows or name not in rows.frame.columns:
            return self.sample.weights
        screening = Screening(rows.frame, rows.mask)
        by_row = screening.amounts(name, "weight")[rows.used]
        weights = np.zeros(self.trips.n_trips)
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
        structure = self.structure
        data = self.marginal_utilities.columns
        name = structure.spec.cost
        if structure.multipliers.columns_moved_by(name):
            return False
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
        """Minus the design's derivative in the cost, by column and trip.

        It is None unless the model is a mixed logit that is linear in the cost, and all
        modes of a trip have the same marginal utility of money.
        """
        trips = self.trips
        spec = self.structure.spec
        has_welfare = spec.cost is not None and self.table.perturbation is None
        if not (has_welfare and spec.random and self.is_linear):
            return None
        derivative = self.marginal_utilities.derivative(spec.cost)
        layers, first = derivative.layers, trips.row_of.max(axis=0)
        if len(derivative.rows) < len(trips.trip) or not layers[0].any(axis=0).all():
            return None
        if not np.allclose(layers[..., first[trips.trip]], layers, rtol=1e-9, atol=0):
            return None
        money = np.zeros((len(trips.design), trips.n_trips))
        money[derivative.positions] = -layers[0][:, first]
        return money

    @cached_property
    def averages(self) -> MeanProbabilities:
        """The probabilities and logsums, averaged over the random coefficients."""
        utility = self.structure.utility
        return MeanProbabilities(
            self.trips, self.kernel, utility, self._money_by_trip()
        )

    def probabilities(self, params: Floats) -> Floats:
        """The choice probabilities by mode and trip; 0 where no mode is left."""
        return np.where(self.possible, self.averages.probabilities(params), 0.0)

    def expectations(self, params: Floats) -> dict[str, Floats]:
        """By trip: each mode's probability, and the expected time and cost."""
        probabilities = self.probabilities(params)
        pairs = zip(self.table.modes, probabilities, strict=True)
        columns: dict[str, Floats] = {ValueKey("share", m): row for m, row in pairs}
        for label, table in self.attributes.items():
            columns[label] = (probabilities * table).sum(axis=0)
        return columns

    def vtts(
        self, params: Floats, weights: Floats, estimates: Floats, shares: Floats | float
    ) -> dict[tuple[Hashable, Hashable], float]:
        """The mean VTTS by mode and time, over the trips with a weight.

        It is the median where there is no mean at the `estimates`. `shares` are each
        trip's chance of being in the latent class that has these parameters.
        """
        means = {}
        for (mode, name), ratio in self.marginal_utilities.vtts.items():
            # In the model's order, so that no change gives exactly the same sum.
            trips = self.trips.trip[ratio.top.rows]
            trip_weights = np.zeros(self.trips.n_trips)
            trip_weights[trips] = weights[trips]
            key = self.table.modes[mode], self.marginal_utilities.component(name)
            if trip_weights.any() and ratio.has_mean(estimates):
                values = np.zeros(len(trip_weights))
                values[trips] = ratio.moment(params)
                means[key] = float(values * shares @ trip_weights / trip_weights.sum())
            elif trip_weights.any():
                means[key] = ratio.quantile(
                    params, trip_weights[trips] / trip_weights.sum(), 0.5
                )
        return means
