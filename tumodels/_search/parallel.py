"""Running seeded replicates through joblib."""

import math
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np

from tumodels._arrays import Seed

T = TypeVar("T")
Task = Callable[[np.random.Generator], T]

_QUIET_SECONDS = 2
_ROUNDS = 20
_MOST_THREADS = 8  # beyond this they only wait for the interpreter


def _run_batch(task: Task[T], seeds: Sequence[np.random.SeedSequence]) -> list[T]:
    from threadpoolctl import threadpool_limits

    # The order of a BLAS sum, hence its last bit, depends on the number of threads.
    with threadpool_limits(1):
        return [task(np.random.default_rng(seed)) for seed in seeds]


def progress(title: str, total: int | None = None, quiet: bool = False) -> Any:
    """A progress bar that shows only if the work takes long."""
    from tqdm import tqdm  # imported here to keep `import tumodels` quick

    return tqdm(
        total=total, desc=title, delay=_QUIET_SECONDS, leave=False, disable=quiet
    )


def replicate(
    task: Task[T], count: int, seed: Seed, n_jobs: int, title: str
) -> list[T]:
    """Run a task `count` times. Each run has its own stream, whatever `n_jobs` is."""
    # Imported here to keep `import tumodels` quick.
    from joblib import Parallel, delayed, effective_n_jobs
    from threadpoolctl import threadpool_limits

    entropy = np.random.default_rng(seed).integers(2**63, size=2).tolist()
    seeds = np.random.SeedSequence(entropy).spawn(count)
    workers = effective_n_jobs(n_jobs)
    size = math.ceil(count / (workers * _ROUNDS))
    batches = [seeds[i : i + size] for i in range(0, count, size)]
    results: list[Any] = []
    # Rounds, since not every backend can hand results back as they come.
    with (
        threadpool_limits(1),
        Parallel(n_jobs=n_jobs) as parallel,
        progress(title, count) as bar,
    ):
        for first in range(0, len(batches), workers):
            chosen = batches[first : first + workers]
            for done in parallel(delayed(_run_batch)(task, part) for part in chosen):
                results += done
                bar.update(len(done))
    return results


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def threaded(task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Run a numpy task on each item, in as many threads as BLAS may use."""

    def run(item: Any) -> T:
        with np.errstate(all="ignore"):  # each thread has its own setting
            return task(item)

    counts = [library["num_threads"] for library in _blas().info()]
    threads = min(min(counts, default=os.cpu_count() or 1), _MOST_THREADS, len(items))
    with _blas().limit(limits=1):
        if threads < 2:
            return list(map(run, items))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(run, items))


def tracked(items: Collection[T], title: str) -> Iterator[T]:
    """Some items in turn, under a progress bar."""
    with progress(title, len(items)) as bar:
        for item in items:
            yield item
            bar.update()
