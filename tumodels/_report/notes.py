"""The text of warnings and notes under a table."""

import re
from collections.abc import Iterable

from tumodels._messages import Message
from tumodels._report.table import GREEK, Symbol

_SYMBOL = re.compile(rf"\b({'|'.join(GREEK)})_(\w+)")


def flagged(
    warnings: Iterable[Message] = (), notes: Iterable[Message] = ()
) -> list[Message]:
    """Warnings and then notes, each after the word that says which it is."""
    lines = [message.about("Warning") for message in warnings]
    return lines + [message.about("Note") for message in notes]


def without_advice(notes: Iterable[str]) -> list[str]:
    """The notes for the reader of a paper. A user's own strings stay whole."""
    texts = (n.changed(advice="") if isinstance(n, Message) else n for n in notes)
    return [text for text in texts if text or not isinstance(text, Message)]


def for_the_analyst(note: Message) -> Message:
    """A note that stands on the screen, and in no export."""
    return note.changed(finding="", details="", rows="", advice=str(note))


def with_letters(text: str) -> str:
    """Text of our own, with ``θ(w)`` for a parameter's name such as ``theta_w``."""
    return _SYMBOL.sub(lambda match: Symbol(match[1], match[2]).plain, text)


def without_intervals(notes: Iterable[Message]) -> list[Message]:
    """Notes on how intervals were found, for a table with standard errors alone."""
    kept = []
    for note in notes:
        if note.code in ("delta_method", "score_intervals"):  # both have Wald's errors
            text = f"Standard errors by the delta method; covariance: {note.subject}."
            note = note.changed(finding=text)
        elif note.code == "percentile_intervals":
            note = note.changed(finding=f"Standard errors from {note.subject}.")
        kept.append(note)
    return kept
