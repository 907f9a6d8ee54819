"""Bringing the messages and the values of formats 1 to 4 to format 5.

Those formats held warnings, notes and the names of values as plain text. This is the
only module that takes such text apart, by the wording of the releases that wrote it.
"""

import re
from typing import Any

from tumodels._messages import Message

_SENTENCE_END = re.compile(r"(?<=[^.]\.) (?=[A-Z])")
_ADVICE = re.compile(
    r"(Check|Compare|Fit|Fix|Give|Look|Merge|Name|Pass|Prefer|Remove|See|Simplify|Take"
    r"|Test|Try|Use) |.*(\w\(\)|\w=|prepare\.)"
)
_LABEL = re.compile(r"(?:(median|sd) )?([^[]*)(?:\[(.*)\])?", re.DOTALL)
# How the reasons began of the findings that a model could warn of.
_REASONS = {
    "far less time than": "far_less_time",
    "label among numbers": "label_among_numbers",
    "missing value that": "hidden_missing_value",
    "more time than the period": "more_time_than_period",
    "most trips by a mode": "trips_under_a_minute",
    "negative whole amount": "negative_whole_amount",
    "no value for a mode": "mode_without_value",
    "numbers stored as categories": "numbers_as_categories",
    "spending is typically": "spending_unlike_income",
    "value far from all others": "outlier",
    "wage far above": "wage_above_spending",
}


def message_of(text: str) -> Message:
    """A saved string as a message that reads the same.

    Its first sentence is the finding. The advice runs from the first sentence that
    begins with an imperative, or that names a function or an argument, to the end.
    """
    finding, *rest = _SENTENCE_END.split(text)
    rows = ""
    if finding.endswith(".") and (start := finding.find(" (index ")) > 0:
        rows = finding[start + 1 : -1]
        finding = f"{finding[:start]}."
    cut = next(
        (i for i, sentence in enumerate(rest) if _ADVICE.match(sentence)), len(rest)
    )
    details = " ".join(rest[:cut])
    return Message("legacy", finding, details, " ".join(rest[cut:]), rows, finding)


def current_finding(record: list[Any]) -> list[Any]:
    """A finding about some rows, of any format, with its code at the end."""
    if len(record) == 6:
        return record
    codes = (code for start, code in _REASONS.items() if record[0].startswith(start))
    return [*record, next(codes, "legacy")]


def _key_of(label: str) -> dict[str, str | None]:
    """The fields of a value's key. A component stays a part of the mode's name."""
    match = _LABEL.fullmatch(label)
    if match is None:
        return {"kind": label}
    return {"kind": match[2], "mode": match[3], "statistic": match[1] or ""}


def current_kept(kept: dict[str, Any]) -> dict[str, Any]:
    """The cached statistics of any format, with the entries that format 5 added."""
    if "keys" in kept:
        return kept
    tables = [kept[name] for name in ("values", "spreads") if name in kept]
    return kept | {
        "keys": [_key_of(label) for table in tables for label in table.index],
        "misleading_residuals": any("correlation_test" in t for t in kept["notes"]),
    }
