import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import changed, time_model

import tumodels as tum

ROLES = {"work": "Tw", "wage": "w", "committed_time": "Tc", "committed_expenses": "Ec"}
CHANGED = list(ROLES.values())


def include(persons, domestic="Td", domestic_wage=9, **options):
    return tum.prepare.include_domestic_work(
        persons, domestic=domestic, domestic_wage=domestic_wage, **ROLES | options
    )


@pytest.mark.parametrize("wages", [[8, "nanny"], {"care": "nanny", "chores": 8}])
def test_each_kind_of_work_has_its_own_wage(wages):
    persons = pd.DataFrame(
        {"Tw": [30, 0, 0], "w": 14, "Tc": 90, "Ec": 300, "nanny": [12, 10, 10]}
    ).assign(chores=[5, 10, 0], care=[5, 10, 0])
    expected = [[40, 13, 80, 400], [20, 9, 70, 480], [0, 14, 90, 300]]
    table = include(persons, ["chores", "care"], wages)
    np.testing.assert_allclose(table[CHANGED], expected)


@settings(max_examples=10)
@given(wage=st.floats(0, 50))
def test_free_time_and_free_money_stay(example, wage):
    before = example[0].set_axis([0] * 300)
    copy = before.copy()
    after = include(before, domestic_wage=wage)
    for free in ("Tw + Tc", "w * Tw - Ec"):
        np.testing.assert_allclose(after.eval(free), before.eval(free), atol=1e-9)
    assert before.equals(copy)
    assert after.drop(columns=CHANGED).equals(before.drop(columns=CHANGED))


@pytest.mark.parametrize("timed", [False, True])
def test_minutes_and_timedeltas_give_the_same_week(persons, timed):
    hour = pd.Timedelta(hours=1) if timed else 60
    other = persons.assign(**{n: persons[n] * hour for n in ("Tw", "Tc", "Td")})
    table = include(other, time_unit="minutes")
    table = table.assign(Tw=table["Tw"] / hour, Tc=table["Tc"] / hour)
    np.testing.assert_allclose(table[CHANGED], include(persons)[CHANGED], rtol=1e-6)


@pytest.mark.parametrize(
    ("value", "message"),
    [(150, "less committed time"), (-9, "negative duration"), (None, "missing value")],
)
def test_bad_rows_are_named(persons, value, message):
    with pytest.raises(tum.DataError, match=rf"{message}.*\(index 4\)"):
        include(changed(persons, "Td", [4], value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domestic_wage": -1}, "not negative"),
        ({"domestic_wage": np.nan}, "finite"),
        ({"domestic_wage": [8, 9]}, "one for each"),
        ({"domestic_wage": {"care": 9}}, "the keys Td"),
        ({"domestic_wage": "pay"}, "no column 'pay'"),
        ({"domestic": ["Td", "Td"]}, "two roles"),
        ({"domestic": []}, "at least one"),
    ],
)
def test_bad_arguments(persons, options, message):
    with pytest.raises(tum.SpecificationError, match=message):
        include(persons, **options)


@pytest.mark.maed
@pytest.mark.parametrize(
    ("wage", "expected"), [(None, [7.01, 9.88]), (7, [8.90, 8.50]), (9, [9.79, 8.91])]
)
def test_it_closes_the_gap_between_women_and_men(maed, wage, expected):
    persons = maed[0] if wage is None else include(maed[0], domestic_wage=wage)
    values = time_model(persons, "~ C(PeGenF)").fit().values_of_time("PeGenF")
    np.testing.assert_allclose(
        values["estimate"].xs("VoL", level=1), expected, atol=0.005
    )


@pytest.mark.filterwarnings("ignore:Column 'Ec'", "ignore:Column 'w'")
def test_hours_that_are_called_minutes_get_a_warning(example):
    with pytest.warns(tum.DataWarning, match="time_unit='minutes'"):
        include(example[0], time_unit="minutes")
