import numpy as np

from ddjax.laws.law import Law
from ddjax.plants.circuit import Circuit

PERIOD = 5e-5


def six_converters(**changes):
    """The converters and lines of Nahata et al. (arXiv 2007.10134), with loads of our choosing."""
    parameters = {
        "resistance": [0.2, 0.3, 0.1, 0.5, 0.4, 0.6],
        "inductance": 1e-3 * np.array([1.8, 2.0, 2.2, 3.0, 1.3, 2.5]),
        "capacitance": 1e-3 * np.array([2.2, 1.9, 1.7, 2.5, 2.0, 3.0]),
        "load_conductance": np.full(6, 0.1),
        "load_power": np.full(6, 100.0),
        "line_resistance": [0.5, 0.7, 1.0, 0.4, 0.6, 0.8, 0.8],
        "line_inductance": 1e-6 * np.array([2.1, 1.8, 2.5, 2.3, 1.0, 1.8, 3.0]),
    }
    lines = [(0, 1), (0, 2), (0, 5), (1, 3), (2, 3), (3, 4), (4, 5)]
    return Circuit.from_lines(lines, **parameters | changes)


def fast_law(scale=1.0, delay=1, pending=None):
    """The same gains at every converter."""
    each = np.ones((6, 1, 1))
    pending = None if pending is None else each * pending
    return Law(scale * each * [-25.7, -6.6], scale * each * 26070, pending, PERIOD, delay)
