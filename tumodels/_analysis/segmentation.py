"""Comparing ways to estimate the VoL of segments (Hössinger et al., Table 11)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tumodels._arrays import Bools
from tumodels._base.bridge import family_of, fit_of, results_of
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.cov_type import survey_design_of
from tumodels._fit.estimation import estimate
from tumodels._fit.family import Fit
from tumodels._fit.fit_warnings import cannot_be_fitted
from tumodels._fit.segments import segment_sources, split
from tumodels._inference.hypothesis_tests import (
    STATISTIC_NAMES,
    TESTS,
    LRTest,
    bartlett_ratio,
)
from tumodels._inference.survey_design import SurveyDesign
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import as_frame
from tumodels._messages import Message, listed, require_option, warn
from tumodels._optimisation.progress import tracked
from tumodels._postestimation.comparisons.model_tests import (
    chow_test,
    count_in_errors,
    restriction_test,
)
from tumodels._postestimation.mean_values import at_level, mean_values
from tumodels._postestimation.summary import caveat_notes
from tumodels._postestimation.values_of_time import values_of_time
from tumodels._report.labels import Labels
from tumodels._report.options import Notes
from tumodels._report.segments import SegmentComparison
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.model import TimeAssignmentModel, TimeAssignmentResults
from tumodels.exceptions import DataError, EstimateWarning, SpecificationError

_UNEVEN_SD = 1.2  # a ratio of segments' standard deviations of work that is warned of
_MAX_INTERACTED = 6
_NOTICEABLE_SIZE = 0.06  # a 5% test that would reject more gets a Bartlett factor


@dataclass
class _Study:
    """A model, its segments, and what has been found about them so far."""

    model: TimeAssignmentModel
    family: TimeFamily
    pooled: Fit
    segments: dict[str, Bools]
    test: str
    results: dict[str, Any] = field(default_factory=dict)
    values: dict[tuple[str, str], list[float]] = field(default_factory=dict)
    tests: dict[str, tuple[float, LRTest | None]] = field(default_factory=dict)
    problems: list[Message] = field(default_factory=list)

    @property
    def survey_design(self) -> SurveyDesign:
        return self.pooled.survey_design

    def _labels(self) -> pd.Categorical:
        """Each person's segment."""
        codes = np.argmax(list(self.segments.values()), axis=0)
        return pd.Categorical.from_codes(codes, list(self.segments))

    def _sound(self, fit: Fit, what: str) -> bool:
        """Record a fit's new warnings under the name `what`; True if it converged."""
        known = list(fit.observations.warnings)
        if fit is not self.pooled:
            known += self.pooled.warnings
        findings = {warning.finding for warning in known}
        self.problems += [
            w.about(what) for w in fit.warnings if w.finding not in findings
        ]
        return fit.converged

    def add_pooled(self, approach: str, fit: Fit) -> None:
        """Enter a fit on the whole sample, with its values by segment."""
        self.results[approach] = results_of(fit, self.model)
        if self._sound(fit, approach):
            table = values_of_time(
                fit, pd.Series(self._labels(), self.family.sample.rows.labels)
            )
            for segment in self.segments:
                self.values[approach, segment] = table.loc[(segment, "VoL")].tolist()
            tested = fit is not self.pooled and self.pooled.converged
            self.tests[approach] = (
                fit.estimates.llf,
                restriction_test(fit, self.pooled, self.test) if tested else None,
            )

    def add_interaction(self, approach: str, parameters: tuple[str, ...]) -> None:
        """Fit and enter the model in which these parameters differ by segment."""
        model = self.family
        source = model.sample.source
        name = "segment"
        while name in source.frame.columns:
            name += "_"
        codes = np.zeros(len(source.frame), dtype=int)
        codes[model.sample.rows.used] = self._labels().codes
        frame = as_frame(source.frame)
        frame[name] = pd.Categorical.from_codes(codes, list(self.segments))
        left = " + ".join(f'Q("{parameter}")' for parameter in parameters)
        formula = [*model.spec.formula, f"{left} ~ C({name})"]
        try:
            variant = model.variant(
                replace(source, frame=frame, subset=model.sample.rows.mask),
                formula=formula,
            )
            self.add_pooled(approach, estimate(variant, self.survey_design))
        except (DataError, SpecificationError) as error:
            self.problems.append(cannot_be_fitted(approach, error))

    def add_separate(self, approach: str) -> None:
        """Fit and enter one model per segment."""
        sample = self.family.sample
        fits = {}
        for segment, mask in tracked(self.segments.items(), "Segments"):
            subset = sample.rows.take(mask).mask
            what = f"{approach}, {segment}"
            try:
                model = self.family.variant(replace(sample.source, subset=subset))
                fit = estimate(model, self.survey_design.take(mask))
                fits[segment] = results_of(fit, self.model)
            except (DataError, SpecificationError) as error:
                self.problems.append(cannot_be_fitted(what, error))
                continue
            if self._sound(fit, what):
                table = at_level(fit, mean_values(fit), 0.05)
                self.values[approach, segment] = table.loc["VoL"].tolist()
        self.results[approach] = fits
        if self.pooled.converged and all(
            (approach, s) in self.values for s in self.segments
        ):
            self._test_separate(approach)

    def _test_separate(self, approach: str) -> None:
        """Test the pooled model against a copy of it for each segment."""
        if self.family.spec.has_error:
            # Segments differ in their true commitments, whatever their preferences.
            fits = self.results[approach].values()
            self.tests[approach] = sum(fit.llf for fit in fits), None
            return
        masks = list(self.segments.values())
        factor = self._bartlett_factor(len(self.pooled.free) * (len(masks) - 1))
        optima, test = chow_test(self.pooled, masks, self.test, factor)
        if test is None:
            text = f"{approach} has no test: a segment lacks a parameter."
            self.problems.append(Message("segment_lacks_parameter", text))
        else:
            self.tests[approach] = sum(item.evaluation.value for item in optima), test

    def _bartlett_factor(self, df: int) -> float | None:
        """Bartlett's factor for the a-priori LR test; None if it hardly matters.

        It is the statistic's mean in small samples, over `df`. The model is taken as a
        normal regression with `count` parameters. The statistic is the sum of the
        segments' statistics against the truth, less the pooled one, and each of those
        has a mean of ``count * bartlett_ratio(n)``.
        """
        equations = self.family.structure.equations
        count = len(self.pooled.free)
        size = equations.count if equations.n_correlations else 1
        regressors = (count - count_in_errors(self.pooled)) / equations.count
        sizes = [int(mask.sum()) for mask in self.segments.values()]
        parts = sum(bartlett_ratio(n, size, regressors) for n in sizes)
        factor = (parts - bartlett_ratio(sum(sizes), size, regressors)) * count / df
        rejected = stats.chi2.sf(stats.chi2.isf(0.05, df) / factor, df)
        return factor if rejected > _NOTICEABLE_SIZE else None

    def describe(self) -> pd.DataFrame:
        """Each segment's size and standard deviation of work; notes a wide gap."""
        sample = self.family.sample
        work = sample.persons.outcomes[0]
        weights = sample.weights
        sizes = [int(mask.sum()) for mask in self.segments.values()]
        sd_work = pd.Series(
            [
                np.sqrt(np.cov(work[mask], aweights=weights[mask])).item()
                if size > 1
                else 0.0
                for mask, size in zip(self.segments.values(), sizes, strict=True)
            ],
            list(self.segments),
        )
        if sd_work.max() > _UNEVEN_SD * sd_work.min():
            self.problems.append(
                Message(
                    "uneven_work",
                    "Working time varies more in one segment, so a-priori values "
                    "mislead.",
                    f"It has a standard deviation of {sd_work.min():.1f} for "
                    f"{sd_work.idxmin()}, {sd_work.max():.1f} for {sd_work.idxmax()}. "
                    "A larger one lowers an estimated VoL, also in the full "
                    "interaction.",
                )
            )
        return pd.DataFrame({"nobs": sizes, "sd_work": sd_work})


