"""Reading a CSV file as R, Excel or a text editor has saved it."""

import codecs
import csv
import io
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from tumodels._messages import Message, listed, warn
from tumodels.exceptions import DataError, DataWarning

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]
_SEPARATORS = ",;\t|"
_HEADER_SEARCH_LINES = 20


def _decode(content: bytes, source: str) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", errors="replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # Excel's plain CSV, in western Europe
        warning = Message(
            "not_utf8",
            f"{source} is not UTF-8, so its labels were read as Windows-1252; numbers "
            "are not affected.",
            advice="If the labels look wrong, save it as CSV UTF-8.",
        )
        warn(warning, DataWarning)
        return content.decode("cp1252", errors="replace")


def _find_header(lines: list[str], expected: Collection[str]) -> tuple[int, str]:
    """The line and the separator that give the most of the expected names."""
    wanted = {name.casefold() for name in expected}

    def matches(candidate: tuple[int, str]) -> int:
        cells = lines[candidate[0]].split(candidate[1])
        return len(
            {cell.strip().strip('"').strip().casefold() for cell in cells} & wanted
        )

    first = range(min(len(lines), _HEADER_SEARCH_LINES))
    return max(((i, mark) for i in first for mark in _SEPARATORS), key=matches)


def _numbers(cells: pd.Series, decimal: str, source: str) -> pd.Series:
    """Numbers, or an error; a thousands mark could be a decimal mark, so it is one."""
    other = "," if decimal == "." else "."
    text = cells.str.replace(decimal, ".", regex=False)
    text = pd.Series(text.to_numpy(object, na_value=np.nan), cells.index, object)
    numbers = pd.to_numeric(text, errors="coerce")
    wrong = ~np.isfinite(numbers) | cells.str.contains(other, regex=False, na=False)
    wrong &= cells.notna()
    if wrong.any():
        raise DataError(
            f"Column {cells.name!r} of {source} holds text where a number is needed, "
            f"on the lines {listed(cells.index[wrong])}, such as "
            f"{cells[wrong].iloc[0]!r}. "
            f"Save plain numbers, with {decimal!r} as the decimal mark throughout and "
            "no thousands marks or units."
        )
    return text.astype(float)  # to_numeric may be off in the last digit


def read_delimited(
    content: bytes, source: str, expected: Collection[str], labels: Collection[str]
) -> pd.DataFrame:
    """Read a table in which the expected columns, but for `labels`, are numbers."""
    lines = re.split(r"\r\n|\r|\n", _decode(content, source).rstrip("\x1a\0"))
    first, separator = _find_header(lines, expected)
    reader = csv.reader(
        io.StringIO("\n".join(lines[first:])),
        delimiter=separator,
        skipinitialspace=True,
    )
    rows = {}
    try:
        for row in reader:
            if any(stripped := [cell.strip() for cell in row]):
                rows[first + reader.line_num] = stripped
    except csv.Error as error:
        raise DataError(f"{source} cannot be read as CSV: {error}.") from None
    if len(rows) < 2:
        raise DataError(f"{source} has no rows of data. Export the table again.")
    spelling = {name.casefold(): name for name in expected}
    header = [spelling.get(name.casefold(), name) for name in rows.pop(min(rows))]
    longer = all(len(row) == len(header) + 1 for row in rows.values())
    if longer and any(row[-1] for row in rows.values()):
        header.insert(0, "")  # R's write.table gives its row names no header
    while not header[-1]:
        header.pop()
    uneven = [
        n
        for n, row in rows.items()
        if len(row) < len(header) or any(row[len(header) :])
    ]
    if uneven:
        raise DataError(
            f"The lines {listed(uneven)} of {source} do not have the {len(header)} "
            "fields of its header. Quote text that holds the separator, and remove "
            "any lines that are not data."
        )
    cells = pd.DataFrame(
        [row[: len(header)] for row in rows.values()], list(rows), header, dtype=object
    )
    cells = cells.loc[:, [name not in ("", "Unnamed: 0") for name in header]]
    if cells.columns.has_duplicates:
        repeated = listed(cells.columns[cells.columns.duplicated()])
        raise DataError(f"{source} has two columns named {repeated}. Remove one.")
    numeric = [name for name in cells if name in expected and name not in labels]
    commas, periods = (
        sum(mark in cell for name in numeric for cell in cells[name].iloc[:1000])
        for mark in ",."
    )
    for name in cells:
        values = cells[name].where(~cells[name].isin(_MISSING), None).astype("string")
        if name in numeric:
            cells[name] = _numbers(values, "," if commas > periods else ".", source)
        else:
            cells[name] = values.to_numpy(object, na_value=np.nan)
    return cells.reset_index(drop=True)
