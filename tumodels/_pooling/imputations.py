"""The fits that are pooled: how their tables combine, and what they warned of."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.family import Fit
from tumodels._messages import Message, listed
from tumodels._pooling.rubin import combine
from tumodels._postestimation.summary import diagnostic_notes
from tumodels._report.frame import interval_frame, within_range
from tumodels._report.notes import flagged
from tumodels.exceptions import SpecificationError

_MOST_LISTED = 5
_DRAWS = "that the imputed expenses are draws, and not fitted values"
# By code, what replaces advice to impute, or to call what pooled results do not have.
_POOLED_ADVICE = {
    "collapsed_vol": "Check that the committed expenses are complete and for the whole "
    f"period, that the wage is per hour for everyone, and {_DRAWS}.",
    "several_maxima": "See the optima of that fit in pooled.results.",
    "higher_point": "See the optima of that fit in pooled.results.",
    "imputed_expenses": f"Check {_DRAWS} or fixed shares of income.",
    "legacy": "",  # the advice of an earlier release, which may be any of these
    "misleading_residuals": "Use correlation_test() on each fit of pooled.results.",
    "off_centre_residuals": "Compare fits with intercepts=True.",
    "runaway_phi": f"Check {_DRAWS}.",
    "sandwich_gap": 'Fit each table with cov_type="HC0", or with clusters by person.',
    "spending_unlike_income": "Check that the expenses cover the period of the hours, "
    "that the wage is per hour, and that all are in one currency unit.",
    "worse_than_mean": "Look for a wrong unit, and compare fits without that equation.",
}


def _groups(by_fit: Sequence[Sequence[Message]]) -> list[dict[int, Message]]:
    """The messages of each code and subject, by imputation, with advice that fits."""
    groups: dict[tuple[str, str, int], dict[int, Message]] = {}
    for number, messages in enumerate(by_fit, 1):
        seen = Counter[tuple[str, str]]()  # two of one fit are both shown
        for message in dict.fromkeys(messages):
            key = message.code, message.subject
            seen[key] += 1
            advice = message.advice and _POOLED_ADVICE.get(message.code, message.advice)
            group = groups.setdefault((*key, seen[key]), {})
            group[number] = message.changed(advice=advice)
    return list(groups.values())


def attributed(
    by_fit: Sequence[Sequence[Message]], condense: bool = True
) -> list[Message]:
    """Each message of some fits once, after the numbers of the imputations with it.

    Of the messages with one code and subject, the first stands for them all. If
    `condense`, many imputations are only counted.
    """
    lines = []
    for group in _groups(by_fit):
        first, message = next(iter(group.items()))
        if len(group) == len(by_fit):
            who = "Every imputation"
        elif condense and len(group) > _MOST_LISTED:
            who = f"{len(group)} of {len(by_fit)} imputations"
        else:
            numbers = listed(group, len(group))
            who = f"Imputation{'s' if len(group) > 1 else ''} {numbers}"
        if len(set(group.values())) > 1:
            who += f" (figures of imputation {first})"
        lines.append(message.about(who))
    return lines


def shared(by_fit: Sequence[Sequence[Message]]) -> list[Message]:
    """The messages that all fits have, with the same figures."""
    return [
        group[1]
        for group in _groups(by_fit)
        if len(group) == len(by_fit) and len(set(group.values())) == 1
    ]


@dataclass(frozen=True)
class Imputations:
    """One analysis on each imputed table, with any classes aligned.

    The `fits` use Student's t. `own_warnings` are about them together.
    """

    fits: list[Fit]
    own_warnings: list[Message]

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

    @property
    def note(self) -> Message:
        """The note on how the fits are pooled."""
        return Message("pooled", f"Pooled {self.rule}.")

    def warnings(self, condense: bool) -> list[Message]:
        """The warnings about all fits together, and then those of each."""
        by_fit = [fit.warnings for fit in self.fits]
        return self.own_warnings + attributed(by_fit, condense)

    def caveats(self) -> list[Message]:
        """A line for each warning and diagnostic note, to stand under a table."""
        own = [warning.brief() for warning in self.own_warnings]
        warnings = [[item.brief() for item in fit.warnings] for fit in self.fits]
        notes = [[item.brief() for item in diagnostic_notes(fit)] for fit in self.fits]
        return flagged(own + attributed(warnings), attributed(notes))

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
