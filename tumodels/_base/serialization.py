"""Results as a record of plain data, with or without their rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tumodels._base.bridge import KINDS, family_of, model_of, restored, revived
from tumodels._fit.family import Family, Fit
from tumodels._inference.estimates import Estimates
from tumodels._integration.accuracy import TARGET
from tumodels._messages import Message, warn
from tumodels._optimisation.likelihood import Likelihood
from tumodels._storage import schema
from tumodels._storage.format_1 import current_kept
from tumodels._storage.schema import Record
from tumodels.exceptions import DataWarning, EstimateWarning, SpecificationError

_ANOTHER_MODEL = (
    "The saved formula no longer gives the model that was fitted. If it calls "
    "functions of your own, or the model is a subclass, pass the same ones in "
    "namespace=."
)


#: In a pickle's `outside`: the class of a user's model, and its own attributes.
OWN_MODEL = "<model>"


def own_attributes(model: Any) -> dict[str, Any]:
    """The attributes that a user's class, or the user, has given a model."""
    built_in = vars(model_of(family_of(model).subclass.plain))
    return {k: v for k, v in vars(model).items() if k not in built_in}


def _is_plain(value: object) -> bool:
    """Whether a file can hold an attribute: a number, some text, or a dict of those."""
    if isinstance(value, dict):
        return all(isinstance(k, str) and _is_plain(v) for k, v in value.items())
    return isinstance(value, bool | int | float | str | None)


def _of_its_class(
    family: Family, saved: Record | None, outside: Mapping[str, Any]
) -> Family:
    """The family with the user's class that it was saved with, if there was one."""
    if saved is None:
        return family
    name = saved["name"]
    kind, attributes = outside.get(OWN_MODEL, (outside.get(name), saved["attributes"]))
    if isinstance(kind, type) and issubclass(kind, KINDS[family.identity.kind]):
        return revived(kind, attributes, family)
    advice = f'Pass it as load(file, namespace={{"{name}": {name}}}).'
    if saved["changes_numbers"]:
        raise SpecificationError(
            f"These results are of the subclass {name}, whose code a file does not "
            f"hold. {advice}"
        )
    finding = f"These results were of the subclass {name}, and open without it."
    warn(Message("subclass_not_loaded", finding, advice=advice), DataWarning)
    return family


def write_fit(fit: Fit, with_data: bool, outside: Record) -> Record:
    """A fit in the saved format. Without data, it includes the cached statistics."""
    subclass = fit.family.subclass
    return {
        "kind": fit.family.identity.kind,
        "model": fit.family.record(with_data, outside),
        "subclass": subclass
        and {
            "name": subclass.name,
            "changes_numbers": subclass.changes_numbers,
            "attributes": {
                k: v for k, v in own_attributes(subclass.model).items() if _is_plain(v)
            },
        },
        "names": fit.layout.names,
        "estimates": schema.write_estimates(fit.estimates, with_data),
        "covariance": fit.covariance,
        "steps": fit.scales,
        "warnings": schema.write_messages(fit.warnings),
        "kept": {} if with_data else schema.write_kept(fit.kept),
    }


def _check_llf(
    likelihood: Likelihood, estimates: Estimates, outside: Mapping[str, object]
) -> None:
    """Raise unless the saved rows give the saved log-likelihood.

    The draws of formats 1 to 3 can be off by far more than their stated error. Such a
    file opens with a warning, unless the user's own functions are the likelier cause.
    """
    rule, noise = estimates.integration, 0.0
    is_outdated = rule is not None and rule.outdated
    if rule and is_outdated:
        noise = 8 * rule.error + 4 * TARGET
        rule = None
    elif rule:
        # The saved values of a final pass would agree with any model, so it is left
        # out.
        noise = 8 * rule.error * max(2 * (rule.final_draws or 0) / rule.draws, 1)
        rule = replace(rule, final_values=None)
    llf = likelihood.with_rule(rule).value(estimates.params)
    if np.isclose(llf, estimates.llf, rtol=1e-9, atol=1e-6 + noise):
        return
    is_far = not np.isclose(llf, estimates.llf, rtol=0.01)
    if not is_outdated or (outside and is_far):
        raise SpecificationError(_ANOTHER_MODEL)
    warn(
        Message(
            "outdated_draws",
            f"These results keep their saved log-likelihood of {estimates.llf:.2f}, "
            "which came from less exact draws.",
            f"At the same estimates it is {llf:.2f}.",
            "Fit the model again before you compare it with another.",
        ),
        EstimateWarning,
    )


def read_fit(record: Record, outside: Mapping[str, object]) -> Fit:
    """The fit in a saved record of any format.

    Its parameters' names and, with data, its log-likelihood must come out as they were
    saved. `outside` has the user's own functions that the formulas call.
    """
    family = restored(record["kind"], record["model"], outside)
    family = _of_its_class(family, record.get("subclass"), outside)
    estimates = schema.read_estimates(record["estimates"])
    data = family.observations
    if family.identity.layout.names != record["names"]:
        raise SpecificationError(_ANOTHER_MODEL)
    if data is not None:
        _check_llf(data.likelihood, estimates, outside)
    warnings = schema.read_messages(record["warnings"])
    kept = schema.read_kept(current_kept(record["kept"])) | {"steps": record["steps"]}
    return Fit(family, estimates, record["covariance"], warnings, kept)
