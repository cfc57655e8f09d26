"""The reference cases through the command line, against their true models."""

import json

import numpy as np
import pytest

import ddjax
from ddjax.cli import main
from tests.synthesis.grids import assert_stabilised

LIKE_UNITS = [
    ("constant-power-loads", "diffusive", 1e-4, 3.45e-5, 8.89e-3),
    ("constant-power-loads", "general", 1e-4, 3.45e-5, 8.77e-3),
    ("no-actuator", "diffusive", 1e-4, 3.33e-5, None),
    ("no-actuator", "general", 1e-4, 3.33e-5, None),
]


@pytest.mark.parametrize(
    ("solver", "case", "method", "true_bound", "smallest", "largest"),
    [
        *((solver, *case) for solver in ("native", "jax", "cvxpylayers") for case in LIKE_UNITS),
        ("native", "unlike-units", "general", 1e-5, 2.33e-6, 1.35e-4),  # the others take minutes
    ],
)
def test_known_answers(shared, tmp_path, solver, case, method, true_bound, smallest, largest):
    folder, out = shared / "cases" / case, str(tmp_path / "design.json")
    files = [str(folder / "log.csv"), "--edges", str(folder / "edges.csv")]

    def design(noise):
        options = ["--noise", str(noise), "--method", method, "--solver", solver, "--out", out]
        status, result = main(["design", *files, *options]), ddjax.load_design(out)
        assert status == main(["verify", out, *files]) == (0 if result.certified else 3)
        return result

    result = design(true_bound)
    allowed = np.maximum(result.fit.smallest_noise, result.fit.smallest_coupling_noise).max()
    assert allowed == pytest.approx(smallest, rel=2e-3)
    if largest is None:
        assert (result.status == ddjax.Status.INFEASIBLE).all()
        return
    truth = json.loads((folder / "truth.json").read_text())
    units = [truth["units"][name] for name in result.unit_names]
    network = ddjax.Network(
        ddjax.Units.stack([unit["system"] for unit in units], result.unit_sizes),
        ddjax.Coupling.from_matrix(np.array(truth["M"]), [unit["p"] for unit in units]),
    )
    assert_stabilised(network, result)
    assert_stabilised(network, design(0.99 * largest))
    assert not design(1.01 * largest).certified
