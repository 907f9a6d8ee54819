"""The robustness of the VoL of pooled fits: each variant is pooled as a value is."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tumodels._base.bridge import results_of
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._messages import listed
from tumodels._pooling.imputations import Imputations, attributed
from tumodels._report.frame import ResultFrame, with_options
from tumodels._report.labels import Labels
from tumodels._report.options import Notes
from tumodels._time_use.outputs import time_submodel
from tumodels._time_use.robustness import (
    OwnVariants,
    VariantFits,
    fit_variants,
    robustness_table,
)
from tumodels.exceptions import SpecificationError


def _pooled(imputations: Imputations, by_fit: list[VariantFits]) -> VariantFits:
    """Pool each variant that has an estimate in every imputation."""
    frames = [item.frame for item in by_fit]
    values = imputations.pooled(frames, 0.05)
    names = {"difference": "estimate", "difference_std_err": "std_err"}
    gaps = imputations.pooled(
        [f[list(names)].rename(columns=names) for f in frames], 0.05
    )
    z = gaps["estimate"] / gaps["std_err"]
    frame = pd.DataFrame(
        {
            "estimate": values["estimate"],
            "std_err": values["std_err"],
            "difference": values["estimate"] - values["estimate"].iloc[0],
            "difference_std_err": gaps["std_err"],
            "pvalue": two_sided_pvalue(z.to_numpy(), gaps["df"].to_numpy()),
            "converged": np.all([f["converged"] for f in frames], axis=0),
        }
    )
    return replace(
        by_fit[0],
        frame=frame,
        other_data=[n for n in frame.index if any(n in f.other_data for f in by_fit)],
        failed=[n for n in frame.index if any(n in f.failed for f in by_fit)],
        notes=attributed([item.notes for item in by_fit]),
        warnings=attributed([item.warnings for item in by_fit]),
    )


def robustness(
    imputations: Imputations,
    variants: OwnVariants | None = None,
    *,
    currency: str = "money",
    labels: Labels = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    """Estimate the VoL under other equations, assumptions and levels of expenses.

    Each variant is fitted on every imputed table, and pooled by Rubin's rules. One that
    has no maximum on some table has no numbers.

    Parameters
    ----------
    variants, currency
        As in `TimeAssignmentResults.robustness`, but a variant cannot have ``data``.
    labels, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        As one fit's ``robustness`` gives it.
    """
    if isinstance(variants, Mapping) and any(
        "data" in v for v in variants.values() if isinstance(v, Mapping)
    ):
        raise SpecificationError(
            "A variant of pooled fits cannot have data=, since each has a table of its "
            "own. Add the columns to every table, and name them in the variant."
        )
    if failed := [n for n, fit in enumerate(imputations.fits, 1) if not fit.converged]:
        raise SpecificationError(
            "Robustness is measured from a maximum, and there is none for imputation "
            f"{listed(failed)}. So these data do not pin the VoL down; read the "
            "warnings."
        )
    by_fit = [
        fit_variants(time_submodel(results_of(fit)), variants)
        for fit in imputations.fits
    ]
    table = robustness_table(
        _pooled(imputations, by_fit),
        imputations.fits[0].covariance_label,
        currency,
        imputations.warnings(condense=True),
        [imputations.note, *imputations.caveats()],
    )
    return with_options(table, labels, digits, notes)
