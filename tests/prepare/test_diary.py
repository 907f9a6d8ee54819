import re
import warnings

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
    with pytest.warns(tum.DataWarning, match="gap|too short"):
        totals = prepare.diary_totals(EPISODES, start="from", end="to", **DIARY)
    assert totals.to_dict("list") == {
        "id": [2, 1],
        "Tc": [8, 0],
        "Tw": [8.5, 0],
        "Tf1": [0, 24],
    }


@pytest.mark.filterwarnings("ignore::tumodels.DataWarning")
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


DAY = ["04:00-07:30", "07:30-17:00", "17:00-22:45", "22:45-04:00"]
CLOCK = {"start": "from", "end": "to"}
MINUTES = {"duration": "minutes", "time_unit": "minutes"}


def examined(table, **options):
    """The hours in all, and the rows that are named for each column and reason."""
    before = table.copy()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        totals = prepare.diary_totals(table, **DIARY, **options)
    pd.testing.assert_frame_equal(table, before)
    found = {}
    for item in seen:
        assert (item.category, item.filename) == (tum.DataWarning, __file__)
        name, reason, rows = re.match(
            r"Column '(\w+)': .*?(overlaps|gap|repeated|long|short|typed|just|1,440)"
            r".*?\(index ([\d, ]+\d|\d)",
            str(item.message),
        ).groups()
        found[name, reason] = [int(row) for row in rows.split(",")]
    per_hour = 60 if options.get("time_unit") == "minutes" else 1
    return totals[["Tc", "Tw", "Tf1"]].to_numpy().sum() / per_hour, found


def clock(*days):
    rows = [(n, *text.split("-")) for n, day in enumerate(days) for text in day]
    return pd.DataFrame(rows, columns=["day", "from", "to"]).assign(id=1, what="work")


def dated(table, date="2015-06-02"):
    """The same episodes as datetimes, in days that start at 04:00."""
    start, end = (pd.to_timedelta(table[x] + ":00") for x in ("from", "to"))
    day, four = pd.Timedelta(days=1), pd.Timedelta(hours=4)
    first = pd.Timestamp(date) + table["day"] * day + four + (start - four) % day
    return table.assign(**{"from": first, "to": first + (end - start) % day})


