"""A formula means what it means in patsy, and is then a fixed function of one row."""

import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.interpolate import BSpline
from support import ROLES, TRIP_ROLES, changed, mode_model, reloaded, time_model

import tumodels as tum

Time, Mode = tum.TimeAssignmentModel.from_formula, tum.ModeChoiceModel.from_formula
close = np.testing.assert_allclose


def logit(trips, terms, **options):
    return mode_model(trips, f"chosen ~ {terms}", **options).fit()


@pytest.mark.parametrize(
    "term",
    [
        "I(time / time.std())",
        "I(time - np.mean(time))",
        "I((time - time.min()) / np.ptp(time))",
        "center(time / time.quantile(0.9))",
        "I(time / len(time) * time.describe()['75%'])",
        "I(time / (np.arange(1, 4) * time.mean())[1])",
    ],
)
def test_statistics_are_learned_once(trips, term):
    fit, plain = (logit(trips, f"C(mode) + {t} + cost") for t in (term, "time"))
    slower, few = {"time": lambda d: 2 * d["time"]}, trips[trips["trip"] == 3]
    close(fit.vtts, plain.vtts, rtol=1e-7)
    close(fit.scenario(trips=slower), plain.scenario(trips=slower), 1e-6, 1e-6)
    close(fit.elasticities(), plain.elasticities(), atol=1e-5)
    for results in (fit, reloaded(fit), reloaded(fit, remove_data=True)):
        close(results.predict(few), plain.predict(few), rtol=1e-7)


def test_a_mean_by_group_that_is_looked_up_is_learned(persons):
    fit = time_model(persons, "Phi ~ PeEduc.map(w.groupby(PeEduc).mean())").fit()
    close(fit.predict(persons[:2]), fit.fittedvalues[:2])


def winsorised(x):
    return x.clip(upper=x.quantile(0.99))


@pytest.mark.parametrize(
    "term",
    ["w.rank()", "winsorised(w)", "w.groupby(HhCh).transform('mean')", "w.cumsum()"],
)
def test_terms_that_look_at_other_rows(persons, term):
    fit = Time(f"Phi ~ {term}", persons, **ROLES).fit()
    column = time_model(persons.assign(x=patsy.dmatrix(term, persons)[:, 1]), "Phi ~ x")
    column, busier = column.fit(), {"Tc": lambda d: d["Tc"] + 1}
    close(fit.params, column.params, rtol=1e-7)
    close(fit.predict(persons[5:9]), column.fittedvalues[5:9], rtol=1e-7)
    close(fit.scenario(busier), column.scenario(busier), 1e-6, 1e-9)
    with pytest.raises(tum.SpecificationError, match="change in w"):
        fit.scenario({"w": lambda d: 2 * d["w"]})
    with pytest.raises(tum.SpecificationError, match="other rows"):
        fit.predict(tum.datasets.load_example(5, seed=1)[0])
    with pytest.warns(tum.DataWarning, match="No elasticity for wage"):
        assert list(fit.elasticities()) == ["committed_time", "committed_expenses"]


def test_only_the_slope_through_such_a_term_is_refused(trips):
    fit = logit(trips, "C(mode) + I(time * PeAge.rank(pct=True)) + cost")
    by_row = (
        60 * fit.params.iloc[3] / fit.params["cost"] * trips["PeAge"].rank(pct=True)
    )
    close(fit.vtts, by_row.groupby(trips["mode"], observed=True).mean(), rtol=1e-8)
    term = "I(time - time.groupby(trip).transform('min'))"
    fit, plain = (logit(trips, f"C(mode) + {t} + cost") for t in (term, "time"))
    with pytest.raises(tum.SpecificationError, match="no derivative in 'time'"):
        fit.values_of_time()
    slower = trips.assign(time=trips["time"] ** 1.1)
    close(fit.predict(slower), plain.predict(slower), rtol=1e-6)
    close(fit.elasticities()[:4], plain.elasticities()[:4], atol=1e-5)


@pytest.mark.parametrize("term", ["z", "I(w * z)", "np.where(z > 0, w, 0)", "C(z)"])
def test_outside_series_align_by_index(persons, term):
    z, data = (persons["PeGenF"] == "male") * 1.0, persons.sort_values("w")
    fit = Time(f"Phi ~ {term}", data, subset=data["PeAge"] > 30, **ROLES).fit()
    inside = time_model(data.assign(z=z), f"Phi ~ {term}", subset=data["PeAge"] > 30)
    close(fit.params, inside.fit().params)
    close(reloaded(fit).predict(persons.loc[fit.resid.index[:3]]), fit.fittedvalues[:3])


