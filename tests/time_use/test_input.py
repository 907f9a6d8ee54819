from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, changed, time_model

import tumodels as tum
from tumodels import DataError, SpecificationError

FORMULA = "Phi ~ C(PeGenF) + center(PeAge)"
NUMBERS = ["Tw", "Tf1", "Tc", "Ef1", "Ec", "w", "PeAge"]


def arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


SAME_DATA = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow,
    "float32": lambda d: d.astype(dict.fromkeys(NUMBERS, "float32")),
    "integer": lambda d: d.astype(dict.fromkeys(NUMBERS, "int16")),
    "objects": lambda d: d.astype(object).assign(w=d["w"].map(Decimal)),
    "shuffled": lambda d: d.sample(frac=1, random_state=1),
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "multi-level index": lambda d: d.set_index(["HhCh", "PeID"]),
    "unused category": lambda d: d.astype(
        {"PeGenF": pd.CategoricalDtype(["x", "female", "male"])}
    ),
    "missing elsewhere": lambda d: d.assign(Td=np.nan, PeEduc=None),
    "polars": lambda d: pytest.importorskip("polars").DataFrame(d.to_dict("list")),
}


@pytest.mark.parametrize("form", SAME_DATA)
def test_same_result_in_any_form(persons, form):
    persons[NUMBERS] = persons[NUMBERS].round()
    clean, fit = (
        time_model(d, FORMULA).fit() for d in (persons, SAME_DATA[form](persons))
    )
    assert_same_fit(fit, clean)
    assert list(fit.params.index) == list(clean.params.index)
    np.testing.assert_allclose(
        fit.values_of_time("PeGenF"), clean.values_of_time("PeGenF"), rtol=1e-6
    )
    np.testing.assert_allclose(fit.resid.mean(), clean.resid.mean(), atol=1e-8)
    assert len(fit.influence()) == 10
    assert (fit.scenario(SAME_DATA[form](persons))["change_pct"] == 0).all()


def test_names_with_spaces_and_accents(persons):
    renamed = persons.rename(
        columns={"Tf1": "tiempo de ocio", "PeAge": "años", "w": "net wage"}
    )
    formula = 'theta_tiempo de ocio ~ años + np.log(Q("net wage"))'
    fit = time_model(
        renamed, formula, activities="tiempo de ocio", wage="net wage"
    ).fit()
    assert_same_fit(fit, time_model(persons, "theta_Tf1 ~ PeAge + np.log(w)").fit())


def test_a_column_named_like_a_patsy_function(persons):
    fit = time_model(persons, "Phi ~ I(w * 40 + I > 500)").fit()
    rich = persons.assign(rich=persons["w"] * 40 + persons["I"] > 500)
    assert_same_fit(fit, time_model(rich, "Phi ~ rich").fit())


def test_zero_amounts_are_data(persons):
    persons.loc[:5, ["Tf1", "Ef1"]] = 0
    fit = time_model(persons).fit()
    assert (fit.nobs, fit.converged) == (300, True)


