"""What the writers of Word and Excel files share."""

import importlib
import os
import re
from types import ModuleType
from typing import IO, TypeAlias

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
FONT = "Times New Roman"


def imported(module: str, package: str) -> ModuleType:
    """A module of the extra ``office``, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"This format needs {package}. Install it, or tumodels' extra named "
            'office: pip install "tumodels[office]".'
        ) from None


def xml_safe(text: str) -> str:
    """Text with a space for each character that XML cannot hold."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)


def target(path: File) -> str | IO[bytes]:
    """A path as a string, with ``~`` expanded, and an open file as it is."""
    return os.path.expanduser(path) if isinstance(path, str | os.PathLike) else path