def test_the_users_names_come_first_and_are_kept(persons):
    def center(x):
        return x - 40

    scale, C, shift = 10, 3, {"male": 1.0, "female": 0.0}  # noqa: F841
    terms = "center(w) + I(PeAge / scale) + C(HhCh) + PeGenF.map(shift)"
    fit = Time(f"Phi ~ {terms}", persons, **ROLES).fit()
    shift["male"] = 9.0
    plain = "Phi ~ I(w - 40) + I(PeAge / 10) + C(HhCh) + I(1.0 * (PeGenF == 'male'))"
    close(fit.params, time_model(persons, plain).fit().params)
    close(fit.predict(persons), fit.fittedvalues)


def test_the_mode_keeps_its_type(trips):
    comfort = {"walk": 1.0, "bike": 2.0, "car": 4.0, "pt": 3.0}
    text = trips.astype({"mode": str})
    model = Mode("chosen ~ mode.map(comfort) + time + cost", text, **TRIP_ROLES)
    close(model.exog[:, 0], text["mode"].map(comfort))
    fit = logit(trips, "I(mode > 'bike') + time + cost")  # categories by their order
    close(fit.model.exog[:, 0], trips["mode"].isin(["car", "pt"]))
    close(fit.predict(text), fit.fittedvalues)


@pytest.mark.parametrize("dtype", [float, "Float64"])
@pytest.mark.parametrize(
    ("term", "gone"),
    [
        ("x.fillna(0) + x.isna()", []),
        ("x.fillna(x.mean())", []),
        ("center(x)", [0, 1]),
        ("bs(x, df=3)", [0, 1]),
        ("center(x.fillna(0) * y)", [2]),
        ("np.log(y.fillna(1) - 21)", [7]),
    ],
)
def test_missing_values_are_judged_on_the_factor(persons, term, gone, dtype):
    persons["x"] = persons["PeAge"].mask(persons.index < 2).astype(dtype)
    persons["y"] = np.select([persons.index == 2, persons.index == 7], [np.nan, 5], 22)
    persons["y"] += persons["w"] / 9
    persons.loc[2, "y"] = 23 if "log" in term else np.nan
    assert list(time_model(persons, f"Phi ~ {term}").dropped.index) == gone


