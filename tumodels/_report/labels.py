"""The words of a table's rows and columns: the user's labels, and a paper's spelling.

A table is first built with `Phrase` and `ValueKey` objects for its text, which know the
columns, levels and parameters that they name. `Wording.table` then gives plain text.
"""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self, TypeAlias

from tumodels._messages import Message, suggestion
from tumodels._parameters import (
    INTERCEPTS,
    MEASUREMENT,
    MEMBERSHIP,
    TRUE_EXPENSES,
    Parameter,
)
from tumodels._report.table import Cell, Row, Symbol, Table
from tumodels._value_keys import ValueKey, label_of
from tumodels.exceptions import SpecificationError

#: New text for columns of the data, levels, rows, headers or headings.
Labels: TypeAlias = Mapping[Any, str] | None

# How a paper spells the names that Python and our own frames have.
_SPELLING = {
    "True": "yes",
    "False": "no",
    "committed_time": "committed time",
    "committed_expenses": "committed expenses",
    "remainder_time": "other free time",
    "remainder_expenses": "other free expenses",
    "labor_income": "labour income",
    "nonlabor_income": "other income",
    "travel_time": "travel time",
    "travel_cost": "travel cost",
    "theta_remainder": "θ(other free time)",
    "phi_remainder": "φ(other free expenses)",
    "log_wage": "log wage",
    "available_time": "available time",
    "mean_1": "mean 1",
    "mean_2": "mean 2",
    "sd_1": "SD 1",
    "sd_2": "SD 2",
    "log_odds_2": "log odds 2",
}
# The notes whose subject has the columns or levels that their finding names.
_NAMING_NOTES = (
    *("off_centre_residuals", "misleading_residuals", "tied_shares"),
    *("worse_than_mean", "sandwich_gap", "contrast"),
)
_MISSPELT = 0.85  # the likeness from which an unused label is taken for a slip


class Phrase(str):
    """Text that knows what it names, so that labels can reach it.

    `names` are the columns, levels and values that may occur in it. Or it is the name
    of a `parameter`, or has a formula in it. A header may answer to an `alias`, and
    have two `parts`, of which neighbours share the first.
    """

    names: tuple[str, ...]
    parameter: Parameter | None
    is_formula: bool
    alias: str
    parts: tuple[str, str] | None

    def __new__(
        cls,
        text: str,
        names: Iterable[Hashable] = (),
        *,
        parameter: Parameter | None = None,
        is_formula: bool = False,
        alias: str = "",
        parts: tuple[str, str] | None = None,
    ) -> Self:
        self = super().__new__(cls, text)
        self.names = tuple(n if isinstance(n, str) else str(n) for n in names)
        self.parameter, self.is_formula = parameter, is_formula
        self.alias, self.parts = alias, parts
        return self


def parameter_label(parameter: Parameter) -> Cell:
    """The cell with a parameter's name."""
    return Cell(Phrase(parameter.name, parameter=parameter))


def _outside(text: str, sign: str) -> Iterator[int]:
    """Where a sign stands outside all brackets and all names in ``Q``."""
    depth = 0
    for token in re.finditer(r"""Q\((["']).*?\1\)|.""", text, re.DOTALL):
        if token[0] == sign and not depth:
            yield token.start()
        depth += (token[0] in ("(", "[")) - (token[0] in (")", "]"))


def factors_of(name: str) -> list[str]:
    """The factors of a design column, such as ``C(sex)[T.women]`` and ``age``."""
    cuts = [-1, *_outside(name, ":"), len(name)]
    return [name[a + 1 : b] for a, b in itertools.pairwise(cuts)]


def code_and_level(factor: str) -> tuple[str, str | None]:
    """A factor's code, and what stands in its square brackets if it has any."""
    start = next(_outside(factor, "["), None)
    if start is None or not factor.endswith("]"):
        return factor, None
    return factor[:start], factor[start + 1 : -1]


def _whole_words(names: Iterable[str]) -> str:
    """A pattern for any of some names, the longest first."""
    longest_first = sorted(filter(None, names), key=len, reverse=True)
    return rf"(?<!\w)(?:{'|'.join(map(re.escape, longest_first)) or '(?!)'})(?!\w)"


