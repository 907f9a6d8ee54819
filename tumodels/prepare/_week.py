"""From a few diary days to a week: scaled up, or as an estimate with error."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import as_frame, as_names, positions_in
from tumodels._messages import Message, counted, listed, warn
from tumodels.exceptions import DataError, DataWarning, SpecificationError
from tumodels.prepare._inputs import amounts, assigned, groups, lookup
from tumodels.prepare._screening import (
    PERIODS_IN_ANY_UNIT,
    StepScreening,
    filled_period,
)

_WEEK = {"weekday": 5.0, "saturday": 1.0, "sunday": 1.0}
_WEEK_WITH_WEEKEND = {"weekday": 5.0, "weekend": 2.0}
_WEEKDAYS = dict.fromkeys(
    ["monday", "tuesday", "wednesday", "thursday", "friday"], "weekday"
)
_DAY_NAMES = [*_WEEKDAYS, "saturday", "sunday"]
_NOISY = 0.2  # the share of the weeks' variance that may be error without a warning
_FEW = 30


def _kinds(
    screening: StepScreening,
    day: Hashable,
    weights: Mapping[Any, float] | pd.Series | None,
) -> tuple[Ints, Mapping[Any, float]]:
    """Each row's kind of day, and the days per week of each kind."""
    kinds = screening.present(day)
    named = kinds.notna().to_numpy()
    if weights is None:
        # Only the distinct values are read, since a survey may have millions of rows.
        codes, distinct = pd.factorize(kinds)
        names = [
            _DAY_NAMES[x.weekday()]
            if isinstance(x, datetime.date)
            else str(x).strip().lower()
            for x in distinct
        ]
        names = [_WEEKDAYS.get(name, name) for name in names]
        kinds = pd.Series(np.array([*names, ""], object)[codes])
        together = "weekend" in names and not {"saturday", "sunday"} & set(names)
        weights = _WEEK_WITH_WEEKEND if together else _WEEK
        remedy = (
            "The days must be weekday, saturday and sunday, or else weekday and "
            "weekend; dates do too. For other kinds, pass the days per week of each, "
            'as in weights={"workday": 5, "day off": 2}.'
        )
    else:
        weights = lookup(weights, "weights")
        remedy = (
            f"weights has only {listed([repr(x) for x in weights], 20)}. Correct these "
            "rows, or add their kind to it."
        )
    given = pd.Series(list(weights.values()), dtype=object)
    factors = pd.to_numeric(given, errors="coerce").to_numpy(float)
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise SpecificationError("weights must be numbers of days, none negative.")
    kind = positions_in(weights, kinds)
    screening.add((kind < 0) & named, day, "unknown kind of day", remedy)
    return kind, dict(zip(weights, factors, strict=True))


def _has_dates(days: pd.Series) -> bool:
    return all(isinstance(day, datetime.date) for day in days.dropna()[:1])


def _sums(codes: Ints, values: Floats, size: int) -> Floats:
    """The sums of the rows of `values` that have each code."""
    return np.column_stack([np.bincount(codes, column, size) for column in values.T])


@dataclass(frozen=True)
class _Days:
    """Checked diary days: `values` by row and column, with their person and kind.

    `people` has the keys of each person, and `counts` their days of each kind.
    """

    screening: StepScreening
    columns: list[Hashable]
    values: Floats
    person: Ints
    kind: Ints
    per_week: Mapping[Any, float]
    people: pd.DataFrame
    counts: Floats

    @classmethod
    def read(
        cls, days: pd.DataFrame, person: Any, day: str, columns: Any, weights: Any
    ) -> "_Days":
        screening, columns = StepScreening.of(as_frame(days)), as_names(columns)
        values = amounts(screening, columns, "amount")
        kind, per_week = _kinds(screening, day, weights)
        codes, people = groups(screening, as_names(person))
        if _has_dates(screening.frame[day]):
            repeated = pd.MultiIndex.from_arrays([codes, screening.frame[day]])
            remedy = "Keep one row for each day. A merge may have repeated them."
            screening.add(
                repeated.duplicated(), day, "date that a person has twice", remedy
            )
        size = len(people) * len(per_week)
        counts = np.bincount(codes * len(per_week) + kind, minlength=size)
        # The columns may be money, unless they are known to be time by filling the day.
        a_day = PERIODS_IN_ANY_UNIT[::2]
        screening.check_one_unit(columns, a_day)
        if period := filled_period(values.sum(axis=1), a_day):
            screening.refuse_long_codes(columns, period)
            if len(columns) > 1:
                screening.check_time(columns, period)
        by_kind = counts.reshape(len(people), len(per_week)).astype(float)
        return cls(screening, columns, values, codes, kind, per_week, people, by_kind)

    @property
    def factors(self) -> Floats:
        """The days per week of each kind."""
        return np.array(list(self.per_week.values()))

    @property
    def typical(self) -> Floats:
        """The sample's mean for each kind of day, by kind and column."""
        days = np.maximum(self.counts.sum(axis=0), 1)[:, None]
        return _sums(self.kind, self.values, len(days)) / days

    @property
    def deviations(self) -> Floats:
        """Each day less the typical one of its kind."""
        return self.values - self.typical[self.kind]

    def variance_within(self, group: Ints) -> tuple[Floats, int]:
        """The variance of `deviations` within groups, and its degrees of freedom."""
        deviations, sizes = self.deviations, np.bincount(group)
        means = _sums(group, deviations, len(sizes)) / np.maximum(sizes, 1)[:, None]
        df = len(group) - int(np.count_nonzero(sizes))
        return ((deviations - means[group]) ** 2).sum(axis=0) / max(df, 1), df


