"""Models and checks that many tests share."""

import io
import warnings

import numpy as np
import pandas as pd
from statsmodels.datasets import modechoice

import tumodels as tum

ROLES = {
    "work": "Tw",
    "activities": ["Tf1"],
    "expenses": ["Ef1"],
    "wage": "w",
    "committed_time": "Tc",
    "committed_expenses": "Ec",
}
TRIP_ROLES = {
    "trip": "trip",
    "mode": "mode",
    "time": "time",
    "cost": "cost",
    "time_unit": "minutes",
}
UTILITY = "chosen ~ C(mode) + C(mode):time + cost"
BY_PERSON = {"cov_type": "cluster", "cov_kwds": {"groups": "PeID"}}
PUBLISHED = {"theta_w": -0.421, "Phi": 0.365, "theta_Tf1": 0.732, "phi_Ef1": 0.226}


def time_model(persons, formula="~ 1", **options):
    return tum.TimeAssignmentModel.from_formula(formula, persons, **ROLES | options)


def mode_model(trips, formula=UTILITY, **options):
    return tum.ModeChoiceModel.from_formula(formula, trips, **TRIP_ROLES | options)


def joint_model(persons, trips, correlations="all"):
    parts = time_model(persons), mode_model(trips)
    return tum.JointTimeModeModel(*parts, on="PeID", correlations=correlations)


def first_trips(trips):
    return trips[trips["trip"] == trips.groupby("PeID")["trip"].transform("min")]


def changed(frame, column, rows, value):
    """A copy with some cells replaced, whatever their dtype."""
    values = frame[column].to_numpy(object).copy()
    values[rows] = value
    return frame.assign(**{column: pd.Series(values, frame.index).infer_objects()})


def greene_model(**options):
    data = modechoice.load_pandas().data
    data["mode"] = pd.Categorical(
        data["mode"].map({1: "air", 2: "train", 3: "bus", 4: "car"}),
        ["car", "air", "train", "bus"],
    )
    formula = "choice ~ C(mode) + gc + ttme + I(hinc * (mode == 'air'))"
    return tum.ModeChoiceModel.from_formula(
        formula, data, trip="individual", mode="mode", **options
    )


def differences(function, params, steps):
    """Central differences, with the parameters on the last axis."""
    columns = [
        (np.asarray(function(params + step)) - function(params - step)) / (2 * size)
        for size, step in zip(steps, np.diag(steps), strict=True)
    ]
    return np.stack(columns, axis=-1)


def assert_derivatives(model, params):
    """Scores and Hessian against numerical ones, in units of the curvature."""
    params = np.asarray(params)
    hessian = model.hessian(params)
    unit = 1 / np.sqrt(np.abs(hessian.diagonal()))
    scores = differences(model.loglikeobs, params, 1e-4 * unit)
    np.testing.assert_allclose(model.score_obs(params) * unit, scores * unit, atol=1e-7)
    total = scores.sum(axis=0)
    np.testing.assert_allclose(model.score(params) * unit, total * unit, atol=1e-6)
    bent = differences(model.score, params, 1e-4 * unit)
    scale = np.outer(unit, unit)
    np.testing.assert_allclose(hessian * scale, bent * scale, atol=1e-7)


def assert_same_fit(ours, theirs, rtol=1e-7):
    np.testing.assert_allclose(ours.llf, theirs.llf, rtol=rtol)
    np.testing.assert_allclose(
        ours.values_of_time(), theirs.values_of_time(), rtol=rtol
    )


def reloaded(fit, **options):
    stream = io.BytesIO()
    fit.save(stream, **options)
    return type(fit).load(io.BytesIO(stream.getvalue()))


def quietly(model, **options):
    """Fit, and check that the results record exactly the warnings that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(**options)
    assert [str(item.message) for item in caught] == fit.warnings
    return fit
