"""The objects that users print and export."""

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from tumodels._messages import Message
from tumodels._pickling import PickledByPublicName
from tumodels._report.formats import excel, html, latex, text, word
from tumodels._report.formats.office import File
from tumodels._report.notes import with_letters, without_advice
from tumodels._report.options import Notes, chosen_notes
from tumodels._report.table import Document


def _exported(document: Document, notes: Notes) -> Document:
    """A document without what addresses the analyst, under the notes asked for."""
    tables = [
        replace(table, rows=[row for row in table.rows if not row.is_for_analyst])
        for table in document.tables
    ]
    lines = chosen_notes(without_advice(document.notes), notes)
    return replace(document, tables=tables, notes=lines)


def _typeset(document: Document, notes: Notes) -> Document:
    """An exported document, with a paper's words for the names from Python."""
    document = _exported(document, notes)
    return replace(
        document,
        tables=[table.for_paper() for table in document.tables],
        notes=[
            with_letters(n) if isinstance(n, Message) else n for n in document.notes
        ],
    )


class Exportable:
    """The output formats that all our tables share."""

    def _document(self) -> Document:
        raise NotImplementedError

    def _page(self) -> Document:
        """The form for the formats that cannot scroll."""
        return self._document()

    def _data(self) -> Document:
        """The form for CSV, which programs read."""
        return self._document()

    def as_text(self, *, notes: Notes = True) -> str:
        """Render as aligned plain text, without the advice that the screen shows.

        Parameters
        ----------
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.
        """
        document = _exported(self._page(), notes)
        tables = [table.for_paper(keep_code=True) for table in document.tables]
        return text.as_text(replace(document, tables=tables))

    def as_latex(
        self,
        caption: str | None = None,
        label: str | None = None,
        longtable: bool = False,
        *,
        notes: Notes = True,
    ) -> str:
        """Render as LaTeX, for the ``booktabs`` package.

        A wide table is made to fit the page: it gets smaller type, its brackets under
        the estimates and its labels on several lines, and a table of segments is
        turned. A tall one is continued on further pages, under its header.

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
        return latex.as_latex(_typeset(self._page(), notes), caption, label, longtable)

    def as_html(self, *, notes: Notes = True) -> str:
        """Render as an HTML fragment.

        Parameters
        ----------
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.
        """
        return html.as_html(_typeset(self._document(), notes), is_exported=True)

    def as_markdown(self, *, notes: Notes = True) -> str:
        """Render as Markdown.

        Parameters
        ----------
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.
        """
        return text.as_markdown(_typeset(self._document(), notes))

    def as_csv(self, *, notes: Notes = True) -> str:
        """Render as CSV, with numbers at full precision.

        Parameters
        ----------
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.
        """
        return text.as_csv(_exported(self._data(), notes))

    def to_docx(
        self, path: File, *, caption: str | None = None, notes: Notes = True
    ) -> None:
        """Write a Word document with the table, laid out for a portrait page.

        Parameters
        ----------
        path : path or binary file
            Where to write.
        caption : str, optional
            Plain text to stand above the table.
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.

        Raises
        ------
        ImportError
            Without python-docx, which the extra ``office`` installs.
        """
        word.write(_typeset(self._page(), notes), path, caption)

    def to_xlsx(
        self, path: File, *, caption: str | None = None, notes: Notes = True
    ) -> None:
        """Write an Excel workbook with the table, formatted as for a paper.

        Each number is stored in full, in a cell of its own. Its decimals, brackets and
        stars are that cell's format. No text is ever a formula.

        Parameters
        ----------
        path : path or binary file
            Where to write.
        caption : str, optional
            Plain text to stand above the table.
        notes : bool or list of str
            False leaves the notes out, and a list replaces them.

        Raises
        ------
        ImportError
            Without openpyxl, which the extra ``office`` installs.
        """
        excel.write(_typeset(self._page(), notes), path, caption)


class Printable(Exportable):
    """A finished document that shows itself in a terminal and in a notebook."""

    def __init__(self, document: Document) -> None:
        self._content = document

    def _document(self) -> Document:
        return self._content

    def __str__(self) -> str:
        return text.as_text(self._page())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html.as_html(self._document())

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
