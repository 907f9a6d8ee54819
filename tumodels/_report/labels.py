"""Patsy's names for columns, as a paper would print them."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping

from tumodels._parameters import MEMBERSHIP, Parameter
from tumodels._report.table import Cell, Symbol


def _outside(text: str, sign: str) -> Iterator[int]:
    """Where a sign stands outside all brackets and all names in ``Q``."""
    depth = 0
    for token in re.finditer(r"""Q\((["']).*?\1\)|.""", text, re.DOTALL):
        if token[0] == sign and not depth:
            yield token.start()
        depth += (token[0] in ("(", "[")) - (token[0] in (")", "]"))


class Wording:
    """Turns ``C(sex)[T.women]:np.log(age)`` into ``sex: women × log(age)``.

    `labels` has other words for columns and levels, and `used` those that it met.
    """

    def __init__(self, labels: Mapping[str, str]) -> None:
        self.labels = labels
        self.used = set[str]()

    def _word(self, word: str) -> str:
        self.used.add(word)
        return str(self.labels.get(word, word))

    def _code(self, code: str) -> str:
        if inside := re.fullmatch(r"([CI])\((.*)\)", code, re.DOTALL):
            end = next(_outside(inside[2], ","), None)
            code = inside[2][:end]
        pieces = r"""Q\((["'])(.*?)\1\)|(["']).*?\3|\bnp\.|([^\W\d]\w*)| \*\* """

        def replacement(match: re.Match[str]) -> str:
            word = match[2] or match[4]
            other = {"np.": "", " ** ": "^"}.get(match[0], match[0])
            return self._word(word) if word else other

        return re.sub(pieces, replacement, code)

    def _factor(self, text: str) -> str:
        start = next(_outside(text, "["), None)
        if start is None or not text.endswith("]"):
            return self._code(text)
        name = self._code(text[:start])
        level = text[start + 1 : -1].removeprefix("T.")
        # The levels of pd.cut come as Interval(40, 99, closed='right').
        if span := re.fullmatch(r"Interval\((.*), closed='(right|left)'\)", level):
            level = f"({span[1]}]" if span[2] == "right" else f"[{span[1]})"
        return name if level == "True" else f"{name}: {self._word(level)}"

    def column(self, name: str) -> str:
        """A design column's name."""
        cuts = [-1, *_outside(name, ":"), len(name)]
        factors = (name[a + 1 : b] for a, b in itertools.pairwise(cuts))
        return " × ".join(map(self._factor, factors))

    def parameter(self, parameter: Parameter) -> Cell:
        """A parameter's label."""
        about = ", ".join(map(self.column, parameter.about))
        if parameter.about and not parameter.greek:
            return Cell(f"SD of {about}")
        if parameter.block == MEMBERSHIP:
            return Cell(self.column(parameter.name.partition(":")[2]) or "Constant")
        if not parameter.greek:
            return Cell(self.column(parameter.name))
        times = self.column(parameter.interaction) if parameter.interaction else ""
        text = parameter.name.removesuffix(f":{parameter.interaction}")
        symbol = Symbol(parameter.greek, about or parameter.subscript, times)
        shown = f"{parameter.greek}({about})" if about else self._word(text)
        if times:
            shown += f" × {times}"
        return Cell(shown, symbol=None if text in self.labels else symbol)

    def rows(self, parameters: list[Parameter]) -> dict[tuple[str, str], Cell]:
        """Labels by block and name. Those that would be alike keep their names."""
        labels = {(p.block, p.name): self.parameter(p) for p in parameters}
        counts = Counter((block, cell.text) for (block, _), cell in labels.items())
        return {key: c for key, c in labels.items() if counts[key[0], c.text] == 1}
