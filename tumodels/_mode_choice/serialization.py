"""The mode choice model in the saved format."""

from collections.abc import Mapping
from typing import Any

from tumodels._mode_choice.specification.omitted_columns import OmittedColumns
from tumodels._mode_choice.specification.options import ChoiceOptions
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._storage import schema
from tumodels._storage.schema import Record


def write_structure(
    structure: ChoiceStructure, with_data: bool, outside: Record
) -> Record:
    """The record of what the formulas learnt; without data, none of it shows a row."""
    factors = structure.encoder.factors.values()
    omitted = structure.omitted
    return {
        "formulas": schema.write_formulas(
            structure.variables, factors, with_data, outside
        ),
        "modes": structure.modes,
        "columns": schema.write_columns(structure.encoder),
        "scaling": schema.write_columns(structure.multipliers.scale),
        "multipliers": {
            key: schema.write_columns(encoder)
            for key, encoder in structure.multipliers.by_key.items()
        },
        "omitted": {
            "columns": schema.write_columns(omitted.encoder),
            "relations": omitted.relations,
            "empty": omitted.empty,
        },
    }


def read_structure(record: Record, outside: Mapping[str, Any]) -> ChoiceStructure:
    """The inverse of `write_structure`, from a model's whole record."""
    spec = ChoiceOptions(**record["specification"])
    saved_omitted = record["omitted"]
    variables, factors = schema.read_formulas(record["formulas"], spec.reading, outside)
    encoder = schema.read_columns(record["columns"], factors)
    omitted = OmittedColumns(
        schema.read_columns(saved_omitted["columns"], factors),
        saved_omitted["relations"],
        saved_omitted["empty"],
    )
    scale = schema.read_columns(record.get("scaling", []), factors)
    multipliers = {
        key: schema.read_columns(columns, factors)
        for key, columns in record.get("multipliers", {}).items()
    }
    return ChoiceStructure(
        spec, variables, record["modes"], encoder, omitted, scale, multipliers
    )
