import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import changed, mode_model, time_model

import tumodels as tum
from tumodels import theory


def scaled(trips, column, mode, factor):
    return trips.assign(
        **{column: trips[column] * np.where(trips["mode"] == mode, factor, 1)}
    )


def test_no_change_gives_exactly_zero(any_fit, persons, trips):
    tables = {"persons": persons.sample(frac=1, random_state=0), "trips": trips}
    if isinstance(any_fit, tum.TimeAssignmentResults):
        del tables["trips"]
    if isinstance(any_fit, tum.ModeChoiceResults):
        del tables["persons"]
    for table in (any_fit.scenario(), any_fit.scenario(**tables)):
        assert list(table.columns) == ["base", "scenario", "change_pct"]
        assert (table["change_pct"] == 0).all()
        assert table["base"].equals(table["scenario"])


@pytest.mark.filterwarnings("ignore:The scenario makes")
@settings(max_examples=12)
@given(st.floats(0.6, 2), st.floats(0.8, 1.3), st.floats(0.3, 3), st.floats(0, 30))
def test_budgets_balance(example, joint_fit, wage, committed, car, frequency):
    persons, trips = example
    table = joint_fit.scenario(
        persons.assign(w=wage * persons["w"], Tc=committed * persons["Tc"]),
        scaled(scaled(trips, "cost", "car", car), "time", "pt", 1 / car),
        trips_per_period=frequency,
    )
    for side in (table["base"], table["scenario"]):
        assert side[
            ["Tw", "Tf1", "remainder_time", "committed_time"]
        ].sum() == pytest.approx(168)
        spent = side[["Ef1", "remainder_expenses", "committed_expenses"]].sum()
        assert spent == pytest.approx(side["labor_income"])
        assert side.filter(like="share[").sum() == pytest.approx(1)


def test_joint_scenario_by_hand(persons, trips, joint_fit):
    new = scaled(trips, "cost", "car", 1.2)

    def expected(table, column):
        by_trip = (
            (joint_fit.predict(table) * table[column])
            .groupby([table["PeID"], table["trip"]])
            .sum()
        )
        return by_trip.groupby("PeID").mean().to_numpy()

    minutes, money = (
        expected(new, name) - expected(trips, name) for name in ("time", "cost")
    )
    moved = persons.assign(
        Tc=persons["Tc"] + 10 * minutes / 60, Ec=persons["Ec"] + 10 * money
    )
    table = joint_fit.scenario(trips=new, trips_per_period=10)["scenario"]
    np.testing.assert_allclose(
        table[["Tw", "Tf1", "Ef1"]], joint_fit.predict(moved).mean()
    )
    assert table["travel_cost"] == pytest.approx(expected(new, "cost").mean())
    by_column = joint_fit.scenario(trips=new, trips_per_period="ta")
    assert by_column.equals(joint_fit.scenario(trips=new, trips_per_period=168))


def test_welfare_of_money_is_that_money(time_fit, mode_fit, joint_fit):
    bills, fares = {"Ec": lambda d: d["Ec"] + 5}, {"cost": lambda d: d["cost"] + 0.5}
    assert time_fit.scenario(bills).loc["welfare", "scenario"] == pytest.approx(-5)
    assert mode_fit.scenario(trips=fares).loc["welfare", "scenario"] == pytest.approx(
        -0.5
    )
    table = joint_fit.scenario(bills, fares, trips_per_period=4)["scenario"]
    assert list(table.filter(like="welfare")) == pytest.approx([-5, -2, -7])


def test_welfare_of_a_little_time_is_the_vol(time_fit):
    table = time_fit.scenario({"Tc": lambda d: d["Tc"] - 1e-4})
    assert table.loc["welfare", "scenario"] / 1e-4 == pytest.approx(
        time_fit.vol, rel=1e-4
    )


def test_withdrawing_a_mode(trips, mode_fit):
    table = mode_fit.scenario(trips=trips[trips["mode"] != "pt"])
    assert table.loc["share[pt]", "change_pct"] == -100
    others = mode_fit.predict()[trips["mode"] != "pt"].groupby(trips["trip"]).sum()
    lost = np.log(others).mean()
    assert table.loc["welfare", "scenario"] == pytest.approx(
        lost / -mode_fit.params["cost"]
    )
    fit = mode_model(trips.assign(open=1), available="open").fit()
    marked = fit.scenario(trips={"open": lambda d: d["mode"] != "pt"})
    np.testing.assert_allclose(marked, table)


