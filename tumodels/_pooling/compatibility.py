"""Checking that some fits are one analysis, repeated on imputations of one table."""

from collections.abc import Hashable
from dataclasses import fields

import numpy as np
import pandas as pd

from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Family, Fit
from tumodels._fit.segments import segment_sources
from tumodels._fit.table_family import TableFamily
from tumodels._input.rows import Rows
from tumodels._joint.family import JointFamily
from tumodels._latent.family import LatentFamily
from tumodels._messages import listed
from tumodels.exceptions import SpecificationError

# These only decide which rows are used, and the rows are compared themselves.
_ABOUT_ROWS = ("missing", "infeasible")
_FEW_VALUES = 20
_SAME_ROWS = (
    "Rubin's rules need the same rows, under the same index, in every fit. Look at "
    "model.dropped, and leave those rows out of all tables. If imputed expenses made "
    "them infeasible, give match_expenses the model's committed_time, nonlabor_income "
    "and total_time."
)


def _tables(family: Family) -> list[TableFamily]:
    """The parts of a model that each have a table and a formula."""
    if isinstance(family, JointFamily):
        return [family.time, family.choice]
    if isinstance(family, LatentFamily):
        return [family.inner]
    return [family] if isinstance(family, TableFamily) else []


def _settings(fit: Fit) -> list[tuple[str, object]]:
    """All that the user chose for a fit, by name. The kind of model comes first."""
    family, design = fit.family, fit.survey_design
    settings: list[tuple[str, object]] = [
        ("the kind of model", family.identity.title),
        ("the number of classes", family.identity.classes),
    ]
    for part in _tables(family):
        spec = part.structure.spec
        names = [field.name for field in fields(spec) if field.name not in _ABOUT_ROWS]
        settings += [(f"{name}=", getattr(spec, name)) for name in names]
    return [
        *settings,
        ("fixed=", fit.layout.fixed),
        ("cov_type=", design.cov_type),
        ("use_correction=", design.use_correction),
    ]


def _is_same(name: str, first: object, second: object) -> bool:
    if name == "formula=":  # spaces do not count
        return "".join(str(first).split()) == "".join(str(second).split())
    return first == second


def _specification_difference(first: Fit, other: Fit) -> str:
    """How two fits' specifications differ; empty if they do not."""
    for (name, ours), (_, theirs) in zip(
        _settings(first), _settings(other), strict=False
    ):
        if not _is_same(name, ours, theirs):
            return f"{name.rstrip('=')} is {ours!r} in one and {theirs!r} in the other"
    if unshared := sorted(set(first.layout.names) ^ set(other.layout.names)):
        return f"only one has the parameters {listed(unshared)}"
    if first.layout.names != other.layout.names:
        return "their parameters are in another order"
    return ""


def _unshared_rows(first: Rows, other: Rows) -> list[object]:
    """The labels of the rows that only one of two fits uses."""
    if first.frame.index.equals(other.frame.index):
        return first.frame.index[np.setxor1d(first.used, other.used)].tolist()
    return first.labels.symmetric_difference(other.labels, sort=False).tolist()


def _shuffled_column(first: Rows, other: Rows) -> Hashable:
    """A column whose numbers are the same in two fits, but under other labels.

    Imputation leaves a column as it was or draws new numbers, so this shows rows that
    were reordered and numbered afresh. Columns of few values could match by chance.
    """
    if not first.labels.is_unique and not first.labels.equals(other.labels):
        return None
    ours, theirs = first.table().select_dtypes("number"), other.table()
    if not first.labels.equals(other.labels):
        theirs = theirs.loc[first.labels]
    for name, values in ours.items():
        if (
            isinstance(twin := theirs.get(name), pd.Series)
            and twin.dtype == values.dtype
        ):
            a, b = (x.to_numpy(float, na_value=np.inf) for x in (values, twin))
            is_shuffled = (a != b).any() and np.array_equal(np.sort(a), np.sort(b))
            if is_shuffled and values.nunique() > _FEW_VALUES:
                return name
    return None


def require_aligned(fits: list[Fit], by: ColumnsLike | None) -> None:
    """Raise for an array in `by`, if the fits have their rows in different orders."""
    sources = [] if by is None else segment_sources(by)
    if all(isinstance(s, pd.Series) or pd.api.types.is_scalar(s) for s in sources):
        return
    for tables in zip(*(_tables(fit.family) for fit in fits), strict=True):
        first, *others = (table.sample.rows.frame.index for table in tables)
        if not all(first.equals(index) for index in others):
            raise SpecificationError(
                "The imputed tables have their rows in different orders, so an array "
                "cannot be matched to them all. Give by= a column name or a Series."
            )


def _row_difference(first: Fit, other: Fit) -> str:
    """How two fits' rows differ; empty if they do not. Without data, only by count."""
    texts = [
        f"{ours:,} and {theirs:,} {name.lower()}"
        for (name, ours), theirs in zip(
            first.family.identity.counts.items(),
            other.family.identity.counts.values(),
            strict=False,
        )
        if ours != theirs
    ]
    for ours, theirs in zip(_tables(first.family), _tables(other.family), strict=True):
        if ours.data is None or theirs.data is None:
            continue
        if labels := _unshared_rows(ours.data.rows, theirs.data.rows):
            texts.append(f"only one uses index {listed(labels)}")
            break
        if (name := _shuffled_column(ours.data.rows, theirs.data.rows)) is not None:
            texts.append(f"they have the same values of {name!r} under other labels")
            break
    return "; ".join(texts)


def require_one_analysis(fits: list[Fit]) -> None:
    """Raise unless all fits have the first one's specification, rows and design."""
    first = fits[0]
    for number, fit in enumerate(fits, 1):
        if fit.estimates.status == "evaluated":
            raise SpecificationError(
                f"Fit {number} is at stated values, and only estimates can be pooled."
            )
        pair = f"Fits 1 and {number}"
        if difference := _specification_difference(first, fit):
            raise SpecificationError(
                f"{pair} have different specifications: {difference}. Fit the same "
                "model on every table; to compare models, use summary_table."
            )
        if difference := _row_difference(first, fit):
            raise SpecificationError(
                f"{pair} use different rows: {difference}. {_SAME_ROWS}"
            )
        if first.covariance_label != fit.covariance_label:
            raise SpecificationError(
                f"{pair} have different survey designs: {first.covariance_label} and "
                f"{fit.covariance_label}. Give every fit the same cov_kwds."
            )
