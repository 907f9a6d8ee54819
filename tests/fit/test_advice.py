"""Advice fits the call: it never repeats, undoes or reverses what the user did."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import BY_PERSON, mode_model, quietly, time_model

import tumodels as tum
from tumodels._base.bridge import family_of
from tumodels._messages import suggestion
from tumodels._optimisation.newton import maximise, restated


@pytest.mark.parametrize(
    ("name", "opposite"),
    [
        ("weekend", "weekday"),
        ("is_female", "is_male"),
        ("men", "women"),
        ("time_max", "time_min"),
        ("unpaid_work", "paid_work"),
        ("employed", "unemployed"),
        ("nonlabor_income", "labor_income"),
        ("car", "no_car"),
        ("net_wage", "gross_wage"),
        ("formal", "informal"),
    ],
)
def test_an_opposite_is_never_suggested(name, opposite):
    for wanted, known in ((name, opposite), (opposite, name)):
        assert suggestion(wanted, [known]) == f"Choose from: {known}."


@pytest.mark.parametrize(
    ("typo", "meant"),
    [("weekdy", "weekday"), ("femal", "female"), ("incme", "income"), ("tw", "Tw")],
)
def test_a_slip_is_still_corrected(typo, meant):
    known = ["weekday", "weekend", "female", "male", "income", "Tw"]
    assert suggestion(typo, known) == f"Did you mean {meant!r}?"


def test_diagnostics_advise_a_sandwich_only_where_there_is_none(persons, time_fit):
    assert "HC0" in time_fit.diagnostics().attrs["notes"][0]
    note = time_model(persons).fit(**BY_PERSON).diagnostics().attrs["notes"][0]
    assert "HC0" not in note
    assert "300 clusters" in note


@pytest.mark.parametrize("method", ["delta", "score", "krinsky-robb"])
def test_a_note_on_intervals_names_the_covariance(persons, method):
    fit = time_model(persons).fit(**BY_PERSON)
    assert "300 clusters" in fit.values_of_time(method=method).attrs["notes"][0]
    fit.remove_data()
    assert "300 clusters" in fit.values_of_time().attrs["notes"][0]


def test_more_starts_are_advised_than_were_made(persons, monkeypatch):
    monkeypatch.setattr("tumodels._optimisation.optimisers.MAXITER", 0)
    fit = quietly(time_model(persons), maxiter=0, n_starts=10, seed=0)
    assert "n_starts=30" in fit.warnings[0]


def test_the_cluster_that_decides_an_error_is_named(persons):
    score = np.random.default_rng(0).normal(size=len(persons))
    psu = np.arange(len(persons)) // 15
    table = persons.assign(psu=psu, x=np.where(psu == 3, 100, 1) * score)
    model = time_model(table, "Phi ~ x")
    fit = quietly(model, cov_type="cluster", cov_kwds={"groups": "psu"})
    [text] = [text for text in fit.warnings if "one or two clusters" in text]
    assert "index 45, 46, 47" in text
    assert "segment" not in text


@pytest.mark.parametrize(
    ("moving", "expected"), [([1], [3]), ([0, 3], [1, 2]), ([4], [4])]
)
def test_what_runs_away_keeps_its_name_when_classes_swap(persons, moving, expected):
    base = time_model(persons, activities=[], expenses=[], fixed={"sigma_Tw": 5})
    model = tum.LatentClassModel(base, specific=["theta_w", "Phi"])
    family = family_of(model)
    likelihood, layout = family.likelihood, family.identity.layout
    names = ["theta_w[1]", "Phi[1]", "theta_w[2]", "Phi[2]", layout.names[-1]]
    places = np.array([layout.names.index(name) for name in names])
    params = np.full(len(layout.names), 5.0)
    params[places] = -0.3, 0.3, -0.5, 0.4, 0.7
    optimum = maximise(likelihood, params, layout.free, maxiter=0)
    optimum = replace(optimum, status="runaway", moving=places[moving])
    swapped = restated(likelihood, optimum, likelihood.relabelled(params), layout.free)
    assert sorted(swapped.moving) == sorted(places[expected])


def test_a_list_of_segments_is_told_how_to_test_them(time_fit):
    with pytest.raises(tum.SpecificationError, match="market segments"):
        tum.lr_test(time_fit, [time_fit])


def test_a_series_stands_for_a_dict(trips, time_fit):
    options = {
        "nests": {"slow": ["walk", "bike"]},
        "fixed": {"lambda_slow": 0.8},
        "multipliers": {"cost": "~ np.log(time)"},
    }
    as_series = {name: pd.Series(value) for name, value in options.items()}
    trips = trips[trips["PeID"] < 60]
    expected = quietly(mode_model(trips, **options), **BY_PERSON)
    found = quietly(
        mode_model(trips, **as_series),
        cov_type="cluster",
        cov_kwds=pd.Series({"groups": "PeID"}),
    )
    pd.testing.assert_series_equal(found.bse, expected.bse)
    labels = {"Phi": "goods"}
    assert (
        tum.summary_table([time_fit], labels=pd.Series(labels)).as_text()
        == tum.summary_table([time_fit], labels=labels).as_text()
    )
    with pytest.raises(tum.SpecificationError, match="more than one entry for 'Phi'"):
        tum.summary_table([time_fit], labels=pd.Series(["a", "b"], ["Phi", "Phi"]))


@pytest.mark.slow
def test_a_scale_at_zero_is_not_blamed_on_separation():
    trips = tum.datasets.load_example(200, heterogeneous=True)[1]
    trips = trips[trips.groupby("PeID")["trip"].rank(method="dense") <= 12]
    base = mode_model(
        trips, "chosen ~ C(mode) + time + cost", person="PeID", space="wtp"
    )
    model = tum.LatentClassModel(base, fixed={"time[2]": 0}, membership="~ C(PeGenF)")
    with pytest.warns(Warning) as caught:
        model.fit(seed=0)
    texts = " ".join(str(item.message) for item in caught)
    assert "Class 2: The scale has fallen to 0" in texts
    assert "separation" not in texts
