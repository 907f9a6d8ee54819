"""The keys of the values of time, from which their labels are made."""

from collections.abc import Hashable, Iterable
from typing import Self


def _detail(mode: Hashable, component: Hashable) -> str:
    return ", ".join(str(part) for part in (mode, component) if part is not None)


def label_of(kind: str, mode: Hashable, component: Hashable = None) -> str:
    """The name of a row, such as ``VoL``, ``VTTS[car]`` or ``VTTS[pt, wait]``."""
    if mode is None and component is None:
        return kind
    return f"{kind}[{_detail(mode, component)}]"


class ValueKey(str):
    """Which value a row or a column holds: a record that compares as its label.

    `kind` is "VoL", "VTTS" or any other; a variable by mode, such as ``cost[car]``, has
    its name there. `component` is one of several travel times. `statistic` is "median"
    or "sd" in the summary's rows on a distribution, such as ``sd VTTS[car]``.

    An index holds the plain `label`, since pandas may convert its strings. The keys go
    beside it, as a table's ``attrs["keys"]``, and `keyed` looks them up.
    """

    kind: str
    mode: Hashable
    component: Hashable
    statistic: str

    def __new__(
        cls,
        kind: str,
        mode: Hashable = None,
        component: Hashable = None,
        statistic: str = "",
    ) -> Self:
        label = label_of(kind, mode, component)
        self = super().__new__(cls, f"{statistic} {label}" if statistic else label)
        vars(self).update(
            kind=kind, mode=mode, component=component, statistic=statistic
        )
        return self

    def __reduce__(self) -> tuple[type, tuple[Hashable, ...]]:
        return ValueKey, tuple(vars(self).values())

    def __deepcopy__(self, memo: object) -> Self:
        return self  # pandas copies ``attrs`` in every operation

    @property
    def label(self) -> str:
        """The name of the row, as a plain string."""
        return str(self)

    @property
    def detail(self) -> str:
        """The mode and the component, as they stand in the label's brackets."""
        return _detail(self.mode, self.component)

    def of_kind(self, kind: str) -> "ValueKey":
        """The key of another kind of value for this mode and component."""
        return ValueKey(kind, self.mode, self.component, self.statistic)


def keys_among(names: Iterable[object]) -> list[ValueKey]:
    """The names that are keys, each once."""
    return list(dict.fromkeys(name for name in names if isinstance(name, ValueKey)))


def plain_label(name: Hashable) -> Hashable:
    """A name as it goes into an index: a key's label, and any other name as it is."""
    return name.label if isinstance(name, ValueKey) else name


def keyed(labels: Iterable[Hashable], keys: Iterable[object]) -> list[ValueKey]:
    """The key of each label. A label that has none among `keys` is a kind by itself."""
    known = {key.label: key for key in keys_among(keys)}
    return [known.get(str(label), ValueKey(str(label))) for label in labels]
