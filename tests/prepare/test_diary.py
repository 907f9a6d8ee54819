import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tumodels as tum
from tumodels import prepare

MAPPING = {"sleep": "Tc", "travel": "Tc", "work": "Tw", "sport": "Tf1"}
DIARY = {"person": "id", "category": "what", "mapping": MAPPING}
EPISODES = pd.DataFrame(
    {
        "id": [2, 2, 2, 1],
        "what": ["work", "travel", "sleep", "sport"],
        "from": ["08:00", "16:30", "23:15", "00:00"],
        "to": ["16:30", "17:00", "06:45", "24:00"],
    }
)


def test_totals_across_midnight():
    totals = prepare.diary_totals(EPISODES, start="from", end="to", **DIARY)
    assert totals.to_dict("list") == {
        "id": [2, 1],
        "Tc": [8, 0],
        "Tw": [8.5, 0],
        "Tf1": [0, 24],
    }


@given(
    st.lists(
        st.tuples(
            st.integers(1, 1439), st.sampled_from(list(MAPPING)), st.integers(0, 1)
        ),
        min_size=1,
    )
)
def test_totals_conserve_time_however_it_is_written(episodes):
    table = pd.DataFrame(episodes, columns=["minutes", "what", "week"]).assign(id=1)
    table["end"] = pd.Timestamp("2015-04-01 04:00") + pd.to_timedelta(
        table["minutes"].cumsum(), "min"
    )
    table["start"] = table["end"] - pd.to_timedelta(table["minutes"], "min")
    clock = table.assign(
        start=table["start"].dt.strftime("%H:%M"), end=table["end"].dt.time
    )
    options = DIARY | {"period": "week", "time_unit": "minutes"}
    expected = table.groupby("week", sort=False)["minutes"].sum()
    for data, columns in (
        (table, {"duration": "minutes"}),
        (table, {"start": "start", "end": "end"}),
        (clock, {"start": "start", "end": "end"}),
    ):
        totals = prepare.diary_totals(data, **columns, **options)[["Tc", "Tw", "Tf1"]]
        assert (totals >= 0).all(axis=None)
        np.testing.assert_allclose(totals.sum(axis=1), expected)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"what": ["work", "nap", "sleep", "sport"]}, "no mapping.*index 1.*nap"),
        ({"to": ["16:30", "late", "06:45", "24:00"]}, "'to': not a time of day"),
        ({"to": ["08:00", "17:00", "06:45", "24:00"]}, "ends when it starts"),
        ({"id": [2, 2, None, 1]}, "'id': missing"),
        (
            {"from": pd.Timestamp("2015-04-01"), "to": pd.Timestamp("2015-04-02")},
            "overlaps",
        ),
    ],
)
def test_bad_episodes(change, text):
    with pytest.raises(tum.DataError, match=text):
        prepare.diary_totals(EPISODES.assign(**change), start="from", end="to", **DIARY)


@given(st.lists(st.floats(0, 24), min_size=4, max_size=4))
def test_days_expand_to_a_whole_week(work):
    days = pd.DataFrame(
        {"id": 1, "day": ["weekday", "weekday", "Saturday", "sunday"], "Tw": work}
    )
    days["rest"] = 24 - days["Tw"]
    week = prepare.expand_to_week(days, person="id", day="day", columns=["Tw", "rest"])
    assert week["Tw"].item() == pytest.approx(
        2.5 * (work[0] + work[1]) + work[2] + work[3]
    )
    assert (week["Tw"] + week["rest"]).item() == pytest.approx(168)
    assert (week >= 0).all(axis=None)
    with pytest.raises(tum.DataError, match="no sunday"):
        prepare.expand_to_week(days[:3], person="id", day="day", columns=["Tw"])
