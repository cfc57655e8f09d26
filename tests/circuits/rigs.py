"""A few plants, each with one set of options. Tests vary only numbers, so each compiles once."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology
from ddjax.proof.claim import Claim
from ddjax.proof.log import Log
from ddjax.proof.rules import rules_for
from ddjax.proof.sets import evidence
from ddjax.synthesis.design import design
from tests.circuits.bench import PERIOD, Bench, Stepped, converter, stepped

FILTERS = [(0.2, 1.8e-3, 2.2e-3), (0.3, 2e-3, 1.9e-3), (0.1, 2.2e-3, 1.7e-3)]
LINES = ([(0, 1), (1, 2), (0, 2)], np.array([2.0, 1.0, 1.5]), np.full(3, 1e-5))
ONE_LINE = ([(0, 1)], np.array([1.0]), np.array([1e-5]))
CALMING = (-2.5, -1.25)
# These loads take constant power, so no converter is stable without control.
UNSTABLE = [converter(*values, -0.5) for values in FILTERS]


def with_lagging_source(unit, output):
    """The source's voltage is a third state, which follows u within 0.5 ms."""
    wide = np.insert(np.insert(unit, 2, [0, 0, 2e3, 0], axis=0), 2, [0, 0, -2e3, 0], axis=1)
    wide[1, 2:4], wide[3, :3] = [unit[1, 2], 0], output
    return wide


class Rig(NamedTuple):
    bench: Bench
    options: dict
    experiment: dict


_CIRCUIT = {"continuous": True, "sensor_std": 0.02, "period": PERIOD}
_PROMISES = {"decay": 1.0, "load_range": (0.0, 0.0), "disturbance_gain": 100.0}
_MEMORY = {"integral": True, "delay": 1}
RIGS = {
    "circuit": Rig(
        Bench(UNSTABLE, *LINES),
        _CIRCUIT
        | _PROMISES
        | _MEMORY
        | {"known_weights": True, "operating_point": "estimate", "line_time_constant": 1e-3}
        | {"noise_std": 0.0},
        {},
    ),
    "learnt": Rig(
        Bench(UNSTABLE, *LINES),
        _CIRCUIT | {"delay": 4, "state_weight": 1.0, "input_weight": 0.01, "cost_scale": 3e-5},
        {},
    ),
    # An output that is no state, three states, and a unit without neighbours.
    "unlike": Rig(
        Bench([with_lagging_source(unit, [1, 0.05, 0]) for unit in UNSTABLE], *ONE_LINE),
        _CIRCUIT | {"sensor_std": 0.002, "known_weights": True},
        {"std": 0.002, "gain": (-1.0, -0.8)},
    ),
    "white": Rig(
        Bench(UNSTABLE, *LINES),
        {"continuous": True, "noise_std": 3.0, "known_weights": True, "period": PERIOD},
        {"std": 0.0, "noise_std": 3.0},
    ),
    # Units of two sizes, whose integrators and pending commands are padded.
    "stepped": Rig(
        Stepped(
            [*map(stepped, [with_lagging_source(UNSTABLE[0], [1, 0, 0]), *UNSTABLE[1:]])], *LINES
        ),
        _PROMISES | _MEMORY | {"sensor_std": 0.002, "sensor_noise": 0.0, "delay": 2},
        {"std": 0.002, "gain": (-1.0, -0.8)},
    ),
    "general": Rig(
        Stepped([*map(stepped, UNSTABLE)], *LINES),
        _PROMISES
        | {"method": "general", "noise_std": 0.02, "coupling_noise": 0.0, "delay": 1}
        | {"state_weight": 1.0, "input_weight": 0.1, "cost_scale": 100.0},
        {"std": 0.0, "noise_std": 0.02},
    ),
}


def record(name, seed=0, bench=None, **changes):
    rig = RIGS[name]
    return (bench or rig.bench).record(seed, **{"gain": CALMING} | rig.experiment | changes)


recording = functools.cache(record)


def designed(name, log=None, **changes):
    found = design(recording(name) if log is None else log, **RIGS[name].options | changes)
    return jax.tree.map(np.asarray, found)


