"""Progress bars, and what threads may leave behind in the process."""

import io
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from threadpoolctl import threadpool_info

import tumodels as tum
from tumodels._messages import warn, withheld
from tumodels._optimisation import parallel
from tumodels._optimisation.progress import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def shown(monkeypatch):
    """What some work writes to a stream, if every task counts as long."""
    monkeypatch.setattr("tumodels._optimisation.progress._QUIET_SECONDS", 0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)

    def run(work, stream):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            work()
        return stream.getvalue()

    return run


@pytest.mark.parametrize(
    ("stream", "switch", "expected"),
    [
        (Terminal, "", True),
        (Terminal, "0", True),
        (Terminal, "1", False),
        (Notebook, "", True),
        (Notebook, "true", False),
        (io.StringIO, "", False),
    ],
)
def test_where_a_bar_shows(time_fit, shown, monkeypatch, stream, switch, expected):
    monkeypatch.setenv("TQDM_DISABLE", switch)
    text = shown(lambda: time_fit.bootstrap(4, seed=0), stream())
    assert "Bootstrap" in text if expected else text == ""


def test_short_work_has_no_bar(time_fit, shown, monkeypatch):
    assert "Fit" in shown(time_fit.model.fit, Terminal())
    monkeypatch.setattr("tumodels._optimisation.progress._QUIET_SECONDS", 3600)
    assert shown(time_fit.model.fit, Terminal()) == ""


def test_a_fit_needs_no_stream(time_fit, shown, monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stream in (None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        assert time_fit.model.fit(n_starts=2, seed=0).llf == time_fit.llf


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_nested_tasks_share_one_bar(shown, n_jobs):
    def task(rng):
        with progress("Inner", 3) as bar:
            bar.update()

    def work():
        with joblib.parallel_config(backend="threading"):
            parallel.replicate(task, 4, 0, n_jobs, "Outer")

    lines = [line for line in shown(work, Terminal()).split("\r") if line.strip()]
    assert lines and all(line.startswith("Outer") for line in lines)


def blas_threads():
    return [
        own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"
    ]


def test_threads_that_leave_in_another_order_restore_blas():
    """The first thread in is the first out, while the second still works."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first(_):
        first_in.set()
        assert second_in.wait(60)

    def second(_):
        second_in.set()
        assert first_out.wait(60)
        return blas_threads()

    before = blas_threads()
    parallel._set_for_process([2] * len(before))
    try:
        raised = blas_threads()
        with ThreadPoolExecutor(2) as pool:
            early = pool.submit(parallel.threaded, first, [0])
            assert first_in.wait(60)
            late = pool.submit(parallel.threaded, second, [0])
            early.result()
            first_out.set()
            assert late.result() == [[1] * len(before)]
        assert blas_threads() == raised
    finally:
        parallel._set_for_process(before)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_searches_in_threads_leave_the_warning_filters(time_fit, method):
    time_fit.model.fit(method=method, n_starts=2)  # imports may add filters
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        for seed in range(2):
            time_fit.model.fit(method=method, n_starts=8, n_jobs=4, seed=seed)
    assert warnings.filters == before


def test_a_warning_is_withheld_in_its_own_thread_alone():
    with pytest.warns(Warning) as caught, withheld(tum.DataWarning) as texts:
        warn("ours", tum.DataWarning)
        warn("another kind", tum.EstimateWarning)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "another thread", tum.DataWarning).result()
    assert texts == ["ours"]
    assert [str(item.message) for item in caught] == ["another kind", "another thread"]
