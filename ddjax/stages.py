"""jax.jit for the package's large stages, with a store of their traces that outlives the process.

JAX's persistent cache is keyed by the lowered program, so a new process must trace and lower again,
which takes longer than most commands' own work. The store here keeps the lowered program under what
it depends on: the package's source, the libraries and the arguments' types. Only the command line
turns it on. Like JAX's cache it holds code that will be run, so its folder must be private.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax import export

from ddjax.native.library import TARGETS
from ddjax.precision import is_traced

_folder: Path | None = None


class _Signature(NamedTuple):
    structure: Any
    types: tuple[Any, ...]
    static: tuple[Any, ...]
    platform: str
    folder: Path | None


@contextlib.contextmanager
def stored_in(folder: Path | None) -> Iterator[None]:
    global _folder
    before, _folder = _folder, folder
    try:
        yield
    finally:
        _folder = before


def stage(function: Callable[..., Any], dynamic: int | None = None) -> Callable[..., Any]:
    """Compile a function whose arguments are static from position `dynamic` on.

    Threads that meet a new shape together would each compile it, so all but one wait.
    """
    statics = () if dynamic is None else range(dynamic, function.__code__.co_argcount)
    jitted = jax.jit(function, static_argnums=statics)
    locks: dict[_Signature, threading.Lock] = {}
    ready: dict[_Signature, Callable[..., Any]] = {}

    def call(*arguments: Any) -> Any:
        arrays = arguments[:dynamic]
        if is_traced(arrays):
            return jitted(*arguments)
        leaves, structure = jax.tree.flatten(arrays)
        types, static = tuple(map(jax.typeof, leaves)), arguments[len(arrays) :]
        signature = _Signature(structure, types, static, export.default_export_platform(), _folder)
        with locks.setdefault(signature, threading.Lock()):
            if signature not in ready:
                ready[signature] = _from_store(function, signature) or jitted
                return ready[signature](*arguments)
        return ready[signature](*arguments)

    return call


def _from_store(function: Callable[..., Any], signature: _Signature) -> Callable[..., Any] | None:
    structure, types, static, platform, folder = signature
    if folder is None or platform != "cpu":
        return None
    name = (function.__module__, function.__qualname__)
    key = pickle.dumps((name, structure, repr(types), static, platform, _environment()))
    path = folder / _digest(key).decode()
    content = _read(path) or _write(path, _trace(function, signature))
    program, outputs = pickle.loads(content)
    run, output_structure = jax.jit(export.deserialize(program).call), jax.tree.structure(outputs)

    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments[: len(arguments) - len(static)])
        return jax.tree.unflatten(output_structure, run(*leaves))

    return call


def _trace(function: Callable[..., Any], signature: _Signature) -> bytes:
    """The program on flat arrays, and its result with a zero for each array."""
    outputs = []

    def flat(*leaves: Any) -> list[Any]:
        result = function(*signature.structure.unflatten(leaves), *signature.static)
        outputs.append(jax.tree.map(lambda _: 0, result))
        return jax.tree.leaves(result)

    ours = [export.DisabledSafetyCheck.custom_call(target) for target in TARGETS]
    program = export.export(jax.jit(flat), disabled_checks=ours)(*signature.types)
    return pickle.dumps((program.serialize(), outputs[0]))


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        digest, _, content = path.read_bytes().partition(b"\n")
        return content if digest == _digest(content) else None
    return None


def _write(path: Path, content: bytes) -> bytes:
    """A store that cannot be written costs time and nothing else."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(_digest(content) + b"\n" + content)
        Path(file.name).replace(path)
    return content


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


@functools.cache
def _environment() -> tuple[Any, ...]:
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    versions = [library.__version__ for library in (jax, jaxlib, eqx, np)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return _digest(source), versions, settings, jax.default_backend()
