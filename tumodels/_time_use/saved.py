"""The time assignment model in the saved format."""

from collections.abc import Mapping
from typing import Any

from tumodels._storage import schema
from tumodels._time_use.design import Sample, reassemble
from tumodels._time_use.specification import Specification, Structure

Record = dict[str, Any]

_ARGUMENTS = """
    formula work activities expenses wage committed_time committed_expenses
    nonlabor_income time_unit total_time correlated fixed link weights missing
    infeasible allow_nonpositive_expenses intercepts
"""


def write(
    structure: Structure, sample: Sample | None, nobs: int, outside: Record
) -> Record:
    """The record of a model; without its rows if there is no `sample`."""
    return {
        "specification": {
            name: getattr(structure.spec, name) for name in _ARGUMENTS.split()
        },
        "nobs": nobs,
        "data": sample
        and schema.write_data(sample.source, sample.rows, sample.screening),
        "formulas": schema.write_formulas(
            structure.variables, structure.factors.values(), sample is not None, outside
        ),
        "columns": {
            name: schema.write_columns(item)
            for name, item in structure.encoders.items()
        },
    }


def read(record: Record, outside: Mapping[str, Any]) -> tuple[Structure, Sample | int]:
    """The inverse of `write`: the sample, or else its size."""
    spec = Specification(**record["specification"])
    variables, factors = schema.read_formulas(record["formulas"], spec.reading, outside)
    encoders = {
        name: schema.read_columns(item, factors)
        for name, item in record["columns"].items()
    }
    structure = Structure(spec, variables, factors, encoders)
    if record["data"] is None:
        return (structure, record["nobs"])
    data = schema.read_data(record["data"], variables.namespace)
    return (structure, reassemble(structure, *data))
