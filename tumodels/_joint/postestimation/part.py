"""The correlations between the two parts, at a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tumodels._fit.family import Fit, Part
from tumodels._messages import listed
from tumodels._mode_choice.postestimation.part import ChoicePart
from tumodels._postestimation.summary import notes_of
from tumodels._time_use.postestimation.part import TimePart
from tumodels._time_use.postestimation.tables import diagnostics

_FAR_FROM_WAGE = 20
_SKEWED = 0.3
_CLEAR = 2.58  # standard errors; 1% by chance
_SIGN_NOTE = (
    "A positive correlation with a mode means that what raises the outcome makes the "
    "mode less likely."
)


@dataclass(frozen=True)
class LinkPart(Part):
    """What any link between the two parts calls for."""

    time: TimePart
    choice: ChoicePart
    correlations: list[tuple[Any, Any]]

    def warnings(self) -> list[str]:
        """Trips and people whose money seems to be in different units."""
        wage = self.time.fit.statistic("vol") - self.time.fit.statistic("vtaw")
        ratios = (
            np.abs([v for v in self.time.fit.statistic("vtts").values() if v]) / wage
        )
        odd = len(ratios) and (
            ratios.min() > _FAR_FROM_WAGE or ratios.max() < 1 / _FAR_FROM_WAGE
        )
        return (
            [
                f"Every VTTS is about {np.median(ratios):.2g} times the wage, so the "
                "VTAT "
                f"means little. Is {self.choice.structure.spec.cost!r} in the same "
                "money as "
                f"{self.time.spec.wage!r}, and is time_unit right?"
            ]
            if odd
            else []
        )


class EffectsPart(LinkPart):
    """Links through random coefficients."""

    def notes(self) -> list[str]:
        """The sign of a correlation."""
        note = (
            "A positive correlation means that what raises the outcome raises the "
            "coefficient, or its size if lognormal. For a mode's constant it makes the "
            "mode more likely: the opposite of Lee's sign."
        )
        return [note] * bool(self.correlations)

    table_notes = notes


class LeePart(LinkPart):
    """Links through Lee's term."""

    def _misfit(self) -> list[str]:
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
        note = (
            f"The residuals are {' and '.join(findings)}. Lee's correlations can fit "
            "that too, so their z, LR and score tests may find dependence where there "
            "is none. Use correlation_test()"
            + (", and intercepts=True in the time model." if len(shifted) else ".")
        )
        return [note] * bool(findings)

    def notes(self) -> list[str]:
        """The sign of a correlation, and when to distrust it."""
        return [_SIGN_NOTE] * bool(self.correlations) + self._misfit()

    def table_notes(self) -> list[str]:
        """The same, in short."""
        misfit = any("correlation_test" in note for note in notes_of(self.time.fit))
        pointer = (
            "Note: The residuals can mislead z tests of rho; use correlation_test()."
        )
        return [_SIGN_NOTE] * bool(self.correlations) + [pointer] * misfit

    def test_notes(self, restricted: Fit) -> list[str]:
        """When to distrust a test of the correlations."""
        return self._misfit() if _correlations(restricted) != self.correlations else []


def _correlations(fit: Fit) -> list[tuple[Any, Any]]:
    return next(part.correlations for part in fit.parts if isinstance(part, LinkPart))
