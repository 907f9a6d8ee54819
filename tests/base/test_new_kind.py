"""A kind of model that the base has never heard of: a mixture over a panel.

Its likelihood has a term per person, ``nobs`` counts their rows, and it is resampled
by household.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import mode_model, reloaded

import tumodels as tum
from tumodels._base.model import Model
from tumodels._base.results import Results
from tumodels._fit.family import (
    Family,
    Identity,
    Observations,
    Predictor,
    Quantity,
    Restrictions,
    Submodel,
    Units,
)
from tumodels._optimisation.likelihood import Evaluation, Likelihood
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels._parameters import PREFERENCES, Layout, Parameter

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(200, 3)) + np.where(RNG.random((200, 1)) < 0.5, 1.0, 4.0)


class Mixture(Likelihood):
    weights = np.ones(200)

    def by_class(self, params):
        return stats.norm.logpdf(ROWS, params[:, None, None]).sum(axis=2)

    def contributions(self, params):
        return special.logsumexp(self.by_class(params), axis=0, b=0.5)

    def scores(self, params):
        pulls = ROWS.sum(axis=1) - 3 * params[:, None]
        return special.softmax(self.by_class(params), axis=0) * pulls

    def evaluate(self, params):
        def gradient(at):
            return self.scores(at) @ self.weights

        hessian = [
            gradient(params + h) - gradient(params - h) for h in 1e-5 * np.eye(2)
        ]
        return Evaluation(
            self.value(params), gradient(params), np.array(hessian) / 2e-5
        )

    def reparameterise(self, params):
        return Reparameterisation(
            params, np.zeros((2, 2)), np.zeros(2, bool), np.ones(2)
        )

    def starting_values(self, known):
        start = np.quantile(ROWS, [0.25, 0.75])
        start[list(known)] = list(known.values())
        return start

    def null_value(self):
        return stats.norm.logpdf(ROWS, ROWS.mean()).sum()


class Mean(Submodel):
    def quantities(self, at):
        everyone = np.arange(200)
        return [
            Quantity(
                "VoL", lambda p: p.mean(keepdims=True), np.ones(200), everyone, everyone
            )
        ]


class SameRows(Restrictions):
    def difference(self, other):
        return ""

    def positions_in(self, other):
        return np.arange(200)

    def embed(self, other, params):
        return params.copy()


class Panel(Family):
    observations = Observations(Mixture(), ROWS.ravel(), None, "", [])
    units = Units(("person", "people"), pd.Series, str)
    restrictions = SameRows()

    def __init__(self, fixed):
        layout = Layout([Parameter(name, PREFERENCES, name) for name in "ab"], fixed)
        self.identity = Identity("panel", "Panel", "y", layout, 600, {"People": 200})

    def submodels(self, fit):
        return [Mean()]

    def facts(self):
        return {"Units": "money"}

    def dropped(self):
        return pd.DataFrame()

    def predictor(self, data, which):
        index = pd.RangeIndex(200) if data is None else data.index
        return Predictor(
            lambda params: np.full(len(index), params.mean()),
            lambda values: pd.Series(values, index),
            lambda: pd.Series(1.0, index),
        )

    def record(self, with_data, outside):
        return {"fixed": self.identity.layout.fixed}

    @classmethod
    def restore(cls, record, outside):
        return cls(record["fixed"])


class PanelModel(Model):
    _kind, _restore, results_class = "panel", Panel.restore, Results


def test_what_a_new_kind_lacks_is_named_at_once():
    class Unfinished(Family):
        facts = Panel.facts

    with pytest.raises(TypeError, match=r"predictor.*record.*restore.*restrictions"):
        Unfinished()
    with pytest.raises(TypeError, match="must set _kind, _restore"):
        type("Nameless", (Model,), {"results_class": Results})


def test_a_new_kind_is_tested_predicted_and_saved():
    full, restricted = (PanelModel(Panel(fixed)).fit() for fixed in ({}, {"a": 1.2}))
    test = tum.lr_test(restricted, full).iloc[-1]
    gain = 2 * (full.llf - restricted.llf)
    assert (test["statistic"], test["df"]) == (pytest.approx(gain), 1)
    assert test["pvalue"] == pytest.approx(stats.chi2.sf(gain, 1))
    np.testing.assert_allclose(full.predict(), full.params.mean())
    loaded = reloaded(restricted)
    assert (type(loaded.model), loaded.llf) == (PanelModel, restricted.llf)
    pd.testing.assert_frame_equal(loaded.values_of_time(), restricted.values_of_time())
    halves = full.values_of_time(by=np.arange(200) // 100)["estimate"]
    np.testing.assert_allclose(halves, full.params.mean())
    for refused in (full.simulate, full.scenario, full.model.describe):
        with pytest.raises(tum.SpecificationError, match="A Panel "):
            refused()


def test_the_base_serves_a_new_family():
    model, homes = PanelModel(Panel({})), np.arange(200) // 2
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": homes})
    expected = optimize.minimize(model.nloglike, [0.0, 5.0], tol=1e-9).x
    np.testing.assert_allclose(fit.params, expected, atol=1e-5)
    assert (fit.nobs, fit.score_obsv.shape) == (600, (200, 2))
    assert fit.bic == pytest.approx(2 * np.log(600) - 2 * fit.llf)
    pulls = np.linalg.solve(fit.hessv, fit.score_obsv.T).mean(axis=0)
    error = np.linalg.norm(np.bincount(homes, pulls))
    table = tum.summary_table([fit]).to_frame(numeric=True)
    assert list(table.loc["VoL"]) == pytest.approx([expected.mean(), error], 1e-5)
    drawn = fit.values_of_time(method="bootstrap", nrep=100, seed=0)
    assert drawn.loc["VoL", "std_err"] == pytest.approx(error, rel=0.25)


def test_a_new_kind_of_value_is_tabulated_and_saved(monkeypatch, time_fit):
    (vol,) = Mean().quantities("predicted")
    others = [replace(vol, kind="VoR", mode=mode) for mode in ("sd [a]", "b, c")]
    monkeypatch.setattr(Mean, "quantities", lambda self, at: [*others, vol])
    fit = PanelModel(Panel({})).fit()
    labels = ["VoR[sd [a]]", "VoR[b, c]"]
    for results in (fit, reloaded(fit, remove_data=True)):
        table = tum.summary_table([results, time_fit], stars=True, lr_tests=False)
        assert list(table.to_frame().index[-5:]) == ["VoL", "VTAW", "wage", *labels]
        assert table.to_frame().loc[labels[0], "(1)"].endswith("***")
    halves = pd.Series(np.arange(200) // 100, name="half")
    assert list(fit.segment_table(halves, values="VoR").to_frame()) == labels


def test_modes_may_have_brackets_and_commas(trips, time_fit):
    names = {"walk": "walk]", "bike": "bike, own", "car": "car [own]", "pt": "wage"}
    renamed = trips.assign(mode=trips["mode"].astype(str).map(names))
    fit = mode_model(renamed).fit()
    labels = sorted(f"VTTS[{name}]" for name in names.values())
    values = fit.values_of_time()
    assert sorted(values.index) == labels
    assert {type(label) for label in values.index} == {str}
    assert {key.mode for key in values.attrs["keys"]} == set(names.values())
    for results in (fit, reloaded(fit, remove_data=True)):
        table = tum.summary_table(results, stars=True).to_frame()
        assert sorted(table.index[-4:]) == labels
        assert table.iloc[-4:, 0].str.endswith("*").all()

    vtts = {"car [own]": (12.0, 0.8), "{bike}, own": (8.0, 0.6)}
    test = time_fit.value_test("VTAT[car [own]] - VTAT[{bike}, own]", vtts=vtts)
    assert list(test.iloc[0, :2]) == pytest.approx([-4, 1])
    figure = time_fit.segment_table("PeGenF", vtts=vtts, values="VTAT").plot()
    assert [panel.get_title() for panel in figure.axes] == ["VTAT"]
    assert [line.get_label() for line in figure.axes[0].lines[:2]] == list(vtts)
    ticks = time_fit.plot_vtts(vtts=vtts).axes[0].get_xticklabels()
    assert [" ".join(tick.get_text().split()) for tick in ticks] == list(vtts)
