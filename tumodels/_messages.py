"""Warnings and notes as records, and the wording that they share with errors."""

import difflib
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from types import FrameType
from typing import Self

from tumodels.exceptions import SpecificationError

_PACKAGE = str(Path(__file__).parent / "_")[:-1]
_withheld: ContextVar[tuple[tuple[type[Warning], list["Message"]], ...]] = ContextVar(
    "withheld", default=()
)
# Words that are spelt alike, or that names differ in, and that mean the opposite.
_OPPOSITES = [
    pair.split("/")
    for pair in [
        "weekday/weekend",
        "workday/weekend",
        "male/female",
        "man/woman",
        "men/women",
        "min/max",
        "low/high",
        "lower/upper",
        "before/after",
        "pre/post",
        "first/last",
        "start/end",
        "young/old",
        "full/part",
        "paid/unpaid",
        "peak/offpeak",
        "inner/outer",
        "inbound/outbound",
        "indoor/outdoor",
        "access/egress",
        "origin/dest",
        "urban/rural",
        "public/private",
        "net/gross",
        "short/long",
        "above/below",
        "over/under",
        "with/without",
        "positive/negative",
        "increase/decrease",
        "include/exclude",
        "internal/external",
        "true/false",
        "yes/no",
        "north/south",
        "east/west",
        "morning/evening",
        "summer/winter",
    ]
]
_NEGATIONS = ("non", "not", "no", "un", "in", "im", "ir", "dis", "off")


class Message(str):
    """A warning or a note: a record for the code, which reads as its text for users.

    `code` says which message it is; ``docs/reference/messages.rst`` lists them all.
    `finding` is one sentence on what is so, which can stand alone under a table.
    `details` explain it, and `advice` tells the analyst what to do. `rows` says where
    in the data it is so, and is read as the end of the finding. `subject` names the
    column, parameter or class that tells two messages of one code apart, and is not
    printed.
    """

    code: str
    finding: str
    details: str
    advice: str
    rows: str
    subject: str

    def __new__(
        cls,
        code: str,
        finding: str,
        details: str = "",
        advice: str = "",
        rows: str = "",
        subject: str = "",
    ) -> Self:
        located = f"{finding.removesuffix('.')} {rows}." if rows else finding
        self = super().__new__(cls, _spaced(located, details, advice))
        vars(self).update(
            code=code,
            finding=finding,
            details=details,
            advice=advice,
            rows=rows,
            subject=subject,
        )
        return self

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return Message, tuple(vars(self).values())

    def __deepcopy__(self, memo: object) -> Self:
        return self  # pandas copies ``attrs`` in every operation

    def changed(self, **fields: str) -> "Message":
        """A copy with other text in some fields."""
        return Message(**vars(self) | fields)

    def about(self, subject: str) -> "Message":
        """The message with a subject in front, such as ``Class 2``."""
        return self.changed(
            finding=f"{subject}: {self.finding}", subject=_spaced(subject, self.subject)
        )

    def brief(self) -> "Message":
        """The finding alone, as it stands under a table."""
        return self.changed(details="", advice="", rows="")

    def followed_by(self, *others: "Message") -> "Message":
        """One paragraph, in which the other messages are details of this one."""
        explained = (other.changed(advice="") for other in others)
        return self.changed(
            details=_spaced(self.details, *explained),
            advice=_spaced(self.advice, *(other.advice for other in others)),
        )


def _spaced(*texts: str) -> str:
    return " ".join(filter(None, texts))


def user_frame() -> tuple[FrameType, int]:
    """The nearest calling frame outside this package, and its stack level."""
    frame, level = sys._getframe(1), 1  # noqa: SLF001
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame = frame.f_back
        level = level + 1
    return frame, level


def warn(message: Message, category: type[Warning]) -> None:
    """Warn, pointing at the user's line."""
    for withheld_category, messages in _withheld.get():
        if issubclass(category, withheld_category):
            messages.append(message)
            return
    warnings.warn(message, category, stacklevel=user_frame()[1])


@contextmanager
def withheld(category: type[Warning]) -> Iterator[list[Message]]:
    """Collect this thread's calls of `warn` in a category, and show none of them.

    ``warnings.catch_warnings`` would change the filters of every thread.
    """
    messages: list[Message] = []
    token = _withheld.set(((category, messages), *_withheld.get()))
    try:
        yield messages
    finally:
        _withheld.reset(token)


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """A count with its noun, such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Collection[object], most: int = 5) -> str:
    """The first few items, with a count of the rest."""
    shown = ", ".join(str(item) for item, _ in zip(items, range(most), strict=False))
    rest = len(items) - most
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def _are_opposites(first: str, second: str) -> bool:
    """Whether two names differ by a negation, or by a word and its opposite."""
    first, second = first.casefold(), second.casefold()
    for one, other in ((first, second), (second, first)):
        for word, opposite in _OPPOSITES:
            swapped = one.replace(word, opposite)
            is_swap = opposite in other and opposite not in one
            if is_swap and _likeness(swapped, other) > _likeness(one, other):
                return True
        for negation in _NEGATIONS:
            start = rf"(?<![a-z]){negation}[_ .-]?(?=[a-z]{{3}})"
            plain = re.sub(start, "", one, count=1)
            if plain != one and _likeness(plain, other) > _likeness(one, other):
                return True
    return False


def _likeness(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first, second).ratio()


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence with the nearest known name, or else with the known names.

    The name's opposite is never offered, since taking it would give a wrong answer.
    """
    names = [str(item) for item in known]
    offered = [item for item in names if not _are_opposites(str(name), item)]
    folded = {item.casefold(): item for item in offered}
    nearest = difflib.get_close_matches(str(name), offered, n=1, cutoff=0.8) or [
        folded[item]
        for item in difflib.get_close_matches(str(name).casefold(), folded, 1, 0.5)
    ]
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {listed(names, 20)}."


def require_option(argument: str, value: object, options: Collection[object]) -> None:
    """Raise unless the value is one of the options."""
    if value not in list(options):
        choices = ", ".join(map(repr, options))
        raise SpecificationError(f"{argument}={value!r} is unknown. Use {choices}.")


def require_count(argument: str, value: object, least: int) -> None:
    """Raise unless the value is a whole number, no smaller than `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(
            f"{argument} must be a whole number of at least {least}, not {value!r}."
        )