@python_arguments
def compare_segmentations(
    model: TimeAssignmentModel | TimeAssignmentResults,
    by: ColumnsLike,
    *,
    interactions: str = "single",
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    currency: str = "money",
    test: str = "lr",
    use_t: bool | None = None,
    labels: Labels = None,
    digits: int | None = None,
    notes: Notes = True,
) -> SegmentComparison:
    r"""Estimate each segment's VoL in every way that Hössinger et al. compare.

    These are one model for all (ex-post), an interaction on each preference
    parameter, one on all of them, and a model per segment (a-priori). A fit that
    fails is reported in a warning and in the notes, and its cells stay empty.

    Parameters
    ----------
    model : TimeAssignmentModel or its results
        The model without segments. Results lend their covariance type.
    by : column name, Series, or a list of them
        The segments. The variables of a list are crossed, whereas the results'
        ``segment_table`` takes them in turn.
    interactions : {"single", "all"}
        ``"all"`` adds every subset of the parameters: 15 for four.
    cov_type, cov_kwds : optional
        As in ``fit``.
    currency : str
        The unit of money.
    test : {"lr", "score", "wald"}
        As in `lr_test`.
    use_t : bool, optional
        As in ``fit``. The default is that of the results, and otherwise False.
    labels, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    SegmentComparison
        It prints and exports as `summary_table` does.

    Notes
    -----
    Every approach reports the mean, over the people of segment :math:`s`, of

    .. math::

        \mathrm{VoL}_n = \frac{w_n T_{wn}^* - E_{cn}}{\Phi_s (\tau - T_{cn} - T_{wn}^*)}

    in the notation of ``values_of_time``, at the predicted hours of work
    :math:`T_{wn}^*`. Ex-post, all segments share their parameters, so their values
    differ only through wages and commitments. An interaction lets some preference
    parameters differ. A-priori, the errors' covariance differs too. Each approach is
    tested against the ex-post model.

    References
    ----------
    Hössinger, R. et al. (2019). A joint time-assignment and expenditure-allocation
    model: value of leisure and value of time assigned to travel for specific population
    segments. *Transportation*. doi:10.1007/s11116-019-10022-w.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> comparison = tum.compare_segmentations(model, "PeGenF")
    >>> "a-priori" in comparison.as_text()
    True
    """
    require_option("interactions", interactions, ("single", "all"))
    require_option("test", test, TESTS)
    survey_design = None
    if isinstance(model, TimeAssignmentResults):
        fit_of(model).require_refittable("compare_segmentations")
        use_t = model.use_t if use_t is None else use_t
        if not (cov_type or cov_kwds):
            survey_design = fit_of(model).survey_design
        model = model.model
    if not isinstance(model, TimeAssignmentModel):
        raise SpecificationError(
            "compare_segmentations takes a TimeAssignmentModel; for a joint model, "
            "pass its time_model."
        )
    family = family_of(model)
    family.require_built_in("compare_segmentations")
    combinations = split(
        [family.units.lookup(source) for source in segment_sources(by)]
    )
    segments = {", ".join(map(str, key)): mask for key, mask in combinations}
    if len(segments) < 2:
        raise SpecificationError(f"by= makes one segment only: {listed(segments)}.")
    names = family.spec.estimated_preferences()
    if interactions == "all" and len(names) > _MAX_INTERACTED:
        raise SpecificationError(
            f"All subsets of {len(names)} parameters are too many fits; the limit is "
            f'{_MAX_INTERACTED} parameters. Use interactions="single".'
        )
    survey_design = survey_design or survey_design_of(family, cov_type, cov_kwds)
    pooled = estimate(family, replace(survey_design, use_t=bool(use_t)))
    study = _Study(model, family, pooled, segments, test)
    study.add_pooled("ex-post", study.pooled)
    approaches = ["ex-post"]
    sizes = (
        range(1, len(names) + 1) if interactions == "all" else sorted({1, len(names)})
    )
    subsets = [s for size in sizes for s in itertools.combinations(names, size) if s]
    for subset in tracked(subsets, "Interactions"):
        approaches.append(
            "full interaction" if len(subset) == len(names) else " + ".join(subset)
        )
        study.add_interaction(approaches[-1], subset)
    approaches.append("a-priori")
    study.add_separate(approaches[-1])
    described = study.describe()
    problems = study.pooled.observations.warnings + study.problems
    for warning in problems:
        warn(warning, EstimateWarning)
    return SegmentComparison(
        approaches,
        described,
        study.values,
        study.tests,
        study.results,
        problems,
        currency or "money",
        family.spec.time_unit,
        TESTS[test],
        STATISTIC_NAMES[test],
        family.spec.coefficients(),
        caveat_notes(study.pooled),
        pooled.survey_design.in_words(family.units.noun[1]),
        [level for key, _ in combinations for level in key],
        labels,
        digits,
        notes,
    )