def _warn_of_noise(days: _Days, weeks: Floats) -> None:
    """Warn of weeks of which much is the chance of the days that were recorded.

    With ``v`` the variance within people, ``n`` the days per week of a kind and ``c``
    those recorded, the error has the variance ``v * sum(n**2 / c * (1 - c / n))``.
    """
    factors, counts = days.factors, days.counts
    variance, df = days.variance_within(days.person * len(factors) + days.kind)
    about = "about"
    if df < _FEW:  # no kind is repeated, so habits by kind of day pass for chance
        about = "up to"
        variance, df = days.variance_within(days.person)
    if df < _FEW or len(weeks) < _FEW:
        return
    unseen = (factors * np.maximum(factors / counts - 1, 0)).sum(axis=1)
    with np.errstate(all="ignore"):
        shares = np.minimum(variance * unseen.mean() / weeks.var(axis=0), 1)
    noisy = np.flatnonzero(shares > _NOISY)
    if not len(noisy):
        return
    sizes = [f"{shares[i]:.0%} for {days.columns[i]!r}" for i in noisy]
    details = (
        "Noise in committed time makes the VoL too low, and weeks with no work, from "
        "days off, make it too high."
    )
    finding = (
        f"The weeks of {counted(int((unseen > 0).sum()), 'person', 'people')} rest on "
        f"so few days that much of their variance is error: {about} {listed(sizes)}."
    )
    advice = (
        "Take work from the usual hours. Build committed time with estimate_week, and "
        "pass its error to measurement_error=."
    )
    warn(Message("noisy_weeks", finding, details, advice), DataWarning)


@python_arguments
def expand_to_week(
    days: pd.DataFrame,
    *,
    person: str | Sequence[str],
    day: str,
    columns: Sequence[str],
    weights: Mapping[Any, float] | pd.Series | None = None,
) -> pd.DataFrame:
    r"""Expand a weekday, a Saturday and a Sunday to a week (Munizaga et al., 3.1).

    Parameters
    ----------
    days : DataFrame
        A row per person and diary day. Several days of one kind are averaged.
    person : str or list of str
        Columns that identify the person.
    day : str
        Column of the kind of day, of dates, or of the days' English names.
    columns : list of str
        The amounts to expand.
    weights : dict or Series, optional
        How often each kind occurs in the week. The default is
        ``{"weekday": 5, "saturday": 1, "sunday": 1}``, in any case of letters. If the
        days are "weekday" and "weekend", it is ``{"weekday": 5, "weekend": 2}``.

    Returns
    -------
    DataFrame
        A row per person.

    Raises
    ------
    DataError
        If a person lacks a kind of day, or a kind has no weight.

    Warns
    -----
    DataWarning
        If the days differ so much that over a fifth of the variance of the weeks is
        error. Use `estimate_week` then.

    Notes
    -----
    With the weight :math:`n_k` of each kind of day, and a person's mean
    :math:`\bar x_k` on the days of that kind, the weekly amount is

    .. math:: x = \sum_k n_k \bar x_k.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> days = pd.DataFrame(
    ...     {"id": 1, "day": ["weekday", "saturday", "sunday"], "Tw": [8, 2, 0]})
    >>> tum.prepare.expand_to_week(days, person="id", day="day", columns=["Tw"])
       id    Tw
    0   1  42.0
    """
    read = _Days.read(days, person, day, columns, weights)
    for name, seen in zip(read.per_week, read.counts.T, strict=True):
        remedy = "Add that day, or remove the person. estimate_week takes any days."
        reason = f"person with no {name}"
        read.screening.add(seen[read.person] == 0, as_names(person)[0], reason, remedy)
    read.screening.finish()
    factors = read.factors[read.kind] / read.counts[read.person, read.kind]
    weeks = _sums(read.person, read.values * factors[:, None], len(read.people))
    _warn_of_noise(read, weeks)
    return assigned(read.people, read.columns, weeks, read.screening.frame)


