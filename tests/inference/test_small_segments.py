"""A segment that lies in a few of the clusters cannot give its own variance."""

import numpy as np
import pytest
from support import mode_model, time_model

import tumodels as tum
from tumodels._inference.survey_design import SurveyDesign

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}


def with_segment(persons, clusters, in_segment):
    psu = np.arange(len(persons)) % clusters
    return persons.assign(psu=psu, g=psu < in_segment)


def test_the_effective_clusters_are_those_that_hold_the_terms():
    design = SurveyDesign("cluster", np.arange(240) % 24)
    ones = np.ones(240)
    everywhere = np.resize([1.0, -1.0, 1.0], (1, 240))
    in_five, in_two = (everywhere * (design.clusters < k) for k in (5, 2))
    assert design.test_df_and_factor(everywhere, ones) == (23, 24 / 23)
    assert design.test_df_and_factor(in_five, ones) == pytest.approx((4, 5 / 4))
    few = design.rests_on_few(np.vstack([everywhere, in_five, in_two]), ones)
    assert few.tolist() == [False, False, True]


def test_the_clusters_of_a_joint_test_do_not_depend_on_its_basis():
    design = SurveyDesign("cluster", np.arange(240) % 24)
    ones = np.ones(240)
    # One sum rests on 2 clusters, and one on 12 others.
    rows = np.array([design.clusters < 2, design.clusters >= 12], float)
    harmonic = 2 / (1 / 2 + 1 / 12)
    for basis in (np.eye(2), [[1, 1], [1, -1]], [[1e-3, 5], [2, 70]]):
        found = design.test_df_and_factor(basis @ rows, ones)
        assert found == pytest.approx((harmonic - 1, harmonic / (harmonic - 1)))
        principal = design.principal_sums(basis @ rows, ones)
        assert design.rests_on_few(principal, ones).sum() == 1


def test_a_segment_of_one_cluster_is_warned_of_and_not_tested(persons):
    table = with_segment(persons, 8, 1)
    with pytest.warns(tum.EstimateWarning):  # 8 clusters for 10 parameters
        small = time_model(table).fit(**CLUSTERS)
    with pytest.warns(tum.EstimateWarning) as caught:
        large = time_model(table, "~ g").fit(**CLUSTERS)
    assert any("one or two clusters" in str(item.message) for item in caught)
    assert any("not reliable" in note for note in large.compare_lr_test(small).notes)
    with pytest.warns(tum.EstimateWarning, match="no value"):
        wald = tum.lr_test(small, large, test="wald")
    assert np.isnan(wald["pvalue"].iloc[-1])


def test_a_segment_of_a_few_clusters_has_their_degrees_of_freedom(persons):
    table = with_segment(persons, 40, 5)
    small, large = (time_model(table, f).fit(**CLUSTERS) for f in ("~ 1", "Phi ~ g"))
    [note] = [n for n in large.compare_lr_test(small).notes if "from F" in n]
    assert 2 <= int(note.split()[-4]) <= 6


def test_no_error_is_given_for_a_difference_with_a_lone_cluster(persons):
    table = with_segment(persons, 20, 1)
    with pytest.warns(tum.EstimateWarning, match="rests on one"):
        found = time_model(table).fit(**CLUSTERS).segment_test("g").to_frame()
    assert found["estimate"].notna().all()
    assert found.drop(columns="estimate").isna().all(axis=None)


def test_use_t_reaches_a_comparison_of_segmentations(persons):
    model = time_model(with_segment(persons, 60, 30))
    given = tum.compare_segmentations(model, "PeGenF", use_t=True, **CLUSTERS)
    expected = model.fit(use_t=True, **CLUSTERS).values_of_time("PeGenF")
    np.testing.assert_allclose(
        given.values.loc[("ex-post", "male")], expected.loc[("male", "VoL")]
    )


def test_a_segment_with_no_value_is_reported(trips):
    table = trips.assign(male=1.0 * (trips["PeGenF"] == "male"))
    fit = mode_model(table, "chosen ~ C(mode) + time + cost:male", person="PeID").fit()
    with pytest.warns(tum.EstimateWarning, match="female has no row"):
        fit.values_of_time("PeGenF")


@pytest.mark.parametrize(("clusters", "is_told"), [(12, True), (30, False)])
def test_a_bootstrap_of_few_clusters_says_so(persons, clusters, is_told):
    fit = time_model(with_segment(persons, clusters, 0)).fit(**CLUSTERS, use_t=True)
    notes = fit.values_of_time(method="bootstrap", nrep=5, seed=1).attrs["notes"]
    assert any("not reliable" in note for note in notes) == is_told
