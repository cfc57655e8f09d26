"""A new user's first run: from a built wheel, in an empty folder."""

import json
import os
import runpy
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from ddjax.version import VERSION

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize(("compiler", "solver"), [({}, "native"), ({"CXX": "no-such-c++"}, "jax")])
def test_the_main_job_from_a_wheel(tmp_path, compiler, solver):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory"]
    subprocess.run([*build, tmp_path], cwd=ROOT, env=os.environ | compiler, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.name.startswith(f"ddjax-{VERSION}-")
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


def test_a_failed_build_leaves_no_older_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "false")
    (tmp_path / "libddjax.so").write_text("built from older source")
    with pytest.raises(subprocess.CalledProcessError):
        runpy.run_path(str(ROOT / "scripts" / "build_kernel.py"))["build"](tmp_path / "libddjax.so")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("python", ["3.11", "3.14", "3.15", "3.16"])
def test_each_python_builds_with_one_jaxlib_that_exists_for_it(python):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["build-system"]["requires"]
    (jaxlib,) = (
        need
        for need in map(Requirement, listed)
        if need.name == "jaxlib" and need.marker.evaluate({"python_version": python})
    )
    assert (jaxlib.specifier == "==0.10.2") == (python < "3.15")  # its wheels end at 3.14


def test_windows_is_told_why_it_gets_no_kernel(tmp_path, monkeypatch):
    build = runpy.run_path(str(ROOT / "scripts" / "build_kernel.py"))["build"]
    monkeypatch.setitem(build.__globals__, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(OSError, match="use WSL"):
        build(tmp_path / "libddjax.so")


@pytest.mark.parametrize("python", ["macosx-10.9-universal2", "macosx-14.4-arm64"])
def test_a_macs_wheel_names_its_one_processor_as_installers_expect(monkeypatch, python):
    tag = runpy.run_path(str(ROOT / "scripts" / "build_hook.py"))["platform_tag"]
    monkeypatch.setitem(tag.__globals__, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr("sysconfig.get_platform", lambda: python)
    monkeypatch.setattr("platform.mac_ver", lambda: ("14.4.1", ("", "", ""), "arm64"))
    assert tag() == "macosx_14_0_arm64"


def test_the_citation_names_this_version():
    assert f"\nversion: {VERSION}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
