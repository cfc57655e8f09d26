"""What the paper reports. Nakano, Aboudonia, Eising, Martinelli, Dörfler and Lygeros:
Dissipativity-Based Data-Driven Decentralized Control of Interconnected Systems, section VI.
"""

from typing import NamedTuple


class Conditions(NamedTuple):
    """One of the ten cells of the feasibility tables. The defaults are the paper's basic setup."""

    noise: float = 1e-3
    samples: int = 50
    extra_edges: int = 20


UNITS = 50
NETWORKS = 100

ALGORITHMS = {"general": "Algorithm 1", "diffusive": "Algorithm 2"}

# Feasible networks out of NETWORKS.
FEASIBLE = {
    Conditions(): {"general": 100, "diffusive": 100},
    Conditions(noise=2.5e-3): {"general": 100, "diffusive": 85},
    Conditions(noise=5e-3): {"general": 100, "diffusive": 11},
    Conditions(noise=1e-2): {"general": 100, "diffusive": 0},
    Conditions(samples=20): {"general": 100, "diffusive": 0},
    Conditions(samples=30): {"general": 100, "diffusive": 53},
    Conditions(samples=40): {"general": 100, "diffusive": 97},
    Conditions(extra_edges=50): {"general": 100, "diffusive": 94},
    Conditions(extra_edges=75): {"general": 100, "diffusive": 75},
    Conditions(extra_edges=100): {"general": 100, "diffusive": 3},
}
CENTRALIZED_FEASIBLE = {100: 0, 400: 0, 600: 87, 800: 100}

# With YALMIP and MOSEK on an Apple M2.
SECONDS_PER_UNIT = {"general": 0.0023, "diffusive": 0.0018}
CENTRALIZED_SECONDS = {100: 23.58, 400: 25.66, 600: 35.08, 800: 23.94}
