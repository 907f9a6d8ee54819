import numpy as np
import pandas as pd
import pytest

import tumodels as tum

STAMPS = pd.Series(
    pd.to_datetime(["2015-03-02 08:00", "2015-03-03 09:00", "2015-03-06 00:30"])
)
NAMES = pd.Series(["MONDAY", "Tues.", " fri"])
FRIDAY = pd.Timestamp("2015-03-06")


def arrow(values, encoded=False):
    array = pytest.importorskip("pyarrow").array(list(values))
    return pd.arrays.ArrowExtensionArray(
        array.dictionary_encode() if encoded else array
    )


DATED = {
    "datetimes": lambda: STAMPS,
    "zoned": lambda: STAMPS.dt.tz_localize("Europe/Vienna"),
    "dates": lambda: STAMPS.dt.date,
    "periods": lambda: STAMPS.dt.to_period("D"),
    "categorical": lambda: STAMPS.astype("category"),
    "text": lambda: STAMPS.dt.strftime("%Y-%m-%d"),
    "text with times": lambda: STAMPS.dt.strftime("%Y-%m-%dT%H:%M"),
    "arrow dates": lambda: arrow(STAMPS.dt.date),
    "arrow datetimes": lambda: arrow(STAMPS),
    "arrow dictionary": lambda: arrow(STAMPS.dt.date, True),
}


def pick(days, preferred=None, day="day"):
    trips = pd.DataFrame({"id": 1, "trip": [1, 2, 3], "mode": "car", "day": days})
    return tum.prepare.representative_trips(
        trips, person="id", chosen=None, day=day, preferred_days=preferred
    )["trip"].item()


@pytest.mark.parametrize("kind", DATED)
def test_dates_match_however_they_are_written(kind):
    days = DATED[kind]()
    assert pick(days) == 2
    dates = [FRIDAY, FRIDAY.date(), np.datetime64("2015-03-06"), "2015-03-06"]
    for friday in ["Friday", "FRI", "fridays", *dates]:
        assert pick(days, [friday]) == pick(days, friday) == 3
    assert pick(days, ["Friday", "Sunday"]) == 3


def test_names_and_codes():
    for days in (NAMES, NAMES.astype("category")):
        assert (pick(days), pick(days, ["Friday"])) == (2, 3)
    assert pick(["Montag", "Dienstag", "Freitag"], ["FREITAG"]) == 3
    assert pick(["Monday 1", "Monday 2", "Monday 3"], ["Monday 2"]) == 2
    assert pick([1, 2, 5], [5.0]) == 3
    with pytest.raises(tum.SpecificationError, match="preferred_days"):
        pick([1, 2, 5])


@pytest.mark.parametrize(
    ("days", "preferred", "expected"),
    [
        (STAMPS, ["Fridya"], 1),
        (STAMPS, ["Sunday"], 1),
        (STAMPS, [4], 1),
        (STAMPS, ["06/03/2015"], 1),
        (STAMPS, ["Friday", "2015-13-45"], 3),
        (STAMPS, ["Friday", "2016-03-03"], 3),
        (NAMES, [FRIDAY], 1),
        ([1, 2, 5], [5, "Tuesday"], 3),
    ],
)
def test_a_day_that_matches_nothing_is_reported(days, preferred, expected):
    with pytest.warns(tum.DataWarning, match="no row of column 'day'"):
        assert pick(days, preferred) == expected


def test_wrong_arguments():
    with pytest.raises(tum.SpecificationError, match="needs day="):
        pick(STAMPS, ["Friday"], day=None)
    with pytest.raises(tum.SpecificationError, match="flat list"):
        pick(STAMPS, [["Friday"]])