def survey(seed, first, cut, zone):
    """Three people's 14 days from 04:00, with or without a cut at each day's end."""
    rng, tables = np.random.default_rng(seed), []
    origin = pd.Timestamp(first) + pd.Timedelta(hours=4)
    for person in range(3):
        edges = {0, 14 * 1440, *(range(0, 14 * 1440, 1440) if cut else [])}
        for day in range(14):
            edges |= {*(1440 * day + 10 * rng.integers(6, 118, 8))}
        times = origin + pd.to_timedelta(sorted(edges), "min")
        local = times.tz_localize(zone)
        day = (times[:-1] - origin).days
        columns = {"from": local[:-1], "to": local[1:], "day": day, "week": day // 7}
        what = rng.choice(list(MAPPING), len(day))
        tables.append(pd.DataFrame(columns).assign(id=person, what=what))
    return pd.concat(tables, ignore_index=True).sample(frac=1, random_state=seed)


@pytest.mark.parametrize("period", [None, "day", "week"])
@pytest.mark.parametrize("cut", [True, False])
@pytest.mark.parametrize(
    ("first", "hours"), [("2015-06-01", 336), ("2015-03-23", 335), ("2015-10-19", 337)]
)
@pytest.mark.parametrize("seed", range(2))
def test_sound_diaries_are_silent(seed, first, hours, cut, period):
    table = survey(seed, first, cut, "Europe/Vienna")
    table["minutes"] = (table["to"] - table["from"]).dt.total_seconds() / 60

    def written(convert):
        return table.assign(**{x: convert(table[x].dt) for x in ("from", "to")})

    text = written(lambda x: x.strftime("%H:%M"))
    early = (table["to"] - pd.Timedelta(minutes=1)).dt.strftime("%H:%M")
    for data, options, expected in (
        (table, CLOCK, hours),
        (table, MINUTES, hours),
        (written(lambda x: x.tz_localize(None)), CLOCK, 336),
        (text, CLOCK, 336),
        (text.assign(to=early), CLOCK, 336 - len(table) / 180),
        (written(lambda x: x.hour + x.minute / 60), CLOCK, 336),
        (
            written(lambda x: 60 * x.hour + x.minute),
            CLOCK | {"time_unit": "minutes"},
            336,
        ),
        (written(lambda x: x.tz_convert("UTC")), CLOCK, hours),
    ):
        total, found = examined(data, period=period, **options)
        assert (total, found) == (pytest.approx(3 * expected), {})


@pytest.mark.parametrize("period", [None, "day"])
def test_other_sound_days(period):
    spring = [*DAY[:3], "22:45-02:00", "03:00-04:00"]
    autumn = [*DAY[:3], "22:45-03:00", "02:00-04:00"]
    for table, hours in (
        (clock(DAY, DAY), 48),
        (clock(spring), 23),
        (clock(autumn, DAY), 49),
        (clock(["00:00-24:00"]), 24),
        (clock(["00:00-12:00", "12:00-23:59"]), 24 - 1 / 60),
        (dated(clock(spring), "2015-03-28"), 23),
        (dated(clock(DAY, [], [], DAY)), 48),
        (clock(DAY)[:0], 0),
    ):
        assert examined(table, period=period, **CLOCK) == (pytest.approx(hours), {})


ALL = [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("day", "hours", "expected"),
    [
        (
            [*DAY[:2], "12:00-22:45", DAY[3]],
            29,
            {("from", "overlaps"): [2], ("to", "long"): ALL},
        ),
        (
            [*DAY[:2], "17:02-22:45", DAY[3]],
            24 - 2 / 60,
            {("to", "gap"): [1], ("to", "short"): ALL},
        ),
        (
            [DAY[0], "08:30-18:00", *DAY[2:]],
            24,
            {("to", "gap"): [0], ("from", "overlaps"): [2]},
        ),
        ([*DAY, DAY[1]], 33.5, {("from", "repeated"): [1, 4]}),
        (DAY * 2, 48, {("from", "repeated"): [0, 1, 2, 3, 4]}),
        ([*DAY[:2], "17:00-16:45", DAY[3]], 42, {("to", "just"): [2]}),
        ([*DAY[:2], "17:00-16:45", "16:45-04:00"], 48, {("to", "just"): [2]}),
    ],
)
def test_faults_on_the_clock(day, hours, expected):
    total, found = examined(clock(day, DAY), period="day", **CLOCK)
    assert (total, found) == (pytest.approx(hours + 24), expected)


def test_nights_that_count_whole_in_their_day():
    first, second = ["07:00-23:00", "23:00-08:30"], ["08:30-22:00", "22:00-06:00"]
    assert examined(clock(first, second), period="day", **CLOCK) == (47, {})
    _, found = examined(clock(first, second[:1]), period="day", **CLOCK)
    assert found["to", "short"] == [2]


def test_an_episode_under_the_wrong_day():
    day = [DAY[0], "07:30-12:00", "12:00-17:00", *DAY[2:]]
    table = clock(day, DAY)
    moved = [0, 0, 1, 0, 0, *[1] * 4]
    for data in (table, dated(table)):
        _, found = examined(data.assign(day=moved), period="day", **CLOCK)
        assert found["to", "short"] == [0, 1, 3, 4]
        assert found["to", "long"] == [2, 5, 6, 7, 8]


def test_a_period_with_other_days_than_the_rest():
    table = clock(*[DAY] * 27)
    table = table.assign(
        week=(table["day"] + 1) // 7, minutes=[210, 570, 345, 315] * 27
    )
    for data, options, name in (
        (table, CLOCK, "to"),
        (dated(table), CLOCK, "to"),
        (table, MINUTES, "minutes"),
    ):
        expected = {(name, "short"): [0, 1, 2, 3, 4]}
        assert examined(data, period="week", **options) == (648, expected)


@pytest.mark.parametrize("arrow", [False, True])
@pytest.mark.parametrize(
    ("day", "hours", "expected"),
    [
        (DAY, 24, {}),
        (
            [*DAY[:2], "18:00-22:45", DAY[3]],
            23,
            {("to", "gap"): [1], ("to", "short"): ALL},
        ),
        ([*DAY[:3], "22:45-03:00"], 23, {("to", "short"): ALL}),
        ([*DAY[:3], "22:45-07:00"], 27, {("to", "long"): ALL}),
    ],
)
def test_faults_in_datetimes(day, hours, expected, arrow):
    table = dated(clock(day))
    if arrow:
        pytest.importorskip("pyarrow")
        table = table.convert_dtypes(dtype_backend="pyarrow")
    assert examined(table, **CLOCK) == (hours, expected)


@pytest.mark.parametrize(
    ("minutes", "expected"),
    [
        ([480, 480, 481, 1], {}),
        ([480, 480, 400, 20], {}),
        ([480, 480, 300, 20], {("minutes", "short"): ALL}),
        ([480, 500, 400, 300], {("minutes", "long"): ALL}),
        ([500, 540, 400, 500], {("minutes", "repeated"): [0, 3]}),
        ([8, 8, 5, 3], {("minutes", "short"): ALL}),
    ],
)
def test_faults_in_durations(minutes, expected):
    table = clock(DAY).assign(minutes=minutes)
    spans = table.assign(minutes=pd.to_timedelta(minutes, "min"))
    for data in (table, spans):
        assert examined(data, **MINUTES) == (pytest.approx(sum(minutes) / 60), expected)


def test_minutes_read_as_hours():
    table = clock(DAY).assign(minutes=[210, 570, 345, 315])
    assert examined(table, duration="minutes") == (1440, {("minutes", "1,440"): ALL})


@pytest.mark.parametrize(
    ("times", "unit", "rows"),
    [
        ([400, 730, 1700, 2245, 400], "minutes", ALL),
        ([0, 730, 1200, 1700, 2400], "minutes", ALL),
        ([700, 1200, 1730, 2100, 700], "minutes", ALL),
        (["04:00", 730, "17:00", "22:45", "04:00"], "minutes", [0, 1]),
        ([4, 7.30, 17, 22.45, 4], "hours", ALL),
        ([240, 450, 1020, 1320, 240], "minutes", None),
        ([300, 450, 1020, 1500, 1740], "minutes", None),
        ([4, 7.5, 17.25, 22.5, 4], "hours", None),
    ],
)
def test_clock_times_typed_as_numbers(times, unit, rows):
    table = clock(DAY).assign(**{"from": times[:-1], "to": times[1:]})
    _, found = examined(table, time_unit=unit, **CLOCK)
    assert list(found.values()) == [rows] * bool(rows)
    assert all(reason == "typed" for _, reason in found)


HOURS = pd.DataFrame(
    {"id": 1, "what": ["work", "sport", "sleep"], "from": [7, 17.5, 23]}
).assign(to=[17.5, 23, 7], length=[10.5, 5.5, 8])


@pytest.mark.parametrize("unit", ["hours", "minutes"])
@pytest.mark.parametrize(
    ("columns", "offset"),
    [
        (CLOCK, 0),
        ({"duration": "length"}, 0),
        (CLOCK, [[45123] * 2] * 2 + [[45123, 45124]]),
    ],
)
def test_a_spreadsheets_days_are_refused_with_a_remedy_that_works(
    columns, offset, unit
):
    names = list(columns.values())
    data = HOURS.copy()
    data[names] = (HOURS[names] / 24).round(4) + np.array(offset)
    with pytest.raises(tum.DataError) as caught:
        prepare.diary_totals(data, **DIARY, **columns, time_unit=unit)
    remedies = re.findall(r"with (pd\..*)\.$", str(caught.value), re.MULTILINE)
    for name, remedy in zip(names, remedies, strict=True):
        data[name] = eval(remedy)
    totals = prepare.diary_totals(data, **DIARY, **columns)
    assert totals.iloc[0].to_dict() == {"id": 1, "Tc": 8, "Tw": 10.5, "Tf1": 5.5}


def test_clock_hours_read_as_minutes_are_refused():
    with pytest.raises(tum.DataError, match="'from': .* seems to be in hours"):
        prepare.diary_totals(HOURS, **DIARY, **CLOCK, time_unit="minutes")


def test_one_diary_in_fractions_of_a_day_is_named():
    other = HOURS.assign(id=2, **{x: HOURS[x] / 24 for x in ("from", "to")})
    table = pd.concat([HOURS, other], ignore_index=True)
    with pytest.warns(tum.DataWarning, match=r"00:00 and 02:00.*\(index 3, 4, 5\)"):
        prepare.diary_totals(table, **DIARY, **CLOCK)


@pytest.mark.parametrize(("factor", "unit"), [(3600, "minutes"), (1 / 30, "hours")])
def test_the_unit_in_use_is_not_advised(factor, unit):
    table = HOURS.assign(length=HOURS["length"] * factor)
    with pytest.warns(tum.DataWarning) as seen:
        prepare.diary_totals(table, **DIARY, duration="length", time_unit=unit)
    assert not any(f'time_unit="{unit}"' in str(item.message) for item in seen)


def test_a_blank_in_the_mapping_is_no_variable():
    mapping = pd.Series({"work": "Tw", "sport": np.nan, "sleep": "Tc"})
    with pytest.raises(tum.DataError, match=r"no mapping, in 1 row \(index 1\)"):
        prepare.diary_totals(HOURS, **DIARY | {"mapping": mapping}, **CLOCK)


def test_a_weekend_day_counts_twice():
    days = pd.DataFrame({"id": 1, "day": ["weekday", "Weekend"], "Tw": [8, 1.5]})
    options = {"person": "id", "day": "day", "columns": ["Tw"]}
    assert prepare.expand_to_week(days, **options)["Tw"].item() == 43
    mixed = pd.concat([days, days[1:].assign(day="sunday")], ignore_index=True)
    with pytest.raises(tum.DataError, match=r"unknown kind.*\(index 1\).*weights=\{"):
        prepare.expand_to_week(mixed, **options)
    with pytest.raises(tum.DataError, match="weights has only 'weekday'\\. Correct"):
        prepare.expand_to_week(days, **options, weights={"weekday": 5})
