"""The main jobs in a process of their own, compiled with XLA's usual optimisation.

The other tests switch that off to compile sooner, and so would miss what it does to the numbers.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
END_TO_END = [
    # From a circuit's log to a digital law, and a study in batches. Both must match stored numbers.
    "tests/released/test_format_2.py::test_a_description_gives_the_same_design[circuit]",
    "tests/released/test_studies.py::test_an_unfinished_store_resumes_to_the_same_result[2011ce2]",
    # A design with the default flags, and tuning by gradients through the solver.
    "tests/released/test_interface.py::test_the_default_flags_give_the_same_design",
]


def test_the_main_jobs_give_the_same_results():
    # An empty XLA_FLAGS also keeps the command line from compiling small logs in haste.
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *END_TO_END]
    usual = os.environ | {"XLA_FLAGS": "", "PYTEST_ADDOPTS": ""}
    done = subprocess.run(command, cwd=ROOT, env=usual, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "4 passed" in done.stdout
