"""What release 0.1.0 wrote and offered. These tests use the public names and the commands alone."""

import shutil
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def among_released_files(tmp_path, monkeypatch):
    """Each test works in a copy, so that the released files stay as they are."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("data"), tmp_path / "data"))
