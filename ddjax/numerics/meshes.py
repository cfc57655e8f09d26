"""On a mesh, each device runs the ordinary code on its own share of a batch.

There the type of an array says how it is sharded, or over which devices it varies. Many of JAX's
rules for vmap lose track of the first, each loop has to declare the second, and XLA gathers a batch
onto all devices to call a kernel. So a function is traced on plain types and sealed in a primitive,
which only notes the axes of each vmap. When it is compiled, a shard_map splits those axes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

# For each vmap, from the outermost on, which operands it maps. Their leading axes are these.
Mapped = tuple[tuple[bool, ...], ...]
Names = tuple[str, ...]

_NO_MESH = AbstractMesh((), ())


class Networks(NamedTuple):
    """The length of a batch's first axis, and which leaves of some arguments start with it."""

    length: int = 0
    leaves: Sequence[bool] = ()


@functools.singledispatch
def networks_in(first: Any, *others: Any) -> Networks:
    """A type that can hold a batch of networks registers how these arguments share its axes."""
    return Networks()


def is_on_mesh(tree: Any) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return not _first_mesh([*map(jax.typeof, arrays)]).empty


def sealed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a function so that it sees no mesh. What is not traced reaches it as it is."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    traced = [leaf for leaf in leaves if isinstance(leaf, Tracer)]
    mesh = _mesh_of(traced)
    varying = frozenset().union(*map(_varying, traced))
    is_local = not (varying or mesh.explicit_axes or mesh.auto_axes)
    # A function among the arguments may hold traced arrays, which would bring their mesh along.
    if is_local or not traced or any(map(callable, leaves)) or (args and _split(mesh, *args)):
        return function(*args, **kwargs)
    results: list[Any] = []

    def flat(*operands: jax.Array) -> list[jax.Array]:
        args, kwargs = jax.tree.unflatten(structure, _refilled(map(_off_mesh, leaves), operands))
        results.extend(jax.tree.flatten(function(*args, **kwargs)))
        return [leaf for leaf in results[0] if isinstance(leaf, Tracer)]

    operands = [_whole(leaf, mesh, varying) for leaf in traced]
    outputs = _bind(flat, operands, ())
    return results[1].unflatten(_refilled(results[0], outputs))


def by_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """The same for arguments that may hold a batch of networks. All results start with its axes."""
    leaves, structure = jax.tree.flatten(arguments)
    mesh = _mesh_of(leaves)
    names = _split(mesh, *arguments)
    if not names or len(batched := networks_in(*arguments).leaves) != len(leaves):
        return sealed(function, *arguments)
    specs = [PartitionSpec(names) if has_batch else PartitionSpec() for has_batch in batched]

    def share(*shards: jax.Array) -> Any:
        return sealed(function, *jax.tree.unflatten(structure, shards))

    return _on_shards(share, mesh, names, leaves, specs, PartitionSpec(names))


def _split(mesh: AbstractMesh, *arguments: Any) -> Names:
    """The axes of the mesh over which a batch of networks in these arguments is split."""
    if mesh.empty or not (networks := networks_in(*arguments)).length:
        return ()
    pairs = zip(jax.tree.leaves(arguments), networks.leaves, strict=False)
    first_axes = [jax.typeof(leaf).sharding.spec[0] for leaf, has_batch in pairs if has_batch]
    return _with_auto_axes(mesh, [networks.length], [_names(first_axes)])[0]


def _mesh_of(leaves: Sequence[Any]) -> AbstractMesh:
    return _first_mesh([jax.typeof(leaf) for leaf in leaves if isinstance(leaf, Tracer)])


def _first_mesh(types: Sequence[ShapedArray]) -> AbstractMesh:
    """The mesh of the context, or else that of any array. It is `empty` if there is none."""
    meshes = (jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types))
    return next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)


def _varying(array: jax.Array) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def _whole(array: jax.Array, mesh: AbstractMesh, varying: frozenset[str]) -> jax.Array:
    """With none of its own axes sharded, and varying over the same devices as the others."""
    if any(jax.typeof(array).sharding.spec):
        array = jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))
    return jax.lax.pcast(array, tuple(varying - _varying(array)), to="varying")


