"""The saved form of what all models share: data, formulas, estimates and messages."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from tumodels._formulas.columns import Reading
from tumodels._formulas.encoder import DesignColumn, Encoder
from tumodels._formulas.expression import Expression, StoredValues
from tumodels._formulas.factors import Factor
from tumodels._formulas.variables import Variables
from tumodels._inference.estimates import Estimates
from tumodels._inference.survey_design import SurveyDesign
from tumodels._input.rows import SIMULATED_MINIMA, Rows, Source
from tumodels._input.screening import Finding, Screening
from tumodels._messages import Message
from tumodels._optimisation.likelihood import IntegrationRule, LinearConstraints
from tumodels._storage import format_4, namespace
from tumodels._value_keys import ValueKey

Record = dict[str, Any]

# A formula's lookup table with more entries than this may well hold survey rows.
LARGEST_LOOKUP = 50
# The cached statistics that are lists of messages.
_KEPT_NOTES = {"notes", "asides", "sandwich_gap"}


def write_data(source: Source, rows: Rows, screening: Screening) -> Record:
    """The table, the rows in use, and what was found about the others."""
    return {
        "frame": source.frame,
        "minima": source.frame.attrs.get(SIMULATED_MINIMA),
        "subset": source.subset,
        "shuffled": source.shuffled,
        "used": rows.used,
        "findings": [
            [
                item.reason,
                item.column,
                np.flatnonzero(item.rows),
                item.remedy,
                item.action,
                item.code,
            ]
            for item in screening.findings
        ],
    }


def read_data(
    record: Record, scope: Mapping[str, Any]
) -> tuple[Source, Rows, Screening]:
    """Read what `write_data` wrote. The rows are not checked again."""
    frame = record["frame"]
    if record["minima"] is not None:
        frame.attrs[SIMULATED_MINIMA] = record["minima"]
    source = Source(frame, record["subset"], scope, record["shuffled"])
    findings = [
        Finding(reason, name, Rows(frame, rows).mask, remedy, action, code=code)
        for reason, name, rows, remedy, action, code in map(
            format_4.current_finding, record["findings"]
        )
    ]
    screening = Screening(frame, source.subset, recorded=findings)
    return source, source.rows(record["used"]), screening


def _is_large(value: Any) -> bool:
    """Whether a value is, or contains, a table that may hold survey rows."""
    if (
        isinstance(value, str)
        or not hasattr(value, "__len__")
        or isinstance(value, type)
    ):
        return False
    if getattr(value, "ndim", 1) == 0:
        return False
    parts = value.values() if isinstance(value, dict) else value
    nested = isinstance(value, dict | list | tuple) and any(map(_is_large, parts))
    return len(value) > LARGEST_LOOKUP or nested


def _write_factor(factor: Factor, with_data: bool) -> Record:
    """A formula's factor, with what it learnt from the data.

    Without data, a factor that needs a large lookup table is `lost`. It is saved as a
    stand-in with no values, so that no survey rows get into the file.
    """
    code = factor.expression
    tables = [*code.learnt, *(code.namespace[name] for name in code.outside_names)]
    lost = not with_data and any(map(_is_large, tables))
    return {
        "code": factor.code,
        "levels": factor.levels,
        "width": factor.width,
        "reference": factor.reference,
        "python": "_held(0)" if lost else code.code,
        "kinds": {
            n: k if with_data or not _is_large(k) else None
            for n, k in code.kinds.items()
        },
        "learnt": [] if lost else list(code.learnt),
        "held": [[factor.code, [], None]]
        if lost
        else [
            [p.text, p.sources, p.values if with_data else None] for p in code.stored
        ],
        "entangled": [[part.text, part.sources] for part in code.entangled],
        "provisional": code.provisional,
        "transforms": [[maker, dict(vars(item))] for maker, item in code.transforms],
    }


def _read_factor(record: Record, scope: Mapping[str, Any]) -> Factor:
    """The factor that `_write_factor` wrote, with its names taken from `scope`."""
    code = Expression(record["python"], scope, record["kinds"], record["learnt"])
    code.provisional = record["provisional"]
    code.stored += [StoredValues(*part) for part in record["held"]]
    code.entangled += [
        StoredValues(text, names, None) for text, names in record["entangled"]
    ]
    for maker, state in record["transforms"]:
        transform = code.run(maker, None).__patsy_stateful_transform__()
        vars(transform).update(state)
        code.transforms.append((maker, transform))
    return Factor(
        record["code"], code, record["levels"], record["width"], record["reference"]
    )


def write_formulas(
    variables: Variables, factors: Iterable[Factor], with_data: bool, outside: Record
) -> Record:
    """The learnt factors, and the user's names. `outside` gets what no file holds."""
    factors = list(factors)
    names = variables.namespace
    if not with_data:
        needed = {name for item in factors for name in item.expression.outside_names}
        names = {
            name: names[name]
            for name in names
            if name in needed and not _is_large(names[name])
        }
    return {
        "columns": variables.factors,
        "namespace": namespace.store(names, outside),
        "factors": [_write_factor(factor, with_data) for factor in factors],
    }