def _given_shares(within: Any, columns: list[Hashable]) -> Floats:
    """``within=`` for each column."""
    by_column = (
        within if isinstance(within, Mapping) else dict.fromkeys(columns, within)
    )
    shares = [by_column.get(name) for name in columns]
    if not all(isinstance(x, Real) and 0 <= float(x) < 1 for x in shares):
        raise SpecificationError(
            "within must be a share from 0 to under 1, such as 0.8, or a dict with one "
            f"for each of {listed(columns)}. Got {within!r}."
        )
    return np.array(shares, float)


def _day_variance(days: _Days, within: Any) -> Floats:
    """The variance of a day within people, for each column."""
    kinds = int(np.count_nonzero(days.counts.sum(axis=0)))
    if within is not None:
        total = (days.deviations**2).sum(axis=0) / max(len(days.values) - kinds, 1)
        return _given_shares(within, days.columns) * total
    variance, df = days.variance_within(days.person)
    if not df:
        raise SpecificationError(
            "Nobody has two days, so the data cannot tell how days differ within "
            "people. Give that share of a day's variance as within=, from a longer "
            "diary. For committed time it is about 0.8."
        )
    if df < _FEW <= len(days.people):
        finding = (
            f"The weeks' errors rest on only {counted(df, 'repeated day')}, so they "
            "are uncertain."
        )
        advice = "Give within=, from a longer diary."
        warn(Message("few_repeated_days", finding, advice=advice), DataWarning)
    return variance * df / max(df - (kinds - 1), 1)  # the typical days were estimated


@python_arguments
def estimate_week(
    days: pd.DataFrame,
    *,
    person: str | Sequence[str],
    day: str,
    columns: Sequence[str],
    weights: Mapping[Any, float] | pd.Series | None = None,
    within: float | Mapping[str, float] | None = None,
) -> pd.DataFrame:
    r"""Estimate each person's week, and its error, from any number of diary days.

    Use it for committed time, and pass the column of errors to ``measurement_error=``
    of `TimeAssignmentModel.from_formula`. Take work from the usual hours.

    Parameters
    ----------
    days : DataFrame
        A row per person and diary day. One day is enough for a person.
    person, day, columns, weights
        As in `expand_to_week`. Someone in the sample must have each kind of day.
    within : float or dict, optional
        The share of a day's variance that is within people, for all columns or for
        each. By default it is estimated, which needs people with several days.

    Returns
    -------
    DataFrame
        A row per person. Each of `columns` has a weekly amount, and
        ``<column>_error`` the standard deviation of its error. A week can be negative
        or longer than 168 hours; do not cut it, since the model allows for that.

    Raises
    ------
    DataError
        For a missing value, a code for no answer, or a kind of day that nobody has.
    SpecificationError
        If nobody has two days, and `within` is not given.

    Notes
    -----
    Let :math:`\bar x_k` be the sample's mean on the :math:`n_k` days a week of kind
    :math:`k`. If a person's :math:`n` days differ from those means by :math:`\bar d` on
    average, and :math:`v` is the variance of a day within people, then

    .. math:: x = \sum_k n_k \bar x_k + 7 \bar d, \qquad \text{error} = 7 \sqrt{v / n}.

    Each day counts alike, which is unbiased if whoever is above the mean on weekdays is
    as far above it at weekends. Where groups have different weeks, as part-time and
    full-time workers do, estimate each group apart, or their gap is understated.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> days = pd.DataFrame({"id": [1, 2, 3, 4], "Tc": [11, 13, 13, 15],
    ...                      "day": ["weekday", "weekday", "weekend", "weekend"]})
    >>> tum.prepare.estimate_week(
    ...     days, person="id", day="day", columns=["Tc"], within=0.5)
       id    Tc  Tc_error
    0   1  81.0       7.0
    1   2  95.0       7.0
    2   3  81.0       7.0
    3   4  95.0       7.0
    """
    read = _Days.read(days, person, day, columns, weights)
    errors = [f"{name}_error" for name in read.columns]
    if clashes := set(errors) & {*read.columns, *read.people.columns}:
        raise SpecificationError(
            f"{listed(clashes)} would name two columns. Rename it."
        )
    is_absent = (read.counts.sum(axis=0) == 0) & (read.factors > 0)
    if absent := list(compress(read.per_week, is_absent)):
        raise DataError(
            f"Column {day!r}: nobody has a {listed(absent)}, so the typical week is "
            "unknown. Add such days, or say with weights= which days stand for it."
        )
    read.screening.finish()
    length, count = read.factors.sum(), read.counts.sum(axis=1, keepdims=True)
    mean_deviations = _sums(read.person, read.deviations, len(count)) / count
    weeks = read.factors @ read.typical + length * mean_deviations
    deviations = length * np.sqrt(_day_variance(read, within) / count)
    table, frame = read.people, read.screening.frame
    like = frame[read.columns][:0].set_axis(errors, axis=1)
    for k, (name, error) in enumerate(zip(read.columns, errors, strict=True)):
        assigned(table, [name], weeks[:, [k]], frame)
        assigned(table, [error], deviations[:, [k]], like)
    return table
