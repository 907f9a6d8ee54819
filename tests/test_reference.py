"""Figures from other programs and from the papers.

maed_reference.csv holds estimates by an independent program with automatic
derivatives. R's mtuem confirms its three equations, and xlogit its logit. The
integrated cases and the latent classes are from another, in numpy, by quadrature.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import (
    BY_PERSON,
    PUBLISHED,
    first_trips,
    greene_model,
    joint_model,
    mode_model,
    time_model,
)

import tumodels as tum

REFERENCE = pd.read_csv(Path(__file__).with_name("maed_reference.csv"))
TIME_CASES = {
    "work_only": {"activities": [], "expenses": []},
    "no_expenses": {"expenses": []},
    "three_equations": {},
    "uncorrelated": {"correlated": False},
    "goods_leisure": {"fixed": {"theta_w": 0}},
    "phi_by_female": {"formula": "Phi ~ female"},
    "all_by_female": {"formula": "~ female"},
    "phi_power_of_age": {"formula": "Phi ~ np.log(PeAge)", "link": "log"},
    "sigma_by_wage": {"formula": "sigma_Ef1 ~ np.log(w)"},
}
CONSTANTS = {"random": {"C(mode)": "normal"}}
MIXED_CASES = {
    "mixed_independent": CONSTANTS,
    "mixed_constants": CONSTANTS | {"correlated": True},
    "mixed_cost": {"random": {"cost": "-lognormal"}},
    "mixed_money": {
        "formula": "chosen ~ C(mode) + time + cost",
        "space": "money",
        "random": {"time": "-lognormal"},
    },
}


def build(case, persons, trips):
    if case in MIXED_CASES:
        return mode_model(trips, person="PeID", **MIXED_CASES[case])
    if case == "joint_person_effects":
        parts = time_model(persons), build("mixed_constants", persons, trips)
        return tum.JointTimeModeModel(*parts, on="PeID")
    if case == "classes_logit":
        return tum.LatentClassModel(mode_model(trips, person="PeID"))
    if case.startswith("classes"):
        specific = "all" if case == "classes_all" else None
        return tum.LatentClassModel(time_model(persons), specific=specific)
    if case in TIME_CASES:
        return time_model(persons, **TIME_CASES[case])
    if case == "logit_all_trips":
        return mode_model(trips)
    if "one_trip" in case:
        trips = first_trips(trips[trips["work"] == 1])
        persons = persons[persons["PeID"].isin(trips["PeID"])]
    return joint_model(persons, trips, None if "independent" in case else "all")


@pytest.mark.maed
@pytest.mark.filterwarnings("ignore:Nonrobust standard errors are not valid")
@pytest.mark.filterwarnings(r"ignore:theta_w\[2\] rests on 5 people")
@pytest.mark.parametrize("case", REFERENCE["case"].unique())
def test_maed_estimates(case, maed):
    model = build(case, *maed)
    expected = (
        REFERENCE[REFERENCE["case"] == case].set_index(["kind", "name"]).sort_index()
    )
    # The reference's own integrals move by 0.03 between its last two orders.
    integrated = case in MIXED_CASES or "effects" in case
    of_llf, share, rtol = (0.25, 0.1, 0.05) if integrated else (1e-4, 1e-3, 5e-3)
    params = expected.loc["param"]
    sandwich = BY_PERSON if case == "logit_all_trips" else {"cov_type": "HC0"}
    for column, options in (
        ("std_err", {"cov_type": "nonrobust"}),
        ("std_err_sandwich", sandwich),
    ):
        fit = model.fit(**options)
        assert fit.converged
        assert set(fit.params.index) == set(params.index)
        assert fit.llf == pytest.approx(
            expected.loc[("llf", "llf"), "estimate"], abs=of_llf
        )
        gaps = (fit.params - params["estimate"]).abs()
        assert (gaps < share * params["std_err"].reindex(gaps.index)).all()
        np.testing.assert_allclose(fit.bse[params.index], params[column], rtol=rtol)
        for kind in expected.index.unique("kind").intersection(["value", "median"]):
            values, statistic = expected.loc[kind], kind.replace("value", "mean")
            ours = fit.values_of_time(statistic=statistic).loc[values.index]
            gaps = (ours["estimate"] - values["estimate"]).abs()
            assert (gaps < share * values["std_err"] + 1e-8).all()
            np.testing.assert_allclose(
                ours["std_err"], values[column], rtol=rtol, atol=1e-12
            )


@pytest.mark.maed
def test_maed_with_multipliers(maed):
    """The figures are from a third estimator, in plain numpy."""
    persons, trips = maed
    fit = mode_model(
        trips.merge(persons[["PeID", "w"]]),
        space="wtp",
        multipliers={"C(mode):time": "~ np.log(dist / 10) + np.log(w / 12)"},
        scale="~ np.log(dist / 10)",
    ).fit()
    assert fit.llf == pytest.approx(-8324.324741, abs=1e-5)
    np.testing.assert_allclose(fit.params[-3:], [-0.137198, -0.077273, -0.127932], 1e-5)
    np.testing.assert_allclose(fit.bse[-3:], [0.0227558, 0.0405622, 0.0205864], 1e-4)
    for trips, expected in (
        ("available", [10.556229, 0.479882]),
        ("chosen", [14.023552, 1.084224]),
    ):
        walking = fit.values_of_time(trips=trips).loc["VTTS[walk]"]
        np.testing.assert_allclose(walking[:2], expected, rtol=1e-5)


@pytest.mark.maed
def test_hoessinger_at_the_published_estimates(maed):
    persons = maed[0]
    found = time_model(persons).evaluate(PUBLISHED)
    assert found.llf == pytest.approx(-8278.587, abs=1e-3)
    values = found.values_of_time()["estimate"]
    assert list(values) == pytest.approx([8.17, -3.97, 12.14], abs=0.01)
    multipliers = found.individual_values[["mu", "lambda"]].mean()
    assert list(multipliers) == pytest.approx([0.0277, 0.0043], abs=1e-4)
    schooled = persons["PeEduc"].isin(["university", "high school degree"])
    for by, printed in (
        ("female", [8.89, 7.45]),
        (persons["PeAge"] >= 46, [7.56, 8.74]),
        (persons["HhCh"] == "household with children", [7.92, 8.60]),
        (schooled, [6.99, 8.92]),
        (persons["w"] * persons["Tw"] + persons["I"] >= 432, [6.19, 10.20]),
    ):
        vol = found.values_of_time(by).xs("VoL", level=1)["estimate"]
        assert list(vol) == pytest.approx(printed, abs=0.01)
    vtts = {"walk": 12.3, "bike": 11.2, "car": 12.4, "pt": 7.9}
    vtat = found.values_of_time(vtts=vtts)["estimate"].iloc[-4:]
    assert list(vtat) == pytest.approx([-4.13, -3.03, -4.23, 0.27], abs=0.01)


@pytest.mark.parametrize(
    ("nests", "params", "llf"),
    [
        (
            None,
            [5.20743, 3.86904, 3.16319, -0.0155015, -0.0961246, 0.0132870],
            -199.128369,
        ),
        (
            {"ground": ["train", "bus", "car"]},
            [2.67179, 2.62167, 2.14307, -0.0150637, -0.0597893, 0.0146687, 0.517081],
            -194.943939,
        ),
    ],
)
def test_greene_as_in_mlogit(nests, params, llf):
    fit = greene_model(nests=nests).fit()
    assert fit.llf == pytest.approx(llf, abs=1e-6)
    assert (np.abs(fit.params - params) < 1e-3 * fit.bse).all()
