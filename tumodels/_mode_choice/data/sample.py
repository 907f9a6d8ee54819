"""From a long table of trips to checked arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats, Ints
from tumodels._fit.argument_types import ColumnLike
from tumodels._formulas.columns import Columns, Perturbation
from tumodels._formulas.encoder import Encoder
from tumodels._formulas.parsing import refuse_bars
from tumodels._formulas.variables import Variables
from tumodels._input.frames import categories, positions_in
from tumodels._input.rows import Rows, Source
from tumodels._input.screening import Action, Screening
from tumodels._messages import listed
from tumodels._mode_choice.data.choice_sets import ChoiceSets, compact
from tumodels._mode_choice.data.design_matrix import DesignMatrix
from tumodels._mode_choice.data.opt_out import advise_on_blanks
from tumodels._mode_choice.specification.omitted_columns import identify
from tumodels._mode_choice.specification.options import ChoiceOptions
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels.exceptions import DataError


@dataclass(frozen=True)
class EncodedTable:
    """Any table of trips after encoding: a `DesignMatrix` with its rows and labels.

    It is made from the `ChoiceSets` of the fit's table, of new trips or of a scenario,
    and has no choices. `modes` begins with the model's. `fitted` has the rows of the
    fit, and `perturbation` any small change to a column for an elasticity.
    """

    screening: Screening
    rows: Rows
    fitted: Rows | None
    trips: DesignMatrix
    trip_labels: pd.Index
    modes: list[Hashable]
    perturbation: Perturbation | None

    def columns(self, structure: ChoiceStructure) -> Columns:
        """The formula's view of these rows."""
        return structure.variables.read(self.rows, self.fitted, self.perturbation)


@dataclass(frozen=True)
class ChoiceSample(EncodedTable):
    """The trips of a fit: their `EncodedTable`, with the choices and the weights.

    `chosen_row` is by trip, and is a position among the rows in use. The `weights` are
    by trip too, and have a mean of 1.
    """

    source: Source
    chosen_row: Ints
    weights: Floats

    @property
    def chosen(self) -> Ints:
        """Each trip's chosen mode."""
        return self.trips.mode[self.chosen_row]

    @cached_property
    def endog(self) -> Floats:
        """For each row, 1 if its mode was chosen."""
        endog = np.zeros(len(self.trips.trip))
        endog[self.chosen_row] = 1
        return endog

    def per_trip(self, source: ColumnLike) -> pd.Series:
        """A value per trip, from a column name, a Series or an array by row."""
        rows = self.rows
        trip = self.trips.trip
        if isinstance(source, pd.Series):  # one row of each trip is enough
            given = rows.find(source.index) >= 0
            if np.bincount(trip, given).all():
                rows = rows.take(given)
                trip = trip[given]
        values = rows.lookup(source)
        codes = pd.factorize(values)[0]
        first = np.empty(self.trips.n_trips, np.intp)
        first[trip] = np.arange(len(trip))
        first = self.chosen_row if len(trip) == len(self.trips.trip) else first
        varies = codes != codes[first][trip]
        if varies.any():
            raise DataError(
                f"Column {values.name!r} varies within a trip, in the rows "
                f"{listed(values.index[varies])}. Give all rows of a trip one value."
            )
        return values.iloc[first]

    def per_person(self, source: ColumnLike, person: Ints, what: str) -> pd.Series:
        """A value per person, given each trip's; `what` is what they need it for."""
        values = self.per_trip(source)
        codes = pd.factorize(values)[0]
        first = np.unique(person, return_index=True)[1]
        varies = codes != codes[first[person]]
        if varies.any():
            raise DataError(
                f"Column {values.name!r} varies within a person, in the rows "
                f"{listed(values.index[varies])}. Here a person's trips count "
                f"together, so give them all one {what}."
            )
        return values.iloc[first]


