"""Signs that a diary does not account for its time. The manual gives the thresholds."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats, Ints
from tumodels._input.codes import nines
from tumodels._input.frames import as_typed
from tumodels._input.screening import Screening
from tumodels._messages import listed
from tumodels.prepare._dial import DAY, HOUR, MINUTE, Dial, clocks_change, is_an_hour

_USUAL_SHARE = 0.75
_NIGHT_ENDS = 4 * HOUR
_BACKWARDS = 22 * HOUR
_DAYS_APART = 23 * HOUR - MINUTE
_SUMMER_SLACK = 5 * MINUTE
_LATEST_START = 30 * 60  # in minutes
_LATEST_DAY = 2  # a time of day may run on into the next day
_SERIAL_DATES = (10_000, 80_000)  # a spreadsheet's numbers for 1927 and 2119


def _seconds(hours: Floats) -> Ints:
    return np.round(hours * HOUR).astype(np.int64)


def _each(group: Ints, values: np.ndarray, how: str) -> np.ndarray:
    """A statistic of each row's group."""
    return np.array(pd.Series(values).groupby(group).transform(how))


def _is_off(excess: Floats, slack: Floats) -> Bools:
    """Whether neither rounding nor summer time explains a difference."""
    return (abs(excess) > slack) & (abs(abs(excess) - HOUR) > _SUMMER_SLACK)


def _numbers(values: pd.Series) -> Floats:
    """The entries that are numbers; NaN for the others."""
    if values.dtype == np.float64:  # millions of distinct values, of which few change
        floats = values.to_numpy(copy=True)
        with np.errstate(over="ignore"):
            is_narrow = floats == floats.astype(np.float32)
        narrow, codes = np.unique(floats[is_narrow], return_inverse=True)
        floats[is_narrow] = np.array([as_typed(x) for x in narrow], float)[codes]
        return floats
    codes, distinct = pd.factorize(values)
    numbers = [as_typed(float(x)) if isinstance(x, Real) else np.nan for x in distinct]
    return np.array([*numbers, np.nan])[codes]


def _from_days(name: Hashable) -> str:
    """The expression that turns a column of fractions of a day into timedeltas."""
    return f'pd.to_timedelta(data[{name!r}], unit="D").dt.round("min")'


def clock_remedy(screening: Screening, name: Hashable, rows: Bools) -> str:
    """What to do about the `rows` of a column that hold no time of day."""
    values = screening.frame[name]
    if values.dtype.kind == "M":
        return "Give both start and end as datetimes, or both as times of day."
    numbers = _numbers(values)
    if ((numbers[rows] < 0) | nines(numbers)[rows]).all():
        return f"If this is a code for no answer, {screening.FOR_A_CODE}."
    known = numbers[~np.isnan(numbers)]
    if len(known) and _SERIAL_DATES[0] < known.min() <= known.max() < _SERIAL_DATES[1]:
        return (
            "If these are a spreadsheet's serial dates, convert them with "
            f'pd.to_datetime(data[{name!r}], unit="D", origin="1899-12-30")'
            '.dt.round("min").'
        )
    return (
        'Write it as "23:30", not 2330, or as a number in time_unit since midnight; '
        "convert dates with pd.to_datetime."
    )


def refuse_other_units(
    screening: Screening, start: Hashable, end: Hashable, per_hour: float
) -> None:
    """Refuse times of day whose numbers all lie just after midnight."""
    times = {name: _numbers(screening.frame[name]) for name in (start, end)}
    latest = np.fmax.reduce(np.concatenate(list(times.values())), initial=0)
    for name, numbers in times.items():
        if latest <= _LATEST_DAY:
            reason = "time of day that seems to be a fraction of a day"
            remedy = (
                f"No number is above {latest:.4g}, and a spreadsheet keeps 12:00 as "
                f"0.5. Convert such numbers with {_from_days(name)}."
            )
            screening.add(numbers > 0, name, reason, remedy)
        elif per_hour > 1 and latest <= _LATEST_DAY * DAY / HOUR:
            reason = "time of day that seems to be in hours"
            remedy = (
                f"No number is above {latest:.4g}, and they are read as minutes since "
                'midnight. Multiply them by 60, or pass time_unit="hours".'
            )
            screening.add(numbers > 0, name, reason, remedy)


