"""Bringing records of format 1 to format 2.

Format 1 held neither the rows in use nor the statistics inside formulas. They are
found again here, by the rules that the file was written under.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats
from tumodels._formulas.columns import TIMEDELTA, Columns, Reading
from tumodels._formulas.dependence import same_values
from tumodels._formulas.factors import Factor
from tumodels._formulas.learning import Learner
from tumodels._formulas.parsing import mentions
from tumodels._formulas.variables import Variables
from tumodels._input.frames import HOURS_PER_WEEK, PER_HOUR, as_frame
from tumodels._input.rows import Rows, Source
from tumodels._input.screening import Screening
from tumodels._storage import namespace, schema
from tumodels._storage.schema import Record


def _floats(frame: pd.DataFrame, name: Hashable) -> Floats:
    return pd.to_numeric(frame[name].astype(object), errors="coerce").to_numpy(float)


def _drop(screening: Screening, rows: Bools, name: Hashable, reason: str) -> None:
    screening.add(rows, name, reason, "", "drop")


def _drop_missing(
    screening: Screening, names: list[Hashable], weights: Hashable = None
) -> None:
    for name in [*names, weights]:
        if name is not None:
            values = screening.frame[name].astype(object)
            _drop(screening, values.isna().to_numpy(), name, "missing value")
    if weights is not None:
        _drop(screening, _floats(screening.frame, weights) == 0, weights, "zero weight")


def _people(screening: Screening, spec: Record, variables: list[Hashable]) -> Bools:
    """The mask of the people that a time assignment model of format 1 kept."""
    frame = screening.frame
    per_hour = PER_HOUR[spec["time_unit"]]
    w = spec["wage"]
    Tc = spec["committed_time"]
    Ec = spec["committed_expenses"]
    other = spec["nonlabor_income"]
    total = spec["total_time"]
    outcomes = [spec["work"], *spec["activities"], *spec["expenses"]]
    period = total if isinstance(total, str) else None
    _drop_missing(
        screening, [w, period, Tc, Ec, other, *outcomes, *variables], spec["weights"]
    )
    total = (
        (total or HOURS_PER_WEEK * per_hour)
        if period is None
        else _floats(frame, total)
    )
    wage = _floats(frame, w)
    free = total - _floats(frame, Tc)
    bills = _floats(frame, Ec) - (0 if other is None else _floats(frame, other))
    unaffordable = (wage > 0) & (free > 0) & (bills * per_hour >= wage * free)
    covered = (bills <= 0) & (not spec["allow_nonpositive_expenses"])
    for rows, name, reason in (
        (wage <= 0, w, "the wage is not positive"),
        (free <= 0, Tc, "committed time fills the period"),
        (unaffordable, Ec, "committed expenses exceed all that could be earned"),
        (covered, Ec, "committed expenses less other income are not positive"),
    ):
        _drop(screening, rows, name, f"infeasible, as {reason}")
    return screening.settle()


def _trips(screening: Screening, spec: Record, variables: list[Hashable]) -> Bools:
    """The mask of the rows that a mode choice model of format 1 kept."""
    frame = screening.frame
    listed = screening.active
    _drop_missing(screening, [spec["trip"], spec["mode"], spec["available"]])
    if spec["available"] is not None:
        screening.active = listed & (_floats(frame, spec["available"]) == 1)
    available = screening.active
    chosen = spec["formula"].split("~")[0].strip()
    names = [*spec["time"], spec["cost"], *variables, mentions(chosen).alone]
    _drop_missing(screening, names, spec["weights"])
    screening.active = listed
    dropped = screening.flagged("drop")
    rest = (
        frame[spec["trip"]].isin(frame[spec["trip"]][dropped]).to_numpy(bool) & ~dropped
    )
    _drop(screening, rest, spec["trip"], "belonging to a trip with a dropped row")
    return screening.settle() & available


def _factor(
    old: Record, names: list[Hashable], scope: Record, rows: Rows | None, modes: Record
) -> Factor:
    """Learn a saved factor again from the `rows` of its fit, if the file has them.

    `names` are the columns that it reads, and `scope` the user's other names.
    """
    code = old["code"]
    mentioned = mentions(code)
    # Formulas saw a fresh index, and the modes as ordered categories.
    fresh = (
        None
        if rows is None
        else Rows(rows.table().reset_index(drop=True), np.arange(len(rows.used)))
    )
    reading = Reading(group=modes.get("trip"))
    columns = None if rows is None else Columns(rows, reading, rows)
    timed = any(isinstance(level, pd.Timedelta) for level in old["levels"] or [])
    kinds = {
        name: TIMEDELTA
        if columns is None and timed
        else None
        if columns is None
        else columns.kind(name)
        for name in names
    }
    if modes.get("mode") in kinds:
        kinds[modes["mode"]] = [pd.Index(modes["levels"]), True]
    learner = Learner(code, scope, kinds, mentioned.quoted)
    outside = any(
        np.ndim(scope.get(name, 0)) for name in mentioned.values if name not in names
    )
    if columns is None or fresh is None or mentioned.plain:
        learner.mark_transforms(old["transforms"])
        learner.expression.provisional = not mentioned.plain
    else:
        plain = Learner(code, scope, kinds, mentioned.quoted)
        plain.mark_transforms(old["transforms"])
        fitted = Factor(code, plain.result()).values(Columns(fresh, reading, fresh))
        learner.fix(columns)
        learner.isolate(columns)
        if outside and not same_values(
            Factor(code, learner.result()).values(columns), fitted
        ):
            learner = Learner(code, scope, kinds, mentioned.quoted)
            learner.replace_by(fitted, columns)
    return Factor(code, learner.result(), old["levels"], old["width"])


def _model(kind: str, old: Record, outside: Mapping[str, object]) -> Record:
    """A model's record of format 1, converted to format 2."""
    if kind == "joint":
        return old | {
            "time_model": _model("time_assignment", old["time_model"], outside),
            "mode_model": _model("mode_choice", old["mode_model"], outside),
        }
    spec = old["specification"]
    of_trips = kind == "mode_choice"
    scope = namespace.restore(old["namespace"], outside)
    new = {"specification": spec, "nobs": old["nobs"], "data": None}
    rows = None
    if old["data"] is not None:
        screening = Screening(as_frame(old["data"]), old["subset"])
        kept = (_trips if of_trips else _people)(
            screening, spec, list(old["variables"])
        )
        source = Source(screening.frame, old["subset"], scope)
        rows = source.rows(np.flatnonzero(kept))
        new["data"] = schema.write_data(source, rows, screening) | {
            "minima": old["minima"]
        }
    encoders = old["encoders"] if of_trips else list(old["encoders"].values())
    saved = {item["code"]: item for encoder in encoders for item in encoder["factors"]}
    columns = {
        code: [
            n
            for n in old["variables"]
            if n in mentions(code).values + mentions(code).quoted
        ]
        for code in saved
    }
    modes = (
        {"trip": spec["trip"], "mode": spec["mode"], "levels": old["modes"]}
        if of_trips
        else {}
    )
    factors = [
        _factor(item, columns[code], scope, rows, modes) for code, item in saved.items()
    ]
    variables = Variables(columns, scope, Reading())
    new["formulas"] = schema.write_formulas(variables, factors, True, {})
    if not of_trips:
        return new | {
            "columns": {name: item["columns"] for name, item in old["encoders"].items()}
        }
    used, idle = (item["columns"] for item in encoders)
    omitted = {
        "columns": idle,
        "relations": np.zeros((len(idle), len(used))),
        "empty": [True] * len(idle),
    }
    return new | {"modes": old["modes"], "columns": used, "omitted": omitted}


def current_model(kind: str, record: Record, outside: Mapping[str, object]) -> Record:
    """A model's record of any format, converted to the current one."""
    part = record.get("time_model", record)
    is_format_1 = "specification" in part and "formulas" not in part
    return _model(kind, record, outside) if is_format_1 else record


def current_kept(kept: Record) -> Record:
    """The cached statistics of a file of any format, with the current keys."""
    if not kept or "asides" in kept:
        return kept
    gap = [note for note in kept["notes"] if "from the sandwich" in note]
    return kept | {"asides": [], "sandwich_gap": gap}