def test_rows_outside_the_subset_stay_out(trips):
    subset = (trips["chosen"] == 1) | (trips.index % 5 > 0)
    fit = mode_model(trips, subset=subset).fit()
    assert (fit.scenario(trips=trips)["change_pct"] == 0).all()
    reordered = trips[::-1].reset_index(drop=True)
    assert (fit.scenario(trips=reordered)["change_pct"] == 0).all()


def test_the_infeasible_are_reported(persons, trips, time_fit, joint_fit):
    with pytest.warns(tum.DataWarning, match=r"2 people \(index 3, 9\) infeasible"):
        table = time_fit.scenario(changed(persons, "w", [3, 9], 0.1))
    assert table.attrs["infeasible_persons"] == [3, 9]
    assert (table["change_pct"] == 0).all()
    sizes = trips.groupby("trip").size()
    with pytest.warns(tum.DataWarning, match="no mode left"):
        table = joint_fit.scenario(
            trips=trips[trips["mode"] != "walk"], trips_per_period=1
        )
    assert table.attrs["infeasible_trips"] == list(sizes.index[sizes == 1])
    with pytest.raises(tum.DataError, match="everyone infeasible"):
        time_fit.scenario({"w": 0.0})


def test_a_new_wage_reaches_the_utility_of_trips(persons, trips):
    trips = trips.merge(persons[["PeID", "w"]])
    mode = mode_model(trips, "chosen ~ C(mode) + time + I(cost / w)")
    fit = tum.JointTimeModeModel(
        time_model(persons), mode, on="PeID", correlations=None
    ).fit()
    double = {"w": lambda d: 2 * d["w"]}
    table = fit.scenario(double)
    assert table.loc["VTTS[car]", "change_pct"] == pytest.approx(100)
    assert table.loc["welfare[travel]", "scenario"] == 0
    np.testing.assert_allclose(table, fit.scenario(double, double))


def test_intervals(time_fit):
    change = {"w": lambda d: 1.2 * d["w"]}
    delta = time_fit.scenario(change, method="delta")
    drawn = time_fit.scenario(change, method="krinsky-robb", nrep=300, seed=0)
    np.testing.assert_allclose(delta["change"], delta["scenario"] - delta["base"])
    np.testing.assert_allclose(drawn["std_err"], delta["std_err"], rtol=0.15, atol=1e-9)


def test_elasticities_agree_with_small_scenarios(persons, trips, joint_fit):
    found = joint_fit.elasticities(trips_per_period=20)
    for driver, tables in {
        "wage": {"persons": persons.assign(w=persons["w"] * 1.0001)},
        "committed_time": {"persons": persons.assign(Tc=persons["Tc"] * 1.0001)},
        "time[pt]": {"trips": scaled(trips, "time", "pt", 1.0001)},
    }.items():
        small = joint_fit.scenario(**tables, trips_per_period=20)["change_pct"] / 0.01
        np.testing.assert_allclose(
            found[driver], small[found.index], rtol=1e-3, atol=1e-7
        )


def test_elasticities_in_closed_form(persons, trips, time_fit, mode_fit):
    # Work depends on Ec / w alone.
    found = time_fit.elasticities().loc["Tw"]
    worker = *time_fit.params.iloc[:2], persons["w"], persons["Tc"]
    work = [
        theory.work_time(*worker, persons["Ec"] * k).mean() for k in (0.9999, 1, 1.0001)
    ]
    expected = (work[2] - work[0]) / work[1] / 2e-4
    assert (found["committed_expenses"], -found["wage"]) == pytest.approx(
        (expected, expected)
    )
    table = (
        trips.assign(p=mode_fit.predict())
        .pivot(index="trip", columns="mode", values=["p", "cost"])
        .fillna(0)
    )
    p, pull = (
        table["p"],
        mode_fit.params["cost"] * table["cost", "car"] * table["p", "car"],
    )
    found = mode_fit.elasticities()["cost[car]"]
    assert found["share[car]"] == pytest.approx(
        (pull * (1 - p["car"])).sum() / p["car"].sum()
    )
    assert found["share[pt]"] == pytest.approx(-(pull * p["pt"]).sum() / p["pt"].sum())
