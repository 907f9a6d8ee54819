"""Choosing one trip to stand for a person's week."""

import re
from collections.abc import Hashable, Sequence
from datetime import datetime, time

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Seed
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import as_frame, as_names, categories
from tumodels._input.screening import Screening
from tumodels._messages import Message, listed, warn
from tumodels.exceptions import DataWarning, SpecificationError
from tumodels.prepare._inputs import groups

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MIDWEEK = _DAYS[1:4]
_BY_START = {name[:3]: name for name in _DAYS}


def _meaning(value: Hashable) -> Hashable:
    """A datetime on the local clock, a day's full name, folded text, or the value."""
    text = str(value).strip()
    if re.match(r"\d{4}-\d\d-\d\d", text):  # every type of date prints like this
        try:
            return datetime.fromisoformat(text).replace(tzinfo=None)
        except ValueError:
            return text
    if not isinstance(value, str):
        return value
    text = text.casefold()
    name = _BY_START.get(text[:3], "")
    return name if name and name.startswith(text.rstrip(".s")) else text


def _answers_to(value: Hashable) -> set[Hashable]:
    """Every meaning of a preferred day that this value meets."""
    meaning = _meaning(value)
    if isinstance(meaning, datetime):
        date = datetime.combine(meaning, time())
        return {value, meaning, date, _DAYS[meaning.weekday()]}
    return {value, meaning, _BY_START.get(str(meaning)[:3], meaning)}


def _preferred(days: pd.Series, preferred: Sequence[Hashable] | None) -> Bools:
    """Whether each row's day is a preferred one; by default Tuesday to Thursday."""
    codes, distinct = pd.factorize(days.astype(object))
    answers = [_answers_to(value) for value in distinct]
    unnamed = distinct[[meanings.isdisjoint(_DAYS) for meanings in answers]]
    if preferred is None and len(unnamed):
        raise SpecificationError(
            f"Column {days.name!r} holds {listed(unnamed)}, which are no "
            "dates or English names of days. Say which to prefer with preferred_days=."
        )
    given = as_names(_MIDWEEK if preferred is None else preferred)
    if not all(map(pd.api.types.is_hashable, given)):
        raise SpecificationError("preferred_days must be a flat list of days.")
    wanted = {*given, *map(_meaning, given)}
    favoured = np.array(
        [not meanings.isdisjoint(wanted) for meanings in answers], dtype=bool
    )
    possible = set().union(*answers)
    if favoured.any() and not len(unnamed):  # a real day may just have no trips
        possible.update(_DAYS)
    unmatched = [repr(x) for x in given if possible.isdisjoint({x, _meaning(x)})]
    if unmatched and preferred is not None:
        warn(
            Message(
                "unmatched_days",
                f"preferred_days has {listed(unmatched)}, which no row of column "
                f"{days.name!r} matches; it holds {listed(distinct)}.",
                advice="Give values of that column or, for dates, English names of "
                'days or dates such as "2015-03-06".',
            ),
            DataWarning,
        )
    return favoured[codes]


@python_arguments
def representative_trips(
    trips: pd.DataFrame,
    *,
    person: str | Sequence[str],
    trip: str = "trip",
    mode: str = "mode",
    chosen: str | None = "chosen",
    week: str | None = None,
    day: str | None = None,
    preferred_days: Sequence[Hashable] | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Keep one trip per person and week (Karlsruhe paper, 5.2).

    It is a trip by the mode that the person chose most often that week, on a
    Tuesday, Wednesday or Thursday if there is one.

    Parameters
    ----------
    trips : DataFrame
        A row per trip and mode, or a row per trip. Select the purpose first.
    person : str or list of str
        Columns that identify the person.
    trip, mode : str
        Columns of the trip and the mode.
    chosen : str or None
        Column that marks the chosen row; None if there is a row per trip.
    week : str, optional
        Column of the week, if a person has several.
    day : str, optional
        Column of dates, which may be ISO text, or of the names of days.
    preferred_days : list, optional
        The days to prefer, instead of midweek: values of `day`, dates, or English
        names of days in any case of letters. A date stands for its whole day.
    seed : int or Generator, optional
        Break ties at random; by default the lowest trip id wins.

    Returns
    -------
    DataFrame
        All rows of the trips that are kept.

    Warns
    -----
    DataWarning
        If a preferred day matches no row. The name of a day that merely has no trips
        passes, as long as another preferred day has some.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> trips = pd.DataFrame({"id": 1, "trip": [1, 2, 3], "mode": ["car", "bus", "car"],
    ...                       "day": ["Mon", "Tue", "Wed"]})
    >>> tum.prepare.representative_trips(trips, person="id", chosen=None, day="day")
       id  trip mode  day
    2   1     3  car  Wed
    """
    if day is None and preferred_days is not None:
        raise SpecificationError("preferred_days needs day=, the column of the days.")
    frame = as_frame(trips)
    screening = Screening.of(frame)
    ids, modes = (categories(screening.present(name))[0] for name in (trip, mode))
    picked = (
        np.ones(len(frame), dtype=bool) if chosen is None else screening.flags(chosen)
    )
    days = None if day is None else screening.present(day)
    owner, _ = groups(screening, as_names(person) + as_names(week))
    remedy = "Mark one row per trip; trip ids must be unique across people."
    if chosen is None:
        remedy = (
            "With chosen=None each row is a trip, and needs an id that no other row "
            "has. If a trip has a row for each mode, name the column of chosen=."
        )
    reason = "trip without exactly one chosen mode"
    screening.add(np.bincount(ids, picked)[ids] != 1, trip, reason, remedy)
    screening.settle()
    choice = pd.Series(owner * (modes.max(initial=0) + 1) + modes)[picked]
    frequency = choice.map(choice.value_counts()).to_numpy()
    favoured = (
        np.zeros(len(frame), bool) if days is None else _preferred(days, preferred_days)
    )
    ids_of, owners = ids[picked], owner[picked]
    ties = (
        ids_of
        if seed is None
        else np.random.default_rng(seed).permutation(len(ids_of))[ids_of]
    )
    order = np.lexsort((ties, ~favoured[picked], -frequency, owners))
    best = order[np.unique(owners[order], return_index=True)[1]]
    return frame[np.isin(ids, ids_of[best])]
