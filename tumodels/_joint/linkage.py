"""Matching trips to the people who made them."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints
from tumodels._input.frames import column, positions_in
from tumodels._input.screening import Screening, stacked_imputations
from tumodels._messages import counted, listed
from tumodels._mode_choice.data.sample import on_some_trips
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._time_use.family import TimeFamily
from tumodels.exceptions import DataError, SpecificationError


def screen_person_keys(screening: Screening, on: Hashable) -> None:
    """Record the rows of people whose key is missing or repeated."""
    keys, active = column(screening.frame, on), screening.active
    absent = keys.isna().to_numpy()
    screening.add(absent, on, "missing person key", "Fill it in, or remove these rows.")
    repeated = np.zeros(len(keys), dtype=bool)
    repeated[active] = keys[active].duplicated(keep=False)
    remedy = (
        "With several weeks per person, join on a key for the person and week, and "
        'fit with cov_type="cluster". With imputations in one table, fit each on its '
        "own, and combine the fits with pool."
    )
    if stacked := stacked_imputations(screening.frame, active):
        (remedy,) = stacked
    screening.add(repeated & ~absent, on, "repeated person key", remedy)


def person_keys(frame: pd.DataFrame, on: Hashable, active: Bools) -> pd.Series:
    """The keys of the active rows, which must be there and be unique."""
    screening = Screening(frame, active)
    screen_person_keys(screening, on)
    return frame[on][screening.settle()]


def screen_trip_keys(screening: Screening, on: Hashable, persons: pd.DataFrame) -> None:
    """Record the rows of trips that no row of the persons table accounts for."""
    keys, known = screening.present(on), column(persons, on)
    remedy = "Add these people to the table of persons, or remove their trips."
    if pd.api.types.is_numeric_dtype(keys) != pd.api.types.is_numeric_dtype(known):
        remedy += f" The key is {known.dtype} there and {keys.dtype} here."
    unknown = (
        positions_in(known.dropna().unique(), keys) < 0
    ) & keys.notna().to_numpy()
    screening.add(unknown, on, "trip whose person is unknown", remedy)


@dataclass(frozen=True)
class Linkage:
    """The trips whose people are in the time model, and the person of each.

    `choice` is the mode model on those trips, and `screening` records the others.
    """

    choice: ChoiceFamily
    person: Ints
    screening: Screening
    time: TimeFamily
    on: Hashable

    @property
    def span(self) -> slice:
        """Where the parameters of the utility stand."""
        first = len(self.time.identity.layout.names)
        return slice(first, first + len(self.choice.identity.layout.names))

    @classmethod
    def of(cls, time: TimeFamily, choice: ChoiceFamily, on: Hashable) -> "Linkage":
        """Match on a key; trips of people whom the time model left out go too."""
        people, rows = time.sample.rows, choice.sample.rows
        keys = person_keys(people.frame, on, people.mask)
        screening = Screening(rows.frame, rows.mask)
        screen_trip_keys(screening, on, people.frame)
        screening.settle()
        person = positions_in(keys, choice.sample.per_trip(on))
        if (person < 0).all():
            raise DataError(f"Column {on!r}: no trip is by a person of the time model.")
        if (person < 0).any():
            orphans = positions_in(keys, rows.frame[on]) < 0
            reason = "a person who is not in the time model"
            screening.add(
                orphans, on, reason, "See the time model's dropped rows.", "drop"
            )
            choice = ChoiceFamily(
                *on_some_trips(choice.structure, choice.sample, person >= 0)
            )
            person = positions_in(keys, choice.sample.per_trip(on))
        _require_same_weights(time, choice, person)
        return cls(choice, person, screening, time, on)


def _require_same_weights(time: TimeFamily, choice: ChoiceFamily, person: Ints) -> None:
    if choice.spec.weights is None:
        return
    ratio = choice.sample.weights / time.sample.weights[person]
    differs = ~np.isclose(ratio, np.median(ratio), rtol=1e-6)
    if differs.any():
        raise SpecificationError(
            f"Column {choice.spec.weights!r} weights {counted(differs.sum(), 'trip')} "
            f"({listed(choice.sample.trip_labels[differs])}) otherwise than the time "
            "model weights their people. The joint model weights people: give "
            "weights= to the time model alone."
        )
