"""Values that stand so far from the rest of their column that they look like codes."""

import re
from typing import Any

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._input.screening import Screening

_NINES = re.compile(r"9{2,}[6-9](\.9*)?|99")
# How many times the next value an outlier must be, and a run of nines.
_GAP, _GAP_OF_NINES = 20, 2
_FEW = 0.01
_SMALLEST_SAMPLE = 30


def _is_code(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.12g}"))


def _lowest_outlier(sizes: Floats) -> float:
    """Of positive values in order, the first that is too large to be believed."""
    gaps = sizes[1:] / sizes[:-1]
    for place in np.flatnonzero(gaps >= _GAP_OF_NINES) + 1:
        few = len(sizes) - place <= max(3, _FEW * len(sizes))
        if (few and gaps[place - 1] >= _GAP) or (
            _is_code(sizes[place]) and all(map(_is_code, np.unique(sizes[place:])))
        ):
            return sizes[place]
    return np.inf


def screen_codes(
    screening: Screening, name: Any, values: Floats, among: Bools | None = None
) -> None:
    """Warn of outliers and likely codes in a column, among some of its rows."""
    rows = screening.active if among is None else screening.active & among
    own = values[rows]
    sizes = np.sort(np.abs(own[np.isfinite(own) & (own != 0)]))
    if len(sizes) < _SMALLEST_SAMPLE:
        return
    limit, negative = _lowest_outlier(sizes), np.unique(own[own < 0])
    coded = len(negative) == 1 and _is_code(-negative[0])
    if coded or np.isfinite(limit):
        for finding in screening.recorded:  # one word on a value is enough
            rows = rows & ~finding.rows if finding.column == name else rows
        screening.add(
            rows & ((np.abs(values) >= limit) | (coded & (values < 0))),
            name,
            "value far from all others",
            "If it is a code for no answer, replace it with NaN; else check its unit.",
            "warn",
            moot=True,
        )
