"""The starts of a latent class model, and their number."""

import numpy as np
import pytest
from panels import UTILITY, panel, varied
from support import mode_model

import tumodels as tum
from tumodels._optimisation.optimisers import Search

pytestmark = pytest.mark.filterwarnings(
    "ignore::tumodels.EstimateWarning", "ignore:The likelihood is not concave"
)


@pytest.fixture(scope="module")
def base():
    return mode_model(varied(panel(80)), UTILITY, person="PeID")


@pytest.mark.maed
@pytest.mark.slow
def test_every_seed_reaches_the_best_of_several_maxima(maed):
    persons, trips = maed
    trips = trips[trips["PeID"].isin(persons["PeID"][:200])]
    plain = mode_model(trips, UTILITY, person="PeID")
    model, pooled = tum.LatentClassModel(plain), plain.fit().params.to_numpy()
    factors = np.random.default_rng(0).normal(1, 0.5, (15, 2, len(pooled)))
    ends = [
        model.fit(np.append(own * pooled, 0), warn_convergence=False) for own in factors
    ]
    values = [end.llf for end in ends if end.converged]
    assert np.ptp(values) > 5
    for seed in range(3):
        fit = model.fit(seed=seed)
        assert fit.llf > max(values) - 1e-6
        assert 12 < fit.optima["starts"].sum() <= 36
    assert model.fit(n_starts=12).optima["starts"].sum() == 12


def test_seeds_of_any_type(base):
    model = tum.LatentClassModel(base, 3)
    first, *others, different = (
        model.fit(n_starts=4, seed=seed, maxiter=0, warn_convergence=False).optima
        for seed in (0, None, np.int64(0), np.random.default_rng(0), 1)
    )
    assert all(first.equals(other) for other in others)
    assert not first.equals(different)


def test_compare_classes_takes_the_number_of_starts(base, monkeypatch):
    searches, run = [], Search.run

    def counted(self, *args):
        searches.append(self.likelihood.count)
        return run(self, *args)

    monkeypatch.setattr(Search, "run", counted)
    tum.compare_classes(base, [1, 2], n_starts=3, nrep=2, seed=0)
    assert searches == [1, 2, 2, 2] * 3  # the fits, and each replicate
    with pytest.raises(tum.SpecificationError, match="n_starts"):
        tum.compare_classes(base, [1], n_starts=0)