def screen_trips(
    spec: ChoiceOptions, source: Source
) -> tuple[ChoiceSets, Variables, Bools, Floats]:
    """Find every row with a problem. The last two items are choices and weights."""
    if not source.subset.any():
        raise DataError("There are no rows to fit. Check the data, and subset.")
    refuse_bars(spec.formula, source.frame, spec.mode)
    for formula in (spec.scale, *spec.multipliers.values()):
        refuse_bars(formula, source.frame)
    name, terms = spec.parsed()
    variables = Variables.of(
        [*terms, *spec.scale_terms(), *chain(*spec.multiplier_terms().values())],
        source.frame,
        source.scope,
        spec.reading,
    )
    missing: Action = "drop" if spec.missing == "drop" else "error"
    sets = ChoiceSets.read(
        spec, variables, Screening(source.frame, source.subset, missing)
    )
    chosen, weights = sets.read_choices(name)
    modes = sets.mode, sets.mode_labels
    advise_on_blanks(spec, variables, sets.screening, modes, sets.available)
    sets.screen_codes(variables, {spec.weights: weights})
    return sets, variables, chosen, weights


def _unencoded(
    source: Source,
    rows: Rows,
    screening: Screening,
    trip: tuple[Ints, pd.Index],
    mode: tuple[Ints, pd.Index],
    chosen: Bools,
    weights: Floats,
) -> ChoiceSample:
    """A sample with no design yet. The choices and weights cover the whole table."""
    chosen_row = np.empty(len(trip[1]), np.intp)
    picks = np.flatnonzero(chosen[rows.used])
    chosen_row[trip[0][picks]] = picks
    weights = weights[rows.used[chosen_row]]
    trips = DesignMatrix(
        np.empty((0, 0)),
        trip[0],
        mode[0],
        len(trip[1]),
        len(mode[1]),
        np.empty((0, len(trip[0]))),
        np.empty((0, 0), bool),
    )
    return ChoiceSample(
        screening,
        rows,
        rows,
        trips,
        trip[1],
        mode[1].tolist(),
        None,
        source,
        chosen_row,
        weights / weights.mean(),
    )


def _unchecked(
    spec: ChoiceOptions, source: Source, rows: Rows, screening: Screening
) -> ChoiceSample:
    """A sample with no design yet, from rows that have passed the checks before."""
    codes = (categories(rows.column(name)) for name in (spec.trip, spec.mode))
    reader = Screening(rows.frame, rows.mask)
    chosen = reader.flags(spec.parsed()[0])
    weights = reader.weights(spec.weights)
    return _unencoded(
        source, rows, screening, next(codes), next(codes), chosen, weights
    )


def _learn(
    spec: ChoiceOptions,
    variables: Variables,
    sample: ChoiceSample,
    like: ChoiceStructure | None = None,
) -> tuple[ChoiceStructure, ChoiceSample]:
    """Learn the formula on a sample, and encode the columns that are identified.

    `like` is the structure of the whole sample, when this is a part of it.
    """
    data = variables.read(sample.rows, sample.rows)
    factors = variables.learn(data, like.encoder.factors if like else None)
    full = Encoder.learn(spec.parsed()[1], factors, data)
    if like is not None and all(
        f.levels == like.encoder.factors[c].levels for c, f in factors.items()
    ):
        # The same columns in the same order, so that the same reference level goes.
        new_columns = [
            name
            for name in full.names
            if name not in like.encoder.names + like.omitted.encoder.names
        ]
        full = full.only(
            [i for i, name in enumerate(full.names) if name not in new_columns]
        )
    design = full.encode(data)
    chosen_row = sample.chosen_row[sample.trips.trip]
    kept, omitted = identify(
        full, design, chosen_row, spec.mode, sample.trips.mode, spec.fixed
    )
    for row, position in enumerate(kept):  # in place, as the design may be large
        if row != position:
            design[row] = design[position]
    structure = ChoiceStructure(
        spec,
        variables,
        sample.modes,
        full.only(kept),
        omitted,
        Encoder.learn(spec.scale_terms(), factors, data),
        {
            key: Encoder.learn(terms, factors, data)
            for key, terms in spec.multiplier_terms().items()
        },
    )
    trips = with_design(structure, sample.trips, data, design[: len(kept)])
    return structure, replace(sample, trips=trips)


def with_design(
    structure: ChoiceStructure, trips: DesignMatrix, data: Columns, design: Floats
) -> DesignMatrix:
    """Trips with the `design` of some `data`, and with its multipliers' columns."""
    multipliers = structure.multipliers
    scaling = multipliers.encode(data, design, trips.trip)
    return replace(trips, design=design, scaling=scaling, applies=multipliers.applies)


