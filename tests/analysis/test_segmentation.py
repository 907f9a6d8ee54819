import numpy as np
import pandas as pd
import pytest
from support import BY_PERSON, time_model

import tumodels as tum


def test_each_approach_equals_its_own_fit(persons, time_fit):
    found = tum.compare_segmentations(time_fit.model, "HhCh")
    parts = {key: time_model(part).fit() for key, part in persons.groupby("HhCh")}
    expected = [fit.values_of_time().loc["VoL"] for fit in parts.values()]
    np.testing.assert_allclose(found.values.loc["a-priori"], expected, rtol=1e-7)
    gain = sum(fit.llf for fit in parts.values()) - time_fit.llf
    assert tuple(found.tests.loc["a-priori", ["statistic", "df"]]) == pytest.approx(
        (2 * gain, 10)
    )
    for name, formula in (
        ("ex-post", "~ 1"),
        ("Phi", "Phi ~ HhCh"),
        ("full interaction", "~ HhCh"),
    ):
        expected = (
            time_model(persons, formula).fit().values_of_time("HhCh").xs("VoL", level=1)
        )
        np.testing.assert_allclose(found.values.loc[name], expected, rtol=1e-7)
    np.testing.assert_allclose(
        found.segments["sd_work"], persons.groupby("HhCh")["Tw"].std()
    )


def test_all_fifteen_subsets(time_fit):
    found = tum.compare_segmentations(time_fit, "HhCh", interactions="all")
    assert found.tests["df"].iloc[1:-1].value_counts().to_dict() == {
        1: 4,
        2: 6,
        3: 4,
        4: 1,
    }


def test_clusters_carry_into_every_test(persons):
    once, twice = (
        tum.compare_segmentations(
            time_model(pd.concat([persons] * n)), "HhCh", **BY_PERSON
        )
        for n in (1, 2)
    )
    np.testing.assert_allclose(twice.values, once.values, rtol=1e-6)
    np.testing.assert_allclose(
        twice.tests["statistic"], once.tests["statistic"], rtol=1e-6
    )


def test_a_segment_that_cannot_be_fitted_is_reported(persons, time_fit):
    by = pd.Series(np.where(persons.index < 8, "few", "many"))
    with pytest.warns(tum.EstimateWarning) as caught:
        found = tum.compare_segmentations(time_fit, by)
    assert any("a-priori, few cannot be fitted" in str(item.message) for item in caught)
    assert list(found.values.loc["a-priori", "estimate"].isna()) == [True, False]
    assert "failed" in str(found)


@pytest.mark.maed
def test_uneven_spreads_warn_on_maed(maed):
    with pytest.warns(tum.EstimateWarning, match="9.3 for male, 11.3 for female"):
        found = tum.compare_segmentations(time_model(maed[0]), "PeGenF")
    assert list(found.values.loc["a-priori", "estimate"]) == pytest.approx(
        [5.97, 10.40], abs=0.06
    )
