"""What the families that are built from one table and a formula have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import pandas as pd

from tumodels._fit.family import Family, require_data
from tumodels._formulas.variables import Variables
from tumodels._input.frames import as_frame
from tumodels._input.rows import Rows, Source
from tumodels._input.screening import Screening
from tumodels._storage import schema
from tumodels._storage.schema import Record


class TableStructure(Protocol):
    """All of a model but its data: its options, and what its formulas learnt."""

    spec: Any
    variables: Variables


class TableSample(Protocol):
    """The rows of a fit, with the table that they came from and its problems."""

    @property
    def source(self) -> Source:
        """The user's table and subset."""

    @property
    def rows(self) -> Rows:
        """The rows in use."""

    @property
    def screening(self) -> Screening:
        """The problems that the data checks found in each row."""


StructureT = TypeVar("StructureT", bound=TableStructure)
SampleT = TypeVar("SampleT", bound=TableSample)


class TableFamily(Family, Generic[StructureT, SampleT]):
    """A family made of a structure and its sample.

    Once the data has been removed, `sample` is given as the number of observations.
    """

    def __init__(self, structure: StructureT, sample: SampleT | int) -> None:
        self.structure = structure
        self.data = None if isinstance(sample, int) else sample

    @abstractmethod
    def _write_structure(self, with_data: bool, outside: Record) -> Record:
        """The entries of the saved record that hold the learnt formulas."""

    @staticmethod
    @abstractmethod
    def _read_structure(record: Record, outside: Mapping[str, Any]) -> StructureT:
        """The structure in a saved record."""

    @staticmethod
    @abstractmethod
    def _reassemble(
        structure: Any, source: Source, rows: Rows, screening: Screening
    ) -> SampleT:
        """The arrays of rows that were checked when the model was first built."""

    @property
    def sample(self) -> SampleT:
        """The rows of the fit, or an error that says where they went."""
        return require_data(self.data)

    def with_sample(self, **changes: object) -> Self:
        """A copy of the family on the same rows, with other weights or outcomes."""
        sample: Any = self.sample
        return type(self)(self.structure, replace(sample, **changes))

    def with_added(self, columns: pd.DataFrame) -> tuple[Source, list[str]]:
        """The rows in use with further columns, and the names that those get."""
        source, rows = self.sample.source, self.sample.rows
        frame, names = as_frame(source.frame), []
        for name, values in columns.items():
            while name in frame.columns:
                name += "_"
            is_labelled = not isinstance(values.index, pd.RangeIndex)
            frame[name] = rows.on_all_rows(
                values if is_labelled else values.to_numpy()
            ).array
            names.append(name)
        return replace(source, frame=frame, subset=rows.mask), names

    def dropped(self) -> pd.DataFrame:
        """The rows that were left out."""
        return self.sample.screening.dropped()

    def record(self, with_data: bool, outside: Record) -> Record:
        """The model in the saved format. The names of its options are part of that."""
        options = self.structure.spec
        data = None
        if with_data:
            sample = self.sample
            data = schema.write_data(sample.source, sample.rows, sample.screening)
        return {
            "specification": {
                f.name: getattr(options, f.name) for f in fields(options)
            },
            "nobs": self.identity.nobs,
            "data": data,
            **self._write_structure(with_data, outside),
        }

    @classmethod
    def restore(cls, record: Record, outside: Mapping[str, Any]) -> Self:
        """Rebuild the family from what `record` wrote."""
        structure = cls._read_structure(record, outside)
        if record["data"] is None:
            return cls(structure, record["nobs"])
        data = schema.read_data(record["data"], structure.variables.namespace)
        return cls(structure, cls._reassemble(structure, *data))
