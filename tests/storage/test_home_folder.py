"""A path may begin with ``~``."""

from pathlib import Path

import pytest

import tumodels as tum


@pytest.mark.parametrize("kind", [str, Path])
def test_save_and_load(time_fit, tmp_path, monkeypatch, kind):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    time_fit.save(kind("~/fit.tum"))
    assert [path.name for path in tmp_path.iterdir()] == ["fit.tum"]
    assert tum.load(kind("~/fit.tum")).llf == time_fit.llf
    assert type(time_fit).load(kind("~/fit.tum")).llf == time_fit.llf
