"""The text of warnings and notes under a table."""

from collections.abc import Iterable

from tumodels._messages import Message


def flagged(
    warnings: Iterable[Message] = (), notes: Iterable[Message] = ()
) -> list[Message]:
    """Warnings and then notes, each after the word that says which it is."""
    lines = [message.about("Warning") for message in warnings]
    return lines + [message.about("Note") for message in notes]


def without_advice(notes: Iterable[str]) -> list[str]:
    """The notes for the reader of a paper. A user's own strings stay whole."""
    return [
        str(note.changed(advice="")) if isinstance(note, Message) else note
        for note in notes
    ]
