"""Tests of sums, differences and ratios of the values of time.

An expression is a function of some rows of a `ValueTable`. With `weights` its
derivatives in those rows, the delta method's covariance of several expressions is::

    weights @ (gradient @ covariance @ gradient' + sampling + outside) @ weights'

Rows that follow from others are first replaced by those: VTAT = VoL - VTTS, and for
means VTAW = VoL - wage. So no error is counted twice, and an expression has the same
variance in whichever names it is written.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats, Seed
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Fit
from tumodels._inference.delta_method import delta_errors
from tumodels._messages import Message, listed, warn
from tumodels._postestimation.contrasts.expressions import Hypothesis, Term, parse
from tumodels._postestimation.contrasts.inversion import (
    TEST_NAMES,
    Contrasts,
    contrast_tests,
)
from tumodels._postestimation.mean_values import (
    lone_rows,
    ordered_index,
    sampling_variance,
    value_table,
)
from tumodels._postestimation.score_intervals import fit_for, robust_fit
from tumodels._postestimation.summary import caveats, segment_caveats
from tumodels._postestimation.value_table import OutsideValues, ValueTable
from tumodels._postestimation.values_of_time import row_notes, unit_note
from tumodels._report.frame import (
    ResultFrame,
    critical_value,
    result_frame,
    with_options,
)
from tumodels._report.labels import Labels
from tumodels._report.options import Notes
from tumodels._value_keys import ValueKey, keys_among
from tumodels.exceptions import EstimateWarning, SpecificationError


@dataclass(frozen=True)
class _Line:
    """A hypothesis in one segment. `rows` are that segment's in the table, by name."""

    segment: tuple[Hashable, ...]
    hypothesis: Hypothesis
    rows: Mapping[str, int]

    def named(self, term: Term, value: Callable[[int], float]) -> dict[str, float]:
        """The values that a term uses, from a function that evaluates a row."""
        return {name: value(self.rows[name]) for name in term.names}


