"""Structural mistakes raise at once. Numerical outcomes are a status per unit instead."""


class DdjaxError(Exception):
    """Base of every error that ddjax raises on purpose. The message is meant for the user."""


class InputError(DdjaxError, ValueError):
    """A file, array or option is malformed."""


class UnavailableError(DdjaxError, RuntimeError):
    """The request is well formed, but this installation, device or JAX mode cannot serve it."""


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
