"""The time assignment model in the saved format."""

from collections.abc import Mapping
from typing import Any

from tumodels._storage import schema
from tumodels._storage.schema import Record
from tumodels._time_use.specification import TimeOptions, TimeStructure


def write_structure(
    structure: TimeStructure, with_data: bool, outside: Record
) -> Record:
    """What the formulas learnt. Without data, nothing that could show a row is kept."""
    return {
        "formulas": schema.write_formulas(
            structure.variables, structure.factors.values(), with_data, outside
        ),
        "columns": {
            name: schema.write_columns(item)
            for name, item in structure.encoders.items()
        },
    }


def read_structure(record: Record, outside: Mapping[str, Any]) -> TimeStructure:
    """The inverse of `write_structure`, from a model's whole record."""
    spec = TimeOptions(**record["specification"])
    variables, factors = schema.read_formulas(record["formulas"], spec.reading, outside)
    encoders = {
        name: schema.read_columns(item, factors)
        for name, item in record["columns"].items()
    }
    return TimeStructure(spec, variables, factors, encoders)