class ValueExpressions:
    """Expressions in the values of time of a fit, in each segment.

    `index` labels them, `estimates` and `nulls` are their values at the fit and under
    the hypotheses, and `covariance()` is the delta method's. `options` are those of
    `value_table`.
    """

    def __init__(
        self,
        fit: Fit,
        expressions: str | Sequence[str],
        by: ColumnsLike | None = None,
        *,
        population: bool = False,
        vtts: OutsideValues | None = None,
        **options: Any,
    ) -> None:
        self.fit, self.population, self.vtts = fit, bool(population), vtts
        self.table, index = value_table(fit, by, vtts=vtts, **options)
        self._lines = _lines(self.table, expressions)
        keys = [(*line.segment, line.hypothesis.text) for line in self._lines]
        self.index = (
            pd.Index([key[0] for key in keys])
            if by is None
            else ordered_index(keys, index.names)
        )
        self.nulls = np.array([line.hypothesis.null for line in self._lines])
        self._values = self.table.estimates(fit.params)
        self._gradient = fit.gradient(self.table.estimates)
        self.estimates = self.compute(fit.params)
        self._weights = np.array(
            [self._weights_of(line, line.hypothesis.term) for line in self._lines]
        )

    def compute(self, params: Floats) -> Floats:
        """All the expressions at `params`."""
        value = self.table.estimates(params).__getitem__
        terms = [(line, line.hypothesis.term) for line in self._lines]
        return np.array([term.at(line.named(term, value)) for line, term in terms])

    def _compute_one(self, position: int, params: Floats) -> float:
        line = self._lines[position]
        term = line.hypothesis.term
        return term.at(line.named(term, partial(self.table.estimate, params=params)))

    def _weights_of(self, line: _Line, term: Term) -> Floats:
        """A term's derivatives in the rows of the table that follow from no others."""
        values = line.named(term, self._values.__getitem__)
        weights, sizes = np.zeros((2, len(self._values)))
        for name in values:
            key = self.table.value_keys[line.rows[name]]
            parts = {key: 1}
            if key.kind == "VTAT":
                parts = {ValueKey("VoL"): 1, key.of_kind("VTTS"): -1}
            elif key.kind == "VTAW" and self.table.statistic == "mean":
                parts = {ValueKey("VoL"): 1, ValueKey("wage"): -1}
            derivative = term.derivative(name, values)
            for part, sign in parts.items():
                weights[line.rows[part]] += sign * derivative
                sizes[line.rows[part]] += abs(derivative)
        return np.where(np.abs(weights) < 1e-12 * sizes, 0.0, weights)

    def _through(self, weights: Floats, by_row: Floats) -> Floats:
        """``weights @ by_row``, in which a row that is not used may be undefined."""
        return np.array([row[row != 0] @ by_row[row != 0] for row in weights])

    @cached_property
    def _is_sampled(self) -> Bools:
        """Which expressions get the variance from the sampling of people.

        As in ``values_of_time``, that is all of them for the population, and otherwise
        those in which the wage is the only value that comes from these data.
        """
        is_wage = np.array([key.kind == "wage" for key in self.table.value_keys])
        is_outside = np.array([not terms for terms in self.table.terms])
        others = self._weights[:, ~is_wage & ~is_outside].any(axis=1)
        wage_alone = self._weights[:, is_wage].any(axis=1) & ~others
        return np.asarray(wage_alone | self.population)

    def _outside_covariance(self) -> Floats:
        """The covariance of the table's rows that come from another study.

        The values of different modes or segments are taken as independent. One value
        that stands for all segments has the same error in them all.
        """
        table, params = self.table, self.fit.params
        errors = [e / table.unit(i, params) for i, e in enumerate(table.outside_errors)]
        by_segment = {
            ValueKey("VTTS", mode)
            for mode, given in ({} if self.vtts is None else self.vtts).items()
            if isinstance(given, Mapping | pd.Series)
        }
        sources = [
            row if key in by_segment else key
            for row, key in zip(table.keys, table.value_keys, strict=True)
        ]
        is_same = np.array([[a == b for a in sources] for b in sources])
        return np.outer(errors, errors) * is_same

    def _extra_covariance(self, fit: Fit, weights: Floats, sampled: Bools) -> Floats:
        """The covariance that does not come from the estimates."""
        covariance = weights @ self._outside_covariance() @ weights.T
        weights = weights * sampled[:, None]
        rows = np.flatnonzero(weights.any(axis=0)).tolist()
        if rows:
            sampling = sampling_variance(
                fit, self.table, rows, self.population, self._gradient
            )
            half = self._through(weights[:, rows], np.nan_to_num(sampling))
            covariance += half @ weights[:, rows].T
            unknown = lone_rows(fit, self.table, rows)
            unknown += np.compress(np.isnan(sampling.diagonal()), rows).tolist()
            is_unknown = weights[:, unknown].any(axis=1)
            covariance[is_unknown] = covariance[:, is_unknown] = np.nan
        return covariance

    def extra_variance(self, fit: Fit) -> Floats:
        """What sampling and outside values add to each expression's variance."""
        covariance = self._extra_covariance(fit, self._weights, self._is_sampled)
        return covariance.diagonal().copy()

    def covariance(self) -> Floats:
        """The covariance of the expressions by the delta method, with all its parts."""
        gradient = self._through(self._weights, self._gradient)
        extra = self._extra_covariance(self.fit, self._weights, self._is_sampled)
        return gradient @ self.fit.covariance @ gradient.T + extra

    def _limits(self) -> Floats:
        """The lowest and the highest value of each expression, as two rows."""
        limits = self.table.limits(self.fit.params, self.population).T
        is_known = ~self._gradient.any(axis=1) & np.equal(self.table.outside_errors, 0)
        at_hand = np.where(is_known[:, None], self._values[:, None], limits)
        ends = []
        for line, sampled in zip(self._lines, self._is_sampled, strict=True):
            ranges = limits if sampled else at_hand
            by_name = {name: tuple(ranges[row]) for name, row in line.rows.items()}
            ends.append(line.hypothesis.term.limits(by_name))
        return np.transpose(ends)

    @cached_property
    def contrasts(self) -> Contrasts:
        """The expressions, in the form in which they are tested."""
        return Contrasts(
            self.index,
            self.compute,
            self._compute_one,
            self._through(self._weights, self._gradient),
            self.nulls,
            self._through(np.abs(self._weights), np.abs(self._values)),
            self._limits(),
        )

    def denominators(self) -> pd.DataFrame:
        """Each denominator's estimate and error, under the name of its expression."""
        outside = self._outside_covariance()
        names, rows = [], []
        for name, line in zip(self.contrasts.names, self._lines, strict=True):
            for term in line.hypothesis.term.denominators:
                weights = self._weights_of(line, term)
                gradient = self._through(weights[None], self._gradient)[0]
                variance = delta_errors(gradient, self.fit.covariance) ** 2
                variance += weights @ outside @ weights
                value = term.at(line.named(term, self._values.__getitem__))
                names.append(name)
                rows.append([value, np.sqrt(variance)])
        return pd.DataFrame(rows, names, ["estimate", "std_err"], dtype=float)

    def weak_ratios(self, alpha: float) -> list[str]:
        """The names of the expressions that divide by a value that may well be 0."""
        table = self.denominators()
        margin = critical_value(alpha, self.fit.wald_df) * table["std_err"]
        return list(table.index[table["estimate"].abs() <= margin].unique())

    def notes(self) -> list[Message]:
        """The notes on the p-values, and on the values that the expressions use."""
        used = [
            line.rows[name]
            for line in self._lines
            for name in line.hypothesis.term.names
        ]
        text = (
            "The p-values are two-sided, and test against 0 unless a row says "
            "otherwise."
        )
        notes = [Message("two_sided", text)]
        notes += row_notes(self.table, np.flatnonzero(self._weights.any(axis=0)))
        has_wage = any(map(self.table.is_wage, used))
        if has_wage and not self._is_sampled.all():
            notes.append(
                Message(
                    "wage_at_hand",
                    "Beside an estimated value, the wage is that of the people at "
                    "hand, and has no sampling error.",
                )
            )
        return notes


