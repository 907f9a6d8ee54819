import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import tumodels as tum
from tumodels import prepare

AMOUNTS = arrays(float, (6, 4), elements=st.one_of(st.just(0.0), st.floats(0.01, 1e4)))
SHARES = (
    arrays(float, 3, elements=st.integers(0, 5))
    .filter(np.any)
    .map(lambda x: x / x.sum())
)
# Arbitrary amounts look like codes and wrong units.
ANY_AMOUNTS = pytest.mark.filterwarnings("ignore::tumodels.DataWarning")
HOMES = np.array([1, 1, 2, 3, 3, 3])
PARTS = ["a", "b", "c"]
WORK = {"reported": "reported", "usual": "usual", "activities": PARTS}


@ANY_AMOUNTS
@given(table=AMOUNTS)
def test_wages_earn_the_households_income_in_the_regressions_ratios(example, table):
    persons = example[0]
    workers = persons[:6].assign(
        home=HOMES, hours=1 + table[:, 0] / 200, income=table[HOMES, 1]
    )
    formula = "C(PeGenF) + PeAge"
    options = {"household": "home", "income": "income", "hours": "hours", "wage": "w"}
    wages = prepare.impute_wages(workers, persons, formula=formula, **options)["w"]
    assert (wages >= 0).all()
    np.testing.assert_allclose(
        (wages * workers["hours"]).groupby(HOMES).sum(), table[1:4, 1]
    )
    predicted = np.exp(
        smf.ols(f"np.log(w) ~ {formula}", persons).fit().predict(workers)
    )
    assert wages[0] == pytest.approx(wages[1] * predicted[0] / predicted[1])


@ANY_AMOUNTS
@given(AMOUNTS, st.sampled_from(["equal", "proportional"]))
def test_shared_expenses_add_up(table, rule):
    earners = pd.DataFrame(
        {"home": HOMES, "pay": 1 + table[:, 0], "rent": table[HOMES, 1]}
    )
    shared = prepare.share_expenses(
        earners, household="home", expenses="rent", rule=rule, income="pay"
    )["rent"]
    assert (shared >= 0).all()
    np.testing.assert_allclose(shared.groupby(HOMES).sum(), table[1:4, 1])
    ratio = 1 if rule == "equal" else earners["pay"][0] / earners["pay"][1]
    assert shared[0] == pytest.approx(ratio * shared[1])
    np.testing.assert_array_equal(earners["rent"], table[HOMES, 1])


def test_household_totals_must_agree():
    earners = pd.DataFrame({"home": [1, 1], "rent": [500, 300]})
    with pytest.raises(tum.DataError, match="'rent': amount that differs.*index 1"):
        prepare.share_expenses(earners, household="home", expenses="rent", rule="equal")


@ANY_AMOUNTS
@given(AMOUNTS, SHARES, arrays(float, 6, elements=st.floats(0, 1)))
def test_replacing_work_keeps_the_week(table, shares, fraction):
    week = pd.DataFrame(table, columns=["reported", *PARTS]) / 101  # none is a code
    total = week.sum(axis=1)
    week["usual"] = fraction * total * 0.999999
    given_shares = pd.DataFrame({"increase": shares, "reduction": shares[::-1]}, PARTS)
    found = prepare.replace_work(week, **WORK, shares=given_shares)
    assert found["reported"].equals(week["usual"])
    assert (found >= 0).all(axis=None)
    np.testing.assert_allclose(
        found[["reported", *PARTS]].sum(axis=1), total, atol=1e-9
    )


def test_work_adjustment_is_recovered_and_undone():
    rng = np.random.default_rng(0)
    usual, gap = rng.uniform(20, 45, 4000), rng.normal(0, 5, 4000)
    normal = (168 - usual)[:, None] * rng.dirichlet([300, 150, 100], 4000)
    truth = np.array([[0.5, 0.5, 0.0], [0.1, 0.3, 0.6]])
    week = pd.DataFrame(normal + gap[:, None] * truth[(gap < 0) * 1], columns=PARTS)
    week = week.assign(usual=usual, reported=usual - gap).query("reported > 0")
    shares = prepare.estimate_work_adjustment(week, **WORK)
    np.testing.assert_allclose(shares.T, truth, atol=0.06)
    np.testing.assert_allclose(shares.sum(), 1)
    np.testing.assert_allclose(
        prepare.replace_work(week, **WORK)[PARTS], normal[week.index], atol=1.2
    )
    with pytest.raises(tum.DataError, match="Give shares="):
        prepare.replace_work(week.assign(reported=week["usual"] - 1), **WORK)


@ANY_AMOUNTS
@given(AMOUNTS, SHARES)
def test_balanced_expenses_move_toward_the_benchmark(table, shares):
    persons = pd.DataFrame(table, columns=["income", *PARTS]).eval(
        "saved = income / 10"
    )
    benchmark = dict(zip(PARTS, shares, strict=True))
    found = prepare.balance_expenses(
        persons, expenses=PARTS, income="income", savings="saved", shares=benchmark
    )[PARTS]
    assert (found >= 0).all(axis=None)
    np.testing.assert_allclose(found.sum(axis=1), 0.9 * persons["income"], atol=1e-9)
    target = 0.9 * table[:, :1] * shares
    assert (np.abs(found - target) <= np.abs(table[:, 1:] - target) + 1e-9).all(
        axis=None
    )


def test_only_categories_below_their_benchmark_rise():
    person = pd.DataFrame({"a": [20.0], "b": [10.0], "c": [50.0], "income": [100.0]})
    found = prepare.balance_expenses(
        person, expenses=PARTS, income="income", shares={"a": 0.5, "b": 0.2, "c": 0.3}
    )
    assert list(found.iloc[0]) == pytest.approx([35, 15, 50, 100])


def test_predicted_shares_of_groups_are_their_mean_shares(persons):
    names = ["Ef1", "Ef2", "Ec"]
    persons.loc[persons["PeGenF"] == "male", "Ef2"] = 0
    observed = persons[names].div(persons[names].sum(axis=1), axis=0)
    found = prepare.predict_shares(persons, expenses=names, formula="C(PeGenF)")
    np.testing.assert_allclose(
        found, observed.groupby(persons["PeGenF"]).transform("mean"), atol=1e-6
    )
    balanced = prepare.balance_expenses(
        persons.eval("pay = w * Tw"), expenses=names, income="pay", shares=found
    )
    np.testing.assert_allclose(balanced[names].sum(axis=1), balanced["pay"])


def test_predicted_savings(persons):
    persons["pay"] = persons["w"] * persons["Tw"]
    found = prepare.predict_savings(persons, savings="Ef3", income="pay", formula="pay")
    np.testing.assert_allclose(
        found["Ef3"],
        smf.ols("Ef3 ~ pay", persons).fit().fittedvalues.clip(0, persons["pay"]),
    )
