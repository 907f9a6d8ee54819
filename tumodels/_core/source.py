"""What a model was built from, kept so that it can be saved and built again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tumodels._core import namespace
from tumodels._core.arrays import Bools
from tumodels._core.formula import Variables, user_scope
from tumodels._core.frames import as_frame, subset_mask

# In `attrs` of a simulated table: the lowest value drawn for each outcome. Normal
# errors can fall below zero, and those draws are not a survey's codes.
SIMULATED_MINIMA = "tumodels_simulated_minima"


@dataclass(frozen=True)
class Source:
    """The user's table, the rows that ``subset`` chose, and the names in scope."""

    frame: pd.DataFrame
    subset: Bools
    scope: Mapping[str, Any]

    @classmethod
    def of(cls, data: Any, subset: Any) -> "Source":
        """From the arguments of ``from_formula``, in the scope of its caller."""
        frame = as_frame(data)
        return cls(frame, subset_mask(frame, subset), user_scope())


def record_inputs(
    source: Source | None, variables: Variables, outside: dict[str, Any]
) -> dict[str, Any]:
    """The data, if it is to be kept, and the formula's variables, as plain data."""
    return {
        "data": None if source is None else source.frame,
        "minima": None if source is None else source.frame.attrs.get(SIMULATED_MINIMA),
        "subset": None if source is None else source.subset,
        "variables": variables.columns,
        "namespace": namespace.store(variables.namespace, outside),
    }


def restore_inputs(
    record: Mapping[str, Any], outside: Mapping[str, Any]
) -> tuple[Source | None, Variables]:
    """The inverse of `record_inputs`."""
    scope = namespace.restore(record["namespace"], outside)
    variables = Variables(record["variables"], scope)
    if record["data"] is None:
        return None, variables
    if record["minima"] is not None:
        record["data"].attrs[SIMULATED_MINIMA] = record["minima"]
    return Source(record["data"], record["subset"], scope), variables
