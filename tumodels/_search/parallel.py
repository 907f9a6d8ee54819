"""Running seeded replicates through joblib."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from tumodels._arrays import Seed

T = TypeVar("T")
Task = Callable[[np.random.Generator], T]

_QUIET_SECONDS = 2
_ROUNDS = 20


def _run_batch(task: Task[T], seeds: Sequence[np.random.SeedSequence]) -> list[T]:
    from threadpoolctl import threadpool_limits

    # The order of a BLAS sum, hence its last bit, depends on the number of threads.
    with threadpool_limits(1):
        return [task(np.random.default_rng(seed)) for seed in seeds]


def replicate(
    task: Task[T], count: int, seed: Seed, n_jobs: int, title: str
) -> list[T]:
    """Run a task `count` times. Each run has its own stream, whatever `n_jobs` is."""
    # Imported here to keep `import tumodels` quick.
    from joblib import Parallel, delayed, effective_n_jobs
    from threadpoolctl import threadpool_limits
    from tqdm import tqdm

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
        tqdm(total=count, desc=title, delay=_QUIET_SECONDS, leave=False) as bar,
    ):
        for first in range(0, len(batches), workers):
            chosen = batches[first : first + workers]
            for done in parallel(delayed(_run_batch)(task, part) for part in chosen):
                results += done
                bar.update(len(done))
    return results
