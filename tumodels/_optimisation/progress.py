"""Progress bars for long tasks, by tqdm's conventions."""

import os
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")

_QUIET_SECONDS = 2  # a task that ends sooner shows no bar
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
            n = 0  # only the outer task's steps count
            status = status or self.title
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


def tracked(items: Collection[T], title: str) -> Iterator[T]:
    """Some items in turn, under a progress bar."""
    with progress(title, len(items)) as bar:
        for item in items:
            yield item
            bar.update()


@contextmanager
def within_worker() -> Iterator[None]:
    """Keep a task from drawing a bar of its own, where it cannot reach the caller's."""
    with _as_outermost(_outermost.get() or Progress("")):
        yield
