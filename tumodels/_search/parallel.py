"""Running long tasks: seeded replicates, threads and progress bars."""

import math
import os
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from tumodels._arrays import Seed

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController
    from tqdm import tqdm

T = TypeVar("T")
Item = TypeVar("Item")
Task = Callable[[np.random.Generator], T]

_QUIET_SECONDS = 2
_ROUNDS = 20
_MOST_THREADS = 8  # beyond this they only wait for the interpreter
_NOTEBOOKS = ("ipykernel", "pyodide_kernel", "marimo")
_FALSE = ("", "0", "false", "no", "off", "n", "f")


@dataclass(frozen=True)
class Progress:
    """A task's progress. A `nested` task writes beside the outer task's bar."""

    title: str
    bar: "tqdm | None" = None
    nested: bool = False

    def update(self, n: int = 1, status: str = "") -> None:
        """Count `n` steps as done, and show a `status` beside the bar."""
        if self.bar is None:
            return
        if self.nested:
            n, status = 0, status or self.title
        if status:
            self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(n)


_outermost: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def _as_outermost(task: Progress) -> Iterator[Progress]:
    token = _outermost.set(task)
    try:
        yield task
    finally:
        _outermost.reset(token)


def _bars_wanted() -> bool:
    """Whether stderr is a terminal or a notebook, and bars are not switched off."""
    # tqdm reads this variable only from 4.66 on, and only when it is imported.
    if os.environ.get("TQDM_DISABLE", "").strip().lower() not in _FALSE:
        return False
    packages = {kind.__module__.partition(".")[0] for kind in type(sys.stderr).__mro__}
    try:
        return not packages.isdisjoint(_NOTEBOOKS) or sys.stderr.isatty()
    except (AttributeError, ValueError):  # no stream, or a closed one
        return False


@contextmanager
def progress(
    title: str, total: int | None = None, quiet: bool = False
) -> Iterator[Progress]:
    """A progress bar that shows only if the work takes long, and someone can see it."""
    outer = _outermost.get()
    if outer is not None:
        yield Progress(title, None if quiet else outer.bar, nested=True)
    elif quiet or not _bars_wanted():
        yield Progress(title)
    else:
        from tqdm import tqdm  # imported here to keep `import tumodels` quick

        # Nested tasks redraw it by steps of 0, which would spoil a smoothed rate.
        with (
            tqdm(
                total=total,
                desc=title,
                delay=_QUIET_SECONDS,
                leave=False,
                disable=False,
                miniters=0,
                smoothing=0,
            ) as bar,
            _as_outermost(Progress(title, bar)) as task,
        ):
            yield task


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
    # A worker cannot reach the caller's bar, and must not draw one of its own.
    with _single_threaded_blas(), _as_outermost(_outermost.get() or Progress("")):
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


def threaded(task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Run a numpy task on each item, in as many threads as BLAS may use."""

    def run(item: Item) -> T:
        with np.errstate(all="ignore"):  # each thread has its own setting
            return task(item)

    allowed = min(_blas_threads(), default=os.cpu_count() or 1)
    threads = min(allowed, _MOST_THREADS, len(items))
    with _single_threaded_blas():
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
