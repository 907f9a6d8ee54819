"""From a long table of trips to checked arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tumodels._core.arrays import Bools, Floats, Ints
from tumodels._core.encoder import DesignColumn, Encoder
from tumodels._core.formula import Columns, Variables
from tumodels._core.frames import Rows, positions_in
from tumodels._core.messages import listed
from tumodels._core.screening import Action, Screening
from tumodels._core.source import Source
from tumodels._mode_choice.choice_sets import ChoiceSets, compact
from tumodels._mode_choice.specification import Specification, Structure
from tumodels._mode_choice.trips import Trips
from tumodels.exceptions import DataError, SpecificationError

_ROWS = 4096


@dataclass(frozen=True)
class Alternatives:
    """The available rows of a table, as arrays."""

    screening: Screening
    rows: Rows
    trips: Trips
    trip_labels: pd.Index

    def columns(self, structure: Structure) -> Columns:
        """The formula's columns at these rows."""
        return _columns(
            structure.spec,
            structure.variables,
            self.rows,
            self.trips.mode,
            structure.modes,
        )


@dataclass(frozen=True)
class Sample(Alternatives):
    """The trips of a fit. `chosen_row` is a position among the rows in use."""

    source: Source
    chosen_row: Ints
    weights: Floats

    @property
    def chosen(self) -> Ints:
        """Each trip's chosen mode."""
        return self.trips.mode[self.chosen_row]


def _columns(
    spec: Specification, variables: Variables, rows: Rows, mode: Ints, modes: list[Any]
) -> Columns:
    others = {k: v for k, v in variables.columns.items() if k != spec.mode}
    data = replace(variables, columns=others).read(rows.frame, rows.used)
    ordered = pd.Categorical.from_codes(mode, modes, ordered=True)  # for mode > 2
    return {**data, spec.mode: pd.Series(ordered)}


def screen(
    spec: Specification, source: Source
) -> tuple[ChoiceSets, Variables, Bools, Floats]:
    """Find every row with a problem. The last two items are choices and weights."""
    if not source.subset.any():
        raise DataError("There are no rows to fit. Check the data, and subset.")
    name, terms = spec.parsed()
    variables = Variables.of(terms, source.frame, source.scope)
    missing: Action = "drop" if spec.missing == "drop" else "error"
    sets = ChoiceSets.read(
        spec, variables, Screening(source.frame, source.subset, missing)
    )
    return sets, variables, *sets.read_choices(name)


def build(spec: Specification, source: Source) -> tuple[Structure, Sample]:
    """Check the data, learn the formula and make the arrays."""
    sets, variables, chosen, weights = screen(spec, source)
    rows = Rows(source.frame, sets.settle())
    if not len(rows.used):
        raise DataError(" ".join(["No trip is left.", *sets.screening.texts("drop")]))
    trip, trip_labels = compact(sets.trip[rows.used], sets.trip_labels)
    mode, mode_labels = compact(sets.mode[rows.used], sets.mode_labels)
    if len(trip) == len(trip_labels):
        raise DataError(
            f"Every trip in column {spec.trip!r} has a single available mode, so there "
            "is no choice. The table needs a row per trip and mode; see long_format."
        )
    modes = mode_labels.tolist()
    chosen_row = np.empty(len(trip_labels), dtype=np.intp)
    picks = np.flatnonzero(chosen[rows.used])
    chosen_row[trip[picks]] = picks

    data = _columns(spec, variables, rows, mode, modes)
    full = Encoder.learn(spec.parsed()[1], data, variables.namespace)
    design = full.encode(data, rows.labels)
    kept, idle = _identified(spec, full, design, chosen_row[trip])
    structure = Structure(spec, variables, modes, full.only(kept), full.only(idle))
    for row, position in enumerate(kept):  # in place, as the design may be large
        if row != position:
            design[row] = design[position]
    trips = Trips(design[: len(kept)], trip, mode, len(trip_labels), len(modes))
    weights = weights[rows.used[chosen_row]]
    source = replace(source, scope=variables.namespace)
    return structure, Sample(
        sets.screening,
        rows,
        trips,
        trip_labels,
        source,
        chosen_row,
        weights / weights.mean(),
    )