class Spelling:
    """Turns ``C(sex)[T.women]:np.log(age)`` into ``sex: women × log(age)``.

    `words` has other text for some names, and `met` collects all that were looked up.
    """

    def __init__(self, words: Mapping[str, str] | None = None) -> None:
        self.words = words or {}
        self.met = set[str]()

    def word(self, word: Hashable) -> str:
        """The text for one name, whatever spaces the data have around it."""
        name = str(word).strip()
        self.met.add(name)
        return self.words.get(name, str(word))

    def code(self, code: str) -> str:
        """A factor's Python code."""
        if inside := re.fullmatch(r"([CI])\((.*)\)", code, re.DOTALL):
            end = next(_outside(inside[2], ","), None)
            code = inside[2][:end]
        pieces = (
            r"""Q\((["'])(.*?)\1\)|(["'])(.*?)\3|\bnp\.|\bI(?=\()|\bC\((\w+)[^()]*\)"""
            r"|([^\W\d]\w*)| \*\* "
        )

        def replacement(match: re.Match[str]) -> str:
            if match[3]:  # a level, as in ``mode == "car"``
                return f"{match[3]}{self.word(match[4])}{match[3]}"
            word = match[2] or match[5] or match[6]
            return self.word(word) if word else {" ** ": "^"}.get(match[0], "")

        return re.sub(pieces, replacement, code)

    def _factor(self, factor: str) -> str:
        code, level = code_and_level(factor)
        if level is None:
            return self.code(code)
        level = level.removeprefix("T.")
        # The levels of pd.cut come as Interval(40, 99, closed='right').
        if span := re.fullmatch(r"Interval\((.*), closed='(right|left)'\)", level):
            level = f"({span[1]}]" if span[2] == "right" else f"[{span[1]})"
        name = self.code(code)
        return name if level == "True" else f"{name}: {self.word(level)}"

    def column(self, name: str) -> str:
        """A design column's name."""
        return " × ".join(map(self._factor, factors_of(name)))

    def _stem(self, parameter: Parameter, name: str) -> Cell:
        """A parameter's label without its interaction; `name` is its name without."""
        about = ", ".join(map(self.column, parameter.about))
        if parameter.greek:
            subscript = about or parameter.subscript
            if subscript and not about and name != "theta_w":  # that w is no column
                subscript = self.word(subscript)
            if about or subscript != parameter.subscript:
                name = f"{parameter.greek}({subscript})"
            return Cell(name, symbol=Symbol(parameter.greek, subscript))
        if about:
            return Cell(f"SD of {about}")
        if parameter.multiplies:
            term, column = map(self.column, parameter.multiplies)
            return Cell(f"Multiplier of {term}: {column}")
        if parameter.block == MEMBERSHIP:
            return Cell(self.column(name.partition(":")[2]) or "Constant")
        if parameter.block == INTERCEPTS:
            return Cell(f"Intercept of {self.word(name.removeprefix('intercept_'))}")
        if parameter.block == MEASUREMENT:
            return Cell(f"SD of the error in {self.word(name.removeprefix('error_'))}")
        if parameter.block == TRUE_EXPENSES:
            expenses = self.word(parameter.term.removeprefix("true_"))
            part = self.column(name.removeprefix(f"{parameter.term}:"))
            return Cell(f"{expenses}: {part}")
        return Cell(self.column(name))

    def parameter(self, parameter: Parameter) -> Cell:
        """A parameter's label."""
        number, parameter = parameter.of_class or (0, parameter)
        name = parameter.name.removesuffix(f" ({parameter.remark})")
        name = name.removesuffix(f":{parameter.interaction}")
        stem = self._stem(parameter, name)
        self.met.add(name)
        if name in self.words:
            stem = Cell(self.words[name])
        times = self.column(parameter.interaction) if parameter.interaction else ""
        remarks = [parameter.remark, f"class {number}" if number else ""]
        remark = ", ".join(filter(None, remarks))
        remark = f" ({remark})" if remark else ""
        text = stem.text + (f" × {times}" if times else "") + remark
        symbol = stem.symbol and replace(stem.symbol, interaction=times, remark=remark)
        return Cell(text, symbol=symbol)

    def detail(self, key: ValueKey) -> str:
        """The mode and the component of a value."""
        parts = (part for part in (key.mode, key.component) if part is not None)
        return ", ".join(map(self.word, parts))

    def text(self, text: str) -> str:
        """Any text, with other words for the whole or for the names in it."""
        for name in filter(None, (text.strip(), getattr(text, "alias", ""))):
            self.met.add(name)
            if name in self.words:
                return self.words[name]
        if isinstance(text, ValueKey):
            if text.statistic:
                plain = ValueKey(text.kind, text.mode, text.component)
                return f"{text.statistic} {self.text(plain)}"
            return label_of(self.word(text.kind), self.detail(text) or None)
        if not isinstance(text, Phrase):
            return text
        if text.is_formula:
            return self.code(str(text))
        names = {name.strip(): name for name in text.names if name in text}
        pattern = _whole_words(names)
        return re.sub(pattern, lambda m: self.text(names[m[0]]).strip(), str(text))


