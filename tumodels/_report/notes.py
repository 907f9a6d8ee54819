"""Notes for the reader of a paper, from the notes for the analyst.

A message first says what is so, and then what to do about it. Its advice is a later
sentence or clause that begins with an imperative, or that names a function.
"""

import re
from collections.abc import Iterable

_VERBS = "Check|Compare|Fit|Give|Merge|Name|Pass|Prefer|See|Take|Test|Try|Use"
_ADVICE = re.compile(rf"({_VERBS}) |.*\b[a-z_]+\(\)")
_CLAUSE = re.compile(r"[;:] (then )?(use|try|fit with) .*(?=\.$)")
_ERRORS = {
    r"nonrobust \(inverse Hessian\)": "from the inverse Hessian",
    r"(\w+) \(sandwich over (\w+)\)": r"robust (\1, over \2)",
    r"\w+ \(sandwich, (.*)\)": r"clustered (\1)",
    r"replicates \((.*) of weights\)": r"from \1 of replicate weights",
}


def without_advice(notes: Iterable[str]) -> list[str]:
    """The notes less their advice to the analyst. A first sentence always stays."""
    kept = []
    for note in notes:
        first, *rest = re.split(r"(?<=\.) (?=[A-Z]|[a-z_]+\(\))", note)
        first, *rest = (_CLAUSE.sub("", sentence) for sentence in (first, *rest))
        kept.append(" ".join([first, *(s for s in rest if not _ADVICE.match(s))]))
    return kept


def errors_note(covariance: str) -> str:
    """A sentence on the standard errors, from the short label of a covariance."""
    for pattern, words in _ERRORS.items():
        if match := re.fullmatch(pattern, covariance):
            return f"Standard errors are {match.expand(words)}."
    return f"Covariance: {covariance}."
