"""Pick a solver by name."""

import functools
import warnings

import jax

from ddjax.errors import UnavailableError, require_choice
from ddjax.native import library
from ddjax.sdp.implicit import JaxSolver, NativeSolver
from ddjax.sdp.solver import Solver

SOLVERS = ("auto", "native", "jax", "cvxpylayers")
# From this block size on, XLA's matrix products beat a single SIMD lane.
LARGE_BLOCK = 70


def choose_solver(name: str | Solver = "auto", lone_block: int = 0) -> Solver:
    """The named solver. `auto` is the fastest for the default device.

    A batch of programs fills the lanes of `native`, which then wins at any size. For programs that
    come one at a time, give the size of their block.
    """
    if isinstance(name, Solver):
        return name
    require_choice("solver", name, SOLVERS)
    if name == "cvxpylayers":
        from ddjax.sdp.layers import LayersSolver  # cvxpy takes a second to import

        return LayersSolver()
    on_cpu = _platform() == "cpu"
    if name == "native" and not on_cpu:
        raise UnavailableError("the native solver runs on a CPU only; use the solver jax")
    if name == "jax" or (name == "auto" and (not on_cpu or lone_block >= LARGE_BLOCK)):
        return JaxSolver()
    if (reason := library.why_unavailable()) is not None:
        _say_once(reason)
        return JaxSolver()
    return NativeSolver()


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


@functools.cache
def _say_once(reason: str) -> None:
    warnings.warn(f"{reason}; using the slower solver jax", RuntimeWarning, stacklevel=4)
