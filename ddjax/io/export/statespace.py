"""Models, controllers and closed loops to and from python-control's `StateSpace`."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ddjax.errors import InputError, UnavailableError
from ddjax.evidence.axes import Sizes
from ddjax.laws.law import Law, side_by_side
from ddjax.laws.system import controller
from ddjax.numerics.arrays import as_floats
from ddjax.numerics.precision import in_float64
from ddjax.plants import experiment
from ddjax.plants.closed_loop import with_feedback
from ddjax.plants.dense import assemble
from ddjax.plants.network import Network, Units, used_channels
from ddjax.synthesis.law import exported_law, law_period, require_certified, require_single
from ddjax.synthesis.result import Design

if TYPE_CHECKING:
    from control import StateSpace


def to_statespace(
    network: Network, gain: ArrayLike | Design | None = None, *, dt: float | bool = True
) -> "StateSpace":
    """The whole network as one system from all inputs to all states, unit after unit.

    Args:
        network: one network.
        gain: a certified design or its array of gains, which closes the loop by u = K x + input.
            Nothing is clamped to an `input_range`.
        dt: the sampling period, True if it is unknown, or 0 in continuous time.

    Returns:
        A `control.StateSpace` without padding.

    Raises:
        InputError: for a batch, a design that is not certified, gains of the wrong shape, or a
            law that is more than u = K x, which `controller_statespace` gives.
        UnavailableError: if python-control is not installed.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> loop = ddjax.to_statespace(grid, ddjax.design(recording, 1e-4), dt=1e-3)
        >>> loop.nstates, bool(abs(loop.poles()).max() < 1)
        (12, True)
    """
    experiment.require_single(network)
    units = network.units
    n, m, _ = units.padded
    if isinstance(gain, Design):
        require_certified(gain)
        _require_only_gain(gain)
        gain = gain.gain
    if gain is not None and np.shape(gain) != (units.count, m, n):
        raise InputError(f"the gains need shape {(units.count, m, n)}; got {np.shape(gain)}")
    dynamics = np.asarray(_dynamics(network, None if gain is None else as_floats(gain)))
    A, B = np.split(dynamics, [len(dynamics)], axis=1)
    sizes = units.sizes or (units.padded,) * units.count
    states, inputs = (np.flatnonzero(used_channels(sizes, signal)) for signal in "nm")
    A, B = A[np.ix_(states, states)], B[np.ix_(states, inputs)]
    return _control().ss(A, B, np.eye(len(A)), np.zeros(B.shape), dt)


@in_float64
@jax.jit
def _dynamics(network: Network, gain: Array | None) -> Array:
    return assemble(Network(with_feedback(network.units, gain), network.coupling)).dynamics


def from_statespace(systems: Sequence["StateSpace"]) -> Units:
    """Units from discrete-time systems with the inputs (u, v) and the output y.

    Args:
        systems: one for each unit. A port has as many inputs as outputs, so the last p inputs of
            a system with p outputs are its v.

    Returns:
        The `Units`, padded to the largest.

    Raises:
        InputError: if a system is in continuous time or has no u, or if the periods differ.
        UnavailableError: if python-control is not installed.

    Example:
        >>> import control, ddjax
        >>> unit = control.ss([[1.1]], [[1.0, 0.1]], [[1.0]], [[0.0, 0.0]], dt=0.1)
        >>> ddjax.from_statespace([unit, unit]).B2.tolist()
        [[[0.1]], [[0.1]]]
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


def unit_statespaces(source: Units | Design, *, dt: float | bool = True) -> list["StateSpace"]:
    """Each unit as a system from (u, v) to y.

    Args:
        source: the units of a model, or a design, whose least-squares estimates are then given.
        dt: the sampling period, True if it is unknown, or 0 in continuous time, which the
            estimates of a design with `continuous` always are in.

    Returns:
        One `control.StateSpace` for each unit, without padding.

    Raises:
        InputError: for a batch of designs, or a period for estimates in continuous time.
        UnavailableError: if python-control is not installed.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> ddjax.unit_statespaces(grid.units, dt=1e-3)[0].input_labels
        ['u[0]', 'v[0]']
    """
    if isinstance(source, Design):
        require_single(source)
        if source.specification.continuous:
            if dt is not True and dt:
                raise InputError("these estimates are in continuous time; sample with control.c2d")
            dt = 0
        source = Units.from_system(source.fit.model, source.padded, source.sizes)
    sizes = source.sizes or (source.padded,) * source.count
    return [_unit(source, i, size, dt) for i, size in enumerate(sizes)]


def controller_statespace(design: Design, *, dt: float | bool = True) -> "StateSpace":
    """The whole law as one system for `control.feedback`, which feeds back negatively: −K.

    Args:
        design: of one network.
        dt: the sampling period, 0 in continuous time, or True for the law's own if it has one.

    Returns:
        A `control.StateSpace` from all units' x − x0 to all their −(u − u0), as u acts after any
        delay. With an integrator, all their y − r follow as further inputs. Its states are the
        integrators, the commands that wait, oldest first, and the filters' stages that some command
        reads. So u = K x has none. The system is linear, and does not clamp u to an `input_range`.

    Raises:
        InputError: for a batch, a design that is not certified, or a dt that is not the law's.
        UnavailableError: if python-control is not installed.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> recording = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> controller = ddjax.controller_statespace(ddjax.design(recording, 1e-4))
        >>> bool(abs(ddjax.to_statespace(grid).feedback(controller).poles()).max() < 1)
        True
    """
    require_certified(design)
    period = law_period(design)
    # A period of 1 may stand for a log without times.
    if period is not None and (period != 1 or design.specification.continuous):
        if dt is not True and not np.isclose(dt, period, rtol=1e-6, atol=0):
            raise InputError(f"the law is certified for a period of {period:g} s; got dt={dt}")
        dt = period
    law = exported_law(design)
    if dt == 0 and law.has_memory:
        raise InputError(
            "a law with an integrator, a delay or filters is in discrete time; got dt=0"
        )
    whole = side_by_side([law.of_unit(i, sizes) for i, sizes in enumerate(design.unit_sizes)])
    (A, B, C, D), live = controller(whole), whole.live_states()
    return _control().ss(A[live][:, live], B[live], -C[:, live], -D, dt)


def _require_only_gain(design: Design) -> None:
    law = Law.of(design)
    reasons = [part.option for part, width in law.states.items() if width]
    if reasons := reasons + ["continuous"] * design.specification.continuous:
        raise InputError(
            f"to_statespace closes the loop by u = K x, which is not the law of a design with "
            f"`{reasons[0]}`; controller_statespace gives that whole"
        )


def _unit(units: Units, i: int, size: Sizes, dt: float | bool) -> "StateSpace":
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
