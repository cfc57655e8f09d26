"""Models, controllers and closed loops to and from python-control's `StateSpace`."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ddjax.errors import InputError, UnavailableError
from ddjax.evidence.sizes import Sizes
from ddjax.plants import experiment
from ddjax.plants.network import Network, Units, used_channels
from ddjax.synthesis.law import require_certified, require_single
from ddjax.synthesis.result import Design


def to_statespace(network: Network, gain: Any = None, *, dt: float | bool = True) -> Any:
    """The whole network as one system from all inputs to all states, unit after unit.

    With `gain`, a certified design or its array of gains, the loop is closed by u = K x + input.
    `dt` is the sampling period, True if it is unknown, or 0 for a network in continuous time.
    """
    from scipy.linalg import block_diag

    experiment.require_single(network)
    units = network.units
    n, m, p = units.padded
    A, B1, B2, C = (block_diag(*block) for block in (units.A, units.B1, units.B2, units.C))
    D1 = np.zeros((len(C), B1.shape[1])) if units.D1 is None else block_diag(*units.D1)
    D2 = np.zeros((len(C), len(C))) if units.D2 is None else block_diag(*units.D2)
    M = np.asarray(network.coupling.matrix())
    through_ports = B2 @ M @ np.linalg.inv(np.eye(units.count * p) - D2 @ M)
    A, B = A + through_ports @ C, B1 + through_ports @ D1
    if gain is not None:
        if isinstance(gain, Design):
            require_certified(gain)
            gain = gain.gain
        if np.shape(gain) != (units.count, m, n):
            raise InputError(f"the gains need shape {(units.count, m, n)}; got {np.shape(gain)}")
        A = A + B @ block_diag(*np.asarray(gain))
    sizes = units.sizes or (units.padded,) * units.count
    states, inputs = (np.flatnonzero(used_channels(sizes, signal)) for signal in "nm")
    A, B = A[np.ix_(states, states)], B[np.ix_(states, inputs)]
    return _control().ss(A, B, np.eye(len(A)), np.zeros(B.shape), dt)


def from_statespace(systems: Sequence[Any]) -> Units:
    """Units from discrete-time systems with the inputs (u, v) and the output y.

    A port has as many inputs as outputs, so the last p inputs of each system are its v.
    """
    control = _control()
    if not all(isinstance(system, control.StateSpace) for system in systems):
        raise InputError("give a list with one control.StateSpace for each unit")
    if not all(system.isdtime(strict=True) for system in systems):
        raise InputError("the systems must be in discrete time; convert them with control.c2d")
    periods = sorted({system.dt for system in systems if system.dt is not True})
    if periods and not np.isclose(periods[0], periods[-1], rtol=1e-9, atol=0):
        raise InputError(f"the systems need one sampling period; got {periods}")
    sizes = [(s.nstates, s.ninputs - s.noutputs, s.noutputs) for s in systems]
    if any(min(size) < 1 for size in sizes):
        raise InputError("each system needs a state, and more inputs (u, v) than outputs y")
    return Units.stack([np.block([[s.A, s.B], [s.C, s.D]]) for s in systems], sizes)


def unit_statespaces(source: Units | Design, *, dt: float | bool = True) -> list[Any]:
    """Each unit as a system from (u, v) to y. For a design these are least-squares estimates."""
    if isinstance(source, Design):
        require_single(source)
        source = Units.from_system(source.fit.model, source.padded, source.sizes)
    sizes = source.sizes or (source.padded,) * source.count
    return [_unit(source, i, size, dt) for i, size in enumerate(sizes)]


def controller_statespace(design: Design, *, dt: float | bool = True) -> Any:
    """All gains as one static system for `control.feedback`, which feeds back negatively: −K."""
    from scipy.linalg import block_diag

    require_certified(design)
    return _control().ss([], [], [], -block_diag(*design.gains.values()), dt)


def _unit(units: Units, i: int, size: Sizes, dt: float | bool) -> Any:
    def block(name: str, rows: int, columns: int) -> np.ndarray:
        matrix = getattr(units, name)
        return (
            np.zeros((rows, columns)) if matrix is None else np.asarray(matrix[i])[:rows, :columns]
        )

    n, m, p = size
    B = np.hstack([block("B1", n, m), block("B2", n, p)])
    D = np.hstack([block("D1", p, m), block("D2", p, p)])
    inputs = [f"u[{k}]" for k in range(m)] + [f"v[{k}]" for k in range(p)]
    return _control().ss(block("A", n, n), B, block("C", p, n), D, dt, inputs=inputs)


def _control() -> ModuleType:
    try:
        import control
    except ImportError:
        raise UnavailableError("this needs python-control: pip install control") from None
    return control
