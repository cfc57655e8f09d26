"""Structural mistakes raise at once. Numerical outcomes are a status per unit instead."""

import warnings
from dataclasses import dataclass, field


class DdjaxError(Exception):
    """Base of every error that ddjax raises on purpose. The message is meant for the user.

    Example:
        >>> import ddjax
        >>> try:
        ...     ddjax.Topology.from_edges(2, [(1, 1)])
        ... except ddjax.DdjaxError as error:
        ...     print(error)
        edge (1, 1) joins a unit to itself
    """


class InputError(DdjaxError, ValueError):
    """A file, array or option is malformed. It is a ValueError too.

    Example:
        >>> import ddjax
        >>> ddjax.Topology.from_edges(2, [(0, 2)])
        Traceback (most recent call last):
        ddjax.errors.InputError: edge (0, 2) names a unit outside 0 to 1
    """


class UnavailableError(DdjaxError, RuntimeError):
    """The request is well formed, but this installation, device or JAX mode cannot serve it.

    Example:
        >>> import jax, ddjax
        >>> with jax.enable_x64(False):
        ...     jax.vmap(ddjax.microgrid)(jax.random.split(jax.random.key(0)))
        Traceback (most recent call last):
        ddjax.errors.UnavailableError: microgrid needs float64 under jit, vmap or grad, ...
    """


@dataclass(frozen=True)
class Doubt:
    """A warning that waits until it matters. All are equal, so none splits a batch or a trace."""

    warning: Warning | None = field(default=None, compare=False)

    def tell(self) -> None:
        if self.warning:
            warnings.warn(self.warning, stacklevel=1)


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
