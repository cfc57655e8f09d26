import dataclasses
from xml.etree import ElementTree

import matplotlib
import numpy as np

from ddjax.io.plots.figures import save_figure
from ddjax.io.plots.network import plot_network
from ddjax.synthesis.status import Status
from tests.io.samples import grid_design


def test_units_are_coloured_by_margin_and_failures_are_marked():
    design = grid_design(3e-5)
    good = np.asarray(design.status) == Status.CERTIFIED
    assert 0 < good.sum() < 6
    lines, dots, crosses = plot_network(design).axes[0].collections
    assert len(lines.get_segments()) == len(design.topology.edges())
    np.testing.assert_array_equal(dots.get_array(), design.margin[good])
    assert len(crosses.get_offsets()) == (~good).sum()


def test_names_stay_text(tmp_path):
    names = (r"$\frac{a$", "<script>", "_a&b", "Котёл", "$x$", "50%")
    figure = plot_network(dataclasses.replace(grid_design(), names=names))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save_figure(figure, tmp_path / "network.svg")
    assert set(names) <= set(ElementTree.parse(tmp_path / "network.svg").getroot().itertext())
