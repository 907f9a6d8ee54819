"""The objects that users print and export."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from tumodels._pickling import PickledByPublicName
from tumodels._report.formats import html, latex, text
from tumodels._report.table import Document
from tumodels.exceptions import SpecificationError

#: True for a table's own notes, False for none, or the notes to print instead.
Notes: TypeAlias = bool | str | Sequence[str]


def with_notes(document: Document, notes: Notes) -> Document:
    """A document with the notes that ``notes=`` asks for."""
    if isinstance(notes, bool | np.bool_):
        return document if notes else replace(document, notes=[])
    texts = [notes] if isinstance(notes, str) else notes
    if isinstance(texts, Iterable):
        texts = list(texts)
        if all(isinstance(item, str) for item in texts):
            return replace(document, notes=texts)
    raise SpecificationError(
        f"notes must be True, False or a list of strings, not {notes!r}."
    )


class Exportable:
    """The output formats that all our tables share."""

    def _document(self) -> Document:
        raise NotImplementedError

    def _page(self) -> Document:
        """The form for text and LaTeX, which cannot scroll."""
        return self._document()

    def as_text(self, *, notes: Notes = True) -> str:
        """Render as aligned plain text.

        Parameters
        ----------
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.
        """
        return text.as_text(with_notes(self._page(), notes))

    def as_latex(
        self,
        caption: str | None = None,
        label: str | None = None,
        longtable: bool = False,
        *,
        notes: Notes = True,
    ) -> str:
        """Render as LaTeX, for the ``booktabs`` package.

        A wide table is made to fit the page: it gets smaller type, then its brackets
        under the estimates, and then several parts. A tall one is continued on further
        pages.

        Parameters
        ----------
        caption : str, optional
            Plain text. With it, the table becomes a float.
        label : str, optional
            The key for cross references.
        longtable : bool
            Let the table run over pages; this needs the ``longtable`` package.
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.

        Returns
        -------
        str
            A fragment to put in a document.
        """
        return latex.as_latex(
            with_notes(self._page(), notes), caption, label, longtable
        )

    def as_html(self, *, notes: Notes = True) -> str:
        """Render as an HTML fragment.

        Parameters
        ----------
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.
        """
        return html.as_html(with_notes(self._document(), notes))

    def as_markdown(self, *, notes: Notes = True) -> str:
        """Render as Markdown.

        Parameters
        ----------
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.
        """
        return text.as_markdown(with_notes(self._document(), notes))

    def as_csv(self, *, notes: Notes = True) -> str:
        """Render as CSV, with numbers at full precision.

        Parameters
        ----------
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.
        """
        return text.as_csv(with_notes(self._document(), notes))


class Printable(Exportable):
    """A finished document that shows itself in a terminal and in a notebook."""

    def __init__(self, document: Document) -> None:
        self._content = document

    def _document(self) -> Document:
        return self._content

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class ModelSummary(Printable, Summary):
    """What ``summary()`` returns: a statsmodels ``Summary`` in the papers' layout."""

    @property
    def tables(self) -> list[SimpleTable]:
        """The parts, as statsmodels tables; the second holds the parameters."""
        return [
            SimpleTable(
                [table.merged(row) for row in table.rows if not row.heading],
                headers=table.header if any(table.header) else None,
            )
            for table in self._content.tables
        ]

    @property
    def extra_txt(self) -> str:
        """The warnings and notes under the tables."""
        return "\n".join(self._content.notes)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes under the tables."""
        self._content.notes.extend(etext)


class ComparisonTable(Printable, metaclass=PickledByPublicName):
    """Estimates side by side, each with a bracket. See `summary_table`."""

    def to_frame(self, numeric: bool = False) -> pd.DataFrame:
        """The table as a DataFrame, without its headings.

        Parameters
        ----------
        numeric : bool
            Give numbers, with each bracket in its own column, instead of the
            text that is printed. An interval has two, ``lower`` and ``upper``.

        Returns
        -------
        DataFrame
            A row per line of the table.
        """
        (table,) = self._content.tables
        rows = [row for row in table.rows if not row.heading]
        index = [row.cells[0].text for row in rows]
        if not numeric:
            texts = [table.merged(row)[1:] for row in rows]
            return pd.DataFrame(texts, index=index, columns=table.header[1:])
        columns, rows = table.unpacked(self._content.bracket)
        values = [[c.value for c in row.cells[1:]] for row in rows if not row.heading]
        return pd.DataFrame(
            np.array(values, dtype=float), index, pd.MultiIndex.from_tuples(columns[1:])
        )
