"""Contrasts across segments, against pairs and against a calculation by hand."""

import numpy as np
import pytest
from support import differences, time_model

import tumodels as tum

close = np.testing.assert_allclose
BY = ["PeGenF", "kids"]
GAP = {("male", 1): 1, ("female", 1): -1, ("male", 0): -1, ("female", 0): 1}
WORK = {"activities": [], "expenses": []}


@pytest.fixture(scope="module")
def people(example):
    return example[0].assign(kids=(example[0]["HhCh"] == "household with children") * 1)


@pytest.fixture(scope="module")
def fit(people):
    return time_model(people, "Phi ~ C(PeGenF) * kids", **WORK).fit()


@pytest.mark.parametrize("options", [{}, {"relative": True}, {"method": "score"}])
def test_a_contrast_of_two_is_their_difference(fit, options):
    pair = fit.segment_test("PeGenF", **options)
    own = fit.segment_test("PeGenF", contrast={"male": -3, "female": 3}, **options)
    columns = ["estimate", "std_err", "ci_upper", "ci_lower", "statistic", "pvalue"]
    close(own[columns], pair.to_numpy() * [-3, 3, -3, -3, -1, 1], 1e-4)


@pytest.mark.parametrize("relative", [False, True])
def test_a_difference_in_differences_by_hand(fit, people, relative):
    def contrast(params):
        """The contrast, and each person's influence on it."""
        vol = fit.model.evaluate(params).individual_values["VoL"]
        total, influence = 0.0, np.zeros(len(people))
        for (gender, kids), weight in GAP.items():
            inside = (people["PeGenF"] == gender) & (people["kids"] == kids)
            unit = people["w"][inside] if relative else 1 + 0 * vol[inside]
            value = vol[inside].sum() / unit.sum()
            total += weight * value
            influence[inside] = weight * (vol[inside] - value * unit) / unit.sum()
        return total, influence

    params = fit.params.to_numpy()
    estimate, influence = contrast(params)
    steps = np.full(len(params), 1e-5)
    gradient = differences(lambda p: np.array(contrast(p)[0]), params, steps)
    error = np.sqrt(gradient @ fit.cov_params() @ gradient + influence @ influence)
    table = fit.segment_test(BY, contrast=GAP, relative=relative)
    close(table.loc[("contrast", "VoL")][:2], [estimate, error], 1e-4)
    assert (("contrast", "wage") in table.index) != relative


def test_a_contrast_is_pooled(fit, people):
    data = people.assign(Ec=0.97 * people["Ec"])
    fits = [fit, time_model(data, "Phi ~ C(PeGenF) * kids", **WORK).fit()]
    each = np.array([f.segment_test(BY, contrast=GAP, relative=True) for f in fits])
    pooled = tum.pool(fits).segment_test(BY, contrast=GAP, relative=True)
    total = (each[..., 1] ** 2).mean(0) + 1.5 * each[..., 0].var(0, ddof=1)
    close(pooled[["estimate", "std_err"]], np.c_[each[..., 0].mean(0), total**0.5])
    assert "contrast" in [note.code for note in pooled.attrs["notes"]]


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ({"male": 1, "female": -1}, "a level for each variable"),
        ({(1, "male"): 1, ("male", 0): -1}, "no segment"),
        ({("male", 1): 1, ("male", 0): 1}, "add up to 2"),
        ({("male", 1): 0}, "not all be 0"),
        ({("male", 1): np.nan}, "finite number"),
        ({("male", 1): 1, ("male", "1"): -1}, "twice"),
        ([1, -1, -1, 1], "must map"),
    ],
)
def test_a_contrast_is_refused(fit, contrast, message):
    with pytest.raises(tum.SpecificationError, match=message):
        fit.segment_test(BY, contrast=contrast)
