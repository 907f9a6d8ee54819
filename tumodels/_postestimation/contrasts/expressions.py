"""Hypotheses on values of time, such as ``VTTS[car] / VTTS[pt] = 1``, read from text.

The text is never run. It is cut into tokens, and parsed by recursive descent::

    hypothesis = sum ["=" sum]
    sum        = product {("+" | "-") product}
    product    = factor {("*" | "/") factor}
    factor     = ("+" | "-") factor | number | name | "(" sum ")"

A name is found by comparing the text with the names that exist, longest first. So a
mode may have spaces, signs or brackets in its name.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tumodels._input.frames import as_names
from tumodels._messages import suggestion
from tumodels.exceptions import SpecificationError

_OPERATIONS: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,
}
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SIGN = re.compile(r"==?|[-−+*/()]")
_WORD = re.compile(r"\w+(\s*\[[^]]*]?)?")
_MOST_TOKENS = 200  # keeps the recursion shallow
_HOW = (
    "Use the names of values_of_time(), numbers, + - * / and brackets, as in "
    '"VTTS[car] / VTTS[pt] = 1". Give several hypotheses as a list.'
)

Range = tuple[float, float]


@dataclass(frozen=True)
class Term:
    """A number, a value of time by `name`, or an `operation` on two `operands`."""

    number: float = 0.0
    name: str | None = None
    operation: str = ""
    operands: tuple[Term, ...] = ()

    def _walk(self) -> Iterator[Term]:
        yield self
        for operand in self.operands:
            yield from operand._walk()  # noqa: SLF001

    @property
    def names(self) -> list[str]:
        """The values of time that the term uses, each once."""
        return list(dict.fromkeys(t.name for t in self._walk() if t.name is not None))

    @property
    def denominators(self) -> list[Term]:
        """The parts that the term divides by."""
        return [term.operands[1] for term in self._walk() if term.operation == "/"]

    @np.errstate(all="ignore")
    def at(self, values: Mapping[str, float]) -> float:
        """The term's value, given the values of time by name."""
        if not self.operands:
            return self.number if self.name is None else values[self.name]
        left, right = (operand.at(values) for operand in self.operands)
        return float(_OPERATIONS[self.operation](left, right))

    @np.errstate(all="ignore")
    def derivative(self, name: str, values: Mapping[str, float]) -> float:
        """The exact derivative in one value of time, by the chain rule."""
        if not self.operands:
            return float(self.name == name)
        left, right = (operand.at(values) for operand in self.operands)
        d_left, d_right = (item.derivative(name, values) for item in self.operands)
        if self.operation == "*":
            return d_left * right + left * d_right
        if self.operation == "/":
            return float(np.divide(d_left - self.at(values) * d_right, right))
        return _OPERATIONS[self.operation](d_left, d_right)

    @np.errstate(all="ignore")
    def limits(self, ranges: Mapping[str, Range]) -> Range:
        """A range that holds the term, given those of the values of time.

        This is interval arithmetic: a sum or a product is extreme at a corner.
        """
        if not self.operands:
            return (self.number,) * 2 if self.name is None else ranges[self.name]
        (a, b), (c, d) = (operand.limits(ranges) for operand in self.operands)
        if self.operation == "+":
            return a + c, b + d
        if self.operation == "-":
            return a - d, b - c
        if self.operation == "/":
            if c < 0 < d or c == d == 0:
                return -np.inf, np.inf
            c, d = (1 / d if d else -np.inf), (1 / c if c else np.inf)
        corners = [x * y if x and y else 0.0 for x in (a, b) for y in (c, d)]
        return min(corners), max(corners)


@dataclass(frozen=True)
class Hypothesis:
    """The hypothesis that `term` equals `null`, as read from `text`."""

    text: str
    term: Term
    null: float


def _name_pattern(name: str) -> str:
    """A pattern for a name, with any spaces around its brackets and commas."""
    pieces = re.split(r"\s*([][,])\s*", name)
    return r"\s*".join(map(re.escape, filter(None, pieces)))


