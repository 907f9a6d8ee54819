"""The two kinds of model that can have latent classes, behind one protocol.

A class belongs to a person. In a time model each row is a person, and is one unit of
the likelihood. In a mode model the units are trips, of which a person may make many,
and each trip has a row for each mode. `base_model_for` tells the two apart, once.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Fit, Submodel, require_data
from tumodels._input.frames import column, positions_in
from tumodels._input.rows import SIMULATED_MINIMA, Rows
from tumodels._latent.postestimation import Classes, Inner, LatentChoice, LatentTime
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._mode_choice.postestimation.conditional_means import require_in_sample
from tumodels._mode_choice.postestimation.submodel import WeightedTrips
from tumodels._time_use.family import TimeFamily
from tumodels.exceptions import SpecificationError


@dataclass(frozen=True)
class People:
    """The people behind the units of a likelihood.

    Attributes
    ----------
    person
        The person of each unit.
    unit_of_row, row_of_unit
        The unit of each row in use, and the row that stands for each unit.
    labels
        The name of each person.
    rows
        One row for each person, from which their traits are read.
    """

    person: Ints
    unit_of_row: Ints
    row_of_unit: Ints
    labels: pd.Index
    rows: Rows


class BaseModel(ABC):
    """What latent classes need of the model that each class follows."""

    @abstractmethod
    def people(self) -> People:
        """The people of the sample."""

    @abstractmethod
    def per_person(self, source: object, what: str = "value") -> pd.Series:
        """A value per person, from a column name or a value per row.

        `what` names the value in the error for one that varies within a person.
        """

    @abstractmethod
    def submodel(self, fit: Fit, classes: Classes, people: People | None) -> Submodel:
        """The model's outputs, averaged over the classes; `people` needs the data."""

    @abstractmethod
    def aligned_design(
        self, design: Floats, data: pd.DataFrame, trips: pd.Index | None
    ) -> Floats:
        """The membership columns of new rows, with a column for each prediction."""

    @abstractmethod
    def idle_without(self, zeros: Ints) -> Ints:
        """The parameters that have no effect if those at `zeros` are 0."""

    @abstractmethod
    def people_of_rows(self, people: People, data: pd.DataFrame) -> Ints:
        """The person of the sample whom each new row belongs to."""

    @abstractmethod
    def mark_simulated(self, table: pd.DataFrame) -> None:
        """Record on a simulated table what a later fit must know about it."""

    @abstractmethod
    def profile_columns(self) -> list[Hashable]:
        """The columns that ``class_profile`` describes by default."""

    @abstractmethod
    def is_categorical(self, name: Hashable) -> bool:
        """Whether a column holds categories, even if they are coded as numbers."""


@dataclass(frozen=True)
class TimeBase(BaseModel):
    """A time model, whose rows are its people."""

    inner: TimeFamily

    def people(self) -> People:
        """One person for each row in use."""
        rows = self.inner.sample.rows
        each = np.arange(len(rows.used))
        return People(each, each, each, rows.labels, rows.take(each))

    def per_person(self, source: object, what: str = "value") -> pd.Series:
        """The value in each person's row."""
        return self.inner.units.lookup(source)

    def submodel(self, fit: Fit, classes: Classes, people: People | None) -> LatentTime:
        """The time equations of all classes."""
        return LatentTime(fit, self.inner.structure, self.inner.data, classes)

    def aligned_design(
        self, design: Floats, data: pd.DataFrame, trips: pd.Index | None
    ) -> Floats:
        """The design as it is, since each row has one prediction."""
        return design

    def idle_without(self, zeros: Ints) -> Ints:
        """None of them."""
        return zeros[:0]

    def people_of_rows(self, people: People, data: pd.DataFrame) -> Ints:
        """Raise an error, since a time model has no column that names a person."""
        raise SpecificationError(
            "A time model cannot tell whom new rows belong to, so conditional=True "
            "takes no data. For other rows, use class_probabilities."
        )

    def mark_simulated(self, table: pd.DataFrame) -> None:
        """Record the least outcomes, so that a negative draw is not refused as data."""
        table.attrs[SIMULATED_MINIMA] = table[self.inner.spec.outcomes].min().to_dict()

    def profile_columns(self) -> list[Hashable]:
        """The outcomes, the wage and the commitments."""
        return [*self.inner.spec.outcomes, *self.inner.spec.drivers]

    def is_categorical(self, name: Hashable) -> bool:
        """False: the model's own columns are all amounts."""
        return False


