"""Columns of float32, float16 and small integers, as Stata files hold them."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from support import ROLES, TRIP_ROLES, UTILITY, reloaded

import tumodels as tum

CUT = np.float64(0.6)


# Built here, since a formula sees the names of the module that builds its model.
def time_model(data, formula="~ 1"):
    return tum.TimeAssignmentModel.from_formula(formula, data, **ROLES)


def mode_model(data, formula=UTILITY, **options):
    return tum.ModeChoiceModel.from_formula(formula, data, **TRIP_ROLES, **options)


def above(x):
    return np.where(x > 0.6, 2.0 * x, x)


def squared(x):
    return x**2


@pytest.fixture
def people(persons):
    rows = np.arange(len(persons))
    share = np.array([0.2, 0.3, 0.6, 0.7, 0.9])[rows % 5]
    return persons.drop(columns="I").assign(
        share=share, days=(1 + rows % 3).astype("int8")
    )


def by_patsy(term, data):
    """The same model, on columns that patsy has computed."""
    columns = np.asarray(patsy.dmatrix(term, data), float)[:, 1:]
    names = [f"x{i}" for i in range(columns.shape[1])]
    table = data.assign(**dict(zip(names, columns.T, strict=True)))
    return time_model(table, "Phi ~ " + " + ".join(names))


def assert_same_likelihood(ours, theirs, time_fit):
    added = np.full(len(theirs.exog_names) - len(time_fit.params), 0.01)
    params = np.insert(time_fit.params.to_numpy(), 2, added)
    np.testing.assert_allclose(
        ours.loglikeobs(params), theirs.loglikeobs(params), rtol=1e-6
    )
    return params


TERMS = [
    "I(share > 0.6)",
    "I(share == 0.6)",
    "I(share >= 0.7)",
    "I(share > CUT)",
    "I(share > share.median())",
    "I(share * 10 >= 7)",
    "I(share * days > 0.6)",
    "I((share > 0.6) * PeAge / 40)",
    "share.between(0.3, 0.6)",
    "share.gt(0.6).astype(float)",
    "share.isin([0.6, np.float32(0.7)])",
    "np.where(share <= 0.6, 1, 0)",
    "np.floor(share * 10)",
    "share.replace(0.6, 0)",
    "pd.cut(share, [0, 0.6, 1])",
    "C(share)",
    "C(share > 0.6)",
    "center(1.0 * (share > 0.6))",
    "above(share)",
]


@pytest.mark.filterwarnings("ignore:The formula uses your own")
@pytest.mark.parametrize("term", TERMS)
def test_float32_selects_the_rows_that_patsy_does(people, time_fit, term):
    data = people.astype({"share": "float32"})
    ours, theirs = time_model(data, f"Phi ~ {term}"), by_patsy(term, data)
    params = assert_same_likelihood(ours, theirs, time_fit)
    expected = theirs.predict(params).iloc[:20]
    for remove_data in (False, True):
        stream = io.BytesIO()
        ours.evaluate(params).save(stream, remove_data=remove_data)
        loaded = tum.load(io.BytesIO(stream.getvalue()), namespace={"above": above})
        np.testing.assert_allclose(loaded.predict(data[:20]), expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["Float32", "float16"])
@pytest.mark.parametrize("term", ["I(share >= 0.7)", "share.between(0.3, 0.6)"])
def test_other_narrow_types(people, time_fit, dtype, term):
    data = people.astype({"share": dtype})
    selected = eval(term, {"I": lambda x: x, "share": data["share"]})
    theirs = time_model(data.assign(x=selected.astype(float)), "Phi ~ x")
    assert_same_likelihood(time_model(data, f"Phi ~ {term}"), theirs, time_fit)


@pytest.mark.parametrize("term", ["I(share > 0.6)", "C(share, Treatment(0.6))"])
@pytest.mark.parametrize("dtypes", [("float32", "float64"), ("float64", "float32")])
def test_new_rows_in_another_precision(people, term, dtypes):
    fitted, new = (people.astype({"share": dtype}) for dtype in dtypes)
    fit = time_model(fitted, f"Phi ~ {term}").fit()
    for results in (fit, reloaded(fit, remove_data=True)):
        np.testing.assert_allclose(results.predict(new), fit.predict(), rtol=1e-12)
    for changes in (new, {"share": new["share"]}):
        table = fit.scenario(changes)
        np.testing.assert_allclose(table["scenario"], table["base"], rtol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float16", "int8", "int16"])
@pytest.mark.parametrize(
    "term", ["I(PeAge ** 4 / 1e7)", "I(squared(PeAge) ** 2 / 1e7)"]
)
def test_arithmetic_neither_overflows_nor_rounds(persons, time_fit, dtype, term):
    data = persons.astype({"PeAge": dtype})
    theirs = time_model(data.assign(x=persons["PeAge"] ** 4.0 / 1e7), "Phi ~ x")
    params = np.insert(time_fit.params.to_numpy(), 2, 0.01)
    np.testing.assert_allclose(
        time_model(data, f"Phi ~ {term}").loglikeobs(params),
        theirs.loglikeobs(params),
        rtol=1e-12,
    )


@pytest.mark.filterwarnings("ignore:The cost coefficient")
def test_slopes_at_a_threshold(trips):
    exact = trips.assign(cost=trips["cost"].round(1), time=trips["time"].round())
    stored = exact.astype({"cost": "float32", "time": "float32"})
    assert (stored["cost"] == 0.6).sum() > 20
    formula = "chosen ~ C(mode) + time + squared(time) + cost + I(cost * (cost > 0.6))"
    ours, theirs = (mode_model(data, formula).fit() for data in (stored, exact))
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-5)
    np.testing.assert_allclose(ours.values_of_time(), theirs.values_of_time(), 1e-5)
    shares = [fit.elasticities().filter(like="share", axis=0) for fit in (ours, theirs)]
    np.testing.assert_allclose(*shares, rtol=1e-5)


def test_scale_and_membership(people, trips, time_fit):
    people = people.astype({"share": "float32"})
    people["high"] = people["share"] > 0.6
    trips = trips.merge(people[["PeID", "share", "high"]])
    separate = pd.concat([pd.Series([0.3, 0.4]), time_fit.params.drop("Phi")])
    scaled, classes = [], []
    for formula in ("~ I(share > 0.6)", "~ high"):
        scaled.append(mode_model(trips, scale=formula).fit().llf)
        model = tum.LatentClassModel(
            time_model(people), membership=formula, specific=["Phi"]
        )
        classes.append(model.loglike(np.append(separate, [0.2, 1.0])))
    assert scaled[0] == pytest.approx(scaled[1], rel=1e-12)
    assert classes[0] == pytest.approx(classes[1], rel=1e-12)


def test_small_integers_from_outside_the_table(persons):
    age = persons["PeAge"].astype("int8")  # noqa: F841
    ours = tum.TimeAssignmentModel.from_formula("Phi ~ I(age ** 2)", persons, **ROLES)
    theirs = time_model(persons.assign(x=persons["PeAge"] ** 2.0), "Phi ~ x")
    assert ours.fit().llf == pytest.approx(theirs.fit().llf, rel=1e-12)


def test_an_earlier_file_keeps_the_rows_of_its_fit():
    """It was saved when float32 was widened before a comparison."""
    fit = tum.load(Path(__file__).with_name("widened_threshold.tum"))
    data = tum.datasets.load_example(60, seed=7)[0]
    data["share"] = np.float32([0.2, 0.6, 0.8])[data.index % 3]
    right = time_model(data.assign(x=data.index % 3 > 0), "Phi ~ x").fit()
    np.testing.assert_allclose(fit.params, right.params, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(data), right.predict(), rtol=1e-6)


def test_clock_times_typed_as_float32_are_recognised():
    times = np.float32([0, 7.3, 12.1, 17.45, 24])
    episodes = pd.DataFrame({"id": 1, "what": "a", "from": times[:-1], "to": times[1:]})
    with pytest.warns(tum.DataWarning, match="seems typed as 7.30"):
        tum.prepare.diary_totals(
            episodes,
            person="id",
            category="what",
            mapping={"a": "Tc"},
            start="from",
            end="to",
        )


def test_long_format_keeps_the_rows_of_a_threshold():
    wide = pd.DataFrame({"a": np.float32([0.6, 0.7]), "b": np.int8([0, 1])})
    long = tum.long_format(
        wide, modes=["a", "b", "none"], attributes={"cost": {"a": "a", "b": "b"}}
    )
    assert (long["cost"] > 0.6).tolist() == [False, False, False, True, True, False]
