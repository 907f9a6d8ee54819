"""The file format: a zip of one JSON record and the arrays that it points to.

Nothing here names a class of ours or uses pickle, so files outlive refactoring.
"""

import datetime
import decimal
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from tumodels._messages import Message, warn, withheld
from tumodels.exceptions import DataError, DataWarning

FORMAT = "tumodels-results"
VERSION = 5
File = str | os.PathLike[str] | IO[bytes]

# Subclasses come before their bases: a datetime is also a date.
_SCALARS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


class Unstorable(TypeError):
    """The format has no place for this kind of object."""


def encode(item: Any, arrays: list[np.ndarray]) -> Any:
    """An item as JSON. Anything but lists and scalars becomes ``{tag: content}``.

    A numeric array is appended to `arrays`, and the JSON holds only its position there.
    """

    def inner(part: Any) -> Any:
        return encode(part, arrays)

    if isinstance(item, np.ndarray | np.floating) and item.dtype == np.longdouble:
        item = item.astype(float)  # its layout differs between machines
    if isinstance(item, np.datetime64 | np.timedelta64):
        item = pd.Series([item]).iloc[0]
    if item is pd.NaT or item is pd.NA:
        item = None
    if isinstance(item, np.number | np.bool_ | np.str_):
        item = item.item()
    if isinstance(item, float) and not np.isfinite(item):
        return {"float": repr(item)}
    if item is None or isinstance(item, str | int | float):
        return item
    if isinstance(item, list | range):
        return [inner(part) for part in item]
    if isinstance(item, tuple):
        return {"tuple": inner(list(item))}
    if isinstance(item, set | frozenset):
        return {"set": inner(list(item))}
    if isinstance(item, dict):
        return {"dict": [[inner(key), inner(value)] for key, value in item.items()]}
    if isinstance(item, np.ndarray) and item.dtype != object:
        arrays.append(item)
        return {"array": len(arrays) - 1}
    if (
        isinstance(item, np.ndarray | pd.api.extensions.ExtensionArray)
        and item.ndim == 1
    ):
        return {"values": [_column(pd.Series(item), arrays)]}
    if isinstance(item, pd.Interval):
        return {"interval": inner([item.left, item.right, item.closed])}
    if isinstance(item, pd.Period):
        return {"period": [str(item), item.freqstr]}
    if isinstance(item, pd.Index):
        levels = [item.get_level_values(i) for i in range(item.nlevels)]
        columns = [_column(pd.Series(level), arrays) for level in levels]
        return {"index": [inner(list(item.names)), columns]}
    if isinstance(item, pd.Series):
        return {"series": [inner(item.name), inner(item.index), _column(item, arrays)]}
    if isinstance(item, pd.DataFrame):
        columns = [_column(values, arrays) for _, values in item.items()]
        return {"frame": [inner(item.columns), inner(item.index), columns]}
    for tag, (kind, _) in _SCALARS.items():
        if isinstance(item, kind):
            return {tag: str(item)}
    raise Unstorable(type(item).__name__)


def is_storable(item: object) -> bool:
    """Whether the format has a place for an item."""
    try:
        with withheld(DataWarning) as losses:
            encode(item, [])
    except Unstorable:
        return False
    return not losses


def _column(values: pd.Series, arrays: list[np.ndarray]) -> Any:
    """Encode a column: as an array if numpy can hold it, or as codes and levels."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return encode(values.to_numpy(), arrays)
    try:
        if isinstance(values.dtype, pd.CategoricalDtype):
            parts = [values.cat.codes.to_numpy(), values.cat.categories]
            return {"categorical": encode([*parts, values.cat.ordered], arrays)}
        codes, distinct = pd.factorize(values)
        return {"coded": encode([codes, distinct.tolist(), str(values.dtype)], arrays)}
    except (TypeError, NotImplementedError):
        text = f"Column {values.name!r} holds objects; saved as text."
        warn(Message("saved_as_text", text, subject=str(values.name)), DataWarning)
        return _column(values.astype(object).map(str).astype(object), arrays)


def _uncoded(codes: np.ndarray, distinct: list[Any], dtype: str) -> Any:
    """The column that `_column` wrote as codes. A code of -1 is a missing value."""
    values = pd.Series([*distinct, None], dtype=object).take(codes)
    try:
        # pandas 2 would read "str" as a cast, and write "None" for what is missing.
        return (
            values.infer_objects() if dtype == "str" else values.astype(dtype)
        ).array
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return values.infer_objects().array  # an Arrow dtype, and no pyarrow here


def _index(names: list[Hashable], levels: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(_series(names[0], None, levels[0]), tupleize_cols=False)


def _series(name: Hashable, index: pd.Index | None, values: Any) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(names: pd.Index, index: pd.Index, columns: list[Any]) -> pd.DataFrame:
    parts = {i: _series(None, None, values) for i, values in enumerate(columns)}
    frame = pd.DataFrame(parts, index=pd.RangeIndex(len(index)))
    return frame.set_axis(names, axis=1).set_axis(index)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *parts: parts,
    "set": lambda *parts: set(parts),
    "values": lambda values: values if values.dtype != object else np.asarray(values),
    "dict": lambda *pairs: dict(pairs),
    "interval": pd.Interval,
    "period": pd.Period,
    "categorical": pd.Categorical.from_codes,
    "coded": _uncoded,
    "index": _index,
    "series": _series,
    "frame": _frame,
}


def _decode(item: Any, archive: zipfile.ZipFile) -> Any:
    """The item that `encode` wrote, with its arrays read from the `archive`."""
    if isinstance(item, list):
        return [_decode(part, archive) for part in item]
    if not isinstance(item, dict):
        return item
    ((tag, content),) = item.items()
    if tag == "array":
        return np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    if tag == "float":
        return float(content)
    if tag in _SCALARS:
        return _SCALARS[tag][1](content)
    return _BUILDERS[tag](*_decode(content, archive))


def _write(record: dict[str, object], stream: IO[bytes]) -> None:
    arrays: list[np.ndarray] = []
    content = {"format": FORMAT, "version": VERSION, "record": encode(record, arrays)}
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("record.json", json.dumps(content))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def write(record: dict[str, object], file: File) -> None:
    """Write a record. An earlier file is replaced only once the new one is whole."""
    if not isinstance(file, str | os.PathLike):
        _write(record, file)
        return
    path = Path(os.path.expanduser(file)).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save: there is no folder {path.parent}.")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as stream:
            _write(record, stream)
            stream.flush()
            os.fsync(stream.fileno())
        if path.is_file():
            draft.chmod(path.stat().st_mode)  # survey data may be kept private
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(file: File) -> dict[str, Any]:
    """Read a record of this or any earlier version of the format."""
    if isinstance(file, str | os.PathLike):
        file = os.path.expanduser(file)
    try:
        with zipfile.ZipFile(file) as archive:
            content = json.loads(archive.read("record.json"))
            version = content["version"] if content["format"] == FORMAT else None
            if version is not None and version <= VERSION:
                return _decode(content["record"], archive)
    except (zipfile.BadZipFile, zlib.error, KeyError, json.JSONDecodeError):
        version = None
    if version is None:
        raise DataError(f"{file} was not written by results.save(), or it is damaged.")
    raise DataError(
        f"{file} has format version {version}, and this release reads up to "
        f"{VERSION}. Upgrade tumodels."
    )
