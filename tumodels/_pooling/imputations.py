"""The fits that are pooled: how their tables combine, and what they warned of."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.family import Fit
from tumodels._messages import headline, listed
from tumodels._pooling.rubin import combine
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import interval_frame, within_range
from tumodels.exceptions import SpecificationError

_MOST_LISTED = 5
# A figure in a message, but not the number of a class or a digit in a name.
_FIGURE = re.compile(r"(?<![\w\[.])(?<!lass )-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?")


def attributed(by_fit: Sequence[Sequence[str]], condense: bool = True) -> list[str]:
    """Each message of some fits once, after the numbers of the imputations with it.

    If `condense`, the first of some messages that differ only in their figures stands
    for them all, and many imputations are only counted. A message's leading
    "Warning: " or "Note: " stays in front.
    """
    groups: dict[str, dict[int, str]] = {}
    for number, texts in enumerate(by_fit, 1):
        for text in texts:
            key = _FIGURE.sub("#", text) if condense else text
            if number in groups.get(key, {}):  # two of one fit are both shown
                key = text
            groups.setdefault(key, {})[number] = text
    lines = []
    for group in groups.values():
        first, text = next(iter(group.items()))
        if len(group) == len(by_fit):
            who = "Every imputation"
        elif condense and len(group) > _MOST_LISTED:
            who = f"{len(group)} of {len(by_fit)} imputations"
        else:
            numbers = listed(group, len(group))
            who = f"Imputation{'s' if len(group) > 1 else ''} {numbers}"
        if len(set(group.values())) > 1:
            who += f" (figures of imputation {first})"
        lines.append(re.sub(r"^(Warning: |Note: )?", rf"\g<0>{who}: ", text, count=1))
    return lines


@dataclass(frozen=True)
class Imputations:
    """One analysis on each imputed table, with any classes aligned.

    The `fits` use Student's t. `own_warnings` are about them together.
    """

    fits: list[Fit]
    own_warnings: list[str]

    @property
    def complete_df(self) -> float:
        """The design's degrees of freedom, or else the rows less the parameters."""
        return min(fit.wald_df for fit in self.fits)

    @property
    def is_clustered(self) -> bool:
        """Whether the covariances rest on clusters or on replicate weights."""
        design = self.fits[0].survey_design
        return bool(design.df) and design.cov_type != "nonrobust"

    @cached_property
    def params(self) -> Floats:
        """The free parameters, with a row for each imputation."""
        return np.array([fit.params[fit.free] for fit in self.fits])

    @cached_property
    def covariances(self) -> Floats:
        """The covariance of each row of `params`."""
        return np.array([fit.covariance for fit in self.fits])

    @property
    def rule(self) -> str:
        """How the fits are pooled, in words that can follow "pooled"."""
        return (
            f"over {len(self.fits)} imputations by Rubin's rules, with Barnard and "
            "Rubin's degrees of freedom"
        )

    def warnings(self, condense: bool) -> list[str]:
        """The warnings about all fits together, and then those of each."""
        by_fit = [fit.warnings for fit in self.fits]
        return self.own_warnings + attributed(by_fit, condense)

    def caveats(self) -> list[str]:
        """A line for each warning and diagnostic note, to stand under a table."""
        own = [f"Warning: {headline(text)}" for text in self.own_warnings]
        return own + attributed([caveats(fit) for fit in self.fits])

    def pooled(
        self,
        frames: Sequence[pd.DataFrame],
        alpha: float,
        limits: Sequence[Floats] | Floats | None = None,
        complete_df: Floats | None = None,
    ) -> pd.DataFrame:
        """Pool each fit's frame of ``estimate`` and ``std_err``, row by row.

        The result has an interval, ``fmi`` and ``df`` too. `limits` has each fit's
        lowest and highest possible values, and an interval stays within the widest.
        """
        index = frames[0].index
        for number, frame in enumerate(frames, 1):
            if not frame.index.equals(index):
                odd = index.symmetric_difference(frame.index, sort=False)
                how = f"only one has {listed(odd)}" if len(odd) else "in their order"
                raise SpecificationError(
                    f"Imputations 1 and {number} give different rows: {how}. Use "
                    "segments that every table has, and merge the smallest."
                )
        pooled = combine(
            np.array([frame["estimate"] for frame in frames], float),
            np.array([frame["std_err"] for frame in frames], float),
            self.complete_df if complete_df is None else complete_df,
        )
        frame = interval_frame(pooled.estimate, pooled.std_err, index, alpha, pooled.df)
        if limits is not None:
            lowest, highest = np.swapaxes(limits, 0, 1)
            frame = within_range(frame, lowest.min(axis=0), highest.max(axis=0))
        return frame.assign(fmi=pooled.fmi, df=pooled.df)
