"""A lognormal of the wrong sign is named first, however the search ends."""

import re

import numpy as np
import pytest
from panels import UTILITY, mixed_model, panel, varied
from support import mode_model, quietly, time_model

import tumodels as tum
from tumodels._optimisation.optimisers import Search

DATA = varied(panel(60))
CAR = {"C(mode)[T.car]": "normal"}
WRONG = "is held (above|below) 0 by its distribution, and the data want the other sign"


def assert_named(fit, name, remedy):
    first, *rest = fit.warnings
    assert re.match(f"{name} {WRONG}", first) and f'give it "{remedy}"' in first
    assert all(text.startswith("The likelihood is not concave") for text in rest)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"start_params": {"cost": -1e7}}, "runaway"),  # flat to the last digit
        ({"maxiter": 1}, "maxiter"),
        ({"method": "bfgs"}, "runaway"),
    ],
)
def test_every_end_of_the_search(options, status):
    fit = quietly(mixed_model(DATA, CAR | {"cost": "lognormal"}), **options)
    assert_named(fit, "cost", "-lognormal")
    assert fit.mle_retvals["status"] == status


@pytest.mark.parametrize(
    ("random", "options", "name"),
    [
        ({"C(mode)": "normal", "cost": "lognormal"}, {}, "cost"),
        ({"time": "lognormal", "cost": "-lognormal"}, {}, "time"),
        ({"cost": "lognormal"}, {"fixed": {"cost": -1}}, "cost"),
        ({"time": "lognormal"}, {"space": "money"}, "time"),
    ],
)
def test_kinds_of_model(random, options, name):
    fit = quietly(mixed_model(DATA, random, **options), draws=64)
    assert_named(fit, name, "-lognormal")
    assert not fit.converged or "fixed" in options


@pytest.mark.slow
def test_a_wrong_scale_is_not_blamed_on_the_time():
    random = {"time": "-lognormal", "scale": "-lognormal"}
    assert_named(
        quietly(mixed_model(DATA, random, space="money")), "scale", "lognormal"
    )


def test_the_evidence_is_the_plain_logit_clustered_by_person():
    plain = mode_model(DATA, UTILITY, person="PeID").fit()
    (text,) = quietly(mixed_model(DATA, {"cost": "lognormal"})).warnings
    estimate, z = re.search(r"about (\S+) \(z = (\S+)\)", text).groups()
    assert float(estimate) == pytest.approx(plain.params["cost"], abs=0.01)
    assert float(z) == pytest.approx(plain.tvalues["cost"], abs=0.1)


def test_in_a_joint_model(example):
    persons = example[0][:60].assign(PeID=np.arange(1, 61))
    parts = time_model(persons), mixed_model(DATA, {"cost": "lognormal"})
    model = tum.JointTimeModeModel(*parts, on="PeID", correlations=[("Tw", "cost")])
    assert_named(quietly(model), "cost", "-lognormal")


def test_a_search_that_raises(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(Search, "run", fail)
    with pytest.raises(tum.SpecificationError, match=f"^cost {WRONG}.*Singular"):
        mixed_model(DATA, {"cost": "lognormal"}).fit()
    with pytest.raises(np.linalg.LinAlgError):
        mixed_model(DATA, {"cost": "-lognormal"}).fit()


def test_the_right_sign_is_not_blamed():
    model = mixed_model(DATA, CAR | {"cost": "-lognormal"})
    assert "ran out of iterations" in quietly(model, maxiter=1).warnings[0]
    stuck = quietly(model, start_params={"cost": -1e7})
    assert stuck.warnings[0].startswith("cost has run to 0")
    assert stuck.mle_retvals["status"] == "runaway"
