"""Pick a solver by name."""

import functools
import warnings

import jax

from ddjax.errors import UnavailableError, require_choice
from ddjax.native import library
from ddjax.sdp.implicit import JaxSolver, NativeSolver
from ddjax.sdp.solver import Solver

SOLVERS = ("auto", "native", "jax", "cvxpylayers")
# From this block size on, XLA's matrix products beat one program per SIMD lane.
LARGE_BLOCK = 100


def choose_solver(name: str | Solver = "auto", block_size: int = 0) -> Solver:
    """The named solver. `auto` is the fastest for the default device and this size of block."""
    if isinstance(name, Solver):
        return name
    require_choice("solver", name, SOLVERS)
    if name == "cvxpylayers":
        from ddjax.sdp.layers import LayersSolver  # cvxpy takes a second to import

        return LayersSolver()
    on_cpu = _platform() == "cpu"
    if name == "native" and not on_cpu:
        raise UnavailableError("the native solver runs on a CPU only; use the solver jax")
    if name == "jax" or (name == "auto" and (not on_cpu or block_size >= LARGE_BLOCK)):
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
