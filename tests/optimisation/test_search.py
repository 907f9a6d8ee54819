import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import differences, time_model

import tumodels as tum
from tumodels._base.bridge import family_of, results_of
from tumodels._fit.estimation import conclude
from tumodels._inference.survey_design import SurveyDesign
from tumodels._optimisation.newton import maximise
from tumodels._optimisation.reparameterisation import Reparameterisation


@given(st.integers(0, 10**6))
def test_chart_derivatives(seed):
    rng = np.random.default_rng(seed)
    scales = Reparameterisation(
        rng.normal(size=3), rng.normal(size=(3, 3)), np.zeros(3, bool), np.ones(3)
    )
    chart = Reparameterisation.joined(
        scales, Reparameterisation.of_correlations(rng.uniform(-0.9, 0.9, 2))
    )
    step, gradient, sizes = rng.normal(0, 0.2, 5), rng.normal(size=5), [1e-6] * 5
    np.testing.assert_allclose(
        chart.jacobian(step), differences(chart.point, step, sizes), atol=1e-6
    )
    bend = differences(lambda x: gradient @ chart.jacobian(x), np.zeros(5), sizes)
    np.testing.assert_allclose(chart.hessian_correction(gradient), bend, atol=1e-6)


@pytest.mark.parametrize("method", ["bfgs", "nm"])
def test_other_optimisers_reach_the_same_maximum(any_fit, method):
    model = any_fit.model
    if isinstance(model, tum.JointTimeModeModel):
        model = tum.JointTimeModeModel(
            model.time_model, model.mode_model, on="PeID", correlations=[("Tw", "car")]
        )
    expected, fit = model.fit(), model.fit(method=method)
    assert fit.converged
    assert fit.mle_settings["optimizer"] == method
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The likelihood is not concave")
@pytest.mark.parametrize("method", ["newton", "nm"])
def test_too_few_iterations_are_reported(time_fit, method):
    with pytest.warns(ConvergenceWarning, match="ran out of iterations"):
        assert not time_fit.model.fit(method=method, maxiter=1).converged


def test_partial_starts_callback_and_disp(time_fit, capsys):
    path = []
    fit = time_fit.model.fit({"Phi": 5.0}, callback=path.append, disp=True)
    assert fit.llf == pytest.approx(time_fit.llf, abs=1e-9)
    assert path[0][1] > 1
    assert "converged" in capsys.readouterr().out
    with pytest.raises(tum.SpecificationError, match="not positive"):
        time_fit.model.fit({"sigma_Tw": -1})
    with pytest.raises(TypeError, match="n_start"):
        time_fit.model.fit(n_start=3)


def test_many_starts_list_their_optima(time_fit):
    fit = time_fit.model.fit(n_starts=6, seed=0)
    assert fit.optima[["starts", "status", "chosen"]].to_numpy().tolist() == [
        [6, "converged", True]
    ]
    assert fit.llf == time_fit.llf


def test_a_higher_degenerate_point_does_not_win(persons):
    model = time_model(persons)
    good = maximise(model._likelihood, model.start_params.to_numpy(), np.arange(10))
    higher = type(good.evaluation)(**vars(good.evaluation) | {"value": 0.0})
    edge = type(good)(**vars(good) | {"status": "edge", "evaluation": higher})
    fit = results_of(
        conclude(family_of(model), [edge, good], "newton", SurveyDesign("nonrobust"))
    )
    assert (fit.converged, fit.llf) == (True, good.evaluation.value)
    assert list(fit.optima["chosen"]) == [False, True]
    assert "another start reached a log-likelihood higher" in fit.warnings[0]
