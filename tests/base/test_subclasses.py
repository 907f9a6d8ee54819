"""Models of one's own: what a subclass overrides counts, or the output refuses."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import BY_PERSON, TRIP_ROLES, UTILITY, first_trips, mode_model, time_model

import tumodels as tum

WORK = {"work": "Tw", "wage": "w", "committed_time": "Tc", "committed_expenses": "Ec"}
TWO = WORK | {"activities": ["Tf1"]}


class Student(tum.TimeAssignmentModel):
    def loglikeobs(self, params):
        errors = self.endog.ravel() - self.predict(params)["Tw"].to_numpy()
        return stats.t.logpdf(errors, 5, scale=np.asarray(params)[-1])


class Minimum(tum.TimeAssignmentModel):
    extra_params = {"minimum": 0.0}  # noqa: RUF012

    def demands(self, params, data):
        found = super().demands(params, data.assign(Tc=data["Tc"] + params["minimum"]))
        return found.assign(Tf1=found["Tf1"] + params["minimum"])

    def value_of_leisure(self, params, data):
        needs = data["Tc"] + params["minimum"]
        return super().value_of_leisure(params, data.assign(Tc=needs))


class Ridge(tum.ModeChoiceModel):
    def loglike(self, params):
        return super().loglike(params) - 5 * np.sum(np.square(params))


def doubled(parent):
    """A subclass whose likelihood has its parent's maximum, and half its variances."""

    class Doubled(parent):
        def loglikeobs(self, params):
            return 2 * super().loglikeobs(params)

    return Doubled


@pytest.fixture(scope="module")
def student(example):
    return Student.from_formula("~ 1", example[0], **WORK).fit()


@pytest.fixture(scope="module")
def minimum(example):
    return Minimum.from_formula("~ 1", example[0], **TWO).fit()


# By an independent program: llf, estimates, errors and sandwich errors; the VoL last.
ON_MAED = {
    Student: (
        -2376.49128,
        [-0.115055, 0.283360, 5.109106, 10.702133],
        [0.054865, 0.018868, 0.162635, 0.596815],
        [0.057871, 0.019430, 0.139426, 0.630459],
    ),
    Minimum: (
        -4554.75188,
        [0.01341, 0.134925, 0.843471, 6.269638, 6.808975, -0.749049, -31.984, 12.4885],
        [0.030394, 0.016788, 0.013562, 0.167443, 0.179854, 0.017256, 6.3704, 0.828577],
        [0.031916, 0.016525, 0.014441, 0.189433, 0.209828, 0.020494, 6.46616, 0.866977],
    ),
}


@pytest.mark.parametrize("kind", ON_MAED)
def test_both_examples_match_an_independent_program(maed, kind):
    llf, estimates, errors, sandwich = ON_MAED[kind]
    fit = kind.from_formula("~ 1", maed[0], **WORK if kind is Student else TWO).fit()
    assert fit.llf == pytest.approx(llf, abs=1e-4)
    assert fit.warnings == []
    found = (np.append(fit.params, fit.vol) - estimates) / errors
    np.testing.assert_allclose(found, 0, atol=1e-3)
    for one, expected in ((fit, errors), (fit.get_robustcov_results("HC0"), sandwich)):
        error = one.values_of_time().loc["VoL", "std_err"]
        np.testing.assert_allclose(np.append(one.bse, error), expected, rtol=1e-3)


@pytest.mark.parametrize("kind", ["time", "mode", "joint", "classes", "mixed"])
def test_an_override_counts_on_every_model(example, kind):
    persons, trips = example[0][:120], example[1].query("PeID <= 120")
    small = "chosen ~ C(mode) + time + cost"
    parts = time_model(persons, **WORK, activities=[], expenses=[])
    parent, build = {
        "time": (
            tum.TimeAssignmentModel,
            lambda k: k.from_formula("~ 1", persons, **WORK),
        ),
        "mode": (
            tum.ModeChoiceModel,
            lambda k: k.from_formula(small, trips, **TRIP_ROLES),
        ),
        "joint": (
            tum.JointTimeModeModel,
            lambda k: k(
                parts,
                mode_model(first_trips(trips), small),
                on="PeID",
                correlations=[("Tw", "car")],
            ),
        ),
        "classes": (
            tum.LatentClassModel,
            lambda k: k(mode_model(trips, small, person="PeID"), specific=["time"]),
        ),
        "mixed": (
            tum.ModeChoiceModel,
            lambda k: k.from_formula(
                small,
                trips.query("PeID <= 30"),
                person="PeID",
                random={"time": "normal"},
                **TRIP_ROLES,
            ),
        ),
    }[kind]
    plain = build(parent).fit()
    own = build(doubled(parent)).fit(start_params=plain.params)
    tolerance = 0.05 if kind == "mixed" else 1e-3  # two sets of draws
    assert own.llf == pytest.approx(2 * plain.llf, abs=4 * tolerance)
    np.testing.assert_allclose(
        (own.params - plain.params) / plain.bse, 0, atol=tolerance
    )
    np.testing.assert_allclose(own.bse * np.sqrt(2), plain.bse, rtol=tolerance)