@dataclass(frozen=True)
class Diaries:
    """Adds warnings to the screening of complete episodes.

    A diary is a person's episodes in one period. Arrays have an entry per episode, and
    times are in seconds.
    """

    screening: Screening
    diary: Ints
    person: Ints
    category: Hashable
    has_period: bool
    per_hour: float

    def refuse_days(self, name: Hashable, numbers: Floats) -> None:
        """Refuse durations that add up to whole days only as fractions of a day."""
        totals = np.bincount(self.diary, numbers)
        if not len(totals) or (numbers % 1 == 0).all():
            return
        days = np.round(totals)
        longest = pd.Series(numbers).groupby(self.diary).max().to_numpy()
        # A week's totals by activity may be above a day each.
        likely = (days == 7) | ((days >= 1) & (days <= 14) & (longest <= 1))
        if np.mean(likely & (abs(totals - days) < 0.01)) >= _USUAL_SHARE:
            reason = "duration that seems to be a fraction of a day"
            remedy = (
                f"A diary typically adds up to {np.median(days):g}, and a spreadsheet "
                f"keeps 12 hours as 0.5. Convert such numbers with {_from_days(name)}."
            )
            self.screening.add(numbers > 0, name, reason, remedy)

    def check_durations(self, name: Hashable, hours: Floats) -> None:
        """Check the totals, since durations cannot show a gap or an overlap."""
        lengths = hours * HOUR
        total, days = self._days(lengths)
        excess = total - days * DAY
        in_slots = _each(self.diary, _seconds(hours) % (5 * MINUTE) == 0, "all")
        slack = MINUTE * np.where(in_slots, 1, _each(self.diary, lengths, "size"))
        off = _is_off(excess, slack)
        # An episode across midnight moves time between a person's periods.
        overall = _is_off(self._per_person(excess), self._per_person(slack))
        offset = abs(self._per_person(excess) - excess) > _SUMMER_SLACK
        off &= overall | ~offset | (abs(excess) > _each(self.person, lengths, "max"))
        copies = self._copies(lengths)
        surplus = _each(self.diary, lengths * (1 - 1 / copies), "sum")
        fits = np.minimum(abs(excess - lengths), abs(excess - surplus)) <= MINUTE
        repeated = self._repeated(name, off & (excess > 0) & (copies > 1) & fits)
        self._lengths(name, off & ~repeated, total, days)
        reason = "diary of 1,440 hours a day"
        remedy = "Check the unit in which these durations were read."
        if self._in_numbers(name):
            remedy = "If these are seconds, divide them by 60."
            if self.per_hour == 1:
                remedy = 'If these are minutes, pass time_unit="minutes".'
        self._warn(~off & (days % 60 == 0), name, reason, remedy, code="diary_unit")

    def check_datetimes(self, start: Hashable, end: Hashable) -> None:
        """Check for gaps and for whole days. Overlaps have been refused."""
        first, last = (pd.DatetimeIndex(self.screening.frame[x]) for x in (start, end))
        last = last.tz_convert(first.tz) if first.tz else last
        begins, ends, opens, closes = (
            times.to_numpy("datetime64[s]").astype(np.int64)
            for times in (first.tz_localize(None), last.tz_localize(None), first, last)
        )
        # The clocks change at weekends in spring and autumn.
        season = np.isin(first.month, (3, 4, 9, 10, 11)) & (first.day_of_week >= 5)
        total, days = self._days(ends - begins)
        _, off = self._on_the_dial(begins, ends, season, total, days)
        order = np.lexsort((closes, opens, self.person))
        this = order[:-1]
        following = order[1:]
        pause = opens[following] - closes[this]
        gap = np.zeros(len(order), dtype=bool)
        gap[this] = (
            (self.person[this] == self.person[following])
            & (
                (self.diary[this] == self.diary[following])
                | (total != days * DAY)[this]
            )
            & (pause > MINUTE)
            & (pause < _DAYS_APART)
            & ~(is_an_hour(pause) & season[following] & clocks_change(ends[this]))
        )
        self._gaps(end, gap)
        self._lengths(end, off, total, days)

    def check_clock(
        self,
        start: Hashable,
        end: Hashable,
        starts: Floats,
        hours: Floats,
    ) -> None:
        """Check times of day. A diary is reported for the most telling cause."""
        begins = _seconds(starts)
        ends = _seconds(starts + hours)
        total, days = self._days(ends - begins)
        dial, off = self._on_the_dial(begins, ends, None, total, days)
        explained = self._typed_as_numbers(start, end)
        # A whole table of such numbers has been refused; this finds single diaries.
        latest = _each(self.diary, np.maximum(begins, ends % DAY), "max")
        explained |= self._warn(
            (latest > 0)
            & (latest <= _LATEST_DAY * HOUR)
            & _each(self.diary, ends > DAY, "any"),
            start,
            "diary whose times all lie between 00:00 and 02:00",
            "Check their unit: a spreadsheet keeps 12:00 as 0.5 days.",
            code="diary_unit",
        )

        two_days = np.round(total / DAY) == 2
        explained |= self._warn(
            ~explained
            & (two_days | (off & (total > 2 * DAY)))
            & (ends - begins >= _BACKWARDS)
            & (ends % DAY < begins % DAY)
            & (ends % DAY > 0),
            end,
            "episode that ends just before it starts, and so counts as nearly a day",
            "Correct its times; if it did last that long, split it at midnight.",
            code="backward_episode",
        )

        (before, after), (until, beyond) = dial.around(begins), dial.around(ends)
        overlap = off & (after > before) & (after > days)
        copies = self._copies(begins, ends)
        # Routine repeats an episode on other days, but not a whole day to the minute.
        twice = self.has_period & two_days & (_each(self.diary, copies, "min") > 1)
        extra = (copies > days) | (overlap & (until > beyond) & (until > days))
        repeated = ~explained & (copies > 1) & (twice | extra)
        self._repeated(start, repeated)

        reason = "episode that overlaps another"
        remedy = "Correct the times, and keep one main activity at a time."
        self._warn(
            overlap & ~explained & ~repeated,
            start,
            reason,
            remedy,
            code="overlapping_episode",
        )
        self._gaps(end, off & ~explained & (beyond < until) & (beyond < days))
        explained |= _each(self.diary, repeated, "any")
        self._lengths(end, off & ~explained, total, days)

    def _days(self, lengths: Floats | Ints) -> tuple[Floats, Floats]:
        """What each diary adds up to, and the number of days that it should have."""
        totals = np.bincount(self.diary, lengths).astype(float)
        days = np.maximum(np.round(totals / DAY), 1)
        usual = np.median(days)
        if np.mean(days == usual) >= _USUAL_SHARE:
            days[:] = usual
        return totals[self.diary], days[self.diary]

    def _per_person(self, values: np.ndarray) -> np.ndarray:
        """The sum over a person's diaries of a number that each diary has."""
        first = np.unique(self.diary, return_index=True)[1]
        return np.bincount(self.person[first], values[first])[self.person]

    def _on_the_dial(
        self,
        begins: Ints,
        ends: Ints,
        season: Bools | None,
        total: Floats,
        days: Floats,
    ) -> tuple[Dial, Bools]:
        """The diaries' dial, and whether each fails to cover its days evenly."""
        dial = Dial(self.diary, begins, ends, season)
        loose = dial.loose_ends()
        # An episode across midnight counts whole in one period, and the next goes on
        # from there. Such loose ends meet when a person's periods are put together.
        whole = Dial(self.person, begins, ends, season)
        left = whole.loose_ends()
        time = begins % DAY
        nightly = (time < _NIGHT_ENDS) | (time + ends - begins >= DAY - MINUTE)
        # The last night may end at another time than the first day began.
        wakes = _each(self.person, nightly & np.greater(*whole.around(ends)), "any")
        meet = (left <= wakes) & (left < self._per_person(loose))
        at_loose_end = np.not_equal(*dial.around(begins)) | np.not_equal(
            *dial.around(ends)
        )
        goes_on = meet & (loose == 1) & _each(self.diary, nightly & at_loose_end, "any")
        other_days = np.round(total / DAY) != days
        return dial, ~goes_on & ((loose > 0) | other_days)

    def _in_numbers(self, name: Hashable) -> bool:
        """Whether a column has plain numbers, whose unit `time_unit` sets."""
        return not np.isnan(_numbers(self.screening.frame[name])).all()

    def _typed_as_numbers(self, start: Hashable, end: Hashable) -> Bools:
        """Report 730 read as minutes, and 7.30 read as hours."""
        per_hour = self.per_hour
        times = np.array([_numbers(self.screening.frame[x]) for x in (start, end)])
        text = np.isnan(times)
        digits = np.round(np.nan_to_num(times) * (100 if per_hour == 1 else 1), 6)
        readable = ((digits % 1 == 0) & (digits % 100 < 60)).all(axis=0)
        if per_hour == 1:
            # On a five-minute grid as 7.30, and off it as 7.3 hours.
            odd = np.unique(digits[digits % 25 != 0])
            typed = readable.all() & (digits % 5 == 0).all() & (len(odd) > 1)
            rows = typed & ~text.all(axis=0)
            example = "7.30"
        else:
            latest, earliest = (_each(self.diary, times[0], x) for x in ("max", "min"))
            late = (latest > _LATEST_START) | (latest - earliest > DAY / MINUTE)
            rows = late & _each(self.diary, readable, "all")
            example = "730"
            rows = rows | (rows.any() & readable.all() & ~text.all(axis=0))
            among_text = text.any(axis=1, keepdims=True) & (digits >= 100)
            rows |= readable & among_text.any(axis=0)
        unit = "hours" if per_hour == 1 else "minutes"
        reason = f"clock time that seems typed as {example} for 7:30"
        remedy = f'Numbers are read as {unit} since midnight: write it as "07:30".'
        name = end if text[0, rows].all() else start
        return self._warn(rows, name, reason, remedy, code="clock_time_as_number")

    def _copies(self, *times: Floats | Ints) -> Ints:
        """How often each episode stands in its diary."""
        kinds = pd.factorize(self.screening.frame[self.category])[0]
        same = pd.Series(kinds).groupby([self.diary, kinds, *times])
        return same.transform("size").to_numpy()

    def _warn(
        self, rows: Bools, name: Hashable, reason: str, remedy: str, *, code: str
    ) -> Bools:
        """Record a finding, and give all rows of the diaries that have it."""
        self.screening.add(rows, name, reason, remedy, "warn", code=code)
        return _each(self.diary, rows, "any")

    def _repeated(self, name: Hashable, rows: Bools) -> Bools:
        remedy = "Every copy is counted: keep one, or correct its person or period."
        return self._warn(
            rows, name, "repeated episode", remedy, code="repeated_episode"
        )

    def _gaps(self, name: Hashable, rows: Bools) -> None:
        remedy = (
            "No total has that time: correct the times, or add the missing episode."
        )
        self._warn(rows, name, "gap after the episode", remedy, code="diary_gap")

    def _lengths(self, name: Hashable, off: Bools, total: Floats, days: Floats) -> None:
        """Warn of the diaries marked `off` that are too long or too short."""
        excess = total - days * DAY
        for sign, word, cause in (
            (1, "long", "counted twice"),
            (-1, "short", "left out"),
        ):
            rows = off & (sign * excess > MINUTE)
            pairs = np.unique([total[rows] / HOUR, days[rows] * 24], axis=1).T
            examples = listed([f"{has:.5g} hours for {due:g}" for has, due in pairs], 3)
            remedy = (
                f"Found {examples}. Look for time that is {cause}, and for episodes "
                "under the wrong person or period."
            )
            tiny = rows.any() and (total[rows] <= days[rows] * HOUR).all()
            if tiny and self._in_numbers(name):
                remedy += (
                    " If numbers are fractions of a day, multiply them by 24."
                    if self.per_hour == 1
                    else ' If numbers are hours, pass time_unit="hours".'
                )
            self._warn(
                rows, name, f"diary that is too {word}", remedy, code="diary_length"
            )