def test_frames_do_not_reach_each_other(persons):
    original = persons.copy()
    fit = time_model(persons, FORMULA).fit()
    fit.simulate(1), fit.scenario({"w": lambda d: 2 * d["w"]}), fit.elasticities()
    pd.testing.assert_frame_equal(persons, original)
    assert persons.attrs == {}
    persons.loc[:, "w"] *= 2
    assert fit.scenario(persons).loc["wage", "change_pct"] == pytest.approx(100)


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("w", "12,5", "text where a number is needed.*'12,5'.*decimal"),
        ("PeAge", "4,5", "text where a number"),
        ("Ec", np.inf, "infinite"),
        ("Tf1", -99, "negative duration.*replace it with NaN"),
        ("Tc", -99, "negative duration"),
        ("Tw", 2400, "longer than the period.*minutes"),
        ("w", 0, 'infeasible.*infeasible="drop"'),
        ("Tc", 168, "fills the period"),
        ("Ec", 1e5, "exceed all that could be earned"),
        ("Ec", 0, "allow_nonpositive_expenses"),
    ],
)
def test_bad_cells_name_cause_column_and_rows(persons, column, value, cause):
    data = changed(persons, column, [3, 8], value).set_axis(persons.index + 100)
    with pytest.raises(DataError, match=cause) as caught:
        time_model(data, FORMULA)
    assert f"Column {column!r}" in str(caught.value)
    assert "2 rows (index 103, 108)" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"work": "tw"}, SpecificationError, "Did you mean 'Tw'"),
        ({"formula": "Phi ~ C(PeGen)"}, SpecificationError, "Did you mean 'PeGenF'"),
        ({"formula": "phi ~ PeAge"}, SpecificationError, "Did you mean 'Phi'"),
        ({"fixed": {"theta_W": 0}}, SpecificationError, "Did you mean 'theta_w'"),
        ({"formula": "Phi ~ log(PeAge)"}, SpecificationError, "np.log"),
        ({"formula": "Phi ~ 0 + PeAge"}, SpecificationError, "intercept"),
        ({"formula": "Phi ~ np.log(I)"}, DataError, "infinite or undefined"),
        (
            {"formula": "Phi ~ PeAge + I(PeAge / 2)"},
            SpecificationError,
            "Phi:PeAge.*collinear",
        ),
        ({"formula": "Phi ~ C(PeID)"}, SpecificationError, "300 columns.*limit.*200"),
        ({"activities": ["Tf1", "Tf2"]}, SpecificationError, "Tf1, Tf2.*singular"),
        ({"activities": ["Tw"]}, SpecificationError, "two roles"),
        ({"time_unit": "minutes"}, DataError, "less than a day"),
        ({"subset": range(9)}, DataError, "more rows than parameters"),
        ({"expenses": ["ta"]}, DataError, "'ta' is 168 in every row"),
        ({"link": "logit"}, SpecificationError, "'identity', 'log'"),
    ],
)
def test_bad_specifications(persons, options, error, text):
    with pytest.raises(error, match=text):
        time_model(persons, **options)


@pytest.mark.parametrize("infeasible", ["raise", "drop"])
def test_minutes_given_as_hours(persons, infeasible):
    with pytest.raises(DataError, match="'Tc'.*minutes given as hours"):
        time_model(persons.assign(Tc=60 * persons["Tc"]), infeasible=infeasible)


@pytest.mark.maed
def test_all_activities_on_maed_add_up_only_to_rounding(maed):
    with pytest.raises(SpecificationError, match="singular"):
        time_model(maed[0], activities=["Tf1", "Tf2"])


def test_dropped_rows_are_counted_listed_and_shown(persons):
    data = changed(changed(persons, "PeGenF", [1, 2], None), "w", [2, 5], 0.0)
    model = time_model(data, FORMULA, infeasible="drop")
    with pytest.warns(
        tum.DataWarning, match="3 rows.*2 for column 'PeGenF'.*1 for column 'w'"
    ):
        fit = model.fit()
    assert list(model.dropped.index) == [1, 2, 5]
    assert "3 rows dropped" in str(fit.summary())
    assert_same_fit(fit, time_model(persons.drop([1, 2, 5]), FORMULA).fit())
    with pytest.raises(DataError, match="'PeGenF': missing value"):
        time_model(data, FORMULA, missing="raise")


def test_a_code_among_expenses_warns(persons):
    with pytest.warns(tum.DataWarning, match="'Ef1': negative whole amount"):
        time_model(changed(persons, "Ef1", [4], -99.0)).fit()


def test_simulated_negatives_pass_but_codes_among_them_do_not(time_fit):
    sample = time_fit.model.simulate(time_fit.params.to_dict() | {"sigma_Tf1": 15}, 0)
    assert sample["Tf1"].min() < 0
    assert time_model(sample).fit().converged
    with pytest.raises(DataError, match="negative duration"):
        time_model(changed(sample, "Tf1", [0], -99.0))


def test_new_rows_that_cannot_be_predicted(persons):
    fit = time_model(persons, FORMULA).fit()
    with pytest.warns(tum.DataWarning, match="rows 1.*wage is not positive"):
        predicted = fit.predict(changed(persons.head(3), "w", [1], 0.0))
    assert list(predicted["Tw"].isna()) == [False, True, False]
    with pytest.raises(DataError, match="knows only female, male"):
        fit.predict(persons.assign(PeGenF="other"))
