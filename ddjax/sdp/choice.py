"""Pick a solver by name, and set how long it works."""

import dataclasses
import functools
import numbers
import warnings
from typing import Any

import jax

from ddjax.errors import InputError, UnavailableError, require_choice
from ddjax.native import library
from ddjax.options import SOLVERS
from ddjax.sdp.implicit import JaxSolver, NativeSolver
from ddjax.sdp.solver import Solver

# From this block size on, XLA's matrix products beat a single SIMD lane.
LARGE_BLOCK = 70
# A looser solve could not tell a small margin from none.
LOOSEST = 1e-5
# The kernel counts in 32 bits.
MOST_ITERATIONS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class SolverOptions:
    """A solver with a tolerance or an iteration limit of your own. Pass it as `solver`.

    No setting can cause a false certificate, because each one is checked outside the solver. A unit
    whose solve ends too early for that check gets the status `SOLVER_FAILURE`.

    Args:
        name: "auto", "native", "jax" or "cvxpylayers".
        tolerance: the relative duality gap and infeasibility at which a solve ends, above 0 and at
            most 1e-5. The default is 1e-8, and 1e-9 for "cvxpylayers". Under differentiation
            "native" and "jax" find the margin to 1e-10 or better.
        max_iterations: the most iterations of one solve. The default is 80, and 20,000 of its much
            cheaper ones for "cvxpylayers".

    Raises:
        InputError: if the name is unknown, or a number is not in its range.

    Example:
        >>> import ddjax
        >>> ddjax.SolverOptions("jax", tolerance=1e-10)
        SolverOptions(name='jax', tolerance=1e-10, max_iterations=None)
    """

    name: str = "auto"
    _: dataclasses.KW_ONLY
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        require_choice("solver", self.name, SOLVERS)
        if not _is_within(self.tolerance, numbers.Real, LOOSEST):
            raise InputError(
                f"tolerance must be a number above 0 and at most {LOOSEST:g}; "
                f"got {self.tolerance!r}"
            )
        if not _is_within(self.max_iterations, numbers.Integral, MOST_ITERATIONS):
            raise InputError(
                f"max_iterations must be a whole number from 1 to {MOST_ITERATIONS:,}; "
                f"got {self.max_iterations!r}"
            )


def _is_within(value: Any, kind: type, most: float) -> bool:
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    return value is None or (is_number and 0 < value <= most)


def choose_solver(choice: str | SolverOptions | Solver = "auto", lone_block: int = 0) -> Solver:
    """The named solver. `auto` is the fastest for the default device.

    A batch of programs fills the lanes of `native`, which then wins at any size. For programs that
    come one at a time, give the size of their block.
    """
    if isinstance(choice, Solver):
        return choice
    options = choice if isinstance(choice, SolverOptions) else SolverOptions(choice)
    settings: dict[str, Any] = {}
    if options.tolerance is not None:
        settings["tolerance"] = float(options.tolerance)
    if options.max_iterations is not None:
        settings["max_iterations"] = int(options.max_iterations)
    return _solver_class(options.name, lone_block)(**settings)


def _solver_class(name: str, lone_block: int) -> type[Solver]:
    if _platform() == "tpu":
        raise UnavailableError(
            "a TPU only emulates float64, so no certificate can be checked on it; use a CPU or a "
            "GPU, for example with JAX_PLATFORMS=cpu"
        )
    if name == "cvxpylayers":
        from ddjax.sdp.layers import LayersSolver  # cvxpy takes a second to import

        return LayersSolver
    on_cpu = _platform() == "cpu"
    if name == "native" and not on_cpu:
        raise UnavailableError("the native solver runs on a CPU only; use the solver jax")
    if name == "jax" or (name == "auto" and (not on_cpu or lone_block >= LARGE_BLOCK)):
        return JaxSolver
    if (reason := library.why_unavailable()) is not None:
        _say_once(reason)
        return JaxSolver
    return NativeSolver


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


@functools.cache
def _say_once(reason: str) -> None:
    warnings.warn(f"{reason}; using the slower solver jax", RuntimeWarning, stacklevel=5)
