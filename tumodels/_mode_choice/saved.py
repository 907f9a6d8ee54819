"""The mode choice model in the saved format."""

from collections.abc import Mapping
from typing import Any

from tumodels._mode_choice.design import Sample, reassemble
from tumodels._mode_choice.identification import Omitted
from tumodels._mode_choice.specification import Specification, Structure
from tumodels._storage import schema

Record = dict[str, Any]

_ARGUMENTS = """
    formula trip mode time split_time cost time_unit available nests fixed weights
    missing person random correlated space scale common_lambda
"""


def write(
    structure: Structure, sample: Sample | None, nobs: int, outside: Record
) -> Record:
    """The record of a model; without its rows if there is no `sample`."""
    factors, omitted = structure.encoder.factors.values(), structure.omitted
    return {
        "specification": {
            name: getattr(structure.spec, name) for name in _ARGUMENTS.split()
        },
        "nobs": nobs,
        "data": sample
        and schema.write_data(sample.source, sample.rows, sample.screening),
        "formulas": schema.write_formulas(
            structure.variables, factors, sample is not None, outside
        ),
        "modes": structure.modes,
        "columns": schema.write_columns(structure.encoder),
        "scaling": schema.write_columns(structure.scaling),
        "omitted": {
            "columns": schema.write_columns(omitted.encoder),
            "relations": omitted.relations,
            "empty": omitted.empty,
        },
    }


def read(record: Record, outside: Mapping[str, Any]) -> tuple[Structure, Sample | int]:
    """The inverse of `write`: the sample, or else its size."""
    spec, gone = Specification(**record["specification"]), record["omitted"]
    variables, factors = schema.read_formulas(record["formulas"], spec.reading, outside)
    encoder = schema.read_columns(record["columns"], factors)
    omitted = Omitted(
        schema.read_columns(gone["columns"], factors),
        gone["relations"],
        gone["empty"],
    )
    scaling = schema.read_columns(record.get("scaling", []), factors)
    structure = Structure(spec, variables, record["modes"], encoder, omitted, scaling)
    if record["data"] is None:
        return (structure, record["nobs"])
    data = schema.read_data(record["data"], variables.namespace)
    return (structure, reassemble(structure, *data))
