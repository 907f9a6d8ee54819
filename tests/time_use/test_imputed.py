"""What a fit says when all expenses were imputed."""

import numpy as np
import pytest
from support import time_model

import tumodels as tum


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
    assert "match_expenses" in told


@pytest.mark.parametrize("expenses", [["Ef1"], []])
@pytest.mark.parametrize("step", [0.01, 5])  # hours as reported, or few values of them
def test_matched_expenses_get_no_warning(persons, expenses, step):
    diaries, budgets = (
        table.assign(Tw=(table["Tw"] / step).round().clip(1) * step)
        for table in (persons, tum.datasets.load_example(150, seed=8)[0])
    )
    tables = tum.prepare.match_expenses(
        diaries, budgets, expenses=["Ec", "Ef1"], work="Tw", wage="w", nrep=5, seed=0
    )
    for table in tables:
        assert time_model(table, expenses=expenses).fit().warnings == []
