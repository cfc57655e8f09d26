"""jax.jit for the package's large stages, with a store of their traces that outlives the process.

JAX's persistent cache is keyed by the lowered program, so a new process must trace and lower again,
which takes longer than most commands' own work. The store here keeps the lowered program under what
it depends on: the package's source, the libraries and the arguments' types. Only the command line
turns it on. Like JAX's cache it holds code that will be run, so its folder must be private.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import export

from ddjax.native.caches import folder_of_traces
from ddjax.native.library import TARGETS
from ddjax.native.xla import batch_options, quick_options
from ddjax.numerics import xp
from ddjax.numerics.arrays import namespace
from ddjax.numerics.meshes import by_device, is_on_mesh
from ddjax.numerics.precision import Arguments, Result, is_concrete, is_eager, is_traced

_PACKAGE = Path(__file__).parents[1]
# Up to this many numbers, an unoptimised stage runs for less than a second.
_SMALL = 4_000_000


class _Signature(NamedTuple):
    structure: Any
    types: tuple[Any, ...]
    static: tuple[Any, ...]
    platform: str
    folder: Path | None


@dataclasses.dataclass(frozen=True)
class _NoArrays:
    leaves: tuple[Any, ...]
    structure: Any
    exportable = False


def stage(
    function: Callable[..., Any], dynamic: int | None = None, *, quick: bool = False
) -> Callable[..., Any]:
    """Compile a function whose arguments are static from position `dynamic` on.

    Threads that meet a new shape together would each compile it, so all but one wait. A `quick`
    stage is left unoptimised where its arrays are small, since it would never earn that time back.
    A trace that calls Python, as a static argument that is not `exportable` says, is not stored.
    With one that is `eager`, only its parts are compiled as long as all values are at hand.
    On a mesh, the devices share a batch of networks.
    """
    statics = () if dynamic is None else range(dynamic, function.__code__.co_argcount)

    @functools.wraps(function)
    def on_devices(*arguments: Any) -> Any:
        arrays = arguments[:dynamic]
        return by_device(lambda *shards: function(*shards, *arguments[len(arrays) :]), *arrays)

    jit = functools.partial(jax.jit, on_devices, static_argnums=statics)
    nested = jit()  # only the outermost program may have options
    locks: dict[_Signature, threading.Lock] = {}
    ready: dict[_Signature, Callable[..., Any]] = {}

    @xp.on_host(False)
    def call(*arguments: Any) -> Any:
        arrays = arguments[:dynamic]
        static = arguments[len(arrays) :]
        eager = any(getattr(argument, "eager", False) for argument in static)
        if eager and is_concrete(arrays) and not is_on_mesh(arrays):
            return function(*jax.tree.map(jnp.asarray, arrays), *static)
        if is_traced(arrays) or not is_eager():
            return nested(*arguments)
        leaves, structure = jax.tree.flatten(arrays)
        types = tuple(map(jax.typeof, leaves))
        signature = _Signature(
            structure, types, static, export.default_export_platform(), folder_of_traces()
        )
        with locks.setdefault(signature, threading.Lock()):
            if signature not in ready:
                small = sum(np.size(leaf) for leaf in leaves) <= _SMALL
                for_cpu = quick_options() if quick and small else batch_options()
                options = for_cpu if signature.platform == "cpu" else None
                stored = _from_store(function, signature, options)
                ready[signature] = stored or jit(compiler_options=options)
                return ready[signature](*arguments)
        return ready[signature](*arguments)

    return call


def substage(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A part of a stage, which is compiled on its own where an `eager` solver leaves that undone.

    Inside jit, and on NumPy's arrays alone, the function is called as it is.
    """

    def whole(arrays: Any, rest: _NoArrays) -> Result:
        args, kwargs = eqx.combine(arrays, rest.structure.unflatten(rest.leaves))
        return function(*args, **kwargs)

    alone = stage(whole, dynamic=1, quick=True)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if xp.is_on_host() or namespace(args) is np or not is_concrete(args):
            return function(*args, **kwargs)
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        return alone(arrays, _NoArrays(tuple(leaves), structure))

    return call


def _from_store(
    function: Callable[..., Any], signature: _Signature, options: dict[str, Any] | None
) -> Callable[..., Any] | None:
    structure, types, static, platform, folder = signature
    exportable = all(getattr(argument, "exportable", True) for argument in static)
    if folder is None or platform != "cpu" or not exportable:
        return None
    name = (function.__module__, function.__qualname__)
    key = pickle.dumps((name, structure, repr(types), static, platform, _environment()))
    path = folder / _digest(key).decode()
    content = _read(path)
    if content is None:
        content = _trace(function, signature)
        # After an edit or an upgrade, the trace may be of other code than the key names.
        if _source() == _IMPORTED_SOURCE:
            _write(path, content)
    program, outputs = pickle.loads(content)
    run = jax.jit(export.deserialize(program).call, compiler_options=options)
    output_structure = jax.tree.structure(outputs)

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


def _write(path: Path, content: bytes) -> None:
    """A store that cannot be written costs time and nothing else."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as drafts:
            draft = Path(drafts, path.name)
            draft.write_bytes(_digest(content) + b"\n" + content)
            draft.replace(path)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _source() -> bytes:
    files = []
    for path in sorted(_PACKAGE.rglob("*.py")):
        with contextlib.suppress(OSError):  # such as an editor's lock, which links to nothing
            files.append(path.read_bytes())
    return _digest(b"".join(files))


# The command line imports this module before any code that a stage runs.
_IMPORTED_SOURCE = _source()


@functools.cache
def _environment() -> tuple[Any, ...]:
    versions = [library.__version__ for library in (jax, jaxlib, eqx, np)]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return _IMPORTED_SOURCE, versions, settings, jax.default_backend()
