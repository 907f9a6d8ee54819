"""Everything inherited from statsmodels works, or says that it does not."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col
from support import differences, time_model

import tumodels as tum


def close(ours, expected):
    return np.allclose(ours, expected, rtol=1e-6, atol=1e-12)


def wald(fit, count):
    params = fit.params.iloc[:count]
    return params @ np.linalg.solve(fit.cov_params().iloc[:count, :count], params)


def sandwich(fit):
    influence = np.linalg.solve(fit.hessv, fit.score_obsv.T)
    return influence @ influence.T


def zeros(fit, count):
    return ", ".join(f"{name} = 0" for name in fit.params.index[:count])


# What each attribute must satisfy, given a model `m` with its fit `r`.
MODEL = {
    "endog_names": lambda m, r: "chosen" in m.endog_names or "Tw" in m.endog_names,
    "exog_names": lambda m, r: m.exog_names == list(r.params.index),
    "expandparams": lambda m, r: close(m.expandparams(r.params[::-1]), r.params),
    "reduceparams": lambda m, r: close(m.reduceparams(r.params), r.params),
    "fit": lambda m, r: close(
        m.fit(r.params.to_numpy(), disp=0, full_output=1).llf, r.llf
    ),
    "from_formula": lambda m, r: m.from_formula.__self__ is type(m),
    "hessian": lambda m, r: close(m.hessian(r.params), r.hessv),
    "information": lambda m, r: close(m.information(r.params), -r.hessv),
    "initialize": lambda m, r: m.initialize() or m.df_resid == m.nobs - len(r.params),
    "loglike": lambda m, r: close(m.loglike(r.params), r.llf),
    "loglikeobs": lambda m, r: m.loglikeobs(r.params).shape == (r.nobs,),
    "nloglike": lambda m, r: close(m.nloglike(r.params), -m.loglikeobs(r.params).sum()),
    "predict": lambda m, r: close(m.predict(r.params), r.fittedvalues),
    "score": lambda m, r: np.abs(m.score(r.params) * r.bse).max() < 1e-6,
    "score_obs": lambda m, r: m.score_obs(r.params).shape == (r.nobs, len(r.params)),
}
RESULTS = {
    "aic": lambda r: close(r.aic, 2 * len(r.params) - 2 * r.llf),
    "bic": lambda r: close(r.bic, np.log(r.nobs) * len(r.params) - 2 * r.llf),
    "bootstrap": lambda r: r.bootstrap(3, seed=0)[2].shape == (3, len(r.params)),
    "bse": lambda r: close(r.bse**2, np.diag(r.cov_params())),
    "bsejac": lambda r: close(r.bsejac**2, r.covjac.diagonal()),
    "bsejhj": lambda r: close(r.bsejhj**2, sandwich(r).diagonal()),
    "conf_int": lambda r: close(r.conf_int(0.1)[1], r.params + 1.644853627 * r.bse),
    "cov_params": lambda r: close(r.cov_params(column=1), r.bse.iloc[1] ** 2),
    "covjac": lambda r: close(r.covjac, np.linalg.inv(r.score_obsv.T @ r.score_obsv)),
    "covjhj": lambda r: close(r.covjhj, sandwich(r)),
    "df_modelwc": lambda r: (
        r.df_modelwc == r.df_model == r.nobs - r.df_resid == len(r.params)
    ),
    "f_test": lambda r: close(r.f_test(zeros(r, 2)).fvalue, wald(r, 2) / 2),
    "get_prediction": lambda r: close(r.get_prediction().predicted, r.fittedvalues),
    "hessv": lambda r: close(r.hessv, r.model.hessian(r.params)),
    "llf": lambda r: close(r.llf, r.model.loglike(r.params)),
    "normalized_cov_params": lambda r: close(
        r.normalized_cov_params, np.linalg.inv(-r.hessv)
    ),
    "predict": lambda r: r.predict().equals(r.fittedvalues),
    "pvalues": lambda r: close(r.pvalues, stats.chi2.sf(r.tvalues**2, 1)),
    "score_obsv": lambda r: close(r.score_obsv, r.model.score_obs(r.params)),
    "summary": lambda r: isinstance(r.summary(), Summary),
    "t_test": lambda r: close(r.t_test(zeros(r, 3)).tvalue, r.tvalues.iloc[:3]),
    "tvalues": lambda r: close(r.tvalues, r.params / r.bse),
    "use_t": lambda r: r.use_t is False,
    "wald_test": lambda r: close(r.wald_test(zeros(r, 3)).statistic, wald(r, 3)),
    "wald_test_terms": lambda r: (
        r.wald_test_terms().table["df_constraint"].sum() == r.df_model
    ),
}
IN_TEST_STORAGE = {"save", "load", "remove_data"}


def public(cls):
    return [name for name in dir(cls) if not name.startswith("_")]


@pytest.mark.parametrize("name", public(GenericLikelihoodModel))
def test_inherited_by_models(any_fit, name):
    if name in MODEL:
        assert MODEL[name](any_fit.model, any_fit)
    else:
        with pytest.raises(NotImplementedError, match="Use "):
            getattr(any_fit.model, name)(any_fit.params)


@pytest.mark.parametrize(
    "name", sorted(set(public(GenericLikelihoodModelResults)) - IN_TEST_STORAGE)
)
def test_inherited_by_results(any_fit, name):
    assert isinstance(any_fit, GenericLikelihoodModelResults)
    if name in RESULTS:
        assert RESULTS[name](any_fit)
    else:
        with pytest.raises(NotImplementedError, match=r"\w+"):
            getattr(any_fit, name)("Phi")


def test_terms_are_tested_whole(mode_fit):
    table = mode_fit.wald_test_terms(skip_single=True).table
    assert list(table.index) == ["C(mode)", "C(mode):time"]
    assert table.loc["C(mode)", "statistic"] == pytest.approx(wald(mode_fit, 3))
    assert "C(mode):time" in str(mode_fit.wald_test_terms())


def test_students_t_on_request(time_fit):
    fit = time_fit.model.fit(use_t=True)
    assert close(fit.pvalues, 2 * stats.t.sf(fit.tvalues.abs(), 290))
    assert "P>|t|" in str(fit.summary())
    assert close(fit.wald_test_terms().table["pvalue"], fit.pvalues)


def test_a_misspelt_hypothesis(time_fit):
    with pytest.raises(tum.SpecificationError, match="Did you mean 'theta_w'"):
        time_fit.t_test("theta_W = 0")


def test_summary_col(time_fit, mode_fit, joint_fit):
    text = str(summary_col([time_fit, mode_fit, joint_fit], stars=True))
    assert f"{joint_fit.params['Phi']:.4f}***" in text
    assert f"({mode_fit.bse['cost']:.4f})" in text


def test_stateful_transforms_keep_the_state_of_the_fit(persons):
    formula = "Phi ~ center(PeAge) + standardize(w) + C(PeEduc) + bs(Td, df=3)"
    fit = time_model(persons, formula).fit()
    for results in (fit, copy.deepcopy(fit)):
        pd.testing.assert_frame_equal(
            results.predict(exog=persons[5:7]), fit.fittedvalues[5:7]
        )


def test_prediction_errors(any_fit, example):
    data = example[isinstance(any_fit, tum.ModeChoiceResults)].head(8)
    params = any_fit.params.to_numpy()
    gradient = differences(
        lambda p: any_fit.model.predict(p, data), params, 1e-4 * any_fit.bse.to_numpy()
    )
    covariance = any_fit.cov_params().to_numpy()
    found = any_fit.get_prediction(data)
    np.testing.assert_allclose(
        found.se, ((gradient @ covariance) * gradient).sum(axis=-1) ** 0.5, rtol=1e-5
    )
    mean = gradient.mean(axis=0)
    expected = np.abs(((mean @ covariance) * mean).sum(axis=-1)) ** 0.5
    np.testing.assert_allclose(
        np.ravel(any_fit.get_prediction(data, average=True).se),
        expected,
        rtol=1e-5,
        atol=1e-9,
    )
    assert found.conf_int().shape[1] == found.summary_frame().shape[1] / 2
