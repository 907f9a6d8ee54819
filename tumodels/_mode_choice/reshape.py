"""From one row per trip to one row per trip and mode."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tumodels._core.frames import as_frame, positions_in
from tumodels._core.messages import listed, suggestion
from tumodels._core.screening import Screening
from tumodels.exceptions import SpecificationError


def long_format(
    wide: Any,
    *,
    choice: str,
    modes: Mapping[Any, Any],
    attributes: Mapping[str, Mapping[Any, str]],
    available: Mapping[Any, str] | None = None,
    trip: str | None = None,
) -> pd.DataFrame:
    """Reshape a table with one row per trip, as Biogeme, Apollo and nmm use.

    Parameters
    ----------
    wide : DataFrame
        One row per trip.
    choice : str
        Column with the code of the chosen mode.
    modes : dict
        The name of each code, in the order wanted: ``{1: "walk", 3: "car"}``.
    attributes : dict
        For each new column, its source by mode: ``{"cost": {"car": "cost_3"}}``.
        A mode that is not listed gets 0.
    available : dict, optional
        A 0/1 column by mode. A mode that is not listed is always available.
    trip : str, optional
        Column of unique trip ids; by default the trips are numbered from 0.

    Returns
    -------
    DataFrame
        A row per trip and available mode: ``trip``, ``mode``, ``chosen``, the
        attributes, and the columns that none of these was made from.
    """
    frame, available = as_frame(wide), available or {}
    names = list(dict.fromkeys(modes.values()))
    for argument, sources in [("available", available), *attributes.items()]:
        for name in sources:
            if name not in names:
                raise SpecificationError(
                    f"{argument} names the mode {name!r}, which is not in modes. "
                    f"{suggestion(name, names)}"
                )
    screening = Screening.of(frame)
    codes = positions_in(modes, screening.present(choice))
    remedy = (
        f"Add it to modes, which has {listed(list(modes), 20)}, or remove these rows."
    )
    screening.add(
        (codes < 0) & frame[choice].notna().to_numpy(), choice, "unknown choice", remedy
    )
    chosen = np.array([names.index(name) for name in modes.values()])[codes]
    offered = np.ones((len(frame), len(names)), dtype=bool)
    for name, source in available.items():
        position = names.index(name)
        offered[:, position] = screening.flags(source)
        refused = (codes >= 0) & (chosen == position) & ~offered[:, position]
        remedy = "Mark it available, or remove these rows."
        screening.add(refused, source, "chosen mode is unavailable", remedy)
    ids = pd.Series(np.arange(len(frame))) if trip is None else screening.present(trip)
    remedy = "Give each trip its own id, or leave trip= out."
    screening.add(
        ids.duplicated(keep=False).to_numpy(), trip, "repeated trip id", remedy
    )

    row, mode = np.nonzero(offered)
    columns = {
        "trip": ids.array.take(row),
        "mode": pd.Categorical.from_codes(mode, names),
        "chosen": (chosen[row] == mode).astype(np.int64),
    }
    everyone, screening.missing = screening.active, "note"  # the model reports these
    for label, sources in attributes.items():
        table = np.zeros(offered.shape)
        for name, source in sources.items():
            screening.active = offered[:, names.index(name)]
            table[:, names.index(name)] = screening.numbers(source)
        columns[label] = table[row, mode]
    screening.active = everyone
    screening.settle()

    consumed = {
        choice,
        *available.values(),
        *(s for a in attributes.values() for s in a.values()),
    }
    consumed |= {"trip"} if trip == "trip" else set()
    others = frame.loc[:, ~frame.columns.isin(consumed)]
    clashes = [name for name in columns if name in others.columns]
    clashes += [name for name in attributes if name in ("trip", "mode", "chosen")]
    if clashes:
        raise SpecificationError(
            f"The long table would have two columns named {clashes[0]!r}. Rename one."
        )
    return pd.concat(
        [pd.DataFrame(columns), others.take(row).reset_index(drop=True)], axis=1
    )
