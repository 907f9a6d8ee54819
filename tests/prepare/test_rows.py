import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROLES, TRIP_ROLES, UTILITY, changed

from tumodels import prepare


def test_representative_trip_is_the_usual_mode_in_midweek():
    trips = pd.DataFrame(
        {
            "id": 1,
            "week": [1, 1, 1, 1, 2],
            "trip": [1, 2, 3, 4, 5],
            "mode": ["car", "bike", "car", "car", "pt"],
            "day": ["Monday", "Tuesday", "Thursday", "Friday", "Sunday"],
        }
    )
    options = {"person": "id", "week": "week", "chosen": None, "day": "day"}
    assert list(prepare.representative_trips(trips, **options)["trip"]) == [3, 5]
    kept = prepare.representative_trips(trips, preferred_days=["Friday"], **options)
    assert list(kept["trip"]) == [4, 5]


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_everyone_keeps_one_whole_trip(example, seed):
    trips = example[1]
    kept = prepare.representative_trips(trips, person="PeID", seed=seed)
    assert kept.equals(trips[trips["trip"].isin(kept["trip"])])
    picks = kept[kept["chosen"] == 1]
    counts = pd.crosstab(trips["PeID"], trips["mode"], trips["chosen"], aggfunc="sum")
    assert list(picks["PeID"]) == list(counts.index)
    own = counts.to_numpy()[np.arange(300), picks["mode"].cat.codes]
    np.testing.assert_array_equal(own, counts.max(axis=1))


def test_check_lists_every_problem_of_people(persons):
    assert prepare.check_persons(persons, on="PeID", **ROLES).empty
    for column, row, value in (
        ("w", 1, "12,5"),
        ("Tw", 2, -99),
        ("Ec", 2, np.inf),
        ("Tc", 4, 168),
        ("PeAge", 5, None),
        ("PeID", 7, 7),
    ):
        persons = changed(persons, column, [row], value)
    found = prepare.check_persons(persons, "Phi ~ PeAge", on="PeID", **ROLES)
    assert list(zip(found.index, found["column"], found["action"], strict=True)) == [
        (1, "w", "error"),
        (2, "Ec", "error"),
        (2, "Tw", "error"),
        (4, "Tc", "error"),
        (5, "PeAge", "drop"),
        (6, "PeID", "error"),
        (7, "PeID", "error"),
    ]


def test_check_lists_every_problem_of_trips(persons, trips):
    options = TRIP_ROLES | {"on": "PeID"}
    assert prepare.check_trips(trips, UTILITY, persons=persons, **options).empty
    trips = changed(changed(trips, "chosen", trips["trip"] == 2, 0), "time", [0], -1)
    found = prepare.check_trips(trips, UTILITY, persons=persons[:-1], **options)
    assert found["reason"].value_counts().to_dict() == {
        "negative duration": 1,
        "trip with no chosen mode": (trips["trip"] == 2).sum(),
        "trip whose person is unknown": (trips["PeID"] == 300).sum(),
    }
