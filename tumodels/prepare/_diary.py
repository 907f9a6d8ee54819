"""From diary episodes to totals per person and period."""

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import (
    HOURS_PER_DAY,
    PER_HOUR,
    as_frame,
    as_names,
    positions_in,
)
from tumodels._input.screening import Screening
from tumodels._messages import listed, require_option
from tumodels.exceptions import SpecificationError
from tumodels.prepare._diary_checks import Diaries, clock_remedy, refuse_other_units
from tumodels.prepare._inputs import assigned, groups, lookup
from tumodels.prepare._screening import (
    PERIODS,
    StepScreening,
)

_CLOCK = re.compile(r"\s*(\d{1,2}):([0-5]\d)(?::([0-5]\d))?\s*")
_HOUR = pd.Timedelta(hours=1)


def _clock_hours(value: object, per_hour: float) -> float:
    """Hours since midnight; NaN if the value is no time of day."""
    if isinstance(value, datetime.timedelta):
        return value / _HOUR
    if isinstance(value, Real):
        return float(value) / per_hour
    text = value.strftime("%H:%M:%S") if isinstance(value, datetime.time) else value
    clock = _CLOCK.fullmatch(str(text))
    return (
        int(clock[1]) + int(clock[2]) / 60 + int(clock[3] or 0) / 3600
        if clock
        else np.nan
    )


def _on_the_clock(
    screening: Screening, start: Hashable, end: Hashable, per_hour: float
) -> tuple[Floats, Floats]:
    """Each episode's start and length, in hours."""
    hours = []
    for name in (start, end):
        values = screening.present(name)
        codes, distinct = pd.factorize(values)
        read = np.array([*(_clock_hours(x, per_hour) for x in distinct), np.nan])[codes]
        unread = (codes >= 0) & ~((read >= 0) & (read <= 2 * HOURS_PER_DAY))
        if unread.any():
            remedy = clock_remedy(screening, name, unread)
            screening.add(unread, name, "not a time of day", remedy)
        hours.append(np.where(unread, np.nan, read))
    refuse_other_units(screening, start, end, per_hour)
    screening.add(
        hours[0] == hours[1],
        end,
        "episode that ends when it starts",
        'It could last no time or a whole day: remove it, or write "00:00" to "24:00".',
    )
    length = hours[1] - hours[0]
    return hours[0], np.where(length < 0, length % HOURS_PER_DAY, length)


def _by_the_calendar(
    screening: Screening, start: Hashable, end: Hashable, who: Ints
) -> Floats:
    """Each episode's length in hours, from datetimes; overlaps are errors."""
    first, last = screening.present(start), screening.present(end)
    origin = first.min()
    begins, ends = (
        ((x - origin) / _HOUR).to_numpy(float, na_value=np.nan) for x in (first, last)
    )
    remedy = "Correct the date; an episode across midnight ends on the next day."
    screening.add(ends < begins, end, "episode that ends before it starts", remedy)
    order = np.lexsort((ends, begins, who))
    latest = (
        pd.Series(ends[order]).groupby(who[order]).cummax().groupby(who[order]).shift()
    )
    overlaps = np.zeros(len(who), dtype=bool)
    overlaps[order] = begins[order] < latest.to_numpy()
    remedy = "Keep one main activity at a time."
    screening.add(overlaps, start, "episode that overlaps an earlier one", remedy)
    return ends - begins


