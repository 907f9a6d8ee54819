"""Values that stand so far from the rest of their column that they look like codes."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels._input.screening import Screening

_NINES = re.compile(r"9{2,}[6-9](\.9*)?|99")
_NEGATIVE_CODE = re.compile(rf"-((\d)\2*|9[5-8]|{_NINES.pattern})")
# How many times the next value an outlier must be, and a run of nines.
_GAP, _GAP_OF_NINES = 20, 1.5
_FEW = 0.01
_HEAP = 4  # how many times as frequent as any ordinary value a code must be
_SMALLEST_SAMPLE = 30
_MOST_CODES, _MANY_VALUES = 3, 10  # distinct values in a column


def _is_code(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.12g}"))


def nines(values: Floats) -> Bools:
    """Whether each value is a run of nines, such as 99, 998 or 9999.99."""
    candidates = np.unique(values[values >= 99])
    leading = candidates / 10 ** np.floor(np.log10(candidates))
    return np.isin(values, [x for x in candidates[leading > 9.8] if _is_code(x)])


def highest_nines(values: Floats) -> Bools:
    """Whether each value is a run of nines, and a tenth above all that are not."""
    coded = nines(values)
    others = values[~coded & np.isfinite(values)]
    return coded & (values > 1.1 * (others.max() if len(others) else np.inf))


def heaped_nines(values: Floats) -> Bools:
    """Whether each value is a run of nines that is far more frequent than others.

    Multiples of 5 are no yardstick, since people round their answers to them.
    """
    coded = nines(values)
    heaped = np.zeros(len(values), dtype=bool)
    for code, count in zip(*np.unique(values[coded], return_counts=True), strict=True):
        near = values[~coded & (np.abs(values - code) < 0.15 * code)]
        usual = np.unique(near[near % 5 != 0], return_counts=True)[1].max(initial=1)
        if _HEAP * usual < count < len(values) / 2:
            heaped |= values == code
    return heaped


def negative_codes(values: Floats) -> Bools:
    """Whether each value is a code such as -1, -9, -77 or -998.

    Where all negative amounts are whole, some have that form by chance. A code must
    then be far more frequent than the others, apart from rounded ones such as -50.
    """
    distinct, counts = np.unique(values[values < 0], return_counts=True)
    shaped = np.array([_NEGATIVE_CODE.fullmatch(f"{x:.12g}") for x in distinct], bool)
    if (distinct % 1 == 0).all():
        rounded = distinct % 5 == 0
        usual = np.where(
            rounded,
            counts[~shaped].max(initial=0),
            counts[~shaped & ~rounded].max(initial=0),
        )
        shaped &= counts > _HEAP * usual
    return np.isin(values, distinct[shaped])


def _lowest_outlier(sizes: Floats, gap: float) -> float:
    """The first of some sorted positive values that is too large to be believed.

    It is `gap` times the one before, with few values from there on; or it is 1.5 times
    the one before, and all values from there on are runs of nines. Infinite if none is.
    """
    gaps = sizes[1:] / sizes[:-1]
    for place in np.flatnonzero(gaps >= _GAP_OF_NINES) + 1:
        few = len(sizes) - place <= max(3, _FEW * len(sizes))
        if (few and gaps[place - 1] >= gap) or (
            _is_code(sizes[place]) and all(map(_is_code, np.unique(sizes[place:])))
        ):
            return sizes[place]
    return np.inf


def _lone_negatives(values: Floats) -> Bools:
    """Whether each value is a code such as -9, in a column with no other negatives.

    The column needs many values, since contrasts have few. And steps such as -5, 0, 5
    show a scale that goes on below 0.
    """
    negative = values < 0
    codes = np.unique(values[negative])
    if not 0 < len(codes) <= _MOST_CODES or not all(
        _NEGATIVE_CODE.fullmatch(f"{x:.12g}") for x in codes
    ):
        return np.zeros(len(values), dtype=bool)
    others = np.unique(values[values >= 0])
    is_scale = others[:2].tolist() == [0, -codes[-1]]
    return negative & (len(others) >= _MANY_VALUES and not is_scale)


def _odd(values: Floats, gap: float) -> Bools:
    """Whether each value is an outlier in size, or a negative code such as -99."""
    sizes = np.abs(values)
    top, low = np.fmax.reduce(sizes, initial=0), np.fmin.reduce(values, initial=0)
    crowded = gap == np.inf or np.count_nonzero(sizes > top / gap) > max(
        3, _FEW * len(sizes)
    )
    # The usual case needs no sort.
    if crowded and not (_is_code(top) or _is_code(-low)):
        return np.zeros(len(values), dtype=bool)
    sizes = np.sort(sizes[sizes > 0])
    if len(sizes) < _SMALLEST_SAMPLE:
        return np.zeros(len(values), dtype=bool)
    negative = values[values < 0]
    coded = len(negative) and np.ptp(negative) == 0 and _is_code(-negative[0])
    return (np.abs(values) >= _lowest_outlier(sizes, gap)) | (
        (values < 0) & bool(coded)
    )


def screen_codes(
    screening: Screening,
    columns: Mapping[Hashable, Floats],
    groups: Sequence[Ints] = (),
) -> None:
    """Warn of outliers and likely codes. Each of any `groups` has its own scale."""
    everyone = np.concatenate(groups) if groups else np.flatnonzero(screening.active)
    for name, values in columns.items():
        rows = np.zeros(len(values), dtype=bool)
        rows[everyone] = _odd(values.take(everyone), np.inf if groups else _GAP)
        rows[everyone] |= _lone_negatives(values.take(everyone))
        for group in groups:
            rows[group[_odd(values.take(group), _GAP)]] = True
        for finding in screening.recorded:  # one word on a value is enough
            rows = rows & ~finding.rows if finding.column == name else rows
        remedy = (
            f"If it is a code for no answer, {screening.FOR_A_CODE}; else check its "
            "unit."
        )
        screening.add(
            rows,
            name,
            "value far from all others",
            remedy,
            "warn",
            moot=True,
            code="outlier",
        )
