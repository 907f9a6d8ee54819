import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import reloaded, time_model

import tumodels as tum
from tumodels._base.bridge import fit_of, results_of
from tumodels._messages import Message, withheld

TRUTH = {
    **{"theta_w": -0.4, "sigma_Tw": 1.5, "sigma_Tf1": 3.0, "rho_Tw_Tf1": -0.3},
    **{"Phi[1]": 0.2, "Phi[2]": 0.4, "Phi[3]": 0.9},
    **{"theta_Tf1[1]": 0.5, "theta_Tf1[2]": 0.8, "theta_Tf1[3]": 0.65},
    **{"class[2]": -0.2, "class[2]:female": 0.8},
    **{"class[3]": -0.5, "class[3]:female": -0.6},
}


def model(table):
    return tum.LatentClassModel(
        time_model(table, expenses=[]),
        3,
        specific=["Phi", "theta_Tf1"],
        membership="~ female",
    )


def fitted(table):
    return model(table).fit(TRUTH, n_starts=1, cov_type="HC0")


def relabelled(results, order, table):
    """The same maximum under other numbers, with its covariance computed afresh."""
    old = results.params
    new = old.copy()
    for to, k in enumerate(order, 1):
        for name in ("Phi", "theta_Tf1"):
            new[f"{name}[{to}]"] = old[f"{name}[{k}]"]
        for column in ("", ":female") if to > 1 else ():
            logits = [old.get(f"class[{j}]{column}", 0) for j in (k, order[0])]
            new[f"class[{to}]{column}"] = logits[0] - logits[1]
    fit = fit_of(model(table).evaluate(new, cov_type="HC0"))
    estimates = replace(fit.estimates, status="converged")
    return results_of(replace(fit, estimates=estimates, kept={}))


@pytest.fixture(scope="module")
def tables(example):
    persons = example[0].assign(female=(example[0]["PeGenF"] == "female") * 1)
    table = model(persons).simulate(TRUTH, 0)
    factors = np.random.default_rng(0).lognormal(0, 0.02, (3, 300))
    return [table.assign(Ec=table["Ec"] * factor) for factor in factors]


@pytest.fixture(scope="module")
def in_order(tables):
    return [fitted(table) for table in tables]


def test_classes_are_aligned_with_their_covariance(tables, in_order):
    mixed = [
        in_order[0],
        relabelled(in_order[1], [3, 1, 2], tables[1]),
        relabelled(in_order[2], [2, 1, 3], tables[2][::-1]),
    ]
    before = mixed[1].params.copy()
    ours, expected = tum.pool(mixed), tum.pool(in_order)
    ours = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(ours.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(ours.cov_params(), expected.cov_params(), atol=1e-7)
    np.testing.assert_allclose(
        ours.values_of_time("class", population=True),
        expected.values_of_time("class", population=True),
        rtol=1e-4,
    )
    assert ours.summary().tables[4].data == expected.summary().tables[4].data
    np.testing.assert_allclose(ours.results[1].hessv, in_order[1].hessv, 1e-4, 1e-3)
    assert mixed[1].params.equals(before)


def test_messages_get_the_new_numbers(tables, in_order):
    fit = fit_of(relabelled(in_order[1], [3, 1, 2], tables[1]))
    positions = [fit.layout.names.index(name) for name in ("Phi[1]", "theta_Tf1[1]")]
    params = fit.params.copy()
    params[positions[1]] = 1.01
    estimates = replace(
        fit.estimates, params=params, status="runaway", moving=positions[:1]
    )
    higher = Message("higher_point", "Another start went higher.")
    before = [
        Message("runaway", "Phi[1] runs away."),
        higher,
        Message("legacy", "Old."),
    ]
    moved = results_of(replace(fit, estimates=estimates, warnings=before, kept={}))
    with withheld(tum.EstimateWarning):
        warnings = tum.pool([in_order[0], moved]).results[1].warnings
    by_code = {warning.code: warning for warning in warnings}
    assert "as Phi[3] run away" in by_code["runaway"]
    assert by_code["impossible_shares"].startswith("Class 3: For 300 people")
    assert by_code["higher_point"] == higher
    assert by_code["legacy"] == "With the classes numbered as saved: Old."
    assert not any("[1]" in warning for warning in warnings)


def test_classes_of_other_people_get_a_warning(tables, in_order):
    redrawn = model(tables[0]).simulate(TRUTH, 1)
    with pytest.warns(tum.EstimateWarning, match="imputation 2 hold other people"):
        tum.pool([in_order[0], fitted(redrawn)])


def test_alignment_needs_the_data(in_order):
    with pytest.raises(tum.SpecificationError, match="needs the data"):
        tum.pool([reloaded(fit, remove_data=True) for fit in in_order[:2]])