def build_sample(
    spec: ChoiceOptions, source: Source
) -> tuple[ChoiceStructure, ChoiceSample]:
    """Check the data, learn the formula and make the arrays."""
    sets, variables, chosen, weights = screen_trips(spec, source)
    rows = source.rows(sets.settle())
    if not len(rows.used):
        raise DataError(" ".join(["No trip is left.", *sets.screening.texts("drop")]))
    trip = compact(sets.trip[rows.used], sets.trip_labels)
    mode = compact(sets.mode[rows.used], sets.mode_labels)
    if len(trip[0]) == len(trip[1]):
        raise DataError(
            f"Every trip in column {spec.trip!r} has a single available mode, so there "
            "is no choice. The table needs a row per trip and mode; see long_format."
        )
    # The rest of the user's scope must not be kept alive by the model.
    source = replace(source, scope=variables.namespace)
    return _learn(
        spec,
        variables,
        _unencoded(source, rows, sets.screening, trip, mode, chosen, weights),
    )


def on_some_trips(
    structure: ChoiceStructure, sample: ChoiceSample, trips: Bools
) -> tuple[ChoiceStructure, ChoiceSample]:
    """The model on some of its trips, with the formula learnt on those."""
    rows = sample.rows.take(trips[sample.trips.trip])
    part = _unchecked(structure.spec, sample.source, rows, sample.screening)
    return _learn(structure.spec, structure.variables, part, structure)


def reassemble(
    structure: ChoiceStructure, source: Source, rows: Rows, screening: Screening
) -> ChoiceSample:
    """The arrays of rows that were checked when the model was first built."""
    sample = _unchecked(structure.spec, source, rows, screening)
    mode = positions_in(structure.modes, rows.column(structure.spec.mode))
    data = sample.columns(structure)
    trips = with_design(structure, sample.trips, data, structure.encoder.encode(data))
    return replace(sample, trips=replace(trips, mode=mode), modes=structure.modes)


def perturbed_table(
    structure: ChoiceStructure, table: EncodedTable, perturbation: Perturbation
) -> EncodedTable:
    """A table's rows, encoded again after a very small change in one column."""
    table = replace(table, perturbation=perturbation)
    design = table.trips.design.copy()
    moved = structure.encoder.varying_with(perturbation.name)
    data = table.columns(structure)
    design[moved] = structure.encoder.only(moved).encode(data)
    return replace(table, trips=with_design(structure, table.trips, data, design))


def read_new(
    structure: ChoiceStructure, new: Rows, fitted: Rows | None, missing: Action
) -> EncodedTable:
    """Check and encode new trips, which need no choices and may have new modes."""
    spec = structure.spec
    factors = structure.encoder.factors
    screening = Screening(new.frame, new.mask, missing)
    sets = ChoiceSets.read(spec, structure.variables, screening, factors, fitted)
    if missing == "error":  # a scenario
        sets.screen_codes(structure.variables, {})
    rows = Rows(new.frame, sets.settle())
    trip, trip_labels = compact(sets.trip[rows.used], sets.trip_labels)
    mode, labels = compact(sets.mode[rows.used], sets.mode_labels)
    added = labels[positions_in(structure.modes, pd.Series(labels)) < 0].tolist()
    modes = structure.modes + added
    mode = positions_in(modes, pd.Series(labels))[mode]
    if added and (spec.nests or structure.encoder.using(spec.mode)):
        remedy = (
            "It is in no nest, and terms that name other modes take it as none of "
            f"them. If that is not meant, use one of {listed(structure.modes, 20)}."
        )
        strange = rows.take(mode >= len(structure.modes)).mask
        screening.add(strange, spec.mode, "new mode", remedy, "warn", code="new_mode")
    data = structure.variables.read(rows, fitted)
    design = structure.encoder.encode(data)
    structure.omitted.require_idle(data, design, trip)
    trips = DesignMatrix(
        design,
        trip,
        mode,
        len(trip_labels),
        len(modes),
        structure.multipliers.encode(data, design, trip),
        structure.multipliers.applies,
    )
    return EncodedTable(screening, rows, fitted, trips, trip_labels, modes, None)
