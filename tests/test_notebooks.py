"""Every notebook is stored with its results, and still runs in an empty folder."""

import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
# These follow a notebook's cell of parameters, to make its run short.
SMALL = {
    "large-study": "networks, lengths = 8, [30, 50]",
    "paper": "networks, variants, centralized_lengths = 8, variants[:1], [200]\n"
    "basic |= {'units': 6, 'extra_edges': 2}",
    "tuning": "networks, units, extra_edges = 8, 6, 2\n"
    "alpha_steps, signal_steps, minibatch = 3, 3, 8",
}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def test_the_notebooks_are_found():
    assert {"quick-start", "circuit", "paper", "large-study"} <= {path.stem for path in NOTEBOOKS}


@each_notebook
def test_a_notebook_is_small_and_shows_its_results(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert not any(output.output_type == "error" for output in outputs(notebook))
    assert path.stat().st_size < 200_000


@each_notebook
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    # Jupyter would prefer a kernel that the user has installed to that of this environment.
    monkeypatch.setenv("JUPYTER_PATH", str(Path(sys.prefix, "share", "jupyter")))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", ()):
            cell.source += "\n" + SMALL[path.stem]
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()

    shown = [output.get("data", {}) for output in outputs(notebook)]
    assert any("image/png" in data for data in shown)
    # A figure that is returned before pyplot's first use shows as a line of text.
    assert all("image/png" in data for data in shown if "<Figure" in data.get("text/plain", ""))
