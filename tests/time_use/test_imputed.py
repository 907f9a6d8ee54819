"""What a fit says when all expenses were imputed."""

import numpy as np
import pytest
from support import time_model


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("expenses", [["Ef1"], []])
@pytest.mark.parametrize(("share", "noise"), [(0.15, 0.02), (0.15, 0.3), (0.6, 0.02)])
def test_a_collapse_names_imputation(persons, share, noise, expenses):
    factors = np.random.default_rng(0).lognormal(0, noise, (2, len(persons)))
    income = persons["w"] * persons["Tw"]
    data = persons.assign(Ec=share * income * factors[0], Ef1=0.2 * income * factors[1])
    fit = time_model(data, expenses=expenses).fit()
    assert fit.vol < 0.25 * data["w"].mean()
    told = " ".join(fit.warnings)
    assert "imputed" in told
    assert "the expense equations does not cure" in told
