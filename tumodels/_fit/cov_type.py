"""Reading a fit's ``cov_type`` and ``cov_kwds``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.argument_types import ColumnLike
from tumodels._fit.family import Family, require_data
from tumodels._inference.survey_design import SINGLE_CLUSTER_RULES, SurveyDesign
from tumodels._input.arguments import as_dict
from tumodels._input.frames import as_frame, categories, column, positions_in
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._messages import Message, counted, listed, require_option, warn
from tumodels.exceptions import DataError, DataWarning, SpecificationError

_KEYWORDS = {
    "nonrobust": ["use_correction"],
    "HC0": ["use_correction"],
    "HC1": ["use_correction"],
    "HC3": [],
    "cluster": ["groups", "strata", "single_cluster", "use_correction"],
    "replicates": ["weights", "scale"],
}
_HOW_TO_REPLICATE = (
    'For replicates give cov_kwds={"weights": [columns], "scale": number}. The '
    "survey's guide has the scale; that of ATUS is 4 / 160. A stratified jackknife "
    "has a list, with a factor for each column."
)


def _codes(
    family: Family, source: ColumnLike, what: str = "groups"
) -> tuple[Ints, pd.Index]:
    """Each unit's code in a column of groups or strata, and the column's levels."""
    values = family.units.lookup(source)
    codes, levels = categories(values)
    if (codes < 0).any():
        raise DataError(
            f"The {what} ({values.name}) are missing in the rows "
            f"{listed(values.index[codes < 0])}. Give every row one."
        )
    if len(levels) < 2 and what == "groups":
        raise DataError(f"The groups ({values.name}) must form 2 clusters or more.")
    return codes, levels


def _sources(given: Any, n_units: int) -> list[ColumnLike]:
    """The columns in a name, an array, a table or a list of them."""
    if hasattr(given, "columns"):
        if isinstance(given, pd.DataFrame):
            return [values for _, values in given.items()]
        # A polars table has no index to align on.
        return [values.to_numpy() for _, values in as_frame(given).items()]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(given.T)
    if isinstance(given, np.ndarray) and given.ndim == 0:
        return [given.item()]
    several = isinstance(given, list | tuple | pd.Index | np.ndarray)
    return list(given) if several and len(given) < n_units else [given]


def whole_column(rows: Rows, source: ColumnLike) -> pd.Series:
    """A column name, a Series or an array on all rows of a table, in use or not."""
    if pd.api.types.is_scalar(source):
        return column(rows.frame, source)
    return rows.on_all_rows(source)


def _sampled_clusters(
    family: Family, groups: ColumnLike, strata: ColumnLike, names: pd.Index
) -> Ints:
    """For each stratum in use, how many clusters it has in the whole table.

    Rows that are out of use count, whatever the reason, if they name both.
    """
    columns = family.units.whole_table([strata, groups])
    if columns is None:
        return np.zeros(len(names), np.intp)
    stratum, cluster = positions_in(names, columns[0]), categories(columns[1])[0]
    known = (stratum >= 0) & (cluster >= 0)
    size = cluster.max() + 1
    cells = np.unique(stratum[known] * size + cluster[known])
    return np.bincount(cells // size, minlength=len(names))


def _stratified(
    family: Family, clusters: Ints, kwds: dict[str, Any], corrected: bool
) -> SurveyDesign:
    """The design of clusters within strata.

    A cluster is a pair of a stratum and a group, coded as ``stratum * size + group``.
    Clusters that were sampled but have no row in use count too, with a score of 0, as
    the variance of a subpopulation requires.
    """
    rule = kwds.get("single_cluster", "raise")
    require_option("single_cluster", rule, SINGLE_CLUSTER_RULES)
    strata, names = _codes(family, kwds["strata"], "strata")
    groups = kwds.get("groups")
    if groups is not None:
        (groups,) = _sources(groups, len(clusters))
    # Surveys often number the clusters afresh in each stratum.
    size = clusters.max() + 1
    cells, clusters = np.unique(strata * size + clusters, return_inverse=True)
    in_use = np.bincount(cells // size)
    counts = np.maximum(
        in_use, _sampled_clusters(family, groups, kwds["strata"], names)
    )
    if (counts == 1).any() and rule == "raise":
        raise DataError(
            f"The strata {listed(names[counts == 1])} have one cluster each, which "
            "gives no variance. Merge each with a similar stratum, or add "
            '"single_cluster": "centered" to cov_kwds; for clusters that were certain '
            'to be sampled, "single_cluster": "certainty". If rows were deleted from '
            "the table, keep them and select with subset=."
        )
    empty = np.repeat(np.arange(len(names)), counts - in_use)
    design = SurveyDesign(
        "cluster",
        clusters,
        corrected,
        strata=np.append(cells // size, empty),
        single_cluster=str(rule),
    )
    if not design.df:
        raise DataError(
            "The design has no degrees of freedom: every stratum has one cluster, or "
            "all rows in use lie in one. Leave strata out, or merge them."
        )
    return design


def _replicate_scale(given: Any, sources: list[ColumnLike]) -> float | Floats:
    """One factor for all replicates, or one for each: in order, or by their names."""
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex):
        given = given.to_numpy()
    given = as_dict(given, "scale")
    if isinstance(given, Mapping):
        names = [s if np.isscalar(s) else getattr(s, "name", None) for s in sources]
        if absent := [name for name in names if name not in given]:
            raise SpecificationError(
                f"scale has no factor for the replicate weights {listed(absent)}. "
                "Label each factor with its column, or give a list in their order."
            )
        given = [given[name] for name in names]
    scale = np.ravel(given)
    is_valid = scale.dtype.kind in "iuf" and np.isfinite(scale).all()
    if not (is_valid and scale.any() and scale.min() >= 0):
        raise SpecificationError(_HOW_TO_REPLICATE)
    if scale.size not in (1, len(sources)):
        raise SpecificationError(
            f"scale has {scale.size} factors for {len(sources)} columns of replicate "
            "weights. Give one number, or one for each column."
        )
    return float(scale[0]) if scale.size == 1 else scale.astype(float)


def _replicated(family: Family, kwds: dict[str, Any], weights: Floats) -> SurveyDesign:
    """The design of replicate weights.

    Each replicate is scaled to the total of the model's `weights`, and stored as the
    factor by which it multiplies each unit's weight.
    """
    given: Any = kwds.get("weights")
    # A small sample can have more columns of replicates than it has rows.
    listlike = isinstance(given, list | tuple | pd.Index | pd.Series | np.ndarray)
    if listlike and getattr(given, "ndim", 1) == 1 and all(map(np.isscalar, given)):
        sources = list(given)
    else:
        sources = _sources(given, len(weights))
    if len(sources) < 2:
        raise SpecificationError(_HOW_TO_REPLICATE)
    scale = _replicate_scale(kwds.get("scale"), sources)
    factors = []
    for number, values in enumerate(map(family.units.lookup, sources)):
        name = number if values.name is None else values.name
        screening = Screening.of(values.to_frame(name))
        if (blank := values.isna().to_numpy()).any():
            raise DataError(
                f"Column {name!r} of the replicate weights is blank in "
                f"{counted(int(blank.sum()), 'row')} (index "
                f"{listed(values.index[blank])}). Someone outside a replicate has the "
                "weight 0. If that is what the blanks mean, fill them with fillna(0)."
            )
        # Successive differences make some replicate weights negative by design.
        replicate = screening.numbers(name)
        screening.add(
            np.full(len(replicate), replicate.sum() <= 0),
            name,
            "no weight at all",
            "Leave it out.",
        )
        screening.settle()
        factors.append(replicate / replicate.sum() * weights.sum() / weights)
    replicates = np.array(factors)
    # Replicates scatter around the full weights, by no more than chance allows.
    chance = replicates.var(axis=0).mean() / len(replicates)
    if np.mean((replicates.mean(axis=0) - 1) ** 2) > 4 * chance + 1e-3:
        warn(
            Message(
                "uncentred_replicates",
                "The replicate weights do not average to the model's weights, which "
                "inflates every error.",
                advice="Give the model the survey's full weights=, and the fit whole "
                "replicate weights, not multipliers.",
            ),
            DataWarning,
        )
    return SurveyDesign("replicates", replicates=replicates, scale=scale)


def survey_design_of(
    family: Family, cov_type: str | None, kwds: Mapping[str, Any] | None
) -> SurveyDesign:
    """The design that ``cov_type`` and ``cov_kwds`` describe."""
    data = require_data(family.observations)
    kwds = dict(kwds or {})
    weights = data.likelihood.weights
    groups = kwds.get("groups")
    if cov_type is None:
        plain = "HC0" if data.pseudo else "nonrobust"
        cov_type = plain if data.people is None else "cluster"
    cov_type = cov_type.upper() if cov_type in ("hc0", "hc1", "hc3") else cov_type
    require_option("cov_type", cov_type, _KEYWORDS)
    implied = data.people is not None or kwds.get("strata") is not None
    if cov_type == "cluster":
        mismatched = groups is None and not implied
    else:
        mismatched = groups is not None
    if mismatched:
        raise SpecificationError(
            'For clustered errors give both cov_type="cluster" and '
            'cov_kwds={"groups": column}.'
        )
    for key in kwds:
        require_option("cov_kwds", key, _KEYWORDS[cov_type])
    if cov_type == "replicates":
        return _replicated(family, kwds, weights)
    if cov_type == "HC3":
        return SurveyDesign(cov_type, data.people)
    corrected = bool(kwds.get("use_correction", cov_type == "HC1"))
    if cov_type == "nonrobust" and corrected:
        warn(
            Message(
                "idle_argument",
                "use_correction does nothing to a nonrobust covariance.",
                advice='Use "HC1".',
                subject="use_correction",
            ),
            DataWarning,
        )
    if cov_type != "cluster":
        cov_type = cov_type if cov_type == "nonrobust" else f"HC{corrected:d}"
        return SurveyDesign(
            cov_type, data.people, corrected and cov_type != "nonrobust"
        )
    clusterings = [np.arange(len(weights)) if data.people is None else data.people]
    if groups is not None:
        clusterings = [
            _codes(family, source)[0] for source in _sources(groups, len(weights))
        ]
    most = 2 if kwds.get("strata") is None else 1
    if not 0 < len(clusterings) <= most:
        raise SpecificationError(
            "groups must be one column; or two, for two-way clusters without strata."
        )
    if kwds.get("strata") is not None:
        return _stratified(family, clusterings[0], kwds, corrected)
    if "single_cluster" in kwds:
        raise SpecificationError(
            'single_cluster is a rule for strata. Add "strata", or leave it out.'
        )
    crossed = clusterings[1] if len(clusterings) == 2 else None
    return SurveyDesign(cov_type, clusterings[0], corrected, crossed)
