"""A new user's first run: from a built wheel, in an empty folder."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize(("compiler", "solver"), [({}, "native"), ({"CXX": "no-such-c++"}, "jax")])
def test_the_main_job_from_a_wheel(tmp_path, compiler, solver):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory"]
    subprocess.run([*build, tmp_path], cwd=ROOT, env=os.environ | compiler, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.name.endswith("-any.whl") == (solver == "jax")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}

    def ddjax(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "ddjax", *arguments],
            cwd=tmp_path,
            env=plain | {"PYTHONPATH": str(tmp_path / "site")},
            capture_output=True,
            text=True,
            check=True,
        )

    files = ["demo/log.csv", "--edges", "demo/edges.csv"]
    ddjax("example", "demo")
    designed = ddjax("design", *files, "--noise", "1e-4", "--out", "design.json")
    assert designed.stderr.count("native kernel was not built") == (solver == "jax")
    stored = json.loads((tmp_path / "design.json").read_text())
    assert (stored["certified"], stored["solver"]) == (True, solver)
    ddjax("verify", "design.json", *files)