def test_a_penalty_in_loglike_is_maximised_and_has_no_terms(example):
    model = Ridge.from_formula(UTILITY, first_trips(example[1]), **TRIP_ROLES)
    fit, plain = model.fit(), mode_model(first_trips(example[1]))
    best = optimize.root(lambda p: plain.score(p) - 10 * p, np.zeros(len(fit.params)))
    np.testing.assert_allclose(fit.params, best.x, atol=1e-5)
    for call in (lambda: model.fit(**BY_PERSON), lambda: fit.bootstrap(nrep=3)):
        with pytest.raises(tum.SpecificationError, match="Override loglikeobs"):
            call()


def test_weights_are_applied_to_a_subclass_as_repeated_rows(persons):
    persons = persons[:100].assign(k=1 + persons["PeID"] % 3)
    repeated = persons.loc[persons.index.repeat(persons["k"])].reset_index(drop=True)
    for kind, roles in ((Student, WORK), (Minimum, TWO)):
        weighted = kind.from_formula("~ 1", persons[::-1], weights="k", **roles).fit()
        expected = kind.from_formula("~ 1", repeated, **roles).fit()
        gaps = (weighted.params - expected.params) / expected.bse
        np.testing.assert_allclose(gaps, 0, atol=1e-3)
        assert weighted.vol == pytest.approx(expected.vol, rel=1e-4)


def test_own_equations_are_the_built_in_ones_on_shifted_data(example, minimum):
    persons, shift = example[0], minimum.params["minimum"]
    moved = persons.assign(Tc=persons["Tc"] + shift, Tf1=persons["Tf1"] - shift)
    plain = time_model(moved, **TWO, expenses=[]).fit()
    assert minimum.llf == pytest.approx(plain.llf, abs=1e-6)
    for call in (
        lambda fit: fit.values_of_time(by="PeGenF")["estimate"],
        lambda fit: fit.predict()["Tw"],
        lambda fit: fit.resid,
        lambda fit: fit.elasticities().loc["Tw", "wage"],
        lambda fit: fit.scenario({"w": lambda d: 1.1 * d["w"]}).loc["VoL", "scenario"],
        lambda fit: fit.get_margeff().margeff[:, 0],
    ):
        np.testing.assert_allclose(call(minimum), call(plain), rtol=1e-4, atol=1e-4)


def test_the_built_in_model_is_nested_in_one_with_an_extra_parameter(example, minimum):
    plain = time_model(example[0], **TWO, expenses=[]).fit()
    fixed = Minimum.from_formula("~ 1", example[0], fixed={"minimum": 0}, **TWO).fit()
    assert fixed.llf == pytest.approx(plain.llf, abs=1e-6)
    for smaller in (plain, fixed):
        row = tum.lr_test(smaller, minimum).iloc[1]
        assert row["df"] == 1
        assert row["statistic"] == pytest.approx(
            2 * (minimum.llf - plain.llf), abs=1e-5
        )


