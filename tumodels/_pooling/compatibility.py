"""Checking that some fits are one analysis, repeated on imputations of one table."""

from collections.abc import Hashable
from dataclasses import fields

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Family, Fit
from tumodels._fit.segments import segment_sources
from tumodels._fit.table_family import TableFamily, TableSample
from tumodels._input.matching import shared_codes
from tumodels._input.rows import Rows
from tumodels._input.screening import imputation_numbers
from tumodels._joint.family import JointFamily
from tumodels._latent.family import LatentFamily
from tumodels._messages import Message, listed
from tumodels.exceptions import SpecificationError

# These only decide which rows are used, and the rows are compared themselves.
_ABOUT_ROWS = ("missing", "infeasible")
_FEW_VALUES = 20
_SAME_SHARE = 0.05  # how far the share of people below a mean may differ by table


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
    constraints = fit.estimates.constraints
    settings: list[tuple[str, object]] = [
        ("the kind of model", family.identity.title),
        ("the subclass", family.subclass and family.subclass.name),
        (
            "the constraints",
            constraints and [constraints.matrix.tolist(), constraints.values.tolist()],
        ),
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


def _are_copies(first: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether two tables hold the same people in one order, whatever their index.

    Imputation leaves what was observed, so some column of many values mostly agrees.
    """
    return len(first) == len(other) and any(
        np.equal(*shared_codes(values, twin)).mean() > 0.5
        for name, values in first.select_dtypes("number").items()
        if isinstance(twin := other.get(name), pd.Series)
        and values.nunique() > _FEW_VALUES
        and values.value_counts(dropna=False).max() < len(values) / 2
    )


def _counterparts(first: Rows, other: Rows) -> Ints | None:
    """Where each row of the `other` table stands in the `first`; None if unknown.

    Rows match by label. Imputations that were split off one stacked table share no
    label, and match by position.
    """
    ours, theirs = first.frame.index, other.frame.index
    if ours.equals(theirs):
        return np.arange(len(ours))
    if not theirs.isin(ours).any():
        return np.arange(len(ours)) if _are_copies(first.frame, other.frame) else None
    if len(ours) == len(theirs) and ours.is_unique and theirs.isin(ours).all():
        return ours.get_indexer(theirs)
    return None


def _separates(values: pd.Series, is_in: Bools, is_out: Bools) -> bool:
    """Whether a column's range, or its set of levels, tells two sets of rows apart."""
    inside, outside = values[is_in], values[is_out]
    if pd.api.types.is_numeric_dtype(values) and values.nunique() > _FEW_VALUES:
        return not outside.between(inside.min(), inside.max()).any()
    return not outside.isin(inside).any()


def _ranks_in_use(values: pd.Series, sample: TableSample) -> list[float] | None:
    """The shares of a column below and above the subset; None if it is no range."""
    subset = sample.source.subset
    if not pd.api.types.is_numeric_dtype(values) or values.nunique() <= _FEW_VALUES:
        return None
    if subset.all() or not _separates(values, subset, ~subset):
        return None
    low, high = values[subset].min(), values[subset].max()
    return [(values < low).mean(), (values > high).mean()]


def _has_own_threshold(first: TableSample, other: TableSample, name: Hashable) -> bool:
    """Whether two subsets cut a column at the same ranks, as its medians do."""
    ours, theirs = (_ranks_in_use(s.rows.frame[name], s) for s in (first, other))
    return bool(ours and theirs and np.allclose(ours, theirs, 0, _SAME_SHARE))


def _is_imputed_subgroup(first: TableSample, other: TableSample) -> bool:
    """Whether the rows differ only as a ``subset`` on an imputed column makes them.

    Where someone is left out of one fit alone, that column then has a value that nobody
    has in either fit. Or the threshold is a statistic of that column in each table.
    """
    places = _counterparts(first.rows, other.rows)
    if places is None:
        return False
    ours, theirs = first.rows.mask[places], other.rows.mask
    moved = ours != theirs
    if (first.source.subset[places] == other.source.subset)[moved].any():
        return False
    is_in, is_out = np.r_[ours, theirs], np.r_[moved & ~ours, moved & ~theirs]
    return any(
        _separates(pd.concat([values.iloc[places], twin]), is_in, is_out)
        or (
            not np.array_equal(*shared_codes(values.iloc[places], twin))
            and _has_own_threshold(first, other, name)
        )
        for name, values in first.rows.frame.items()
        if isinstance(twin := other.rows.frame.get(name), pd.Series)
    )


def _unshared_rows(first: Rows, other: Rows) -> list[object]:
    """The labels of the rows that only one of two fits uses."""
    if not first.labels.isin(other.labels).any() and _are_copies(
        first.table(), other.table()
    ):
        return []
    places = _counterparts(first, other)
    if places is not None:
        return first.frame.index[np.setxor1d(first.used, places[other.used])].tolist()
    return first.labels.symmetric_difference(other.labels, sort=False).tolist()


def _shuffled_column(first: Rows, other: Rows) -> Hashable:
    """A column whose numbers are the same in two fits, but under other labels.

    Imputation leaves a column as it was or draws new numbers, so this shows rows that
    were reordered and numbered afresh. Columns of few values could match by chance.
    """
    ours, theirs = first.table().select_dtypes("number"), other.table()
    if not first.labels.equals(other.labels):
        if not (first.labels.is_unique and first.labels.isin(other.labels).all()):
            return None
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


def _remedy(first: TableSample, other: TableSample) -> str:
    """What to do about two fits' different rows, by what set them apart."""
    shares_labels = first.rows.frame.index.isin(other.rows.frame.index).any()
    if not shares_labels and _counterparts(first.rows, other.rows) is None:
        return (
            "The tables share no index label, and do not hold the same people in one "
            "order. If they were split off one stacked table, set_index to the id of "
            "the person first."
        )
    if len(first.screening.dropped()) or len(other.screening.dropped()):
        return (
            "Look at model.dropped, and leave those rows out of all tables. If imputed "
            "expenses made them infeasible, give match_expenses the model's "
            "committed_time, nonlabor_income and total_time."
        )
    return (
        "Give each fit its whole table, under one index. A subset= may then differ "
        "only where it rests on one column that was imputed, and cuts it at the same "
        "values or the same ranks. For any other rule, make its result a column of "
        "each table."
    )


def _require_same_people(first: Fit, other: Fit, pair: str, cause: str) -> None:
    """Raise unless two fits have the same rows and design, or one imputed subgroup.

    Without their data, the fits are compared by their counts alone. A known `cause`
    takes the place of other advice.
    """
    texts = [
        f"{ours:,} and {theirs:,} {name.lower()}"
        for (name, ours), theirs in zip(
            first.family.identity.counts.items(),
            other.family.identity.counts.values(),
            strict=False,
        )
        if ours != theirs
    ]
    remedy = ""
    for ours, theirs in zip(_tables(first.family), _tables(other.family), strict=True):
        if ours.data is None or theirs.data is None:
            continue
        if labels := _unshared_rows(ours.data.rows, theirs.data.rows):
            if _is_imputed_subgroup(ours.data, theirs.data):
                return
            texts.append(f"only one uses index {listed(labels)}")
        elif (name := _shuffled_column(ours.data.rows, theirs.data.rows)) is not None:
            texts.append(f"they have the same values of {name!r} under other labels")
        else:
            continue
        remedy = f" {cause or _remedy(ours.data, theirs.data)}"
        break
    if texts:
        raise SpecificationError(
            f"{pair} use different rows: {'; '.join(texts)}. Rubin's rules need the "
            f"same people in every fit.{remedy}"
        )
    if first.covariance_label != other.covariance_label:
        raise SpecificationError(
            f"{pair} have different survey designs: {first.covariance_label} and "
            f"{other.covariance_label}. Give every fit the same cov_kwds."
        )


def incomplete_data(fits: list[Fit]) -> list[Message]:
    """The message on a fit to the data before imputation, which programs number 0.

    A first imputation may have that number too, but has no more blanks than the rest.
    """
    for tables in zip(*(_tables(fit.family) for fit in fits), strict=False):
        rows = [table.data.rows for table in tables if table.data is not None]
        blanks, originals = [], []
        for place, item in enumerate(rows if len(rows) == len(fits) else []):
            for numbers in imputation_numbers(item.frame)[:1]:
                own = numbers.iloc[item.used].unique()
                blanks.append(item.frame[numbers.isin(own)].isna().to_numpy().sum())
                if own.tolist() in ([0], ["0"]):
                    originals.append((place, numbers.name, blanks[-1]))
        for place, name, count in originals:
            if count > min(blanks):
                finding = (
                    f"Fit {place + 1} is on the data before imputation: {name} == 0, "
                    "and values are still missing."
                )
                advice = "It is no imputation, so leave it out of pool."
                return [Message("data_before_imputation", finding, advice=advice)]
    return []


def require_one_analysis(fits: list[Fit], incomplete: list[Message]) -> None:
    """Raise unless all fits have the first one's specification, rows and design.

    `incomplete` is what `incomplete_data` has found, which explains different rows.
    """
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
        _require_same_people(first, fit, pair, "".join(incomplete))
