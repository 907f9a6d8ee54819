"""Data or a fit that makes no sense says so, and a sound one stays silent."""

import numpy as np
import pandas as pd
import pytest
from support import (
    ROLES,
    TRIP_ROLES,
    UTILITY,
    changed,
    joint_model,
    mode_model,
    quietly,
    time_model,
)

import tumodels as tum
from tumodels import prepare

WORK_ALONE = {"activities": [], "expenses": []}


def only(fit, words):
    (text,) = (text for text in fit.warnings if words in text)
    return text


def scaled(frame, **factors):
    return frame.assign(**{name: frame[name] * k for name, k in factors.items()})


@pytest.mark.parametrize(
    ("factors", "column", "cause"),
    [
        ({"w": 100}, "w", "in cents"),
        ({"w": 40}, "w", "by the week"),
        ({"w": 8}, "Ec", "or is the wage 'w'"),
        ({"Ec": 1 / 7, "Ef1": 1 / 7}, "Ec", "Ec, Ef1 by the day"),
        ({"Ec": 52 / 12, "Ef1": 52 / 12}, "Ec", "by the month"),
    ],
)
def test_money_in_the_wrong_unit(persons, factors, column, cause):
    data = scaled(persons, **factors)
    text = only(quietly(time_model(data, infeasible="drop")), "times income")
    assert cause in text
    found = prepare.check_persons(data, **ROLES).query("action == 'warn'")
    assert set(found["column"]) == {column}
    assert f"in {len(found)} rows" in text


def test_some_wages_in_cents(persons):
    data = scaled(persons, w=np.where(persons.index % 10 == 0, 100, 1))
    listed = prepare.check_persons(data, **ROLES)
    assert set(listed.index) <= set(persons.index[::10])
    assert len(listed) >= 25


def test_time_that_does_not_add_up(persons):
    data = scaled(persons, Tf1=np.where(persons.index < 3, 3, 1))
    assert "3 rows (index 0, 1, 2)" in only(quietly(time_model(data)), "more time")
    assert list(prepare.check_persons(data, **ROLES).index) == [0, 1, 2]
    two_days = scaled(persons, **dict.fromkeys(["Tw", "Tf1", "Tc", "Ec", "Ef1"], 2 / 7))
    assert "total_time" in only(quietly(time_model(two_days)), "far less time")
    assert time_model(two_days, total_time=48).fit().warnings == []


@pytest.mark.parametrize(
    ("column", "value", "count"),
    [("time", 99999, 3), ("time", 999, 60), ("cost", 5000, 2), ("PeAge", -99, 40)],
)
def test_codes_in_trips(trips, column, value, count):
    rows = trips.index[(trips["mode"] == "car") & (trips["chosen"] == 1)][:count]
    data, utility = changed(trips, column, rows, value), UTILITY + " + time:PeAge"
    assert f"{column!r}" in only(quietly(mode_model(data, utility)), "far from all")
    found = prepare.check_trips(data, utility, **TRIP_ROLES)
    assert list(found.index) == list(rows)


def test_a_few_trips_that_decide_a_coefficient(trips):
    rows = trips.index[(trips["mode"] == "pt") & (trips["chosen"] == 1)][:4]
    fit = quietly(mode_model(changed(trips, "time", rows, 2500.0)))
    ids = trips.loc[rows, "trip"]
    rest = mode_model(trips[~trips["trip"].isin(ids)]).fit().params["C(mode)[pt]:time"]
    text = only(fit, "C(mode)[pt]:time rests on 4 trips")
    assert f"(trip: {', '.join(map(str, ids))}) it is {rest:.3g}" in text


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(("column", "share"), [("Ec", 0.7), ("Ef1", 0.17)])
def test_expenses_imputed_from_income(persons, column, share, noise):
    factors = np.random.default_rng(0).lognormal(0, noise, 300)
    data = persons.assign(**{column: share * persons["w"] * persons["Tw"] * factors})
    fit = quietly(time_model(data, expenses=["Ef1"] * (column == "Ef1")))
    assert only(fit, "imputed from income, which").startswith(f"{column!r} looks")


def test_an_equation_worse_than_its_mean(persons):
    data = persons.assign(Tf1=persons["Tf1"].to_numpy()[::-1] / 2)
    fit = quietly(time_model(data))
    assert f"{fit.rsquared['Tf1']:.2f}" in only(fit, "'Tf1' fits worse than its own")


def test_utility_that_rises_with_time(trips):
    turned = trips["time"].mask(trips["mode"] == "pt", 900 - trips["time"])
    assert "for pt." in only(quietly(mode_model(trips.assign(time=turned))), "rises")