def test_what_a_subclass_makes_untrue_is_refused(example, student, minimum):
    plain = time_model(example[0], **WORK, activities=[], expenses=[]).fit()
    trips = mode_model(first_trips(example[1]))
    for call in (
        lambda: student.model.simulate(student.params),
        lambda: tum.lr_test(plain, student),
        student.robustness,
        lambda: tum.JointTimeModeModel(student.model, trips, on="PeID"),
        lambda: tum.LatentClassModel(minimum.model),
        lambda: minimum.values_of_time(at="observed"),
        lambda: minimum.scenario({"w": 20.0}, max_work=40),
        lambda: Minimum.from_formula(
            "~ 1", example[0], measurement_error={"Ec": 0.1}, **TWO
        ),
    ):
        with pytest.raises(tum.SpecificationError):
            call()
    assert "welfare" not in minimum.scenario({"w": lambda d: 1.1 * d["w"]}).index


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("demands", lambda self, params, data: data["Tw"].to_numpy()[:5]),
        ("demands", lambda self, params, data: data[["Tw"]] * np.nan),
        ("value_of_leisure", lambda self, params, data: 3.0),
        ("value_of_leisure", lambda self, params, data: data["w"] * np.nan),
        ("loglikeobs", lambda self, params: np.zeros(3)),
        ("loglikeobs", lambda self, params: np.full(300, np.nan)),
        ("score", lambda self, params: np.full(3, 50.0)),
    ],
)
def test_a_faulty_method_is_named(example, name, method):
    kind = type("Faulty", (tum.TimeAssignmentModel,), {name: method})
    with pytest.raises(tum.SpecificationError, match=f"^{name} "):
        kind.from_formula("~ 1", example[0], **WORK).fit()


@pytest.mark.parametrize("name", ["student", "minimum"])
def test_a_subclass_comes_back_as_itself(request, name):
    fit = request.getfixturevalue(name)
    kind, stream = type(fit.model), io.BytesIO()
    with pytest.warns(tum.DataWarning, match=kind.__name__):
        fit.save(stream)
    with pytest.raises(tum.SpecificationError, match="namespace"):
        tum.load(io.BytesIO(stream.getvalue()))
    loaded = tum.load(io.BytesIO(stream.getvalue()), {kind.__name__: kind})
    for back in (loaded, pickle.loads(pickle.dumps(fit))):
        assert type(back.model) is kind
        assert back.model.loglike(back.params) == pytest.approx(fit.llf, abs=1e-9)
        pd.testing.assert_frame_equal(back.values_of_time(), fit.values_of_time())


@pytest.mark.slow
def test_workers_fit_the_subclass(example):
    # A class that no worker can import, like one that is defined in a notebook.
    def loglikeobs(self, params):
        errors = self.endog.ravel() - self.predict(params)["Tw"].to_numpy()
        return stats.t.logpdf(errors, 5, scale=np.asarray(params)[-1])

    kind = type("Local", (tum.TimeAssignmentModel,), {"loglikeobs": loglikeobs})
    student = kind.from_formula("~ 1", example[0], **WORK).fit()
    here, there = (student.bootstrap(nrep=4, seed=1, n_jobs=n)[2] for n in (1, 2))
    np.testing.assert_allclose(there, here, rtol=1e-6)
    # The scale of Student's t is well below the normal's standard deviation.
    assert abs(np.mean(here, axis=0)[-1] / student.params["sigma_Tw"] - 1) < 0.06


def test_classes_under_an_own_likelihood_give_no_posterior(example):
    base = time_model(example[0][:100], **WORK, activities=[], expenses=[])
    model = doubled(tum.LatentClassModel)(base, specific=["sigma_Tw"])
    with warnings.catch_warnings(action="ignore"):  # the people have no classes
        fit = model.fit(n_starts=1)
    for call in (
        lambda: fit.entropy,
        lambda: fit.individual_values,
        lambda: tum.compare_classes(model),
    ):
        with pytest.raises(tum.SpecificationError, match="Doubled"):
            call()


def test_a_holdout_does_not_use_the_rows_that_a_subclass_kept(example, student):
    held_out = example[0][::-1][:40]
    errors = held_out["Tw"] - student.predict(held_out)["Tw"]
    expected = stats.t.logpdf(errors, 5, scale=student.params["sigma_Tw"])
    np.testing.assert_allclose(student.loglike_on(held_out), expected)
    model = Student.from_formula("~ 1", example[0], **WORK)
    model.hours = model.endog.ravel()
    with pytest.raises(tum.SpecificationError, match="keeps hours"):
        model.evaluate(student.params).loglike_on(held_out)


def test_an_override_with_no_effect_is_reported(example):
    kind = type("Own", (tum.TimeAssignmentModel,), {"predict": lambda self, params: 0})
    with pytest.warns(tum.EstimateWarning, match="overrides predict"):
        kind.from_formula("~ 1", example[0], **WORK).fit()