class _Parser:
    """Reads one hypothesis. A token is a sign, or the `Term` of a number or a name."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self.text = text
        self.names = names
        self.tokens: list[str | Term] = []
        rest = text.strip()
        while rest:
            token, length = self._token(rest)
            self.tokens.append(token)
            rest = rest[length:].lstrip()
            if len(self.tokens) > _MOST_TOKENS:
                raise self._error(f"it has more than {_MOST_TOKENS} parts")

    def _error(self, reason: str, remedy: str = _HOW) -> SpecificationError:
        return SpecificationError(f"Cannot read {self.text!r}: {reason}. {remedy}")

    def _token(self, text: str) -> tuple[str | Term, int]:
        """The token with which some text begins, and its length."""
        matches = []
        for name in self.names:
            boundary = r"(?![\w[])" if name[-1].isalnum() else ""
            for exact, pattern in enumerate([_name_pattern(name), re.escape(name)]):
                if match := re.match(pattern + boundary, text):
                    matches.append((match.end(), exact, name))
        if matches:
            length, _, name = max(matches)
            return Term(name=name), length
        if match := _NUMBER.match(text):
            return Term(float(match[0])), match.end()
        if match := _SIGN.match(text):
            return match[0][0].replace("−", "-"), match.end()
        if match := _WORD.match(text):
            remedy = suggestion(match[0], self.names)
            raise self._error(f"there is no value {match[0]!r}", remedy)
        raise self._error(f"{text[0]!r} is not allowed")

    def _take(self, *signs: str) -> str:
        """Remove and give the next token if it is one of `signs`; else give ''."""
        if self.tokens and self.tokens[0] in signs:
            return str(self.tokens.pop(0))
        return ""

    def _sum(self) -> Term:
        term = self._product()
        while sign := self._take("+", "-"):
            term = Term(operation=sign, operands=(term, self._product()))
        return term

    def _product(self) -> Term:
        term = self._factor()
        while sign := self._take("*", "/"):
            term = Term(operation=sign, operands=(term, self._factor()))
        return term

    def _factor(self) -> Term:
        if sign := self._take("+", "-"):
            return Term(operation=sign, operands=(Term(), self._factor()))
        if self._take("("):
            term = self._sum()
            if not self._take(")"):
                raise self._error("a bracket is not closed")
            return term
        token = self.tokens.pop(0) if self.tokens else None
        if not isinstance(token, Term):
            place = "at the end" if token is None else f"before {token!r}"
            raise self._error(f"a name or a number is missing {place}")
        return token

    def hypothesis(self) -> Hypothesis:
        """The whole text. With names on both sides, their difference is to be 0."""
        left = self._sum()
        right = self._sum() if self._take("=") else Term()
        if self.tokens:
            token = self.tokens[0]
            raise self._error(
                f"{token!r} is out of place"
                if isinstance(token, str)
                else "a sign is missing between two terms"
            )
        if not left.names:
            left, right = right, left
        if not left.names:
            raise self._error("it names no value of time")
        if right.names:
            left, right = Term(operation="-", operands=(left, right)), Term()
        divisors = [term.at({}) for term in left.denominators if not term.names]
        if not np.isfinite(right.at({})) or 0 in divisors:
            raise self._error("it divides by 0, or has a number that is not finite")
        return Hypothesis(self.text.strip(), left, right.at({}))


def parse(expressions: str | Sequence[str], names: Collection[str]) -> list[Hypothesis]:
    """Read one hypothesis or several, on the values of time that are called `names`."""
    texts = as_names(expressions)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise SpecificationError(
            f"expressions must be a string or a list of them, not {expressions!r}. "
            + _HOW
        )
    unique = dict.fromkeys(text.strip() for text in texts)
    return [_Parser(text, names).hypothesis() for text in unique]