def flat_in_commitments(slope, seed):
    rng = np.random.default_rng(seed)
    w, Tc, Ec = (
        rng.lognormal(2.5, 0.4, 500),
        rng.normal(90, 8, 500),
        rng.uniform(50, 150, 500),
    )
    work = 0.5 * (168 - Tc) + slope * (Ec / w - 9) + rng.normal(0, 5, 500)
    return pd.DataFrame({"w": w, "Tc": Tc, "Ec": Ec, "Tw": work})


@pytest.mark.parametrize("maxiter", [None, 60, 5000])
def test_runaways_in_either_direction(persons, maxiter):
    earnings = persons["w"] * persons["Tw"]
    for data in (flat_in_commitments(-0.3, 0), persons.assign(Ec=earnings / 2)):
        fit = quietly(time_model(data, **WORK_ALONE), maxiter=maxiter)
        assert fit.mle_retvals["status"] == "runaway"
        assert "Phi" in only(fit, "no maximum")


def test_a_loose_phi_names_its_side():
    fit = quietly(time_model(flat_in_commitments(0, 1), **WORK_ALONE))
    assert "values near 0" in only(fit, "no clear maximum")


def log_link_sample(seed):
    """A simulated survey in which theta_w may be near 0, with the true parameters."""
    rng = np.random.default_rng(seed)
    data = tum.datasets.load_example(200, seed)[0].assign(x=rng.normal(size=200))
    model = time_model(data, "~ x", link="log", correlated=False)
    true = dict(zip(model.exog_names, rng.normal(0, 0.15, 11), strict=True))
    true |= {"Phi": 0.4, "theta_Tf1": 0.6, "phi_Ef1": 0.2}
    true |= {"sigma_Tw": 6, "sigma_Tf1": 6, "sigma_Ef1": 30}
    return time_model(model.simulate(true, seed), "~ x", link="log"), true


@pytest.mark.slow
def test_the_log_link_does_not_stop_at_a_lower_maximum():
    rescued = 0
    for seed in range(25):
        model, true = log_link_sample(seed)
        fit = quietly(model)
        for start in (true, true | {"theta_w": -true["theta_w"]}):
            other = quietly(model, start_params=start)
            assert fit.llf > other.llf - 1e-4 or not other.converged
        rescued += fit.llf > quietly(model, start_params=model.start_params).llf + 0.01
    assert rescued > 0


def test_messages_blame_the_right_column(persons):
    with pytest.raises(tum.DataError, match="Column 'pension'") as caught:
        time_model(
            persons.assign(pension=1e5), nonlabor_income="pension", infeasible="drop"
        )
    assert "infeasible=" not in str(caught.value)
    persons.loc[0, ["w", "Ec"]] = np.nan, 0.0
    assert list(time_model(persons).dropped["reason"]) == ["missing value"]
    assert list(prepare.check_persons(persons, **ROLES)["reason"]) == ["missing value"]


def test_a_mode_with_no_parameter_need_not_be_chosen(trips):
    taxis = trips[trips["mode"] == "car"][:5].assign(mode="taxi", cost=12.0, chosen=0)
    data = pd.concat([trips.astype({"mode": str}), taxis], ignore_index=True)
    assert mode_model(data, "chosen ~ time + cost").fit().warnings == []


def lines_of(table):
    rows = [line.strip('",') for line in table.as_csv().splitlines()]
    return [row for row in rows if "Warning: " in row or "Note: " in row]


def test_a_warning_is_a_line_under_every_table(persons, trips):
    data, change = scaled(persons, Tf1=np.where(persons.index < 3, 3, 1)), {"Tc": 80.0}
    time, joint = quietly(time_model(data)), quietly(joint_model(data, trips))
    with pytest.warns(tum.EstimateWarning):
        segments = tum.compare_segmentations(time, "HhCh")
    tables = [
        time.values_of_time(), time.segment_test("HhCh"), time.scenario(change),
        time.elasticities(), time.diagnostics(), time.influence(), time.alpha_beta,
        time.remainder_shares, time.sensitivity([1.0]), joint.mode_shares(),
        time.get_prediction(average=True).summary_frame(),
        joint.residual_correlations(),
        tum.summary_table([time]), tum.lr_test(time, quietly(time_model(data, "~ w"))),
        segments, segments.values, segments.tests,
    ]  # fmt: skip
    line = "Warning: 'Tw + Tc + Tf1': more time than the period has, in 3 rows."
    for table in tables:
        assert [row.endswith(line) for row in lines_of(table)].count(True) == 1