@pytest.mark.parametrize(
    "term", ["I(PeAge > 40)", "PeAge.between(30, 50)", "np.digitize(PeAge, [40])"]
)
def test_a_term_that_hides_a_missing_value_warns(persons, term):
    data, text = (
        changed(persons, "PeAge", [4], np.nan),
        r"ordinary value, in 1 row \(index 4",
    )
    with pytest.warns(tum.DataWarning, match=text):
        fit = time_model(data, f"Phi ~ {term}").fit()
    with pytest.warns(tum.DataWarning, match=text):
        assert fit.predict(data).shape == (300, 3)


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("C(mode) * PeAge", "C(mode) + C(mode):PeAge"),
        ("C(mode) + PeAge + C(PeGenF)", "C(mode)"),
        ("0 + car", "I(1 * car)"),
        ("C(mode) + car:PeAge", "C(mode) + I(car * PeAge)"),
        ("0 + C(mode):C(PeGenF)", "C(mode) * C(PeGenF)"),
        *(
            (f"{zero}C(mode, {c}) + C(mode, {c}):PeAge", "C(mode) * PeAge")
            for c in ("Sum", "Helmert", "Diff", "Poly", "Treatment(2)")
            for zero in ("", "0 + ")
        ),
    ],
)
def test_spellings_of_one_utility(trips, terms, same):
    trips["car"] = trips["mode"] == "car"
    ours, theirs = (logit(trips, f"{t} + time + cost") for t in (terms, same))
    assert ours.df_model == theirs.df_model
    close(ours.fittedvalues, theirs.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("term", ["0 + C(mode, {})", "C(mode, {}):PeAge"])
def test_the_reference_level_is_the_one_that_goes(trips, term):
    fit = logit(trips, term.format("Treatment('car')") + " + time + cost")
    assert [n.split("[")[1].split("]")[0] for n in fit.params.index[:3]] == [
        "walk",
        "bike",
        "pt",
    ]


def test_what_was_left_out_cannot_be_used_later(trips):
    fit = logit(trips, "C(mode) * dist + time + cost")
    assert "Left out: dist." in fit.summary().extra_txt
    with pytest.raises(tum.DataError, match="no coefficient"):
        fit.scenario(trips={"dist": lambda d: d["dist"] * (d["mode"] != "walk")})
    flat = logit(trips.assign(cost=trips["dist"]), "C(mode) + time + C(mode):cost")
    with pytest.raises(tum.SpecificationError, match="relative to a reference"):
        flat.values_of_time()


@pytest.mark.parametrize("term", ["I(time > 30)", "np.where(time > 30, 1.0, 0.0)"])
def test_a_jump_is_no_part_of_an_elasticity(trips, term):
    trips["time"] = trips["time"].round()
    fit = logit(trips, f"C(mode) + time + cost + {term}")
    p, time = (x[trips["mode"] == "pt"] for x in (fit.predict(), trips["time"]))
    expected = (p * (1 - p) * fit.params["time"] * time).sum() / p.sum()
    assert fit.elasticities().loc["share[pt]", "time[pt]"] == pytest.approx(expected)


def test_splines_have_slopes_up_to_their_ends(trips):
    fit, time = logit(trips, "C(mode) + bs(time, df=3) + cost"), trips["time"]
    knots = np.repeat([time.min(), time.max()], 4)
    slope = BSpline(knots, [0, *fit.params.iloc[3:6]], 3).derivative()(time)
    by_row = pd.Series(60 * slope / fit.params["cost"])
    close(fit.vtts, by_row.groupby(trips["mode"], observed=True).mean(), rtol=1e-8)
    p, own = fit.predict(), trips["mode"] == "car"
    expected = (p * (1 - p) * slope * time)[own].sum() / p[own].sum()
    assert fit.elasticities().loc["share[car]", "time[car]"] == pytest.approx(expected)


def test_those_who_pay_nothing_stay_out_of_the_vtts(trips):
    trips["free"] = trips["PeID"] % 5 == 0
    fit = logit(trips, "C(mode) + time + I(cost * ~free)")
    close(fit.vtts, 60 * fit.params["time"] / fit.params.iloc[-1])
    fit = logit(trips, "C(mode) + time + np.log(cost + (cost == 0))")
    paid = trips[trips["cost"] > 0].groupby("mode", observed=True)["cost"].mean()
    close(fit.vtts, 60 * fit.params["time"] / fit.params.iloc[-1] * paid, rtol=1e-7)


def test_signs_in_quoted_names(persons):
    data = persons.rename(columns={"Tf1": "a+b~c"})
    fit = time_model(data, 'Q("theta_a+b~c") + Phi ~ w', activities="a+b~c").fit()
    close(fit.params, time_model(persons, "theta_Tf1 + Phi ~ w").fit().params)


def test_contrast_objects_and_numpy_levels_are_stored(persons):
    persons["kids"] = np.arange(300) % 3
    ref, order = patsy.Treatment("male"), list(np.array([2, 1, 0]))  # noqa: F841
    fit = Time("Phi ~ C(PeGenF, ref) + C(kids, levels=order)", persons, **ROLES).fit()
    for again in (reloaded(fit), pickle.loads(pickle.dumps(fit))):
        assert again.params.equals(fit.params)
        assert again.predict(persons).equals(fit.fittedvalues)


@pytest.mark.parametrize(
    "term",
    [
        "np.log(w / persons.w.mean())",
        "persons.Td",
        "PeID.map(own)",
        "own.loc[PeID].values",
    ],
)
def test_no_survey_row_is_saved_without_the_data(persons, term):
    persons["PeID"] += 987_650_000
    own = persons.set_index("PeID")["Td"]
    file = io.BytesIO()
    Time(f"Phi ~ {term}", persons, **ROLES).fit().save(file, remove_data=True)
    archive = zipfile.ZipFile(file)
    content = b"".join(map(archive.read, archive.namelist()))
    for secret in (own.index.to_numpy()[:2], own.to_numpy()[:2]):
        assert secret.tobytes() not in content
    assert b"987650001" not in content
    assert tum.load(io.BytesIO(file.getvalue())).vol > 0


@pytest.mark.parametrize(
    "term",
    ["time.round(2)", "np.round(time)", "time.astype(int)", "I(wait.dt.seconds / 60)"],
)
def test_fine_rounding_keeps_its_slope(trips, term):
    trips["time"] = trips["time"].round()
    trips["wait"] = pd.to_timedelta(trips["time"], "min")
    fit = logit(
        trips, f"C(mode) + {term} + cost", time="wait" if "wait" in term else "time"
    )
    plain = logit(trips, "C(mode) + time + cost")
    close(fit.vtts, plain.vtts, rtol=1e-5)
    close(fit.elasticities()[:4], plain.elasticities()[:4], atol=1e-5)


def test_any_other_staircase_has_no_vtts(trips):
    with pytest.raises(tum.SpecificationError, match="staircase"):
        logit(trips, "C(mode) + I(time // 0.5) + cost").values_of_time()


def test_own_functions_stay_as_they_were_and_may_give_several_columns(trips):
    knot = 30

    def split(x):
        return np.minimum(x, knot), np.maximum(x - knot, 0)

    fit = Mode(
        "chosen ~ C(mode) + time + split(time)[1] + cost", trips, **TRIP_ROLES
    ).fit()
    knot = 60
    plain = logit(trips, "C(mode) + time + np.maximum(time - 30, 0) + cost")
    slower = {"time": lambda d: 1.3 * d["time"]}
    close(fit.scenario(trips=slower), plain.scenario(trips=slower), atol=1e-7)


def test_a_vertical_slope_gives_exactly_zero(trips):
    values = logit(trips, "C(mode) + time + np.sqrt(cost)").values_of_time()
    assert list(values.loc["VTTS[walk]"]) == [0, 0, 0, 0]
