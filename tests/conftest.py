import gc
import os

import pytest
from hypothesis import settings
from support import first_trips, joint_model, mode_model, time_model
from threadpoolctl import threadpool_limits

import tumodels as tum

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers fill the cores already
    threadpool_limits(1)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all the libraries' objects


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="a skipped test fails")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"


@pytest.fixture(scope="session")
def maed_folder():
    folder = os.environ.get("TUMODELS_MAED")
    if not folder:
        pytest.skip("TUMODELS_MAED does not name the folder of the MAED survey")
    return folder


@pytest.fixture(scope="session")
def maed(maed_folder):
    persons, trips = tum.datasets.load_maed(maed_folder)
    return persons.assign(female=(persons["PeGenF"] == "female") * 1), trips


@pytest.fixture(scope="session")
def example():
    return tum.datasets.load_example(300, seed=7)


@pytest.fixture
def persons(example):
    return example[0].copy()


@pytest.fixture
def trips(example):
    return example[1].copy()


@pytest.fixture(scope="session")
def time_fit(example):
    return time_model(example[0]).fit()


@pytest.fixture(scope="session")
def mode_fit(example):
    return mode_model(example[1]).fit()


@pytest.fixture(scope="session")
def joint_fit(example):
    return joint_model(*example).fit()


@pytest.fixture(scope="session")
def one_trip():
    persons, trips = tum.datasets.load_example()
    return persons, first_trips(trips)


@pytest.fixture(params=["time_fit", "mode_fit", "joint_fit"])
def any_fit(request):
    return request.getfixturevalue(request.param)
