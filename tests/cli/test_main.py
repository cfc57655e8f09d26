import os
import subprocess
import sys

import pytest

from ddjax.cli import COMMANDS, main

HEAVY = ("jax", "numpy", "pandas", "scipy", "matplotlib", "cvxpy", "rich")


def python(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=inherited | environment, capture_output=True, text=True)


def test_help_lists_every_command_and_imports_nothing_heavy():
    done = python(
        "import sys; from ddjax.cli import main; main(['--help']); "
        f"sys.exit(', '.join(set({HEAVY}) & set(sys.modules)) or 0)"
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert all(f"    {command}" in done.stdout for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(capsys, command):
    assert main([command, "--help"]) == 0
    assert capsys.readouterr().out.startswith(f"usage: ddjax {command}")


def test_bad_usage_exits_with_2(capsys):
    assert main([]) == main(["design"]) == main(["design", "log.csv", "--rate", "soon"]) == 2
    assert "expected a number or fastest" in capsys.readouterr().err


def test_an_interruption_leaves_no_traceback(monkeypatch, capsys):
    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("ddjax.cli.design.run", interrupted)
    assert main(["design", "log.csv"]) == 130
    assert capsys.readouterr().err == "ddjax: interrupted\n"


INTERRUPT = """
import atexit, sys, ddjax.cli, ddjax.cli.example
def interrupted(_):
    print("so far")
    raise KeyboardInterrupt
ddjax.cli.example.run = interrupted
atexit.register(print, "shut down")
sys.argv[1:] = ["example", "unused"]
print(ddjax.cli.main({}))
"""


@pytest.mark.parametrize(
    ("argv", "status", "rest"), [("", 130, ""), ("sys.argv[1:]", 0, "shut down\n")]
)
def test_an_interrupted_process_skips_the_shutdown_that_xla_would_crash(argv, status, rest):
    """A caller that passes arguments of its own keeps its process."""
    done = python(INTERRUPT.format(argv), PYTHONUNBUFFERED="", JAX_COMPILATION_CACHE_DIR="")
    assert (done.returncode, done.stdout) == (status, f"so far\n130\n{rest}")
    assert done.stderr == "ddjax: interrupted\n"


def test_a_closed_pipe_leaves_no_traceback():
    done = python(
        "import os, sys; from ddjax.cli import main; "
        "out, into = os.pipe(); os.close(out); os.dup2(into, 1); sys.exit(main(['--help']))",
        PYTHONUNBUFFERED="",
    )
    assert (done.returncode, done.stderr) == (141, "")


COMPILE = """
import ddjax.cli, ddjax.cli.example, jax
ddjax.cli.example.run = lambda _: print(jax.jit(lambda x: x + 1)(1.0).dtype)
ddjax.cli.main(["example", "unused"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder the Linux way")
@pytest.mark.parametrize("place", ["default", "chosen", "unwritable"])
def test_the_compilation_cache(tmp_path, place):
    environment = {"XDG_CACHE_HOME": str(tmp_path)}
    if place == "chosen":
        environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "mine")
    if place == "unwritable":
        (tmp_path / "ddjax").mkdir()
        (tmp_path / "ddjax/jax").touch()
    done = python(COMPILE, **environment)
    assert (done.stdout, done.stderr) == ("float64\n", "")
    folders = {str(path.parent.relative_to(tmp_path)) for path in tmp_path.rglob("*-cache")}
    assert folders == {"default": {"ddjax/jax"}, "chosen": {"mine"}, "unwritable": set()}[place]
