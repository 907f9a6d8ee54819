"""Results as a record of plain data, with or without their rows."""

from collections.abc import Mapping

import numpy as np

from tumodels._base.bridge import restored
from tumodels._fit.family import Fit
from tumodels._storage import schema
from tumodels._storage.format_1 import current_kept
from tumodels._storage.schema import Record
from tumodels.exceptions import SpecificationError


def write_fit(fit: Fit, with_data: bool, outside: Record) -> Record:
    """A fit in the saved format. Without data, it includes the cached statistics."""
    kept = {name: value for name, value in fit.kept.items() if name != "steps"}
    return {
        "kind": fit.family.identity.kind,
        "model": fit.family.record(with_data, outside),
        "names": fit.layout.names,
        "estimates": schema.write_estimates(fit.estimates, with_data),
        "covariance": fit.covariance,
        "steps": fit.steps,
        "warnings": list(fit.warnings),
        "kept": {} if with_data else kept,
    }


def read_fit(record: Record, outside: Mapping[str, object]) -> Fit:
    """The fit in a saved record of any format.

    Its parameters' names and, with data, its log-likelihood must come out as they were
    saved. `outside` has the user's own functions that the formulas call.
    """
    family = restored(record["kind"], record["model"], outside)
    estimates = schema.read_estimates(record["estimates"])
    data = family.observations
    same = family.identity.layout.names == record["names"]
    if same and data is not None:
        llf = data.likelihood.with_rule(estimates.integration).value(estimates.params)
        # Another release may place its draws otherwise.
        noise = 8 * estimates.integration.error if estimates.integration else 0
        same = bool(np.isclose(llf, estimates.llf, rtol=1e-9, atol=1e-6 + noise))
    if not same:
        raise SpecificationError(
            "The saved formula no longer gives the model that was fitted. If it "
            "calls functions of your own, pass the same ones in namespace=."
        )
    kept = current_kept(record["kept"]) | {"steps": record["steps"]}
    return Fit(family, estimates, record["covariance"], record["warnings"], kept)
