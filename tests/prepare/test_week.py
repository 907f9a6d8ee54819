"""Weeks from a few days, and the warnings on what spoils a survey's VoL."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import ROLES, changed, quietly, time_model

import tumodels as tum
from tumodels import prepare

WORK = {"activities": [], "expenses": []}


def diary(count, n_days, seed=0):
    """Days around true weeks, with a deviation of 3 hours, and 2 more at weekends."""
    rng = np.random.default_rng(seed)
    true = rng.normal(90, 12, count)
    person = np.repeat(np.arange(count), n_days)
    weekend = rng.random(len(person)) < 0.5
    hours = (
        (true[person] - 4) / 7 + 2 * weekend + rng.uniform(-1, 1, len(person)) * 27**0.5
    )
    kind = np.where(weekend, "weekend", "weekday")
    return true, pd.DataFrame({"id": person, "day": kind, "Tc": hours})


def week(days, **options):
    return prepare.estimate_week(
        days, person="id", day="day", columns=["Tc"], **options
    )


def caught(function):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = function()
    return result, {item.message.args[0].code: item.message.args[0] for item in seen}


def test_weeks_are_unbiased_and_their_errors_are_true():
    n_days = np.tile([1, 2, 5], 3000)
    true, days = diary(9000, n_days)
    before = days.copy()
    weeks = week(days.sample(frac=1, random_state=0)).sort_values("id")
    pd.testing.assert_frame_equal(days, before)
    np.testing.assert_allclose(weeks["Tc_error"], 21 / np.sqrt(n_days), rtol=0.02)
    z = ((weeks["Tc"] - true) / weeks["Tc_error"]).groupby(n_days)
    np.testing.assert_allclose([z.mean(), z.std() - 1], 0, atol=0.05)


def test_one_day_needs_the_share_within_people():
    _, days = diary(500, 1)
    with pytest.raises(tum.SpecificationError, match="Nobody has two days"):
        week(days)
    variance = sm.OLS.from_formula("Tc ~ day", days).fit().scale
    np.testing.assert_allclose(
        week(days, within=0.8)["Tc_error"], 7 * (0.8 * variance) ** 0.5
    )
    with pytest.raises(tum.SpecificationError, match="share from 0"):
        week(days, within=80)


def test_dates_names_weights_and_durations_give_the_same_week():
    _, days = diary(50, 2)
    expected, weekend = week(days), days["day"] == "weekend"
    dates = pd.Timestamp("2016-01-01") + pd.to_timedelta(
        7 * days.index + weekend * (1 + days.index % 2), "D"
    )
    kinds = np.where(weekend, dates.dt.day_name(), "weekday")
    for labels in (dates, dates.dt.date, dates.dt.day_name()):
        pd.testing.assert_frame_equal(
            week(days.assign(day=labels)), week(days.assign(day=kinds))
        )
    pd.testing.assert_frame_equal(
        week(days.assign(day=weekend * 1), weights={0: 5, 1: 2}), expected
    )
    timed = week(days.assign(Tc=pd.to_timedelta(days["Tc"], "h")))
    np.testing.assert_allclose(
        timed[["Tc", "Tc_error"]] / pd.Timedelta("1h"), expected[["Tc", "Tc_error"]]
    )


def test_bad_days_are_named():
    _, days = diary(50, 2)
    for table, reason in (
        (changed(days, "Tc", [3], np.nan), r"'Tc': missing value.*index 3"),
        (changed(days, "Tc", [3], -9), r"'Tc': negative.*index 3"),
        (changed(days, "day", [3], "holiday"), r"unknown kind of day.*index 3"),
        (days[days["day"] == "weekday"], "nobody has a saturday, sunday"),
    ):
        with pytest.raises(tum.DataError, match=reason):
            week(table)
    assert "outlier" in caught(lambda: week(changed(days, "Tc", [3], 999)))[1]


def test_scaled_up_weeks_are_warned_of_unless_they_are_whole():
    _, days = diary(200, 7)
    days["day"] = np.tile(["weekday"] * 5 + ["saturday", "sunday"], 200)

    def expand(table):
        return caught(
            lambda: prepare.expand_to_week(
                table, person="id", day="day", columns=["Tc"]
            )
        )[1]

    assert not expand(days)
    assert expand(days[days.index % 7 >= 4]).keys() == {"noisy_weeks"}


def spoilt(persons, fault):
    rng = np.random.default_rng(0)
    pay = persons["w"] * persons["Tw"]
    homes = np.arange(len(persons)) // 2
    if fault == "shared_by_earnings":
        share = (persons["Ec"].groupby(homes).sum() / pay.groupby(homes).sum())[homes]
        return persons.assign(Ec=(pay * share.to_numpy()).round(2))
    return {
        "no_work": changed(persons, "Tw", [4, 9], 0.0),
        "work_from_diary": persons.assign(
            Tw=(persons["Tw"] * 1.6).clip(upper=166 - persons["Tc"])
        ),
        "heaped_hours": persons.assign(
            Tw=persons["Tw"].mask(rng.random(len(pay)) < 0.5, 40)
        ),
        "bills_above_pay": persons.assign(Ec=persons["Ec"] * 1.2),
        "unused_time_error": persons.assign(Tc_error=10.0),
        "imputed_expenses": persons.assign(Ec=0.7 * pay),
    }[fault]


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("no_work", "no work"),
        ("work_from_diary", "short diary"),
        ("heaped_hours", "heaped on 40"),
        ("shared_by_earnings", "shared by earnings"),
        ("bills_above_pay", "above the pay"),
        ("unused_time_error", "taken as exact"),
        ("imputed_expenses", "imputed from income"),
    ],
)
def test_each_fault_is_seen_by_the_fit_and_before_it(persons, fault, words):
    table = spoilt(persons, fault)
    fit = quietly(time_model(table, infeasible="drop", **WORK))
    assert fault in [text.code for text in fit.warnings]
    assert (
        prepare.check_persons(table, **ROLES | WORK)["reason"].str.contains(words).any()
    )


@pytest.mark.maed
def test_sound_surveys_raise_none_of_them(maed):
    for table in (maed[0], tum.datasets.load_example()[0]):
        assert prepare.check_persons(table, **ROLES).empty
        assert not time_model(table, **WORK).fit().warnings


def test_round_amounts_are_not_taken_for_shared_ones(persons):
    hours, pay = (
        persons["Tw"].round(),
        (persons["w"] * persons["Tw"] / 100).round() * 100 + 100,
    )
    table = persons.assign(
        Tw=hours, w=pay / hours, Ec=(persons["Ec"] / 50).round() * 50 / 1.1 + 0.0
    )
    reasons = prepare.check_persons(table, **ROLES | WORK)["reason"]
    assert not reasons.str.contains("shared").any()


def test_sharing_by_wage_rates_keeps_the_value_of_leisure():
    """In these couples each pays bills by their wage rate, and then chooses hours."""

    def shared(table, claim):
        table = table.assign(Ec=table.groupby("home")["Ec"].transform("sum"))
        options = {"household": "home", "expenses": "Ec", "income": claim}
        return caught(lambda: prepare.share_expenses(table, **options))

    persons = tum.datasets.load_example(2000)[0]
    owed = shared(persons.assign(home=persons.index // 2), "w")[0]
    owed["Tc"] = owed["Tc"].clip(upper=160 - owed["Ec"] / owed["w"])
    truth = {"theta_w": -0.421, "Phi": 0.365, "sigma_Tw": 4.0}
    couples = time_model(owed, **WORK).simulate(truth, seed=0)
    true = time_model(couples, **WORK).evaluate(truth).vol
    values = {}
    for claim in ("w", "pay"):
        table, said = shared(couples.assign(pay=couples["w"] * couples["Tw"]), claim)
        assert list(said) == ["shared_by_earnings"] * (claim == "pay")
        values[claim] = quietly(time_model(table, infeasible="drop", **WORK)).vol
    assert values["w"] == pytest.approx(true, rel=0.1)
    assert values["pay"] < 0.85 * values["w"]


def test_one_row_that_decides_the_value():
    persons = tum.datasets.load_example()[0].assign(I=0.0)
    options = {"nonlabor_income": "I", "allow_nonpositive_expenses": True}
    odd = changed(persons, "I", [0], persons["Ec"][0] + 20)
    (warning,) = quietly(time_model(odd, **options)).warnings
    without = time_model(persons[1:], **options).fit().vol
    assert warning.code == "deciding_people"
    assert f"index 0, the time equations give {without:.3g} and" in warning


def test_matching_takes_noisy_weeks_and_ignores_their_noise(persons):
    noise = np.random.default_rng(0).normal(0, 40, len(persons))
    donors = tum.datasets.load_example(500, seed=2)[0]

    def match(time, budgets=donors):
        table = persons.assign(Tc=time, Tc_error=40.0)
        roles = {
            "work": "Tw",
            "wage": "w",
            "committed_time": "Tc",
            "time_error": "Tc_error",
        }
        return prepare.match_expenses(
            table, budgets, expenses="Ec", nrep=1, seed=0, **roles
        )[0]

    noisy = persons["Tc"] + noise - noise.mean()
    assert noisy.min() < 0 < 168 < noisy.max()
    pd.testing.assert_series_equal(match(noisy)["Ec"], match(persons["Tc"])["Ec"])
    said = caught(lambda: match(noisy, donors.assign(Ec=1.2 * donors["Ec"])))[1]
    assert "donors_above_pay" in said


def test_robustness_with_other_data_and_own_variants(persons):
    table = changed(
        persons, "Ec", [7], 0.9 * (168 - persons["Tc"][7]) * persons["w"][7]
    )
    table["narrow"] = table["Ec"] - 10
    fit = time_model(table, **WORK).fit(cov_type="HC0")
    own = {
        "narrow": {"committed_expenses": "narrow"},
        "gender": {"formula": "Phi ~ PeGenF"},
    }
    own["young"] = {"subset": table["PeAge"] < 45}
    ours = fit.robustness(own, currency="EUR")
    expected = {
        "expenses 20% lower": time_model(table.assign(Ec=0.8 * table["Ec"]), **WORK),
        "expenses 20% higher": time_model(
            table.assign(Ec=1.2 * table["Ec"]).drop(7), **WORK
        ),
        "narrow": time_model(table, committed_expenses="narrow", **WORK),
        "young": time_model(table[table["PeAge"] < 45], **WORK),
        "gender": time_model(table, "Phi ~ PeGenF", **WORK),
        "error in expenses": time_model(
            table, measurement_error={"Ec": "estimate"}, **WORK
        ),
    }
    values = [quietly(model).vol for model in expected.values()]
    # These data have no error, so that row would repeat the fit, and a note says so.
    rows = [*list(expected)[:-1], "as fitted"]
    assert ours.loc[rows, "estimate"].tolist() == pytest.approx(values, 1e-6)
    assert "no_error_found" in [note.code for note in ours.attrs["notes"]]
    assert ours.loc[list(expected)[:5], "pvalue"].isna().tolist() == [True] * 4 + [
        False
    ]
    notes = {(note.code, note.subject): note for note in ours.attrs["notes"]}
    assert "leaves out 1 person" in notes["variant_lacks_people", "expenses 20% higher"]
    with pytest.raises(tum.SpecificationError, match="Did you mean 'formula'"):
        fit.robustness({"typo": {"formla": "~ 1"}})


def test_the_verdict_and_pooled_robustness():
    persons = tum.datasets.load_example(1500)[0]
    tables = [persons.assign(Ec=persons["Ec"] * f) for f in (0.99, 1.0, 1.01)]
    fits = [time_model(table, **WORK).fit(cov_type="HC0") for table in tables]
    each, pooled = (
        [fit.robustness().to_frame() for fit in fits],
        tum.pool(fits).robustness(),
    )
    for value, error in (("estimate", "std_err"), ("difference", "difference_std_err")):
        values, errors = (
            pd.concat([t[c] for t in each], axis=1) for c in (value, error)
        )
        total = (errors**2).mean(axis=1) + values.var(axis=1) * 4 / 3
        np.testing.assert_allclose(
            pooled[[value, error]], np.c_[values.mean(axis=1), total**0.5], atol=1e-9
        )
    assert pooled.attrs["notes"][0].code == "pinned_down"
    heaped = quietly(time_model(spoilt(persons[:400], "heaped_hours"), **WORK))
    assert caught(heaped.robustness)[0].attrs["notes"][0].code == "not_pinned_down"


def test_a_date_that_a_person_has_twice_is_refused():
    days = pd.DataFrame(
        {"id": range(14), "day": pd.date_range("2020-01-06", periods=14)}
    )
    twice = pd.concat([days.assign(Tc=12.0)] * 2, ignore_index=True)
    with pytest.raises(tum.DataError, match="has twice, in 14 rows"):
        tum.prepare.estimate_week(twice, person="id", day="day", columns=["Tc"])
