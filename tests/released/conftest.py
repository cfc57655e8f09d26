"""What earlier releases wrote and offered. These tests use the public names and the commands alone.

The files in data/ are of commit 2011ce2, and those in data/format-2/ of commit 4ffad2b. Both
releases called themselves 0.1.0.
"""

import shutil
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def among_released_files(tmp_path, monkeypatch):
    """Each test works in a copy, so that the released files stay as they are."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("data"), tmp_path / "data"))


@pytest.fixture(params=[".", "format-2"], ids=["2011ce2", "4ffad2b"])
def each_release(request, among_released_files, monkeypatch):
    monkeypatch.chdir(request.param)