def _lines(table: ValueTable, expressions: str | Sequence[str]) -> list[_Line]:
    """Each hypothesis in each segment that has all of its values."""
    segments: dict[tuple[Hashable, ...], dict[str, int]] = {}
    for row, key in enumerate(table.keys):
        segments.setdefault(key[:-1], {})[str(key[-1])] = row
    hypotheses = parse(expressions, dict.fromkeys(str(key[-1]) for key in table.keys))
    lines, absent = [], []
    for segment, rows in segments.items():
        for hypothesis in hypotheses:
            if set(hypothesis.term.names) <= set(rows):
                lines.append(_Line(segment, hypothesis, rows))
            else:
                absent.append(f"{hypothesis.text} ({', '.join(map(str, segment))})")
    text = f"There is no row for {listed(absent)}: the segment lacks one of its values."
    if not lines:
        raise SpecificationError(text)
    if absent:
        warn(
            Message("segment_lacks_value", text, subject=listed(absent)),
            EstimateWarning,
        )
    return lines


def warn_of_weak_ratios(names: list[str]) -> list[Message]:
    """Warn of any ratios whose denominator may be 0, and give that as a note."""
    if not names:
        return []
    warning = Message(
        "weak_denominator",
        f"The denominator of {listed(names)} may be 0, so the interval and the p-value "
        "of the ratio are unreliable.",
        advice="Test a difference instead.",
    )
    warn(warning, EstimateWarning)
    return [warning.brief()]