def read_formulas(
    record: Record, reading: Reading, outside: Mapping[str, object]
) -> tuple[Variables, dict[str, Factor]]:
    """The variables, and the factors by their code, that `write_formulas` wrote."""
    scope = namespace.restore(record["namespace"], outside)
    factors = {item["code"]: _read_factor(item, scope) for item in record["factors"]}
    return Variables(record["columns"], scope, reading), factors


def write_columns(encoder: Encoder) -> list[Any]:
    """The columns of a design: each with its name, its term and its parts."""
    return [[item.name, item.term, item.parts] for item in encoder.columns]


def read_columns(record: list[Any], factors: dict[str, Factor]) -> Encoder:
    """The encoder of the design columns that `write_columns` wrote."""
    return Encoder(factors, tuple(DesignColumn(*item) for item in record))


def write_estimates(estimates: Estimates, with_data: bool) -> Record:
    """Where the search ended, and how the units were sampled."""
    survey_design = (
        estimates.survey_design
        if with_data
        else estimates.survey_design.without_units()
    )
    rule = estimates.integration
    if rule and not with_data:
        rule = replace(rule, final_values=None)
    return {
        "params": estimates.params,
        "llf": estimates.llf,
        "hessian": estimates.hessian,
        "status": estimates.status,
        "method": estimates.method,
        "iterations": estimates.iterations,
        "optima": estimates.optima,
        "moving": estimates.moving,
        "deviations": estimates.deviations,
        "constraints": estimates.constraints and vars(estimates.constraints),
        "quadrature": rule and asdict(rule),
        "sampling": {
            "cov_type": survey_design.cov_type,
            "clusters": survey_design.clusters,
            "use_correction": survey_design.use_correction,
            "crossed": survey_design.crossed,
            "strata": survey_design.strata,
            "replicates": survey_design.replicates,
            "scale": survey_design.scale,
            "single_cluster": survey_design.single_cluster,
            "stored_df": survey_design.stored_df,
        },
    }


def read_estimates(record: Record) -> Estimates:
    """Read what `write_estimates` wrote. What older formats lack has a default."""
    parts = dict(record)
    parts["survey_design"] = SurveyDesign(**parts.pop("sampling"))
    if rule := parts.pop("quadrature", None):
        parts["integration"] = IntegrationRule(**{"outdated": True, **rule})
    if constraints := parts.get("constraints"):
        parts["constraints"] = LinearConstraints(**constraints)
    return Estimates(**parts)


def write_messages(messages: Iterable[Message]) -> list[Record]:
    """Warnings or notes, each as a record of its fields."""
    return [dict(vars(message)) for message in messages]


def read_messages(records: Iterable[Record | str]) -> list[Message]:
    """Read what `write_messages` wrote, or the plain strings of an earlier format."""
    return [
        format_4.message_of(item) if isinstance(item, str) else Message(**item)
        for item in records
    ]


def write_kept(kept: Record) -> Record:
    """The cached statistics of a fit, with its notes and its keys as records."""
    record = {name: value for name, value in kept.items() if name != "steps"}
    for name in kept.keys() & _KEPT_NOTES:
        record[name] = write_messages(kept[name])
    # A mode may be of a type that prints otherwise once it is read back.
    record["keys"] = [
        {name: part if part is None else str(part) for name, part in vars(key).items()}
        for key in kept["keys"]
    ]
    return record


def read_kept(record: Record) -> Record:
    """Read what `write_kept` wrote. Results that have their data keep nothing."""
    if not record:
        return {}
    kept = dict(format_4.current_kept(record))
    for name in kept.keys() & _KEPT_NOTES:
        kept[name] = read_messages(kept[name])
    kept["keys"] = [ValueKey(**fields) for fields in kept["keys"]]
    return kept
