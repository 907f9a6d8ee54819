"""Carrying a change in a person's column to its copy in the trips."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints
from tumodels._input.frames import as_frame, plain, positions_in, uncategorised
from tumodels._input.matching import shared_codes
from tumodels._input.rows import Rows
from tumodels._messages import Message
from tumodels._mode_choice.postestimation.demand import Demand

# A copy may have been rounded, or stored with fewer digits.
_ROUNDED = 0.01


def _values(values: pd.Series) -> pd.Series:
    return plain(uncategorised(values))


def _alike(first: pd.Series, second: pd.Series, tolerance: float = 1e-9) -> Bools:
    """Where two columns agree: floats within a relative tolerance, others exactly."""
    first, second = _values(first), _values(second)
    if first.dtype.kind == "f" and second.dtype.kind in "if":
        a, b = (side.to_numpy(float, na_value=np.nan) for side in (first, second))
        return np.isclose(a, b, tolerance, tolerance * np.nanmean(np.abs(b)), True)
    return np.equal(*shared_codes(first, second))


class PersonColumns:
    """The columns of the utility that repeat a column of the persons."""

    def __init__(self, people: Rows, base: Demand, person: Ints) -> None:
        self.people, self.base, self.person = people, base, person
        self.owners = person[base.trips.trip]

    def is_copy(self, name: Hashable, of: Hashable) -> bool:
        """Whether a column of the trips holds each person's value of their column."""
        if (
            name not in self.base.structure.variables.columns
            or of not in self.people.frame.columns
        ):
            return False
        in_persons = self.people.column(of)
        in_trips = self.base.sample.rows.column(name)
        tolerance = _ROUNDED if name == of else 0.0
        # The first rows usually tell apart columns that must be exactly equal.
        stages = [slice(None)] if tolerance else [slice(64), slice(None)]
        return all(
            _alike(
                in_trips.iloc[rows], in_persons.iloc[self.owners[rows]], tolerance
            ).all()
            for rows in stages
        )

    def changed(self, new: Rows) -> list[Hashable]:
        """The columns in which the scenario's people differ."""
        if new.frame is self.people.frame:
            return []
        used = self.base.structure.variables.columns
        numeric = [n for n, t in self.people.frame.dtypes.items() if t.kind == "f"]
        return [
            name
            for name in dict.fromkeys([*used, *numeric])
            if all(
                isinstance(rows.frame.get(name), pd.Series)
                for rows in (new, self.people)
            )
            and not _alike(new.column(name), self.people.column(name), 0).all()
        ]

    def warnings(
        self, changed: list[Hashable], after: pd.DataFrame | None, remedy: str
    ) -> list[Message]:
        """Warnings for columns of the utility that might have been meant to follow."""
        warnings = []
        frame = self.base.sample.rows.frame
        for name in self.base.structure.variables.columns:
            if after is not None and not frame[name].equals(after.get(name)):
                continue
            for of in changed:
                if (name == of) != self.is_copy(name, of):
                    why = (
                        "does not hold the people's values"
                        if name == of
                        else "has another name"
                    )
                    warnings.append(
                        Message(
                            "column_does_not_follow",
                            f"Column {name!r} of the trips {why}, so it does not "
                            f"follow the change in {of!r}.",
                            advice=f"If it should, {remedy}.",
                            subject=str(name),
                        )
                    )
        return warnings

    def carried(
        self, trips: pd.DataFrame, new: Rows, changed: list[Hashable]
    ) -> pd.DataFrame:
        """A table of trips whose copies follow the people, where the user left them."""
        sample = self.base.sample
        for name in changed:
            if not self.is_copy(name, name) or name not in trips.columns:
                continue
            trip = positions_in(
                sample.trip_labels, trips[self.base.structure.spec.trip]
            )
            was = sample.rows.column(name).iloc[sample.chosen_row[trip]]
            values = _values(trips[name])
            follows = (trip >= 0) & _alike(trips[name], was)
            old, now = (
                _values(r.column(name).iloc[self.person[trip]])
                for r in (self.people, new)
            )
            if old.dtype.kind == "f" and now.dtype.kind in "if":
                now = (_values(was) * (now / old)).where(old != 0, now)
            trips = as_frame(trips)
            trips[name] = (
                values.astype(object)
                .mask(follows, now.astype(object))
                .infer_objects()
                .array
            )
        return trips
