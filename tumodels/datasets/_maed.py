"""Reading the Mobility-Activity-Expenditure Diary."""

import os
import tarfile
import warnings
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from tumodels._messages import listed
from tumodels.datasets._delimited import read_delimited
from tumodels.datasets._layout import LABELS, PERSON_COLUMNS, TRIP_COLUMNS, long_trips
from tumodels.exceptions import DataError

_TABLES = {"MAEDtimeExpenditure": PERSON_COLUMNS, "MAEDtravel": TRIP_COLUMNS}
_SUFFIXES = (".csv", ".rda")
# These stay floats even where every value is whole, so that users can change them.
_MEASURED = {*PERSON_COLUMNS[6:]} - {"ta"} | {"dist", "vdur_4", "acc_4", "servIdx_4"}


def _find(path: Path, table: str) -> tuple[str, bytes]:
    """The name and the content of a table's file."""
    wanted = [f"{table}{suffix}".casefold() for suffix in _SUFFIXES]
    if path.is_file() and path.suffix.casefold() in _SUFFIXES:
        wanted.sort(key=lambda name: not name.endswith(path.suffix.casefold()))
        if path.name.casefold().startswith("maed"):
            path = path.parent
    if path.is_dir():
        files = {
            item.name.casefold(): item
            for item in [*path.glob("data/*"), *path.iterdir()]
        }
        for name in filter(files.__contains__, wanted):
            return files[name].name, files[name].read_bytes()
    elif path.is_file():
        try:
            with tarfile.open(path) as archive:
                members = {
                    PurePosixPath(m.name).name.casefold(): m
                    for m in archive
                    if m.isfile()
                }
                for name in filter(members.__contains__, wanted):
                    if stream := archive.extractfile(members[name]):
                        return members[name].name, stream.read()
        except (tarfile.TarError, EOFError):
            raise DataError(
                f"{path} is not a whole source archive of nmm. Give nmm_0.9.tar.gz, or "
                "the folder with MAEDtimeExpenditure and MAEDtravel as .csv or .rda."
            ) from None
    raise FileNotFoundError(
        f"There is no {table}.csv or {table}.rda in {path}. MAED comes with the R "
        "package nmm: give its source archive, or a folder with both tables."
    )


def _read_rda(content: bytes, source: str, table: str) -> pd.DataFrame:
    try:
        import rdata
    except ImportError:
        raise ImportError(
            f"Reading {source} needs the package rdata. Install it, or tumodels' "
            "extra named rda, or give the tables as CSV."
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of R classes with no Python counterpart
            frame = rdata.conversion.convert(rdata.parser.parse_data(content))[table]
    except Exception as error:  # the reader has no error class of its own
        raise DataError(
            f"{source} is not an R data file that holds {table} ({error!r})."
        ) from None
    return frame.rename(columns=str).reset_index(drop=True)


def _read(path: Path, table: str) -> pd.DataFrame:
    source, content = _find(path, table)
    if source.casefold().endswith(".rda"):
        frame = _read_rda(content, source, table)
    else:
        numeric = [*_TABLES[table], *(f"chc_{code}" for code in range(1, 5))]
        frame = read_delimited(content, source, numeric, LABELS)
    absent = [name for name in _TABLES[table] if name not in frame.columns]
    if absent:
        raise DataError(
            f"{source} lacks the columns {listed(absent)}. Export the whole table, "
            "with its header."
        )
    for name in _TABLES[table]:
        if name in LABELS:
            labels = frame[name].astype(object).tolist()
            frame[name] = [x.strip() if isinstance(x, str) else np.nan for x in labels]
        else:
            numbers = frame[name].to_numpy(dtype=float, na_value=np.nan)
            whole = name not in _MEASURED and (numbers == np.round(numbers)).all()
            frame[name] = numbers.astype(np.int64) if whole else numbers
    return frame


def load_maed(path: str | os.PathLike[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read the Austrian Mobility-Activity-Expenditure Diary.

    It was collected by Aschauer, Hössinger, Gerike and colleagues (BOKU, 2015), and
    published by Jokubauskaite, Hössinger and Leisch in the R package ``nmm``, under
    the GPL. It is not part of this package.

    Parameters
    ----------
    path : str or path
        The source archive of ``nmm``, or a folder with ``MAEDtimeExpenditure`` and
        ``MAEDtravel`` as ``.csv`` or ``.rda``. The archive and ``.rda`` files need
        the package ``rdata``.

    Returns
    -------
    persons : DataFrame
        A row per person, under MAED's names; labels lose their outer spaces. ``I`` is
        non-labour income. ``Ec`` appears to be net of it already, since the published
        values come out without it: so do not pass it as ``nonlabor_income``.
    trips : DataFrame
        A row per trip and available mode: ``trip``, ``mode``, ``chosen``, ``time`` in
        minutes, ``cost`` in euros, ``PeID`` and MAED's other trip columns.
    """
    persons, trips = (_read(Path(path).expanduser(), table) for table in _TABLES)
    return persons, long_trips(trips)
