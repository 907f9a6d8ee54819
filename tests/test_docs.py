import doctest
import importlib
import runpy
from pathlib import Path

import pytest

import tumodels as tum

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "tumodels").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


def test_readme_example_prints_what_it_shows():
    found = doctest.testfile(
        str(ROOT / "README.rst"),
        module_relative=False,
        encoding="utf-8",
        optionflags=doctest.NORMALIZE_WHITESPACE,
    )
    assert (found.failed, found.attempted > 0) == (0, True)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples_print_what_they_show(name):
    module = importlib.import_module(name)
    found = doctest.testmod(module, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert (found.failed, found.attempted > 0) == (0, True)


def test_citation_has_the_version():
    assert f"\nversion: {tum.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.maed
@pytest.mark.slow
def test_replication_page_is_current(maed):
    tables = runpy.run_path(str(ROOT / "docs" / "replicate.py"))["tables"](*maed)
    for name, text in tables.items():
        assert text == (ROOT / "docs" / "replicated" / f"{name}.txt").read_text("utf-8")