@functools.cache
def at_limit(name, option):
    """The design within 1 % of the last certified value. A load range is (value, −value / 2)."""

    def at(value):
        return designed(name, **{option: (value, -value / 2) if option == "load_range" else value})

    easy, hard = LIMITS[name, option]
    best = at(easy)
    assert best.certified, best.status
    assert not at(hard).certified
    while abs(np.log(hard / easy)) > 0.01:
        middle = easy * np.sqrt(hard / easy)
        found = at(middle)
        easy, hard, best = (middle, hard, found) if found.certified else (easy, middle, best)
    return best


def edited(log, **fields):
    names = ("x", "u", "v", "y", "topology", "weights", "weight_bounds", "dt", "d", "sizes")
    return Recording(**{name: getattr(log, name) for name in names} | fields)


def padded(log, samples):
    """A shorter log, with missing values up to that many transitions."""
    short = samples - log.samples
    fields = {name: getattr(log, name) for name in "xuvyd"} | {"dt": log.steps}
    return edited(
        log,
        **{
            name: np.concatenate([values, np.full((short, *values.shape[1:]), np.nan)])
            for name, values in fields.items()
            if values is not None
        },
    )


def sets(found, log):
    """For each unit the (centre, left, right) of {centre + left Υ right : |Υ| ≤ 1}.

    These are the sets that `verify` proves the certificate for, on the columns of (x, u, v).
    """
    rules, log, ellipsoids = rules_for(found.specification), Log(log), []
    for i, sizes in enumerate(found.unit_sizes):
        claim, r = Claim(found, i, found.unit_names, rules), sum(sizes)
        systems = evidence(claim, log, *claim.bounds()).systems
        spread, covariance = systems.spread.astype(float), systems.covariance[:r, :r].astype(float)
        roots = np.linalg.cholesky(spread), np.linalg.cholesky(covariance).T
        ellipsoids.append((systems.estimate[:, :r].astype(float), *roots))
    return ellipsoids


def distance(ellipsoid, system):
    """At most 1 for a member."""
    centre, left, right = ellipsoid
    return np.linalg.norm(np.linalg.solve(left, system - centre) @ np.linalg.inv(right), 2)


# For each option, a value that is certified and one that is not.
LIMITS = {
    ("circuit", "decay"): (1.0, 990.0),
    ("circuit", "load_range"): (-0.1, -50.0),
    ("circuit", "disturbance_gain"): (100.0, 0.01),
    ("circuit", "period"): (PERIOD, 2e-3),
    ("circuit", "sensor_std"): (0.02, 1.0),
    ("learnt", "period"): (PERIOD, 2e-3),
    ("learnt", "cost_scale"): (3e-5, 1e-8),
    ("stepped", "decay"): (1.0, 5e3),
    ("stepped", "load_range"): (-0.01, -50.0),
    ("stepped", "disturbance_gain"): (100.0, 0.01),
    ("stepped", "sensor_std"): (0.002, 1.0),
    ("general", "decay"): (1.0, 5e3),
    ("general", "load_range"): (-0.01, -50.0),
    ("general", "disturbance_gain"): (100.0, 0.01),
    ("general", "noise_std"): (0.02, 2.0),
    ("general", "cost_scale"): (100.0, 1.0),
}


def thinned(log, every):
    rows = {name: getattr(log, name) for name in "xuvyd"}
    count = log.samples // every
    kept = {
        name: values[::every][: count + (name == "x")]
        for name, values in rows.items()
        if values is not None
    }
    return padded(edited(log, **kept, dt=np.full(count, every * PERIOD)), log.samples)


def _without_first_edge(log):
    lists = np.array(log.topology.neighbours)
    lists[0, lists[0] == 1] = lists[1, lists[1] == 0] = -1
    return edited(log, topology=Topology(lists))


FAULTS = {
    "half the weights": lambda log: edited(log, weight_bounds=0.5 * log.weight_bounds),
    "a fifth less": lambda log: edited(log, weight_bounds=0.8 * log.weight_bounds),
    "a missing edge": _without_first_edge,
    "the sign of v": lambda log: edited(log, v=-log.v),
}
