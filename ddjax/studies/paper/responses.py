"""The paper's pictures of one grid under control, and those of a grid that needs the control."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ddjax.errors import UnavailableError
from ddjax.numerics.precision import in_float64
from ddjax.plants.closed_loop import closed_loop_matrix, simulate, spectral_radius
from ddjax.plants.dense import block_diagonal
from ddjax.plants.experiment import record
from ddjax.plants.microgrid import CONSTANT_POWER_LOADS, PERIOD, microgrid
from ddjax.plants.network import Network
from ddjax.studies.paper.setup import Setup
from ddjax.synthesis.design import design
from ddjax.synthesis.result import Design

STEPS = 30
NOISY_STEPS = 100
CONSTANT_POWER_NOISE = 1e-4
_POINTS_PER_PERIOD = 10
_MOST_DRAWS = 50


class Response(NamedTuple):
    """The states over time in seconds, and the spectral radius of the loop over one period."""

    time: Float[np.ndarray, " points"]
    x: Float[np.ndarray, "points units n"]
    radius: float


class Responses(NamedTuple):
    """One grid with the paper's loads and one with constant-power loads.

    Attributes:
        design: by `diffusive`, for the grid with the paper's loads.
        controlled, uncontrolled, noisy: that grid under each method, without control, and under
            `general` with noise.
        unstable, stabilised: the grid with constant-power loads, without and with control.
        continuous: each grid in continuous time, by its loads and the gains' discretization.
    """

    design: Design
    controlled: dict[str, Response]
    uncontrolled: Response
    noisy: Response
    unstable: Response
    stabilised: Response
    continuous: dict[tuple[str, str], Response]


class _Loop(NamedTuple):
    network: Network
    design: Design


@in_float64
def responses(setup: Setup) -> Responses:
    """Each grid is the first one drawn for which all of its designs are certified."""
    grid_key, state_key, noise_key = jax.random.split(jax.random.key(setup.seed), 3)
    initial = np.asarray(jax.random.uniform(state_key, (setup.units, 2), minval=-1, maxval=1))
    noise = setup.basic.noise

    both = [("diffusive", "zoh"), ("diffusive", "euler")]
    grid, (zoh, euler, general) = _first_certified(
        setup, grid_key, noise, [*both, ("general", "euler")]
    )
    unstable_grid, (unstable_zoh, unstable_euler) = _first_certified(
        setup, grid_key, CONSTANT_POWER_NOISE, both, conductance=CONSTANT_POWER_LOADS
    )

    def sampled(loop: _Loop, steps: int = STEPS, **disturbance: Any) -> Response:
        return _sampled_response(loop.network, loop.design.gain, initial, steps, **disturbance)

    def continuous(network: Network, loop: _Loop) -> Response:
        return held_input_response(network, loop.design.gain, initial)

    return Responses(
        design=euler.design,
        controlled={"general": sampled(general), "diffusive": sampled(euler)},
        uncontrolled=_sampled_response(euler.network, None, initial, STEPS),
        noisy=sampled(general, NOISY_STEPS, key=noise_key, noise=noise),
        unstable=_sampled_response(unstable_zoh.network, None, initial, STEPS),
        stabilised=sampled(unstable_zoh),
        continuous={
            ("impedance", "zoh"): continuous(grid, zoh),
            ("impedance", "euler"): continuous(grid, euler),
            ("constant-power", "zoh"): continuous(unstable_grid, unstable_zoh),
            ("constant-power", "euler"): continuous(unstable_grid, unstable_euler),
        },
    )


def _first_certified(
    setup: Setup,
    key: PRNGKeyArray,
    noise: float,
    designs: list[tuple[str, str]],
    **ranges: Any,
) -> tuple[Network, list[_Loop]]:
    """A grid in continuous time, and its loop for each (method, discretization)."""
    shape = (setup.units, setup.basic.extra_edges)
    for index in range(_MOST_DRAWS):
        plant_key, experiment_key = jax.random.split(jax.random.fold_in(key, index))
        loops = []
        for method, discretization in designs:
            network = microgrid(plant_key, *shape, discretization=discretization, **ranges)
            recording = record(experiment_key, network, setup.basic.samples, noise)
            loops.append(_Loop(network, design(recording, noise, method=method)))
        if all(loop.design.certified for loop in loops):
            return microgrid(plant_key, *shape, discretization=None, **ranges), loops
    raise UnavailableError(f"none of {_MOST_DRAWS} grids is certified, so there is none to show")


def _sampled_response(
    network: Network, gain: Any, initial: np.ndarray, steps: int, **noise: Any
) -> Response:
    x = np.asarray(simulate(network, gain, initial, steps, **noise).x)
    return Response(PERIOD * np.arange(steps + 1), x, float(spectral_radius(network, gain)))


def held_input_response(grid: Network, gain: Any, initial: np.ndarray) -> Response:
    """A continuous-time network with u = K x held over each period, solved exactly.

    The line currents now vary within a period, which neither discretization models.
    """
    from scipy.linalg import expm

    A, B, K = map(
        np.asarray, (closed_loop_matrix(grid), block_diagonal(grid.units.B1), block_diagonal(gain))
    )
    states, inputs = B.shape
    interval = PERIOD / _POINTS_PER_PERIOD
    step = expm(interval * np.block([[A, B], [np.zeros((inputs, states + inputs))]]))
    # The maps from the state at a sampling instant to (x, u) at each point of the period after it.
    flows = [np.vstack([np.eye(states), K])]
    for _ in range(_POINTS_PER_PERIOD):
        flows.append(step @ flows[-1])
    x = [initial.ravel()]
    for _ in range(STEPS):
        x.extend([flow[:states] @ x[-1] for flow in flows[1:]])
    radius = np.abs(np.linalg.eigvals(flows[-1][:states])).max()
    return Response(
        interval * np.arange(len(x)), np.reshape(x, (-1, *initial.shape)), float(radius)
    )
