"""Whether models are nested follows from their structure, not from a close fit."""

import pytest
from support import mode_model, time_model

import tumodels as tum

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
SMALL = "chosen ~ C(mode) + time + cost"
LARGE = SMALL + " + time:work + cost:work + C(mode):work"
CONSTANTS = {"C(mode)[T.car]": "normal", "C(mode)[T.pt]": "normal"}


@pytest.fixture(scope="module")
def panel():
    persons, trips = tum.datasets.load_example(80, heterogeneous=True)
    return persons, trips[trips["trip"] % 3 == 0]


def rough(trips, formula, **options):
    """So few draws hide any difference between two likelihoods."""
    return mode_model(trips, formula, person="PeID", **options).fit(draws=4)


@pytest.mark.parametrize(
    ("restricted", "full"),
    [
        ({"random": CONSTANTS, "correlated": True}, {"random": CONSTANTS}),
        (
            {"random": CONSTANTS},
            {"random": CONSTANTS, "fixed": {"sd_C(mode)[T.pt]": 1.4}},
        ),
        ({"random": CONSTANTS, "nests": {"a": ["car", "pt"]}}, {"random": CONSTANTS}),
        ({"random": {"time": "normal"}}, {"random": {"time": "-lognormal"}}),
        (
            {"random": {"cost": "-lognormal"}},
            {"random": {"scale": "lognormal"}, "space": "money"},
        ),
    ],
)
def test_mixed_logits_that_only_come_close(panel, restricted, full):
    small, large = rough(panel[1], SMALL, **restricted), rough(panel[1], LARGE, **full)
    with pytest.raises(tum.SpecificationError, match="not nested"):
        large.compare_lr_test(small)


@pytest.mark.parametrize(
    ("restricted", "full", "df"),
    [
        ({"random": CONSTANTS}, {"random": CONSTANTS, "correlated": True}, 6),
        (
            {"random": {"time": "normal"}},
            {"random": {"time": "normal"}, "space": "money"},
            5,
        ),
    ],
)
def test_mixed_logits_that_are_nested(panel, restricted, full, df):
    small, large = rough(panel[1], SMALL, **restricted), rough(panel[1], LARGE, **full)
    assert large.compare_lr_test(small).df == df


def test_a_value_that_is_fixed_at_the_others_estimate(persons, time_fit):
    fixed = {"sigma_Tw": time_fit.params["sigma_Tw"]}
    with pytest.raises(tum.SpecificationError, match="not nested"):
        time_model(persons, "~ PeAge", fixed=fixed).fit().compare_lr_test(time_fit)


def test_joint_models_that_differ_in_their_time_equations(panel):
    persons, trips = panel
    mode = mode_model(trips, SMALL, person="PeID", random=CONSTANTS)
    small, large = (
        tum.JointTimeModeModel(time_model(persons, formula), mode, on="PeID").fit(
            draws=4
        )
        for formula in ("theta_Tf1 ~ PeAge", "Phi ~ PeAge + w")
    )
    with pytest.raises(tum.SpecificationError, match="not nested"):
        large.compare_lr_test(small)
