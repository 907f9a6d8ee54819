"""Finding the rows of one table in another, where no column is known as the key."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints
from tumodels._input.frames import plain, uncategorised
from tumodels._messages import listed
from tumodels.exceptions import DataError


def shared_codes(first: pd.Series, second: pd.Series) -> tuple[Ints, Ints]:
    """Codes that are equal where the values are, whatever the dtypes; 0 if missing."""
    parts = [plain(uncategorised(values)) for values in (first, second)]
    if parts[0].dtype != parts[1].dtype:
        parts = [part.astype(object) for part in parts]
    codes = pd.factorize(pd.concat(parts))[0] + 1
    return codes[: len(first)], codes[len(first) :]


def combined(codes: list[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
    """One pair of codes for several columns together."""
    count, total = len(codes[0][0]), np.zeros(sum(map(len, codes[0])), dtype=np.intp)
    for pair in codes:
        both = np.concatenate(pair)
        total = pd.factorize(total * (both.max(initial=0) + 1) + both)[0]
    return total[:count], total[count:]


def by_label(labels: pd.Index, index: pd.Index) -> Ints | None:
    """Where each label stands in an index, or -1; None if the index repeats any."""
    if index.equals(labels):
        return np.arange(len(labels))
    if index.nlevels != labels.nlevels:
        return np.full(len(labels), -1)
    return index.get_indexer(labels) if index.is_unique else None


def _occurrences(codes: Ints) -> Ints:
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _within(ours: Ints, theirs: Ints) -> bool:
    """Whether each of our values is among theirs, at least as often."""
    size = max(ours.max(), theirs.max()) + 1
    return bool(
        (np.bincount(ours, None, size) <= np.bincount(theirs, None, size)).all()
    )


def _by_content(ours: Ints, theirs: Ints) -> Ints | None:
    """Pair off the rows with equal codes; None if some of ours are left over."""
    ours, theirs = combined(
        [(ours, theirs), (_occurrences(ours), _occurrences(theirs))]
    )
    found = pd.Index(theirs).get_indexer(ours)
    return None if (found < 0).any() else found


def _in_doubt(key: tuple[Ints, Ints], whole: tuple[Ints, Ints]) -> Bools:
    """Our rows for which it matters which of several equal keys they get."""
    ours, theirs = (
        pd.Series(rows).groupby(codes).agg(["nunique", "size"]).loc[key[0]].to_numpy()
        for codes, rows in zip(key, whole, strict=True)
    )
    return (theirs[:, 0] > 1) & ((ours[:, 0] > 1) | (ours[:, 1] != theirs[:, 1]))


def match(
    wanted: pd.DataFrame,
    table: pd.DataFrame,
    labelled: Ints | None,
    what: str,
    share: float = 0.0,
) -> Ints:
    """Where each wanted row stands in a table, in which some columns have changed.

    `labelled` is what the index says. It is believed only as far as the unchanged
    columns bear it out, since sorting or merging renumbers rows. At least one
    column, and `share` of those in common, must agree under the match.
    """
    codes, varying = [], []
    for name in wanted.columns.drop_duplicates(keep=False):
        if isinstance(table.get(name), pd.Series):
            try:
                codes.append(shared_codes(wanted[name], table[name]))
            except (TypeError, NotImplementedError):  # cells that hold lists
                continue
            if len(table) == 1 or (len(table) and np.ptp(codes[-1][1])):
                varying.append(codes[-1])

    def agreeing(found: Ints | None) -> list[bool]:
        if found is None or (found < 0).any():
            return [False] * len(varying)
        return [np.array_equal(ours, theirs[found]) for ours, theirs in varying]

    agree = agreeing(labelled)
    kept = [pair for pair, same in zip(varying, agree, strict=True) if same]
    moved = [
        p for p, same in zip(varying, agree, strict=True) if not same and _within(*p)
    ]
    candidates = [labelled] if kept else []
    if moved:
        # Sorting within groups leaves the groups' own column in place.
        whole = combined(codes)
        if len(moved) > len(kept) or _in_doubt(combined(kept), whole).any():
            candidates = []
        for key in map(combined, (kept + moved, moved)):
            found = _by_content(*key)
            if found is not None and not _in_doubt(key, whole).any():
                candidates.append(found)
    best = max(candidates, key=lambda found: sum(agreeing(found)), default=None)
    if best is not None and sum(agreeing(best)) >= share * len(varying):
        return best
    if not (kept or moved or share) and labelled is not None and (labelled >= 0).all():
        # Every column has changed, but one that was scaled still ranks the rows.
        ours, theirs = (
            wanted.select_dtypes("number"),
            table.take(labelled).set_axis(wanted.index),
        )
        for name in ours.columns.intersection(theirs.select_dtypes("number").columns):
            ranks = np.array([side[name].rank() for side in (ours, theirs)], float)
            if (
                len(ours) >= 10
                and np.ptp(ranks, axis=1).all()
                and np.corrcoef(ranks)[0, 1] > 0.99
            ):
                return labelled
    absent = [] if labelled is None else wanted.index[labelled < 0]
    if len(absent):
        raise DataError(
            f"{what} lacks the rows {listed(absent)}. Change a copy of the model's "
            "data, and keep all its rows."
        )
    raise DataError(
        f"{what} cannot be matched with the model's data: the columns that did not "
        "change do not show which row is which. Keep a column that identifies the "
        "rows, or give the changed columns alone, as a dict."
    )


def moved_columns(old: pd.DataFrame, new: pd.DataFrame, found: Ints) -> list[Any]:
    """Columns that hold the old values, but on other rows than a key says.

    `found` gives each new row's position among the old ones, or -1.
    """
    moved, rows = [], np.flatnonzero(found >= 0)
    few = rows[:: len(rows) // 200 + 1]
    for name in old.columns.drop_duplicates(keep=False):
        with contextlib.suppress(TypeError, NotImplementedError):
            if isinstance(new.get(name), pd.Series) and not np.array_equal(
                *shared_codes(new[name].iloc[few], old[name].iloc[found[few]])
            ):
                theirs, ours = shared_codes(new[name].iloc[rows], old[name])
                moved += [name] * bool(np.ptp(theirs) > 1 and _within(theirs, ours))
    return moved