def value_test(
    fit: Fit,
    expressions: str | Sequence[str],
    by: ColumnsLike | None = None,
    *,
    method: str = "delta",
    alpha: float = 0.05,
    at: str = "predicted",
    trips: str | pd.DataFrame = "available",
    vtts: OutsideValues | None = None,
    nrep: int | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
    statistic: str = "mean",
    population: bool = False,
    relative: bool = False,
    currency: str | None = None,
    labels: Labels = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    r"""Estimate and test sums, differences and ratios of the values of time.

    Parameters
    ----------
    expressions : str or list of str
        Each is written with the row names of `values_of_time`, numbers, ``+ - * /`` and
        brackets. ``"VTAT[car] - VTAT[pt]"`` is tested against 0, and
        ``"VTTS[car] / VTTS[pt] = 1"`` against 1. With names on both sides of ``=``, the
        estimate is the left side less the right. The text is parsed, and never run.
    by : column name, Series, or a list of them, optional
        Segments, within each of which to test. `segment_test` compares segments.
    method : {"delta", "score", "krinsky-robb", "bootstrap"}
        How the intervals and the p-values are found, as in `values_of_time`.
    alpha : float
        One minus the confidence level.
    at, trips, vtts, statistic, relative
        Which values of time the names stand for, as in `values_of_time`. The errors in
        `vtts` are taken as independent of each other and of the fit.
    nrep, seed, n_jobs
        The draws, as in `values_of_time`.
    population : bool
        Add the sampling variance of the people themselves, with its covariances.
        Without it the values are those of the people at hand, so ``"VoL - wage"`` is
        the VTAW. An expression of the wage alone always has its sampling error.
    currency : str, optional
        The unit of money, for the note under the table.
    labels, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper`` and the two-sided
        ``pvalue``, with a row for each expression. The p-value is below `alpha` exactly
        if the interval leaves the null value out. An expression that has no error, such
        as ``"VoL - VTAW - wage"``, has no p-value.

    See Also
    --------
    segment_test : Test whether a value differs between segments.

    Notes
    -----
    For an expression :math:`f` of the values :math:`v(\theta)`, with the null value
    :math:`f_0`, the delta method's statistic is

    .. math::

        \frac{f(v) - f_0}{\sqrt{a' (G \Sigma G' + S) \, a}}

    where :math:`a` is the gradient of :math:`f` in the values, :math:`G` that of the
    values in the parameters, :math:`\Sigma` the covariance of the estimates, and
    :math:`S` the covariance from sampling and from `vtts`.

    Under the delta method, ``"A / B = 1"`` and ``"A - B"`` get different p-values, as
    in any Wald test. The other methods give both the same one, if :math:`S` is 0 and
    ``B`` keeps its sign. A warning tells of a denominator that may be 0.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> table = model.fit().value_test(
    ...     ["VoL / wage = 1", "VTAT[car] - VTAT[pt]"],
    ...     vtts={"car": (12.0, 0.8), "pt": (8.0, 0.6)})
    >>> print(table.to_frame()[["estimate", "std_err"]].round(2))
                          estimate  std_err
    VoL / wage = 1            0.64     0.05
    VTAT[car] - VTAT[pt]     -4.00     1.00
    """
    tested = fit_for(method, fit)
    values = ValueExpressions(
        tested,
        expressions,
        by,
        population=population,
        at=at,
        trips=trips,
        vtts=vtts,
        statistic=statistic,
        relative=bool(relative),
    )
    frame, method_notes, counts = contrast_tests(
        tested,
        values.contrasts,
        values.extra_variance(robust_fit(tested) if method == "score" else fit),
        method=method,
        alpha=alpha,
        nrep=nrep,
        seed=seed,
        n_jobs=n_jobs,
    )
    unit = unit_note(statistic, population, relative, currency, in_test=True)
    lines = [unit.followed_by(*method_notes), *values.notes()]
    lines += warn_of_weak_ratios(values.weak_ratios(alpha))
    lines += segment_caveats(fit, by) + caveats(fit, errors=method != "score")
    table = result_frame(
        frame.drop(columns=["statistic", "df"]),
        lines,
        method_notes=method_notes,
        keys=keys_among(values.table.value_keys),
        headers={"pvalue": f"{TEST_NAMES[method]} p-value"},
        **counts,
    )
    return with_options(table, labels, digits, notes)