@python_arguments
def diary_totals(
    episodes: pd.DataFrame,
    *,
    person: str | Sequence[str],
    category: str,
    mapping: Mapping[Any, str] | pd.Series,
    start: str | None = None,
    end: str | None = None,
    duration: str | None = None,
    period: str | Sequence[str] | None = None,
    time_unit: str = "hours",
) -> pd.DataFrame:
    """Add up diary episodes by model variable (Hössinger et al., Table 3).

    Parameters
    ----------
    episodes : DataFrame
        A row per episode.
    person : str or list of str
        Columns that identify the person.
    category : str
        Column of the diary's categories.
    mapping : dict or Series
        The model variable of every category: ``{"sleep": "Tc", "work": "Tw"}``.
    start, end : str, optional
        Columns of datetimes, or of times of day such as ``"23:30"``. A time of day
        before the start lies after midnight.
    duration : str, optional
        Column of durations, instead of `start` and `end`.
    period : str or list of str, optional
        Columns of the diary day or week. An episode counts whole in its row's period.
    time_unit : {"hours", "minutes"}
        Unit of the totals, and of any column given as numbers.

    Returns
    -------
    DataFrame
        A row per person and period, with a column per model variable.

    Raises
    ------
    DataError
        For a category with no mapping, a missing value, datetimes that overlap, a code
        for no answer, or a spreadsheet's fractions of a day.

    Warns
    -----
    DataWarning
        For overlaps, gaps, repeated episodes, diaries that are too long or too short,
        and clock times typed as 730 for 7:30. :doc:`/reference/input` gives the
        thresholds.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> episodes = pd.DataFrame({
    ...     "id": 1, "doing": ["sleep", "work", "sport"],
    ...     "from": ["23:00", "08:00", "16:30"], "to": ["08:00", "16:30", "23:00"]})
    >>> tum.prepare.diary_totals(
    ...     episodes, person="id", category="doing", start="from", end="to",
    ...     mapping={"sleep": "Tc", "work": "Tw", "sport": "Tf"})
       id   Tc   Tw   Tf
    0   1  9.0  8.5  6.5
    """
    require_option("time_unit", time_unit, PER_HOUR)
    by_duration = duration is not None
    if (start is None) != by_duration or (end is None) != by_duration:
        raise SpecificationError("Give either start= and end=, or duration=.")
    # A blank cell in a sheet of codes maps its category to nothing.
    mapping = {
        kind: name
        for kind, name in lookup(mapping, "mapping").items()
        if name is None or pd.isna(name) is not True
    }
    screening = StepScreening.of(as_frame(episodes))
    per_hour = PER_HOUR[time_unit]
    kinds = screening.present(category)
    mapped = positions_in(mapping, kinds)
    unmapped = (mapped < 0) & kinds.notna().to_numpy()
    remedy = f"Add these to mapping: {listed(kinds[unmapped].unique(), 20)}."
    screening.add(unmapped, category, "category with no mapping", remedy)
    codes, totals = groups(screening, as_names(person) + as_names(period))
    who, _ = groups(screening, as_names(person))
    diaries = Diaries(screening, codes, who, category, bool(as_names(period)), per_hour)
    if duration is not None:
        if screening.present(duration).dtype.kind == "m":
            lengths = (screening.frame[duration] / _HOUR).to_numpy(float) * per_hour
            screening.add_negative(lengths < 0, duration, "duration")
        else:
            lengths = screening.amounts(duration)
            longest = screening.find_period(
                {duration: lengths}, PERIODS * per_hour, codes
            )
            screening.refuse_long_codes([duration], longest)
            diaries.refuse_days(duration, lengths)
        check = partial(diaries.check_durations, duration, lengths / per_hour)
    elif all(screening.present(name).dtype.kind == "M" for name in (start, end)):
        lengths = _by_the_calendar(screening, start, end, who) * per_hour
        check = partial(diaries.check_datetimes, start, end)
    else:
        begins, hours = _on_the_clock(screening, start, end, per_hour)
        lengths = hours * per_hour
        check = partial(diaries.check_clock, start, end, begins, hours)
    screening.settle()
    variables = list(dict.fromkeys(mapping.values()))
    if set(variables) & set(totals.columns):
        raise SpecificationError("mapping names a key column as a variable. Rename it.")
    if len(codes):
        check()
    screening.finish()
    target = np.array([variables.index(name) for name in mapping.values()])[mapped]
    sums = np.zeros((len(totals), len(variables)))
    np.add.at(sums, (codes, target), lengths)
    return assigned(totals, variables, sums)
