"""Reading ``by=``: the segments of the people or of the trips."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Bools
from tumodels._input.frames import categories
from tumodels.exceptions import SpecificationError

MAX_SEGMENTS = 200
MISSING = "(missing)"


@dataclass(frozen=True)
class Segment:
    """A label, and masks of the people and trips in it; None stands for all.

    `latent` is the number of a latent class, if the segment is one.
    """

    key: tuple[Hashable, ...] = ()
    persons: Bools | None = None
    trips: Bools | None = None
    latent: int | None = None


def split(columns: Sequence[pd.Series]) -> list[tuple[tuple[Hashable, ...], Bools]]:
    """Each combination of values that occurs, with the mask of its rows."""
    coded = [categories(values) for values in columns]
    levels = [[*labels.tolist(), MISSING] for _, labels in coded]
    # A missing value has the code -1, which the remainder turns into the last level.
    codes = [code % (len(labels) + 1) for code, labels in coded]
    combinations, group = np.unique(codes, axis=1, return_inverse=True)
    if combinations.shape[1] > MAX_SEGMENTS:
        raise SpecificationError(
            f"by= makes {combinations.shape[1]:,} segments, and the limit is "
            f"{MAX_SEGMENTS}. Group the values first, for example with pd.qcut."
        )
    return [
        (tuple(lv[c] for lv, c in zip(levels, picks, strict=True)), group.ravel() == i)
        for i, picks in enumerate(combinations.T)
    ]


def segment_sources(by: Any) -> list[Any]:
    """What ``by=`` lists: column names, Series or arrays."""
    if isinstance(by, pd.DataFrame):
        return [values for _, values in by.items()]
    is_text = isinstance(by, np.ndarray | pd.Index) and all(
        isinstance(x, str) for x in by
    )
    if is_text and len(set(by)) == len(by):  # labels of segments would repeat
        by = by.tolist()
    if isinstance(by, list | tuple) and not by:
        raise SpecificationError("by= is empty. Name a column, or leave it out.")
    return list(by) if isinstance(by, list | tuple) else [by]
