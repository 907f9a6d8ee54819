"""The one kind of cache that a likelihood may have."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

T = TypeVar("T")


class Memo:
    """The last result of each of some pure functions.

    A key must hold, exactly, all that its result depends on, and nobody may write to
    a result. Then copies and threads can share a memo, and it changes only the time.
    """

    def __init__(self) -> None:
        self._last: dict[str, tuple[Hashable, object]] = {}

    def get(self, name: str, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, unless the last one of this name had this key."""
        entry = self._last.get(name)  # read once: another thread may replace it
        if entry is None or entry[0] != key:
            entry = self._last[name] = key, compute()
        return cast(T, entry[1])