class Wording:
    """Gives each label of a table its text, and the form that a paper prints.

    The text of a parameter is its name, unless `readable` or a label reaches it.
    """

    def __init__(self, labels: Labels = None, readable: bool = False) -> None:
        if labels is not None and not hasattr(labels, "items"):
            raise SpecificationError(
                f'labels must be a dict such as {{"Tw": "Work"}}, not {labels!r}.'
            )
        pairs = () if labels is None else labels.items()
        self.labels = {str(key).strip(): str(text) for key, text in pairs}
        self._readable = readable
        self._plain, self._own = Spelling(), Spelling(self.labels)
        self._paper = Spelling(_SPELLING | self.labels)

    def text(self, text: str) -> str:
        """Some text under the user's labels."""
        return str(self._own.text(text))

    def aliases(self, text: str) -> list[str]:
        """What a row answers to: its name, and its text with or without labels."""
        parameter = getattr(text, "parameter", None)
        if parameter is None:
            return [str(text), self.text(text)]
        spellings = (self._plain, self._own)
        return [str(text), *(each.parameter(parameter).text for each in spellings)]

    def _parameter_cell(self, name: str, parameter: Parameter, is_unique: bool) -> Cell:
        _, plain, own = aliases = self.aliases(name)
        self._own.met.update(aliases)
        if own in self.labels.values():  # which must not be labelled a second time
            aliases.pop()
        for alias in aliases if is_unique else aliases[:1]:
            if alias in self.labels:
                return Cell(self.labels[alias])
        if not is_unique:
            symbol = Symbol(parameter.greek, parameter.subscript, parameter.interaction)
            return Cell(str(name), symbol=symbol if parameter.greek else None)
        paper = self._paper.parameter(parameter)
        text = own if self._readable or own != plain else str(name)
        return Cell(text, symbol=paper.symbol, paper=paper.text, is_code=True)

    def cell(self, cell: Cell, is_unique: bool = True) -> Cell:
        """A label's cell. A parameter that would read as another keeps its name."""
        name = cell.text
        if parameter := getattr(name, "parameter", None):
            return self._parameter_cell(name, parameter, is_unique)
        is_formula = getattr(name, "is_formula", False)
        text, paper = self.text(name), str(self._paper.text(name))
        if is_formula:
            return Cell(str(name), paper=paper, is_code=True)
        if text != name:
            return Cell(text, paper=paper)
        return replace(cell, text=text, paper=cell.paper if paper == name else paper)

    def _parts(self, title: str) -> tuple[str, str]:
        """The two lines of a header such as ``VTTS[car]``; empty if it has one."""
        if title.strip() in self.labels:
            return "", ""
        if isinstance(title, ValueKey) and title.detail:
            return self._paper.word(title.kind), self._paper.detail(title)
        above, below = getattr(title, "parts", None) or ("", "")
        return self._paper.text(above), self._paper.text(below)

    def table(self, table: Table) -> Table:
        """A table with plain text in its header and its labels."""
        blocks = list(itertools.accumulate(row.heading for row in table.rows))
        texts = [self.aliases(row.cells[0].text)[-1] for row in table.rows]
        counts = Counter(zip(blocks, texts, strict=True))
        rows = []
        for row, block, text in zip(table.rows, blocks, texts, strict=True):
            first, *rest = row.cells
            rest = [self.cell(c) if isinstance(c.text, Phrase) else c for c in rest]
            first = self.cell(first, counts[block, text] == 1)
            rows.append(Row([first, *rest], row.heading, row.is_for_analyst))
        titles = [self.cell(Cell(title)) for title in table.header]
        return replace(
            table,
            header=[title.text for title in titles],
            rows=rows,
            titles=titles,
            parts=[self._parts(title) for title in table.header],
        )

    def note(self, note: str) -> str:
        """A note, with labels for the columns or levels that it is about."""
        if not (isinstance(note, Message) and note.code in _NAMING_NOTES):
            return note
        words = self._paper.words if note.code == "contrast" else self.labels
        names = _whole_words(re.findall(_whole_words(words), note.subject))
        return note.changed(finding=re.sub(names, lambda m: words[m[0]], note.finding))

    def require_used(self) -> None:
        """Raise for an unused label that looks like a slip, or is the only one.

        Others may go unused, so that one dict can serve all the tables of a paper.
        """
        known = sorted(self._own.met - {""})
        unused = [key for key in self.labels if key not in self._own.met]
        unlabelled = [name.casefold() for name in known if name not in self.labels]
        for key in unused:
            is_slip = difflib.get_close_matches(
                key.casefold(), unlabelled, 1, _MISSPELT
            )
            if is_slip or len(self.labels) == 1:
                raise SpecificationError(
                    f"labels names {key!r}, which is no row, column or level of the "
                    f"table. {suggestion(key, known)}"
                )
