import datetime as dt

import numpy as np
import pandas as pd
import pytest

import tumodels as tum

DAYS = [dt.date(2015, 3, day) for day in (1, 2, 3)]
STAMPS = [pd.Timestamp(2015, 3, day, 8) for day in (1, 2, 3)]
LOCAL = [stamp.tz_localize("Europe/Vienna") for stamp in STAMPS]
WAITS = [pd.Timedelta(minutes=n) for n in (5, 6, 7)]
SEATS = ["soft", "hard", "none"]


def reshaped(a, b, **options):
    wide = pd.DataFrame({"xa": a, "xb": b, "open": [1, 0]}).set_axis([5, 5])
    before = wide.copy()
    long = tum.long_format(
        wide, modes=list("abc"), attributes={"x": {"b": "xb", "a": "xa"}}, **options
    )
    pd.testing.assert_frame_equal(wide, before)
    return long["x"]


def values(column):
    return [None if pd.isna(item) else item for item in column.astype(object)]


def check(make, items, nothing, kind):
    x, y, z = items
    found = reshaped(make([x, y]), make([z, None]))
    assert values(found) == [x, z, nothing, y, None, nothing]
    assert found.dtype.kind == kind


@pytest.mark.parametrize(
    ("dtype", "items", "nothing", "kind"),
    [
        (object, SEATS, None, "O"),
        ("string", SEATS, None, "O"),
        ("category", SEATS, None, "O"),
        ("category", ["1", "2", "3"], None, "O"),
        ("category", [1, 2, 3], 0, "f"),
        ("boolean", [True, False, True], 0, "f"),
        (object, [True, False, True], 0, "f"),
        ("Int64", [1, 2, 3], 0, "f"),
        ("Float64", [1.5, 2.5, 3.5], 0, "f"),
        (object, DAYS, None, "O"),
        ("datetime64[ns]", STAMPS, None, "M"),
        ("datetime64[ns, Europe/Vienna]", LOCAL, None, "M"),
        ("timedelta64[ns]", WAITS, pd.Timedelta(0), "m"),
    ],
)
def test_attributes_keep_their_meaning(dtype, items, nothing, kind):
    check(lambda x: pd.Series(x, dtype=dtype), items, nothing, kind)


@pytest.mark.parametrize("encoded", [False, True])
@pytest.mark.parametrize(
    ("items", "nothing", "kind"),
    [
        (SEATS, None, "O"),
        ([True, False, True], 0, "f"),
        ([1, 2, 3], 0, "f"),
        (DAYS, None, "O"),
        (STAMPS, None, "M"),
        (WAITS, pd.Timedelta(0), "m"),
    ],
)
def test_arrow_attributes(items, nothing, kind, encoded):
    pa = pytest.importorskip("pyarrow")

    def make(x):
        array = pa.array(x).dictionary_encode() if encoded else pa.array(x)
        return pd.Series(pd.arrays.ArrowExtensionArray(array))

    check(make, items, nothing, kind)
    if not encoded:  # a dictionary declares its text as categories
        with pytest.raises(tum.DataError, match="text where a number"):
            reshaped(make(["1.5", "2"]), make(["3", "4"]))


def test_polars_categories():
    pl = pytest.importorskip("polars")
    pytest.importorskip("pyarrow")
    wide = pl.DataFrame({"a": SEATS[:2], "b": SEATS[1:]}).cast(pl.Enum(SEATS))
    long = tum.long_format(
        wide, modes=["a", "b"], attributes={"x": {"a": "a", "b": "b"}}
    )
    assert list(long["x"]) == ["soft", "hard", "hard", "none"]
    assert list(long["x"].cat.categories) == SEATS


def test_the_order_of_categories_stays():
    a = pd.Categorical(["hard", "none"], SEATS[1:], ordered=True)
    b = pd.Categorical(["soft", "soft"], SEATS, ordered=True)
    assert reshaped(a, b).dtype == pd.CategoricalDtype(SEATS, ordered=True)


def test_only_the_values_in_use_decide_the_kind():
    found = reshaped([1, 2], [3, "-"], available={"b": "open"})
    assert values(found) == [1, 3, 0, 2, 0]
    found = reshaped(["x", "y"], [np.nan, np.nan])
    assert values(found) == ["x", None, None, "y", None, None]
    assert values(reshaped([True, False], [2, 3])) == [1, 2, 0, 0, 3, 0]
    assert reshaped([True, False], [True, True]).dtype == float


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (["1,5", "2,5"], ["3", "4"]),
        (["12", "n/a"], ["n/a", "n/a"]),
        ([12.0, "n/a"], ["x", "y"]),
        (["x", "y"], [1, 2]),
        (["x", "y"], [True, False]),
        (WAITS[:2], [1, 2]),
        ([np.inf, 1], [1, 2]),
    ],
)
def test_doubtful_attributes_are_refused(a, b):
    with pytest.raises(tum.DataError, match="'xa'"):
        reshaped(a, b)


WIDE = pd.DataFrame({"pick": ["b", "a"], "ta": [1, 2], "tb": [3, 4], "open": [1, 0]})
OPTIONS = {"modes": ["b", "a"], "attributes": {"t": {"a": "ta", "b": "tb"}}}


@pytest.mark.parametrize("make", [list, tuple, np.array, pd.Index])
def test_modes_as_a_list(make):
    long = tum.long_format(WIDE, choice="pick", **OPTIONS | {"modes": make(["b", "a"])})
    assert long.drop(columns="open").to_numpy().tolist() == [
        [0, "b", 1, 3],
        [0, "a", 0, 1],
        [1, "b", 0, 4],
        [1, "a", 1, 2],
    ]


def test_without_a_choice():
    long = tum.long_format(WIDE, choice=None, available={"b": "open"}, **OPTIONS)
    assert list(long.columns) == ["trip", "mode", "t", "pick"]
    assert list(long["t"]) == [3, 1, 2]
    with pytest.raises(tum.DataError, match="no available mode"):
        tum.long_format(WIDE, available={"a": "open", "b": "open"}, **OPTIONS)


@pytest.mark.parametrize(
    "wrong",
    [
        *({"modes": x} for x in ("ab", 2, [], {"a", "b"}, [["a"]], ["a", "b", None])),
        {"modes": {1: ["a"]}},
        {"attributes": ["ta", "tb"]},
        {"attributes": {"t": ["ta", "tb"]}},
        {"attributes": {"t": "ta"}},
        {"attributes": {"t": {"a": ["ta"]}}},
        {"attributes": {"chosen": {"a": "ta"}}},
        {"available": "open"},
        {"available": ["open"]},
        {"choice": ["pick"]},
        {"trip": ["ta", "tb"]},
    ],
)
def test_wrong_shapes_of_arguments(wrong):
    with pytest.raises(tum.SpecificationError):
        tum.long_format(WIDE, **OPTIONS | {"choice": "pick"} | wrong)


def test_series_in_place_of_dicts():
    wide = pd.DataFrame({"pick": [2, 1], "ta": [3, 4], "tb": [5, 6], "has_b": [1, 0]})
    long = tum.long_format(
        wide,
        choice="pick",
        modes=pd.Series({1: "a", 2: "b"}),
        attributes=pd.Series({"t": pd.Series({"a": "ta", "b": "tb"})}),
        available=pd.Series({"b": "has_b"}),
    )
    rows = [[0, "a", 0, 3], [0, "b", 1, 5], [1, "a", 1, 4]]
    assert long.to_numpy().tolist() == rows
