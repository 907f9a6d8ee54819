"""Choosing one trip to stand for a person's week."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tumodels._core.arrays import Seed
from tumodels._core.frames import as_frame, as_names, categories, positions_in
from tumodels._core.messages import listed
from tumodels._core.screening import Screening
from tumodels.exceptions import SpecificationError
from tumodels.prepare._inputs import groups

_MIDWEEK = ("tue", "wed", "thu")


def _preferred(days: pd.Series, preferred: Sequence[Any] | None) -> Any:
    if preferred is not None:
        return positions_in(as_names(preferred), days) >= 0
    names = days.dt.day_name() if days.dtype.kind == "M" else days.astype(str)
    short = names.str.strip().str.lower().str[:3]
    known = short.isin([*_MIDWEEK, "mon", "fri", "sat", "sun"])
    if not known.all():
        raise SpecificationError(
            f"Column {days.name!r} holds {listed(days[~known].unique())}, which are no "
            "dates or English names of days. Say which to prefer with preferred_days=."
        )
    return short.isin(_MIDWEEK).to_numpy()


def representative_trips(
    trips: Any,
    *,
    person: str | Sequence[str],
    trip: str = "trip",
    mode: str = "mode",
    chosen: str | None = "chosen",
    week: str | None = None,
    day: str | None = None,
    preferred_days: Sequence[Any] | None = None,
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
        Column of dates or of the names of days.
    preferred_days : list, optional
        The values of `day` to prefer, instead of midweek.
    seed : int or Generator, optional
        Break ties at random; by default the lowest trip id wins.

    Returns
    -------
    DataFrame
        All rows of the trips that are kept.
    """
    frame = as_frame(trips)
    screening = Screening.of(frame)
    ids, modes = (categories(screening.present(name))[0] for name in (trip, mode))
    picked = (
        np.ones(len(frame), dtype=bool) if chosen is None else screening.flags(chosen)
    )
    days = None if day is None else screening.present(day)
    owner, _ = groups(screening, as_names(person) + as_names(week))
    screening.add(
        np.bincount(ids, picked)[ids] != 1,
        trip,
        "trip without exactly one chosen mode",
        "Mark one row per trip; trip ids must be unique across people.",
    )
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