@dataclass(frozen=True)
class ChoiceBase(BaseModel):
    """A mode model, whose people are those who made its trips."""

    inner: ChoiceFamily

    @property
    def _person(self) -> Ints:
        """The person of each trip."""
        return require_data(require_data(self.inner.observations).people)

    def people(self) -> People:
        """The travellers, each with the chosen row of their first trip."""
        sample = self.inner.sample
        first_trip = np.unique(self._person, return_index=True)[1]
        return People(
            person=self._person,
            unit_of_row=sample.trips.trip,
            row_of_unit=sample.chosen_row,
            labels=pd.Index(self.per_person(self.inner.spec.person)),
            rows=sample.rows.take(sample.chosen_row[first_trip]),
        )

    def per_person(self, source: object, what: str = "value") -> pd.Series:
        """The value that all trips of a person share."""
        return self.inner.sample.per_person(source, self._person, what)

    def submodel(
        self, fit: Fit, classes: Classes, people: People | None
    ) -> LatentChoice:
        """The mode choices of all classes."""
        inner = self.inner
        trips = None
        if people is not None:
            trips = WeightedTrips(
                inner.demand,
                inner.likelihood,
                people.person,
                lambda: people.labels,
                valued=inner.valued,
            )
        return LatentChoice(fit, inner.structure, slice(None), trips, classes)

    def aligned_design(
        self, design: Floats, data: pd.DataFrame, trips: pd.Index | None
    ) -> Floats:
        """Each trip's first known values, for each of `trips`, or else for each row.

        The row of an unavailable mode may be blank, so it takes its trip's values.
        """
        ids = data[self.inner.spec.trip]
        known = pd.DataFrame(design.T).groupby(ids.to_numpy(), sort=False).first()
        table = np.vstack([known, np.full(len(design), np.nan)])  # -1 finds NaN
        wanted = ids if trips is None else pd.Series(trips)
        return table[positions_in(known.index, wanted)].T

    def idle_without(self, zeros: Ints) -> Ints:
        """The parameters of the multipliers whose coefficients are all 0."""
        utility = self.inner.structure.utility
        others = np.setdiff1d(np.arange(utility.n_columns), zeros)
        return utility.scaling[~utility.applies[:, utility.columns[others]].any(axis=1)]

    def people_of_rows(self, people: People, data: pd.DataFrame) -> Ints:
        """The person that each row names, or that another row of its trip does."""
        spec = self.inner.spec
        ids = column(data, spec.person)
        of_trip = ids.groupby(data[spec.trip].to_numpy(), observed=True).transform(
            "first"
        )
        return require_in_sample(people.labels, ids.where(ids.notna(), of_trip.array))

    def mark_simulated(self, table: pd.DataFrame) -> None:
        """Record nothing: simulated choices pass every check of the data."""

    def profile_columns(self) -> list[Hashable]:
        """The chosen mode."""
        return [self.inner.spec.mode]

    def is_categorical(self, name: Hashable) -> bool:
        """Whether the column is that of the modes."""
        return bool(name == self.inner.spec.mode)


def base_model_for(inner: Inner) -> BaseModel:
    """The adaptor for a time model or a mode model."""
    return ChoiceBase(inner) if isinstance(inner, ChoiceFamily) else TimeBase(inner)