def _off_mesh(leaf: Any) -> Any:
    if isinstance(leaf, Tracer) or not isinstance(leaf, jax.Array):
        return leaf
    if jax.typeof(leaf).sharding.mesh.empty:
        return leaf
    with jax.ensure_compile_time_eval():
        return jax.device_put(leaf, jax.local_devices()[0])


def _refilled(leaves: Any, values: Sequence[Any]) -> list[Any]:
    """The leaves, with these values in place of the traced ones."""
    rest = iter(values)
    return [next(rest) if isinstance(leaf, Tracer) else leaf for leaf in leaves]


def _names(entries: Sequence[Any]) -> Names:
    """The first entry of a PartitionSpec among these that names any axes."""
    entry = next((entry for entry in entries if entry), ())
    return entry if isinstance(entry, tuple) else (entry,)


def _with_auto_axes(mesh: AbstractMesh, sizes: list[int], names: list[Names]) -> list[Names]:
    """No type tells what an automatic axis shards, so it splits the first batch that it divides."""
    names = list(names)
    for axis in mesh.auto_axes:
        for k, size in enumerate(sizes):
            if size % math.prod(mesh.shape[name] for name in (*names[k], axis)) == 0:
                names[k] += (axis,)
                break
    return names


def _on_shards(
    function: Callable[..., Any],
    mesh: AbstractMesh,
    axes: Names,
    operands: Sequence[Any],
    specs: Sequence[PartitionSpec],
    result: PartitionSpec,
) -> Any:
    """A shard_map over these axes of the mesh, however the operands are sharded."""

    def placed(operand: Any, spec: PartitionSpec) -> Any:
        explicit = [tuple(n for n in _names([entry]) if n in mesh.explicit_axes) for entry in spec]
        sharding = NamedSharding(mesh, PartitionSpec(*explicit))
        return jax.sharding.reshard(operand, sharding) if mesh.explicit_axes else operand

    split = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=(*specs,),
        out_specs=result,
        axis_names={*axes},
        check_vma=False,
    )
    return split(*map(placed, operands, specs))


def _plain(kind: ShapedArray, batch_axes: int = 0) -> ShapedArray:
    return ShapedArray(kind.shape[batch_axes:], kind.dtype, kind.weak_type)


def _bind(function: Callable[..., Any], operands: Sequence[Any], mapped: Mapped) -> list[Any]:
    """The function takes the operands without their mapped axes, and returns a list of arrays."""
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        types = [
            _plain(jax.typeof(operand), sum(level[i] for level in mapped))
            for i, operand in enumerate(operands)
        ]
        body = jax.make_jaxpr(function)(*types)
    return _sealed.bind(*operands, body=body, mapped=mapped)


def _batch(types: Sequence[ShapedArray], mapped: Mapped) -> tuple[list[int], list[Names]]:
    """The size of each mapped axis, and the explicit axes of the mesh that shard it."""
    sizes, names = [], []
    for k, level in enumerate(mapped):
        operands = [i for i, is_mapped in enumerate(level) if is_mapped]
        axes = [(types[i], sum(outer[i] for outer in mapped[:k])) for i in operands]
        sizes.append(next(kind.shape[axis] for kind, axis in axes))
        names.append(_names([kind.sharding.spec[axis] for kind, axis in axes]))
    return sizes, names


def _result_types(*types: ShapedArray, body: ClosedJaxpr, mapped: Mapped) -> list[ShapedArray]:
    sizes, names = _batch(types, mapped)
    sharding = NamedSharding(_first_mesh(types), PartitionSpec(*names))
    return [
        types[0].update(
            shape=(*sizes, *kind.shape),
            dtype=kind.dtype,
            weak_type=kind.weak_type,
            sharding=sharding,
        )
        for kind in body.out_avals
    ]


