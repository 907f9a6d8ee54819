"""Checking a long table of trips, row by row and trip by trip."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats, Ints
from tumodels._formulas.factors import Factor
from tumodels._formulas.variables import Variables
from tumodels._input.codes import screen_codes
from tumodels._input.frames import PER_HOUR, categories, column
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._messages import listed
from tumodels._mode_choice.specification.options import ChoiceOptions

_LONGEST_USUAL_TRIP = 8  # hours
_SHORTEST_USUAL_TRIP = 1  # minutes


@dataclass
class ChoiceSets:
    """The first stage of the trips: every row of the user's table, being checked.

    `trip` and `mode` are codes by row, -1 where missing. Problems are collected in
    `screening`, and `settle` gives the rows that go on into a `DesignMatrix`.
    """

    spec: ChoiceOptions
    screening: Screening
    trip: Ints
    trip_labels: pd.Index
    mode: Ints
    mode_labels: pd.Index
    available: Bools
    durations: list[Floats] = field(default_factory=list)

    @classmethod
    def read(
        cls,
        spec: ChoiceOptions,
        variables: Variables,
        screening: Screening,
        learnt: dict[str, Factor] | None = None,
        fitted: Rows | None = None,
    ) -> "ChoiceSets":
        """Screen the explanatory columns; unavailable rows may hold anything."""
        trip = categories(screening.present(spec.trip))
        mode = categories(screening.present(spec.mode))
        listed_rows = screening.active
        available = listed_rows
        if spec.available is not None:
            available = listed_rows & screening.flags(spec.available)
        sets = cls(spec, screening, *trip, *mode, available)
        screening.active = available
        sets.durations = [
            screening.amounts(name, per_hour=spec.reading.per_hour)
            for name in spec.time
        ]
        if spec.cost is not None:
            screening.money(spec.cost)
        variables.screen_columns(screening)
        variables.screen_computed(screening, learnt, fitted)
        pair = (sets.trip + 1) * (len(sets.mode_labels) + 1) + sets.mode + 1
        known = available & (sets.trip >= 0) & (sets.mode >= 0)
        sets.add(
            known & (np.bincount(pair, known)[pair] > 1),
            spec.mode,
            "repeated mode within a trip",
            "Keep one row per trip and mode; trip ids must be unique across people",
        )
        screening.active = listed_rows
        return sets

    def count(self, rows: Bools) -> Ints:
        """For each row, how many rows of its trip are marked; 0 with no trip."""
        counts = np.bincount(self.trip[rows] + 1, minlength=len(self.trip_labels) + 1)
        counts[0] = 0
        return counts[self.trip + 1]

    def add(self, rows: Bools, name: object, reason: str, remedy: str) -> None:
        """Record an error, naming the trips as well as the rows."""
        rows = rows & self.screening.active
        if rows.any():
            trips = listed(self.trip_labels[np.unique(self.trip[rows])])
            self.screening.add(
                rows, name, reason, f"{remedy} ({self.spec.trip}: {trips})."
            )

    def read_choices(self, name: str) -> tuple[Bools, Floats]:
        """Screen the choices and the weights, and give both by row."""
        screening, spec = self.screening, self.spec
        listed_rows = screening.active
        # Whether an unavailable mode was chosen may be left blank.
        screening.active = self.available | (
            listed_rows & column(screening.frame, name).notna().to_numpy()
        )
        chosen = screening.flags(name) & listed_rows
        screening.active = self.available
        weights = screening.weights(spec.weights)
        people = (
            None
            if spec.person is None
            else categories(screening.present(spec.person))[0]
        )
        screening.active = listed_rows
        sound = (self.trip >= 0) & (self.count(screening.flagged("drop", "error")) == 0)
        if (self.trip < 0)[chosen].any():  # its trip now seems to have no choice
            screening.add(
                chosen & (self.trip < 0),
                spec.trip,
                "missing trip id",
                "Fill it in, or remove all rows of that trip.",
            )
        choices = self.count(chosen)
        remedy = "Mark exactly one mode per trip; an absent row is an unavailable mode"
        self.add(sound & (choices == 0), name, "trip with no chosen mode", remedy)
        self.add(
            chosen & (choices > 1), name, "trip with two or more chosen modes", remedy
        )
        if spec.available is not None:
            self.add(
                chosen & ~self.available & sound,
                spec.available,
                "chosen mode is unavailable",
                "Mark it available, or remove the trip",
            )
        if spec.weights is not None:
            of_trip = np.full(len(self.trip_labels) + 1, np.nan)
            of_trip[self.trip[chosen]] = weights[chosen]
            varies = self.available & (np.abs(weights - of_trip[self.trip]) > 0)
            remedy = "Give all rows of a trip one weight"
            self.add(varies, spec.weights, "weight varies within a trip", remedy)
        if people is not None:
            maker = np.zeros(len(self.trip_labels) + 1, dtype=np.intp)
            maker[self.trip[self.available]] = people[self.available]
            others = self.available & sound & (people != maker[self.trip])
            remedy = "Give each trip one person; trip ids must be unique across people"
            self.add(others, spec.person, "trip with two persons", remedy)
        self._screen_unit(chosen & sound)
        return chosen, weights

    def _screen_unit(self, chosen: Bools) -> None:
        """Record an error if the chosen trips are too long for the stated time unit."""
        if self.spec.time_unit is None or not chosen.any():
            return
        limit = _LONGEST_USUAL_TRIP * PER_HOUR[self.spec.time_unit]
        for name, durations in zip(self.spec.time, self.durations, strict=True):
            long = chosen & (durations > limit)
            if 2 * long.sum() > chosen.sum():
                remedy = "Convert seconds to minutes."
                if self.spec.time_unit == "hours":
                    remedy = (
                        "If these are minutes given as hours, pass "
                        'time_unit="minutes". ' + remedy
                    )
                self.screening.add(
                    long,
                    name,
                    f"most trips would last over {_LONGEST_USUAL_TRIP} hours",
                    remedy,
                )

    def screen_codes(self, variables: Variables, more: dict[Hashable, Floats]) -> None:
        """Warn of outliers mode by mode, since a flight may cost 50 bus rides."""
        columns = variables.numeric(self.screening) | dict(
            zip(self.spec.time, self.durations, strict=True)
        )
        modes = [
            np.flatnonzero(self.available & (self.mode == m))
            for m in range(len(self.mode_labels))
        ]
        columns |= {name: values for name, values in more.items() if name is not None}
        screen_codes(self.screening, columns, modes)
        total = np.sum(self.durations, axis=0) * 60 / self.spec.reading.per_hour
        remedy = 'If these are hours, convert them or pass time_unit="hours".'
        if self.spec.time_unit == "hours":
            remedy = "If these are fractions of a day, multiply them by 24."
        for rows in modes if self.durations else []:
            minutes = total[rows][total[rows] > 0]
            if 2 * np.count_nonzero(minutes < _SHORTEST_USUAL_TRIP) > len(minutes):
                self.screening.add(
                    Rows(self.screening.frame, rows).mask
                    & (total < _SHORTEST_USUAL_TRIP),
                    self.spec.time[0],
                    "most trips by a mode would last under a minute",
                    remedy,
                    "warn",
                    moot=True,
                    code="trips_under_a_minute",
                )

    def drop_whole_trips(self) -> None:
        """Record the other rows of each trip that loses one."""
        dropped = self.screening.flagged("drop")
        if dropped.any():
            self.screening.add(
                (self.count(dropped) > 0) & ~dropped,
                self.spec.trip,
                "belonging to a trip with a dropped row",
                "A trip is dropped whole.",
                "drop",
            )

    def settle(self) -> Ints:
        """Raise for the errors, if any; else give the available rows that remain."""
        self.drop_whole_trips()
        return np.flatnonzero(self.screening.settle() & self.available)


def compact(codes: Ints, labels: pd.Index) -> tuple[Ints, pd.Index]:
    """Codes and labels without the labels that do not occur."""
    used = np.bincount(codes, minlength=len(labels)) > 0
    return (
        (codes, labels) if used.all() else ((np.cumsum(used) - 1)[codes], labels[used])
    )
