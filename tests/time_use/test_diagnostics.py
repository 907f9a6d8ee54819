import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan
from support import time_model


def test_residual_statistics_match_scipy_and_statsmodels(time_fit):
    for name, row in time_fit.diagnostics().iterrows():
        errors, fitted = time_fit.resid[name], time_fit.fittedvalues[name]
        test = het_breuschpagan(errors, np.column_stack([np.ones(300), fitted]))
        shape = stats.skew(errors), stats.kurtosis(errors, fisher=False)
        expected = time_fit.rsquared[name], (errors**2).mean() ** 0.5, *shape, *test[:2]
        centre = errors.mean() / errors.sem(ddof=0)
        assert tuple(row) == pytest.approx((*expected, centre))


def test_influence_approximates_leaving_a_person_out(persons, time_fit):
    found = time_fit.influence(5)["change"]
    exact = [time_model(persons.drop(i)).fit().vol - time_fit.vol for i in found.index]
    np.testing.assert_allclose(found, exact, rtol=0.2)
    assert found.abs().is_monotonic_decreasing


def test_sensitivity_equals_a_fit_on_stretched_data(persons, time_fit):
    table = time_fit.sensitivity([0.8, 1.0])
    added = -0.2 * (persons["Tw"] - persons["Tw"].mean())
    narrow = persons.assign(Tw=persons["Tw"] + added, Tc=persons["Tc"] - added)
    assert list(table["VoL"]) == pytest.approx(
        [time_model(narrow).fit().vol, time_fit.vol]
    )
    assert list(table["sd_work"]) == pytest.approx(
        [narrow["Tw"].std(), persons["Tw"].std()]
    )


@pytest.mark.maed
def test_a_wider_spread_of_work_lowers_the_vol_as_in_the_paper(maed):
    assert time_model(maed[0]).fit().sensitivity()["VoL"].is_monotonic_decreasing
