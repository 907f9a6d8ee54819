import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import BY_PERSON, PUBLISHED, joint_model, mode_model, time_model

import tumodels as tum


@pytest.mark.parametrize(
    ("restricted", "full", "df"),
    [
        ({}, {"formula": "~ C(PeGenF)"}, 4),
        ({"fixed": {"theta_w": 0}}, {}, 1),
        ({"correlated": False}, {"formula": "sigma_Ef1 ~ w"}, 4),
        ({"formula": "Phi ~ PeAge"}, {"formula": "Phi ~ bs(PeAge, df=3)"}, 2),
        ({"formula": "Phi ~ C(PeGenF)"}, {"formula": "~ C(PeGenF)", "link": "log"}, 3),
    ],
)
def test_nested_time_models(persons, restricted, full, df):
    small, large = (
        time_model(persons, **restricted).fit(),
        time_model(persons, **full).fit(),
    )
    statistic = 2 * (large.llf - small.llf)
    assert large.compare_lr_test(small) == (statistic, stats.chi2.sf(statistic, df), df)


def test_nesting_is_found_where_names_differ(trips, mode_fit):
    reordered = trips.astype({"mode": str}).sample(frac=1, random_state=0)
    generic = mode_model(reordered, "chosen ~ C(mode) + time + cost").fit()
    nested = mode_model(trips, nests={"motor": ["car", "pt"]}).fit()
    table = tum.lr_test(generic, mode_fit, nested, names=["a", "b", "c"])
    assert list(table["df"].iloc[1:]) == [3, 1]
    assert table.loc["b", "statistic"] == pytest.approx(
        2 * (mode_fit.llf - generic.llf)
    )
    assert list(table["bic"]) == [generic.bic, mode_fit.bic, nested.bic]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"subset": range(1, 300)}, "different rows"),
        ({"expenses": ["Ef2"]}, "different outcomes"),
        ({"formula": "Phi ~ PeAge"}, "not nested.*lacks Phi:PeAge"),
        ({"committed_expenses": "other"}, "not nested"),
        ({"formula": "~ C(PeGenF) + PeAge"}, "order is wrong"),
        ({"formula": "~ I(PeGenF == 'female')"}, "same model"),
        ({"weights": "PeAge"}, "weight the rows differently"),
    ],
)
def test_refusals(persons, options, reason):
    persons["other"] = 0.9 * persons["Ec"]
    full = time_model(persons, "~ C(PeGenF)").fit()
    with pytest.raises(tum.SpecificationError, match=reason):
        full.compare_lr_test(time_model(persons, **options).fit())


def test_more_refusals(trips, time_fit, mode_fit, joint_fit):
    fewer = mode_model(trips[trips["trip"] > 1]).fit()
    for full, restricted, reason in (
        (joint_fit, time_fit, "pass the pair"),
        (joint_fit, (time_fit, fewer), "different rows"),
        (mode_fit, mode_model(mode_fit.simulate(0)).fit(), "different outcomes"),
        (time_fit, time_fit.model.evaluate(PUBLISHED), "not a maximum"),
    ):
        with pytest.raises(tum.SpecificationError, match=reason):
            full.compare_lr_test(restricted)


def test_one_restriction_is_scaled_by_its_design_effect(persons):
    small, large = (
        time_model(persons, f, weights="w").fit() for f in ("~ 1", "Phi ~ PeAge")
    )
    test = large.compare_lr_test(small)
    name = "Phi:PeAge"
    effect = large.bse[name] ** 2 / large.normalized_cov_params.loc[name, name]
    assert test.statistic == pytest.approx(2 * (large.llf - small.llf) / effect)
    assert "adjusted (Rao-Scott) for survey weights" in repr(test)


def test_repeating_people_does_not_inflate_a_clustered_test(persons):
    def test(data):
        small, large = (
            time_model(data, f).fit(**BY_PERSON) for f in ("~ 1", "~ PeAge")
        )
        return large.compare_lr_test(small)

    once, thrice = test(persons), test(pd.concat([persons] * 3))
    assert thrice.unadjusted == pytest.approx(3 * once.unadjusted)
    assert tuple(thrice) == pytest.approx(tuple(once))


def test_a_composite_joint_model_against_its_parts(
    example, time_fit, mode_fit, joint_fit
):
    test = joint_fit.compare_lr_test((time_fit, mode_fit))
    none = joint_model(*example, None).fit()
    assert test.unadjusted == pytest.approx(2 * (joint_fit.llf - none.llf))
    # The design effects, from the blocks of the two covariances.
    robust, plain = (
        matrix.to_numpy()[-12:, -12:]
        for matrix in (joint_fit.cov_params(), joint_fit.normalized_cov_params)
    )
    effects = np.linalg.eigvals(np.linalg.solve(plain, robust)).real
    expected = 12 + (test.unadjusted - effects.sum()) * np.sqrt(12 / (effects**2).sum())
    assert test.statistic == pytest.approx(expected)
    assert "adjusted" in repr(tum.lr_test((time_fit, mode_fit), joint_fit))


def test_a_fit_that_stopped_short_is_not_tested_silently(persons, time_fit):
    with pytest.warns(Warning):
        short = time_model(persons, "~ PeAge").fit(maxiter=0)
    with pytest.warns(tum.EstimateWarning, match="not reliable"):
        short.compare_lr_test(time_fit)