@pytest.mark.maed
def test_the_notes_on_maed_travel(maed):
    fit = time_model(maed[0]).fit()
    expected = [
        "Note: The residuals of Ef1 are off-centre, which can bias the VoL.",
        "Note: VoL's error is 0.561 from the Hessian but 0.909 from the sandwich.",
    ]
    for table in (
        fit.values_of_time(),
        tum.summary_table([fit]),
        tum.compare_segmentations(fit, maed[0]["PeID"] % 2),
    ):
        assert [row.removeprefix("(1): ") for row in lines_of(table)] == expected
    assert lines_of(fit.scenario()) == expected[:1]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("money", "days"), [(1e-3, 7), (950, 1), (1.3e4, 30)])
def test_sound_surveys_raise_no_doubt(money, days, seed):
    persons, trips = tum.datasets.load_example(150 + 100 * seed, seed)
    durations = dict.fromkeys(["Tw", "Tf1", "Tc"], 60 * days / 7)
    data = scaled(
        persons, w=money, Ec=money * days / 7, Ef1=money * days / 7, **durations
    )
    period = {"time_unit": "minutes", "total_time": 1440 * days}
    time = time_model(data, "~ C(PeGenF)", **period)
    mode = mode_model(scaled(trips, cost=money))
    drawn = time_model(time.fit().simulate(seed), **period)
    for model in (time, drawn, mode, tum.JointTimeModeModel(time, mode, on="PeID")):
        assert model.fit().warnings == []
    assert "off-centre" not in drawn.fit().summary().extra_txt


@pytest.mark.parametrize(
    ("spoil", "options", "words"),
    [
        (lambda d: scaled(d, Ec=1 / 7), {}, "collapsed|times income"),
        (lambda d: scaled(d, w=np.where(d.index % 50, 1, 8)), {}, "wage far above"),
        (lambda d: scaled(d, Ef1=52), {}, "Column 'Ef1': spending"),
        (lambda d: changed(d, "w", [4], 99), {}, "Column 'w': .* far"),
        (
            lambda d: changed(d, "PeAge", [4], 99999),
            {"weights": "PeAge"},
            "'PeAge': value far",
        ),
        (lambda d: d, {"total_time": 720}, "far less time"),
        (
            lambda d: d.assign(
                Ec=d["Ec"].where(d.index % 2 == 0, 0.7 * d["w"] * d["Tw"])
            ),
            {},
            "'Ec' looks imputed",
        ),
    ],
)
def test_more_slips_in_the_persons(persons, spoil, options, words):
    found = quietly(time_model(spoil(persons), **options)).warnings
    assert pd.Series(found).str.contains(words).sum() == 1


def test_more_slips_in_the_trips(persons, trips):
    coded = trips.index[trips["mode"] == "walk"][::25]
    fit = quietly(mode_model(changed(trips, "cost", coded, 99.0)))
    assert f"in {len(coded)} rows" in only(fit, "'cost': value far")
    assert "hours" in only(quietly(mode_model(scaled(trips, time=1 / 60))), "a minute")
    assert only(quietly(joint_model(persons, scaled(trips, cost=100))), "same money")


def test_codes_in_a_scenario(persons, trips, time_fit, mode_fit):
    with pytest.warns(tum.DataWarning, match="'w': value far"):
        time_fit.scenario(changed(persons, "w", [3], 99999.0))
    with pytest.warns(tum.DataWarning, match="'cost': negative whole"):
        mode_fit.scenario(trips=changed(trips, "cost", [3], -9999.0))


def test_an_outcome_on_the_right_of_a_formula(persons):
    with pytest.warns(tum.EstimateWarning, match="uses Tf1, which the model explains"):
        time_model(persons, "sigma_Ef1 ~ Tf1").fit()


@pytest.mark.parametrize(
    ("formula", "expenses", "is_noted"),
    [
        ("theta_w + Phi ~ C(PeGenF)", ["Ef1"], True),
        (["Phi ~ C(PeGenF) + C(HhCh)", "phi_Ef1 ~ C(PeGenF)"], ["Ef1"], True),
        ("Phi + phi_Ef1 ~ C(PeGenF)", ["Ef1"], False),
        ("~ C(PeGenF)", ["Ef1"], False),
        ("Phi ~ C(PeGenF)", [], False),
    ],
)
def test_a_varying_Phi_beside_a_common_phi_is_noted(
    persons, formula, expenses, is_noted
):
    fit = time_model(persons, formula, expenses=expenses).fit()
    notes = fit.segment_test("PeGenF").attrs["notes"]
    assert any(note.startswith("Note: Phi varies") for note in notes) == is_noted