def _vmap(
    operands: Sequence[Any], axes: Sequence[Any], *, body: ClosedJaxpr, mapped: Mapped
) -> Any:
    pairs = zip(operands, axes, strict=True)
    leading = [
        operand if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs
    ]
    level = tuple(axis is not None for axis in axes)
    results = _sealed.bind(*leading, body=body, mapped=(level, *mapped))
    return results, [0] * len(results)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, body: ClosedJaxpr, mapped: Mapped
) -> Any:
    """Two sealed calls: the function with its residuals, and then the linear map of those."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    inexact = [jnp.issubdtype(kind.dtype, jnp.inexact) for kind in body.out_avals]
    structures = []

    def forward(*operands: Any) -> list[Any]:
        def of_moving(*values: Any) -> list[Any]:
            return jaxpr_as_fun(body)(*_replaced(operands, moving, values))

        results, derivative = jax.linearize(of_moving, *(operands[i] for i in moving))
        residuals, structure = jax.tree.flatten(derivative)
        structures.append(structure)
        return [*results, *residuals]

    def linear(*operands: Any) -> list[Any]:
        derivative = jax.tree.unflatten(structures[0], operands[len(moving) :])
        changes = derivative(*operands[: len(moving)])
        return [change for change, kept in zip(changes, inexact, strict=True) if kept]

    both = _bind(forward, primals, mapped)
    results, residuals = both[: len(inexact)], both[len(inexact) :]
    levels = tuple((*(level[i] for i in moving), *[True] * len(residuals)) for level in mapped)
    changes = iter(_bind(linear, [*(tangents[i] for i in moving), *residuals], levels))
    return results, [
        next(changes) if kept else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result, kept in zip(results, inexact, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, body: ClosedJaxpr, mapped: Mapped) -> Any:
    """A cotangent of zero stays out, since its product with a failed unit's NaN is no zero."""
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    fixed = [i for i in range(len(operands)) if i not in linear]
    used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not used:
        return [None] * len(operands)

    def backward(*values: Any) -> list[Any]:
        def of_linear(*changes: Any) -> list[Any]:
            given = _replaced(operands, [*linear, *fixed], [*changes, *values[len(used) :]])
            results = jaxpr_as_fun(body)(*given)
            return [results[k] for k in used]

        transposed = jax.linear_transpose(of_linear, *(body.in_avals[i] for i in linear))
        return list(transposed(list(values[: len(used)])))

    levels = tuple((*[True] * len(used), *(level[i] for i in fixed)) for level in mapped)
    each = _bind(backward, [*(cotangents[k] for k in used), *(operands[i] for i in fixed)], levels)
    sums = [
        part.sum(axis=[k for k, level in enumerate(mapped) if not level[i]])
        for i, part in zip(linear, each, strict=True)
    ]
    return _replaced([None] * len(operands), linear, sums)


def _replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, values, strict=True))
    return [new.get(i, item) for i, item in enumerate(items)]


def _lower(context: Any, *values: Any, body: ClosedJaxpr, mapped: Mapped) -> Any:
    """First the shard_map, and inside it the body under each vmap."""
    mesh = _first_mesh(context.avals_in)
    if free := (*mesh.explicit_axes, *mesh.auto_axes):
        names = _with_auto_axes(mesh, *_batch(context.avals_in, mapped))
        specs = [
            PartitionSpec(*(n for n, level in zip(names, mapped, strict=True) if level[i]))
            for i in range(len(values))
        ]
        local = functools.partial(_sealed.bind, body=body, mapped=mapped)
        result = PartitionSpec(*names)
        split = mlir.lower_fun(
            lambda *operands: _on_shards(local, mesh, free, operands, specs, result)
        )
        return split(context, *values)
    function = jaxpr_as_fun(body)
    for level in reversed(mapped):
        function = jax.vmap(function, [0 if is_mapped else None for is_mapped in level])
    with jax.sharding.use_abstract_mesh(_NO_MESH):
        types = [[*map(_plain, kinds)] for kinds in (context.avals_in, context.avals_out)]
        plain = context.replace(avals_in=types[0], avals_out=types[1])
        return mlir.lower_fun(function)(plain, *values)


_sealed = Primitive("ddjax_sealed")
_sealed.multiple_results = True
_sealed.def_impl(
    lambda *arrays, **named: jax.jit(functools.partial(_sealed.bind, **named))(*arrays)
)
_sealed.def_abstract_eval(_result_types)
mlir.register_lowering(_sealed, _lower)
batching.primitive_batchers[_sealed] = _vmap
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
