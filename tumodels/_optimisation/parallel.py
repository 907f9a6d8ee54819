"""Running long tasks: seeded replicates, and batches in threads."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from tumodels._arrays import Seed
from tumodels._optimisation.progress import (
    progress,
    within_worker,
)

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

T = TypeVar("T")
Item = TypeVar("Item")
Task = Callable[[np.random.Generator], T]

_ROUNDS = 20  # batches for each worker; the progress bar moves after each round
_MOST_THREADS = 8  # beyond this they only wait for the interpreter


@cache
def _blas() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> list[int]:
    return [library.num_threads or 1 for library in _blas().lib_controllers]


def _set_for_process(counts: list[int]) -> None:
    """Set the thread counts of those BLAS libraries that have one for all threads."""

    def set_counts() -> None:
        for library, count in zip(_blas().lib_controllers, counts, strict=True):
            library.set_num_threads(count)

    # A count that belongs to one thread ends with this one.
    thread = threading.Thread(target=set_counts)
    thread.start()
    thread.join()


class _SingleThreadedBlas:
    """A limit of one BLAS thread, which threads may enter and leave in any order.

    The order of a BLAS sum, hence its last bit, depends on the number of threads.
    Most builds have one count for the process: the first thread in lowers it, and the
    last one out restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._original: list[int] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._original = _blas_threads()
                self._set([1] * len(self._original))
            self._users += 1
        try:
            with _blas().limit(limits=1):  # for builds with a count per thread
                yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._set(self._original)

    def _set(self, counts: list[int]) -> None:
        if max(self._original, default=1) > 1:
            _set_for_process(counts)


_single_threaded_blas = _SingleThreadedBlas()


def _run_batch(batch: Sequence[tuple[Task[T], np.random.SeedSequence]]) -> list[T]:
    """Run tasks in turn, each with a generator from its own seed."""
    with _single_threaded_blas(), within_worker():
        return [task(np.random.default_rng(seed)) for task, seed in batch]


def run_seeded(
    tasks: Sequence[Task[T]], seed: Seed, n_jobs: int, title: str
) -> list[T]:
    """Run some tasks. Each has its own random stream, whatever `n_jobs` is."""
    # Imported here to keep `import tumodels` quick.
    from joblib import Parallel, delayed, effective_n_jobs

    entropy = np.random.default_rng(seed).integers(2**63, size=2).tolist()
    seeds = np.random.SeedSequence(entropy).spawn(len(tasks))
    runs = list(zip(tasks, seeds, strict=True))
    workers = effective_n_jobs(n_jobs)
    size = math.ceil(len(runs) / (workers * _ROUNDS))
    batches = [runs[i : i + size] for i in range(0, len(runs), size)]
    results: list[T] = []
    # Rounds, since not every backend can hand results back as they come.
    with (
        _single_threaded_blas(),
        Parallel(n_jobs=n_jobs) as parallel,
        progress(title, len(runs)) as bar,
    ):
        for first in range(0, len(batches), workers):
            chosen = batches[first : first + workers]
            for done in parallel(delayed(_run_batch)(batch) for batch in chosen):
                results += done
                bar.update(len(done))
    return results


def replicate(
    task: Task[T], count: int, seed: Seed, n_jobs: int, title: str
) -> list[T]:
    """Run a task `count` times. Each run has its own stream, whatever `n_jobs` is."""
    return run_seeded([task] * count, seed, n_jobs, title)


def threaded(
    task: Callable[[Item], T], items: Sequence[Item], most: int | None = None
) -> list[T]:
    """Run a numpy task on each item, in as many threads as BLAS may use."""

    def run(item: Item) -> T:
        with np.errstate(all="ignore"):  # each thread has its own setting
            return task(item)

    allowed = min(_blas_threads(), default=os.cpu_count() or 1)
    threads = min(allowed, most or _MOST_THREADS, len(items))
    with _single_threaded_blas():
        if threads < 2:
            return list(map(run, items))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(run, items))
