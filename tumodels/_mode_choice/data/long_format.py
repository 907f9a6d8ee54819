"""From one row per trip to one row per trip and mode."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tumodels._input.arguments import as_dict, python_arguments
from tumodels._input.frames import as_frame, as_names, positions_in
from tumodels._input.screening import Screening
from tumodels._messages import listed, suggestion
from tumodels._mode_choice.data.wide_attributes import attribute
from tumodels.exceptions import SpecificationError


def _named_codes(modes: Any) -> Mapping[Any, Any]:
    """The name of each code; in a list, the names are their own codes."""
    if isinstance(modes, pd.Series):
        # Numbers with no labels of their own could be meant as a list or as a dict.
        unlabelled = modes.index.equals(pd.RangeIndex(len(modes)))
        if not (unlabelled and pd.api.types.is_numeric_dtype(modes)):
            modes = as_dict(modes, "modes")
    if isinstance(modes, Mapping):
        names = list(modes.values())
    else:
        # A set has no order.
        listlike = pd.api.types.is_list_like(modes, allow_sets=False)
        names = as_names(modes) if listlike and not hasattr(modes, "iloc") else []
    if not names or not all(
        pd.api.types.is_hashable(name) and pd.isna(name) is not True for name in names
    ):
        raise SpecificationError(
            'modes must be a list of names, such as ["walk", "car"], or the name of '
            f'each code, such as {{1: "walk", 3: "car"}}; got {modes!r}.'
        )
    return modes if isinstance(modes, Mapping) else {name: name for name in names}


def _by_position(argument: str, sources: object, names: list[Any]) -> dict[int, Any]:
    """The source columns by the position of their mode."""
    sources = as_dict(sources, argument)
    if not isinstance(sources, Mapping):
        raise SpecificationError(
            f"{argument} must be a dict of a column by mode, such as "
            f"{{{names[0]!r}: 'column'}}, not a {type(sources).__name__}."
        )
    for name in sources:
        if name not in names:
            raise SpecificationError(
                f"{argument} names the mode {name!r}, which is not in modes. "
                f"{suggestion(name, names)}"
            )
    return {names.index(name): source for name, source in sources.items()}


@python_arguments
def long_format(
    wide: pd.DataFrame,
    *,
    choice: str | None = None,
    modes: Mapping[Any, Any] | Sequence[Any],
    attributes: Mapping[str, Mapping[Any, str]],
    available: Mapping[Any, str] | None = None,
    trip: str | None = None,
) -> pd.DataFrame:
    """Reshape a table with one row per trip, as Biogeme, Apollo and nmm use.

    Parameters
    ----------
    wide : DataFrame
        One row per trip.
    choice : str, optional
        Column with the code of the chosen mode; None for a table to forecast.
    modes : dict or list
        The name of each code, in the order wanted: ``{1: "walk", 3: "car"}``. A list
        will do if `choice` holds the names themselves.
    attributes : dict
        For each new column, its source by mode: ``{"cost": {"car": "cost_3"}}``.
        Numbers and booleans become floats; float32, text, dates and timedeltas stay
        what they are. A mode that is not listed, such as an opt-out, gets 0 for numbers
        and timedeltas, and else a missing value. Numbers written as text are refused,
        unless their column is categorical.
    available : dict, optional
        A 0/1 column by mode. A mode that is not listed is always available.
    trip : str, optional
        Column of unique trip ids; by default the trips are numbered from 0.

    Returns
    -------
    DataFrame
        A row per trip and available mode: ``trip``, ``mode``, ``chosen`` if there is a
        `choice`, the attributes, and the columns that none of these was made from.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> wide = pd.DataFrame({"choice": [1, 2], "t1": [30, 50], "t2": [10, 15]})
    >>> tum.long_format(wide, choice="choice", modes={1: "walk", 2: "car"},
    ...                 attributes={"time": {"walk": "t1", "car": "t2"}})
       trip  mode  chosen  time
    0     0  walk       1  30.0
    1     0   car       0  10.0
    2     1  walk       0  50.0
    3     1   car       1  15.0
    """
    frame, modes = as_frame(wide), _named_codes(modes)
    names = list(dict.fromkeys(modes.values()))
    attributes = as_dict(attributes, "attributes")
    if not isinstance(attributes, Mapping):
        raise SpecificationError(
            'attributes must be a dict such as {"cost": {"car": "cost_3"}}, not a '
            f"{type(attributes).__name__}."
        )
    flags = _by_position("available", {} if available is None else available, names)
    sources = {
        label: _by_position(f"attributes[{label!r}]", by_mode, names)
        for label, by_mode in attributes.items()
    }
    screening = Screening.of(frame)
    chosen = np.full(len(frame), -1)
    if choice is not None:
        codes = positions_in(modes, screening.present(choice))
        unknown = (codes < 0) & frame[choice].notna().to_numpy()
        known = listed(list(modes), 20)
        remedy = f"Add it to modes, which has {known}, or remove these rows."
        screening.add(unknown, choice, "unknown choice", remedy)
        chosen = np.array([*map(names.index, modes.values()), -1])[codes]
    offered = np.ones((len(frame), len(names)), dtype=bool)
    for position, source in flags.items():
        offered[:, position] = screening.flags(source)
        refused = (chosen == position) & ~offered[:, position]
        remedy = "Mark it available, or remove these rows."
        screening.add(refused, source, "chosen mode is unavailable", remedy)
    if choice is None:  # such a trip would vanish from the forecast
        remedy = "Mark a mode available, or remove these rows."
        reason = "trip with no available mode"
        screening.add(offered.sum(axis=1) == 0, flags.get(0), reason, remedy)
    ids = pd.Series(np.arange(len(frame))) if trip is None else screening.present(trip)
    remedy = "Give each trip its own id, or leave trip= out."
    screening.add(
        ids.duplicated(keep=False).to_numpy(), trip, "repeated trip id", remedy
    )

    row, mode = np.nonzero(offered)
    columns = {
        "trip": ids.array.take(row),
        "mode": pd.Categorical.from_codes(mode, names),
    }
    if choice is not None:
        columns["chosen"] = (chosen[row] == mode).astype(np.int64)
    clashes = [label for label in sources if label in columns]
    for label, by_mode in sources.items():
        columns[label] = attribute(screening, label, by_mode, offered)
    screening.settle()

    consumed = {
        choice,
        *flags.values(),
        *(s for a in sources.values() for s in a.values()),
    }
    if trip == "trip":
        consumed.add("trip")
    others = frame.loc[:, ~frame.columns.isin(consumed)]
    clashes += [name for name in columns if name in others.columns]
    if clashes:
        raise SpecificationError(
            f"The long table would have two columns named {clashes[0]!r}. Rename one."
        )
    return pd.concat(
        [pd.DataFrame(columns), others.take(row).reset_index(drop=True)], axis=1
    )
