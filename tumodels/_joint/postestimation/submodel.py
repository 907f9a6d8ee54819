"""The correlations between the two parts, at a fit."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from tumodels._fit.family import Fit, Submodel
from tumodels._messages import Message, listed
from tumodels._mode_choice.postestimation.submodel import ChoiceSubmodel
from tumodels._report.notes import flagged
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels._time_use.postestimation.tables import diagnostics

_FAR_FROM_WAGE = 20
_SKEWED = 0.3
_CLEAR = 2.58  # standard errors; 1% by chance
_SIGN_NOTE = Message(
    "sign_of_correlation",
    "A positive correlation with a mode means that what raises the outcome makes the "
    "mode less likely.",
)


@dataclass(frozen=True)
class LinkSubmodel(Submodel):
    """The warnings of a joint fit, whichever way its two parts are joined."""

    time: TimeSubmodel
    choice: ChoiceSubmodel
    correlations: list[tuple[Hashable, Hashable]]

    def warnings(self) -> list[Message]:
        """A warning if trips and people seem to have money in different units."""
        wage = self.time.fit.statistic("vol") - self.time.fit.statistic("vtaw")
        ratios = (
            np.abs([v for v in self.time.fit.statistic("vtts").values() if v]) / wage
        )
        odd = len(ratios) and (
            ratios.min() > _FAR_FROM_WAGE or ratios.max() < 1 / _FAR_FROM_WAGE
        )
        if not odd:
            return []
        return [
            Message(
                "vtts_far_from_wage",
                f"Every VTTS is about {np.median(ratios):.2g} times the wage, so the "
                "VTAT means little.",
                advice=f"Is {self.choice.structure.spec.cost!r} in the same money as "
                f"{self.time.spec.wage!r}, and is time_unit right?",
            )
        ]


class EffectsSubmodel(LinkSubmodel):
    """The notes of a joint fit with person effects."""

    def notes(self) -> list[Message]:
        """The sign of a correlation."""
        note = Message(
            "sign_of_correlation",
            "A positive correlation means that what raises the outcome raises the "
            "coefficient, or its size if lognormal.",
            "For a mode's constant it makes the mode more likely: the opposite of "
            "Lee's sign.",
        )
        return [note] if self.correlations else []

    table_notes = notes


class LeeSubmodel(LinkSubmodel):
    """The notes of a joint fit with Lee's term."""

    def _sign_notes(self) -> list[Message]:
        return [_SIGN_NOTE] if self.correlations else []

    def _misfit(self) -> list[Message]:
        """A pointer to the shuffle test, if the residuals would fool the others."""
        time = self.time
        table = diagnostics(time)
        table = table[table.index.isin([name for name, _ in self.correlations])]
        limit = max(
            _SKEWED,
            _CLEAR * np.sqrt(6 / time.effective_size(time.standardised() ** 3).min()),
        )
        skewed = table.index[table["skewness"].abs() > limit]
        shifted = table.index[table["mean_z"].abs() > _CLEAR]
        findings = [
            f"{what} ({listed(names)})"
            for what, names in (("skewed", skewed), ("not centred on 0", shifted))
            if len(names)
        ]
        lack_intercepts = not set(shifted) <= set(time.spec.intercepts)
        also = ", and intercepts=True in the time model" if lack_intercepts else ""
        note = Message(
            "misleading_residuals",
            f"The residuals are {' and '.join(findings)}.",
            "Lee's correlations can fit that too, so their z, LR and score tests may "
            "find dependence where there is none.",
            f"Use correlation_test(){also}.",
            subject=listed(list(dict.fromkeys([*skewed, *shifted]))),
        )
        return [note] if findings else []

    def notes(self) -> list[Message]:
        """The sign of a correlation, and when to distrust it."""
        return self._sign_notes() + self._misfit()

    def table_notes(self) -> list[Message]:
        """The sign of a correlation, and a short pointer to the shuffle test."""
        notes = self._sign_notes()
        if self.time.fit.keep("misleading_residuals", lambda: bool(self._misfit())):
            pointer = Message(
                "misleading_residuals",
                "The residuals can mislead z tests of rho.",
                advice="Use correlation_test().",
            )
            notes += flagged(notes=[pointer])
        return notes

    def test_notes(self, restricted: Fit) -> list[Message]:
        """When to distrust a test of the correlations."""
        return self._misfit() if _correlations(restricted) != self.correlations else []


def _correlations(fit: Fit) -> list[tuple[Hashable, Hashable]]:
    return next(
        submodel.correlations
        for submodel in fit.submodels
        if isinstance(submodel, LinkSubmodel)
    )