def _identified(
    spec: Specification, encoder: Encoder, design: Floats, own_row: Ints
) -> tuple[list[int], list[int]]:
    """The columns to keep, and those that are left out for being all zero.

    Only differences within a trip count. So where the columns of all modes add up
    to something that is constant within trips, the reference mode's column goes.
    """

    def varies(columns: list[int]) -> bool:
        """Whether their sum differs within a trip; the first rows usually tell."""
        picked = np.array(columns)[:, None]
        for first in range(0, len(own_row), _ROWS):
            rows = slice(first, first + _ROWS)
            here, chosen = design[columns, rows], design[picked, own_row[rows]]
            if (here.sum(axis=0) != chosen.sum(axis=0)).any():
                return True
        return False

    of_mode = [
        code
        for code, factor in encoder.factors.items()
        if factor.levels is not None and factor.mentions.category == spec.mode
    ]
    families: dict[tuple[Any, ...], list[int]] = {}
    by_mode = {c.term for c in encoder.columns if set(c.parts) & set(of_mode)}
    dropped, idle = set(), []
    for position, column in enumerate(encoder.columns):
        if any(code in of_mode for code in column.parts):
            families.setdefault(_family(column, of_mode), []).append(position)
        elif not varies([position]):
            if column.term in by_mode:  # patsy's filler for a missing lower term
                dropped.add(position)
                continue
            raise SpecificationError(
                f"The term {column.term!r} is the same for every mode of a trip, in "
                "all rows, so it cannot affect the choice. Interact it with the mode: "
                f"C({spec.mode}):{column.term}."
            )
    reference = _reference(encoder, of_mode)
    for family in families.values():
        factor = next(c for c in encoder.columns[family[0]].parts if c in of_mode)
        levels = encoder.factors[factor].levels or []
        if len(family) == len(levels) and not varies(family):
            dropped.add(family[levels.index(reference) if reference in levels else 0])
        idle += [i for i in family if i not in dropped and not design[i].any()]
    kept = [i for i in range(len(design)) if i not in dropped and i not in idle]
    if not kept:
        raise SpecificationError(f"The formula needs a term, such as C({spec.mode}).")
    return kept, idle


def _family(column: DesignColumn, of_mode: list[str]) -> tuple[Any, ...]:
    """What the columns that differ only in their mode have in common."""
    others = (
        (c, np.asarray(p).tobytes())
        for c, p in column.parts.items()
        if c not in of_mode
    )
    return column.term, *others


def _reference(encoder: Encoder, of_mode: list[str]) -> Any:
    """The mode that a treatment contrast leaves out, if the formula has one."""
    for code in of_mode:
        contrasts: Any = [
            c.parts[code] for c in encoder.columns if list(c.parts) == [code]
        ]
        unused: Any = np.flatnonzero(~np.any(contrasts, axis=0)) if contrasts else []
        if len(unused):
            return (encoder.factors[code].levels or [])[unused[0]]
    return None


def read_new(
    structure: Structure, frame: pd.DataFrame, active: Bools, missing: Action
) -> Alternatives:
    """Check and encode new trips, which need no choices."""
    spec = structure.spec
    sets = ChoiceSets.read(spec, structure.variables, Screening(frame, active, missing))
    known = np.append(positions_in(structure.modes, pd.Series(sets.mode_labels)), 0)
    sets.screening.add(
        sets.available & (known[sets.mode] < 0),
        spec.mode,
        "unknown mode",
        f"The model knows {listed(structure.modes, 20)}.",
    )
    rows = Rows(frame, sets.settle())
    trip, trip_labels = compact(sets.trip[rows.used], sets.trip_labels)
    mode = known[sets.mode[rows.used]]
    data = _columns(spec, structure.variables, rows, mode, structure.modes)
    for name, values in zip(
        structure.idle.names, structure.idle.encode(data, rows.labels), strict=True
    ):
        if values.any():
            raise DataError(
                f"{name!r} was 0 in every row of the fit, so it has no coefficient, "
                f"but it is not 0 in the rows {listed(rows.labels[values != 0])}. Use "
                "one coefficient for all modes, or keep these rows at 0."
            )
    design = structure.encoder.encode(data, rows.labels)
    trips = Trips(design, trip, mode, len(trip_labels), len(structure.modes))
    return Alternatives(sets.screening, rows, trips, trip_labels)
