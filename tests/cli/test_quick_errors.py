"""A fault in the flags or in a small file is reported before JAX is imported."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys
from ddjax.cli import main
print(main(sys.argv[1:]), "jax" in sys.modules)
"""
FILES = {
    "log.csv": "a.x1,a.u1,a.v1,a.y1,b.x1,b.u1,b.v1,b.y1\n" + "1,2,3,4,5,6,7,8\n" * 5,
    "word.csv": "a.x1,a.u1\n1,2\n2,oops\n3,4\n",
    "edges.csv": "from,to\na,c\n",
    "broken.toml": "logs = [",
    "broken.json": "{",
}


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("design log.csv --noise 1 --rate 2", "rate must be above 0 and at most 1"),
        ("design log.csv --noise 1 --continuous --rate 0.5", "has no proof together"),
        ("design missing.csv --noise 1", "missing.csv"),
        ("design word.csv --noise 1", "oops"),
        ("inspect log.csv --edges edges.csv", "unknown unit"),
        ("tune broken.toml", "broken.toml"),
        ("verify broken.json log.csv", "not valid JSON"),
    ],
)
def test_the_cause_is_named_at_once(tmp_path, command, cause):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    arguments = [sys.executable, "-c", SCRIPT, *command.split()]
    run = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["2", "False"]
    assert cause in run.stderr
