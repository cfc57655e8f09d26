"""Two DC grids of six converters from the literature.

The converters, the lines and the gains are those of Tucci et al. (arXiv 1603.03624). Nahata et al.
(arXiv 2007.10134) take the same grid with ten times its line resistances. The loads come from
neither paper.
"""

import numpy as np

from ddjax.plants.circuit import Circuit

# The authors, the number on arXiv, and the factor on the lines' resistances.
GRIDS = {"nahata": ("Nahata et al.", "2007.10134", 10), "tucci": ("Tucci et al.", "1603.03624", 1)}
# On each converter's voltage, its current, and the integral of its voltage's error.
GAINS = np.array(
    [
        [-2.134, -0.163, 13.553],
        [-0.869, -0.050, 48.285],
        [-0.480, -0.108, 30.673],
        [-6.990, -0.175, 102.96],
        [-0.101, -0.010, 16.393],
        [-2.134, -0.163, 13.553],
    ]
)


def published_grid(name: str) -> Circuit:
    return Circuit.from_lines(
        [(0, 1), (0, 2), (0, 5), (1, 3), (2, 3), (3, 4), (4, 5)],
        resistance=[0.2, 0.3, 0.1, 0.5, 0.4, 0.6],
        inductance=1e-3 * np.array([1.8, 2.0, 2.2, 3.0, 1.3, 2.5]),
        capacitance=1e-3 * np.array([2.2, 1.9, 1.7, 2.5, 2.0, 3.0]),
        load_conductance=1 / np.array([10, 9, 11, 11, 10, 10.5]),
        load_power=[100, 120, 105, 95, 110, 105],
        line_resistance=GRIDS[name][2] * np.array([5, 7, 10, 4, 6, 8, 8]) / 100,
        line_inductance=1e-6 * np.array([2.1, 1.8, 2.5, 2.3, 1.0, 1.8, 3.0]),
    )
