"""Finding the rows of one table in another, where no column is known as the key.

A scenario is a changed copy of the model's data, which sorting or merging may have
reordered and renumbered. This is exact record linkage on the columns that did not
change. Each column that both tables have becomes a pair of integer codes, for the
wanted rows and for the table's. A match is an array of ``positions``, and a column
*agrees* with it if ::

    wanted_codes == table_codes[positions]

on every row. `match` takes the candidate with which most columns agree.
"""

import contextlib
from collections.abc import Hashable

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
    count = len(codes[0][0])
    total = np.zeros(sum(map(len, codes[0])), dtype=np.intp)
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
    """For each row, the number of earlier rows with the same code."""
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _within(codes: Ints, among: Ints) -> bool:
    """Whether each value of `codes` occurs in `among` at least as often."""
    size = max(codes.max(), among.max()) + 1
    return bool(
        (np.bincount(codes, None, size) <= np.bincount(among, None, size)).all()
    )


def _by_content(wanted_codes: Ints, table_codes: Ints) -> Ints | None:
    """Pair the k-th wanted row of each code with the table's k-th row of that code.

    The result has positions in the table; it is None if a wanted row is left over.
    """
    wanted_codes, table_codes = combined(
        [
            (wanted_codes, table_codes),
            (_occurrences(wanted_codes), _occurrences(table_codes)),
        ]
    )
    positions = pd.Index(table_codes).get_indexer(wanted_codes)
    return None if (positions < 0).any() else positions


def _ambiguous(key: tuple[Ints, Ints], whole: tuple[Ints, Ints]) -> Bools:
    """The wanted rows for which it matters which row of the same `key` they get.

    `whole` has the codes of all columns together. It matters if the table's rows of
    that key differ, unless the wanted ones are all alike and just as many.
    """
    in_wanted, in_table = (
        pd.Series(rows).groupby(codes).agg(["nunique", "size"]).loc[key[0]].to_numpy()
        for codes, rows in zip(key, whole, strict=True)
    )
    return (in_table[:, 0] > 1) & (
        (in_wanted[:, 0] > 1) | (in_wanted[:, 1] != in_table[:, 1])
    )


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

    Of the columns that vary, the ``kept`` ones agree with the index, and the ``moved``
    ones have the same values on other rows. The candidates are the index itself, and
    the matches by content on ``kept + moved`` and on ``moved`` alone, unless they are
    `_ambiguous`. If every column has changed, the index is accepted where a numeric
    column keeps a rank correlation above 0.99. `what` names the table in errors.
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

    def agreeing(positions: Ints | None) -> list[bool]:
        if positions is None or (positions < 0).any():
            return [False] * len(varying)
        return [
            np.array_equal(wanted_codes, table_codes[positions])
            for wanted_codes, table_codes in varying
        ]

    agree = agreeing(labelled)
    kept = [pair for pair, same in zip(varying, agree, strict=True) if same]
    moved = [
        p for p, same in zip(varying, agree, strict=True) if not same and _within(*p)
    ]
    candidates = [labelled] if kept else []
    if moved:
        # Sorting within groups leaves the groups' own column in place.
        whole = combined(codes)
        if len(moved) > len(kept) or _ambiguous(combined(kept), whole).any():
            candidates = []
        for key in map(combined, (kept + moved, moved)):
            positions = _by_content(*key)
            if positions is not None and not _ambiguous(key, whole).any():
                candidates.append(positions)
    best = max(candidates, key=lambda positions: sum(agreeing(positions)), default=None)
    if best is not None and sum(agreeing(best)) >= share * len(varying):
        return best
    if not (kept or moved or share) and labelled is not None and (labelled >= 0).all():
        # Every column has changed, but one that was scaled still ranks the rows.
        numeric = wanted.select_dtypes("number")
        aligned = table.take(labelled).set_axis(wanted.index)
        shared = numeric.columns.intersection(aligned.select_dtypes("number").columns)
        for name in shared:
            ranks = np.array([side[name].rank() for side in (numeric, aligned)], float)
            if (
                len(numeric) >= 10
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


def moved_columns(
    old: pd.DataFrame, new: pd.DataFrame, positions: Ints
) -> list[Hashable]:
    """Columns that hold the old values, but on other rows than a key says.

    `positions` gives each new row's position among the old ones, or -1.
    """
    moved = []
    rows = np.flatnonzero(positions >= 0)
    few = rows[:: len(rows) // 200 + 1]
    for name in old.columns.drop_duplicates(keep=False):
        with contextlib.suppress(TypeError, NotImplementedError):
            if isinstance(new.get(name), pd.Series) and not np.array_equal(
                *shared_codes(new[name].iloc[few], old[name].iloc[positions[few]])
            ):
                new_codes, old_codes = shared_codes(new[name].iloc[rows], old[name])
                if np.ptp(new_codes) > 1 and _within(new_codes, old_codes):
                    moved.append(name)
    return moved
