"""No step hides a code or a wrong unit from the model."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import changed

import tumodels as tum
from tumodels import prepare

ROLES = {"work": "Tw", "wage": "w", "committed_time": "Tc", "committed_expenses": "Ec"}
SPENT = ["Ec", "Ef1", "Ef2"]
TIMES = ["Tw", "Tf1", "Tf2", "Tc"]
WORK = {"reported": "Tw", "usual": "usual", "activities": TIMES[1:]}
WAGES = {"formula": "PeAge", "household": "home", "income": "pooled", "hours": "Tw"}
MATCH = {"expenses": SPENT, "work": "Tw", "wage": "w", "committed_time": "Tc"}
MATCH |= {"on": "PeAge", "weights": "v", "nonlabor_income": "I", "total_time": "ta"}
ROWS = [4, 5]  # one household
NOISY = "The weeks of .* rest on so few days"  # as those of two days do
LINE = re.compile(r"Column '(\w+)': .*? \(index ([\d, ]*\d)")


@pytest.fixture(scope="module")
def sound(example):
    rng = np.random.default_rng(0)
    table = example[0].assign(home=np.arange(300) // 2, v=rng.uniform(1, 3, 300))
    table["Y"] = table["w"] * table["Tw"]
    table["I"] = rng.uniform(0, 5, 300)
    table["S"] = (table["Y"] * rng.normal(0.05, 0.1, 300)).round(2)
    table["usual"] = table["Tw"] + rng.normal(0, 2, 300)
    table["nanny"] = rng.uniform(8, 12, 300)
    table[["pooled", "rent"]] = table.groupby("home")[["Y", "Ec"]].transform("sum")
    day = table[TIMES].div(table[TIMES].sum(axis=1), axis=0) * 24
    table[["work", "rest"]] = np.c_[day["Tw"], 24 - day["Tw"]]
    table["hours"] = np.column_stack([day["Tw"][::2], 24 - day["Tw"][::2]]).ravel()
    return table.assign(day=["weekday", "weekend"] * 150, ta=168.0)


STEPS = {
    "domestic": lambda t, _: prepare.include_domestic_work(
        t, domestic="Td", domestic_wage="nanny", **ROLES
    ),
    "savings": lambda t, _: prepare.predict_savings(
        t, savings="S", income="Y", formula="Y + PeAge"
    ),
    "shares": lambda t, _: prepare.predict_shares(t, expenses=SPENT, formula="PeAge"),
    "balance": lambda t, _: prepare.balance_expenses(
        t, expenses=SPENT, income="Y", savings="S"
    ),
    "share": lambda t, _: prepare.share_expenses(
        t, household="home", expenses="rent", income="w"
    ),
    "workers": lambda t, other: prepare.impute_wages(t, other, **WAGES, wage="w"),
    "reference": lambda t, other: prepare.impute_wages(other, t, **WAGES, wage="w"),
    "adjustment": lambda t, _: prepare.estimate_work_adjustment(t, **WORK),
    "replace": lambda t, _: prepare.replace_work(t, **WORK),
    "persons": lambda t, other: prepare.match_expenses(t, other, **MATCH, nrep=1),
    "donors": lambda t, other: prepare.match_expenses(other, t, **MATCH, nrep=1),
    "week": lambda t, _: prepare.expand_to_week(
        t, person="home", day="day", columns=["work", "rest"]
    ),
    "diary": lambda t, _: prepare.diary_totals(
        t,
        person="home",
        category="day",
        duration="hours",
        mapping={"weekday": "Tw", "weekend": "Tc"},
    ),
}


def said(step, table, other):
    """Whether a step refuses or warns, and the rows that it names in each column."""
    before = table.copy()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", NOISY)
        try:
            STEPS[step](table, other)
        except tum.DataError as error:
            action, texts = "error", str(error).splitlines()
        else:
            action, texts = "warn" if seen else None, [str(x.message) for x in seen]
    pd.testing.assert_frame_equal(table, before)
    assert len(set(texts)) == len(texts)
    assert not any("with NaN" in text for text in texts)  # which a step refuses too
    named = {}
    for found in filter(None, map(LINE.search, texts)):
        named.setdefault(found[1], set()).update(map(int, found[2].split(",")))
    return action, named


# What a step does with -9, -1, 999 and 9999: error, warn, or . if it cannot know.
EXPECTED = {
    "domestic": "Td eeee, nanny eeww, Tw eeee, w eeww, Tc eeee, Ec eewe",
    "savings": "S wwww, Y ee.w, PeAge wwww",
    "shares": "Ec ee.w, Ef1 eeww, PeAge wwww",
    "balance": "Ec eeww, Ef1 eeww, Y ee.w, S wwee",
    "share": "rent ee.w, w eeww",
    "workers": "pooled ee.w, Tw eeee, PeAge wwww",
    "reference": "w eeww, PeAge wwww",
    "adjustment": "Tw eeee, usual eeee, Tf1 eeee, Tc eeee",
    "replace": "Tw eeee, usual eeee, Tf1 eeee, Tc eeee",
    "persons": "Tw eeee, w eeww, Tc eeee, I ww.., ta eeww, PeAge wwww",
    "donors": "Tw eeee, w eeww, Ec eewe, Ef1 wwww, v eeww, PeAge wwww",
    "week": "work eeee, rest eeee",
    "diary": "hours eeee",
}
CASES = [
    (step, *entry.split()) for step, row in EXPECTED.items() for entry in row.split(",")
]


@pytest.mark.parametrize("step", STEPS)
def test_sound_tables_pass_in_silence(sound, step):
    assert said(step, sound, sound) == (None, {})


@pytest.mark.parametrize(("step", "name", "actions"), CASES)
def test_a_code_in_any_column_is_named(sound, step, name, actions):
    for code, expected in zip((-9, -1, 999, 9999), actions, strict=True):
        if expected != ".":
            action, named = said(step, changed(sound, name, ROWS, code), sound)
            assert (code, action[0], named[name]) == (code, expected, set(ROWS))


@pytest.mark.parametrize(
    ("step", "name", "code"),
    [("shares", "Ec", 999), ("savings", "Y", 999), ("workers", "pooled", 999)],
)
def test_a_code_of_ordinary_size_shows_by_its_frequency(sound, step, name, code):
    table = changed(sound, name, list(range(10)), code)
    assert said(step, table, sound) == ("warn", {name: {0, 1, 2, 3, 4}})


@pytest.mark.parametrize(
    ("step", "name"), [("replace", "usual"), ("workers", "Tw"), ("donors", "Tw")]
)
def test_99_hours_of_work_get_a_warning(sound, step, name):
    table = changed(changed(sound, name, [0], 75), name, ROWS, 99)
    assert said(step, table, sound)[1][name] == set(ROWS)


@pytest.mark.parametrize(
    ("step", "name", "factor"),
    [
        ("domestic", "Ec", 4.35),
        ("domestic", "w", 100),
        ("balance", "Ec", 4.35),
        ("balance", "Y", 52),
        ("savings", "S", 52),
        ("replace", "usual", 1 / 5),
        ("replace", "Tf2", 60),
        ("adjustment", "Tc", 60),
        ("week", "work", 60),
        ("workers", "pooled", 4.35),
        ("workers", "pooled", 1 / 5),
        ("donors", "Ec", 4.35),
    ],
)
def test_a_wrong_unit_is_pointed_out(sound, step, name, factor):
    action, named = said(step, sound.assign(**{name: sound[name] * factor}), sound)
    assert action == "warn"
    assert named.keys() & {name, "Ec", "w"}


def test_only_the_columns_in_another_unit_are_named(sound):
    table = sound.assign(**{x: sound[x] * 60 for x in ("Tw", "usual", "Tf1")})
    assert said("replace", table, sound)[1].keys() == {"Tw", "Tf1"}
    table = sound.assign(**{x: sound[x] * 60 for x in [*TIMES, "usual"]})
    assert said("replace", table, sound) == (None, {})
    assert said("replace", table.assign(Tf2=sound["Tf2"]), sound)[1].keys() == {"Tf2"}


@pytest.mark.filterwarnings(f"ignore:{NOISY}")
def test_days_that_overrun_are_not_expanded_in_silence(sound):
    with pytest.warns(tum.DataWarning, match=r"more time .*\(index 4, 5\)"):
        STEPS["week"](changed(sound, "work", ROWS, 20), sound)
    summer_time = changed(sound, "rest", ROWS, 25 - sound["work"][ROWS])
    assert said("week", summer_time, sound) == (None, {})
    money = sound.assign(work=sound["Ef1"] / 7, rest=sound["Ec"] / 7)
    assert said("week", money, sound) == (None, {})


@pytest.mark.parametrize(
    ("values", "is_code"),
    [
        ([-9, *range(18, 65)], True),
        ([-9, -8, *range(90)], True),
        ([-1, 0, *range(200, 900, 9)], True),
        ([-1, 0, 1], False),
        (range(-3, 30), False),
        (range(-5, 90, 5), False),
        ([-12, -9, *range(18, 65)], False),
    ],
)
def test_a_lone_negative_code_in_a_predictor(sound, values, is_code):
    table = sound.assign(PeAge=np.resize(values, len(sound)))
    assert ("PeAge" in said("shares", table, sound)[1]) == is_code
    found = prepare.check_persons(table, formula="Phi ~ PeAge", **ROLES)
    assert ("PeAge" in found["column"].tolist()) == is_code


def test_a_domestic_wage_in_cents_is_pointed_out(sound):
    with pytest.warns(tum.DataWarning, match="domestic_wage is typically 900,"):
        prepare.include_domestic_work(sound, domestic="Td", domestic_wage=900, **ROLES)


def test_other_periods_than_a_week_pass(sound):
    for factor in (1 / 7, 2, 4.35, 52):
        scaled = {x: sound[x] * factor for x in [*TIMES, "Td", "usual", "Ec"]}
        assert said("replace", sound.assign(**scaled), sound) == (None, {})
        if factor < 52:
            assert said("domestic", sound.assign(**scaled), sound) == (None, {})


@pytest.mark.parametrize("unit", [1, 10])
def test_rounded_negative_savings_are_no_codes(sound, unit):
    table = sound.assign(S=(sound["S"] / unit).round() * unit)
    assert said("savings", table, sound) == (None, {})
    rows = list(range(30 if unit == 1 else 1))
    assert 0 in said("savings", changed(table, "S", rows, -9), sound)[1]["S"]


def test_what_domestic_work_would_make_feasible(sound):
    for name, value, action in (
        ("w", 0, "error"),
        ("Ec", 0, "warn"),
        ("Ec", -12.5, "warn"),
    ):
        table = changed(sound, name, ROWS, value)
        assert said("domestic", table, sound) == (action, {name: set(ROWS)})
    at_home = changed(changed(sound, "w", ROWS, 0), "Tw", ROWS, 0)
    wages = STEPS["domestic"](at_home, sound)["w"]
    np.testing.assert_allclose(wages[ROWS], sound["nanny"][ROWS])


SHARES = {"Tf1": 0.5, "Tf2": 0.2, "Tc": 0.3}
TAKE_A_DICT = [
    (
        {"weekday": "Tw", "weekend": "Tc"},
        lambda t, x: prepare.diary_totals(
            t, person="home", category="day", duration="hours", mapping=x
        ),
    ),
    (
        {"weekend": 3, "weekday": 4},
        lambda t, x: prepare.expand_to_week(
            t, person="home", day="day", columns=["work"], weights=x
        ),
    ),
    (
        {"care": "nanny", "Td": 8},
        lambda t, x: prepare.include_domestic_work(
            t.assign(care=1), domestic=["Td", "care"], domestic_wage=x, **ROLES
        ),
    ),
    (
        {"Ef2": 0.1, "Ec": 0.7, "Ef1": 0.2},
        lambda t, x: prepare.balance_expenses(t, expenses=SPENT, income="Y", shares=x),
    ),
    (
        {"increase": SHARES, "reduction": {"Tc": 1}},
        lambda t, x: prepare.replace_work(t, **WORK, shares=x),
    ),
    (
        SHARES,
        lambda t, x: prepare.replace_work(
            t, **WORK, shares={"increase": x, "reduction": x}
        ),
    ),
]


@pytest.mark.filterwarnings(f"ignore:{NOISY}")
@pytest.mark.parametrize(("given", "step"), TAKE_A_DICT)
def test_a_series_counts_as_a_dict(sound, given, step):
    series = pd.Series(given)
    pd.testing.assert_frame_equal(step(sound, series), step(sound, given))
    with pytest.raises(tum.SpecificationError, match="more than one entry for"):
        step(sound, pd.concat([series, series.iloc[:1]]))
