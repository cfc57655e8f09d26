"""The cases of tests/test_meshes.py. JAX makes virtual devices only when a process starts."""

import contextlib
import functools
import json
import re
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import ddjax
from ddjax.numerics.precision import in_float64

NETWORKS = 8
BATCH = PartitionSpec("networks")
COLLECTIVES = "all-gather|all-reduce|all-to-all|collective-permute"
WAYS = ["explicit", "explicit, set", "auto", "shard_map"]
CASES = [
    *(f"{name}: {way}" for name in ("plants", "loop", "shared") for way in WAYS),
    "loop: explicit, set, eager",
    "loop: auto, set",
    "nested: explicit",
    "native: explicit, set",
    "native: shard_map",
    "jax: explicit",
    "jax: shard_map",
    "batch: explicit, eager",
    "batch: auto",
]


def plants(key):
    grid = ddjax.microgrid(key, 4, 1, conductance=ddjax.CONSTANT_POWER_LOADS)
    return ddjax.record(key, grid, 20, noise=1e-4), ddjax.simulate(grid, None, 1.0, 5).x


@in_float64
def powers(base, factor):
    """A loop whose carry starts as a constant."""
    return jax.lax.scan(lambda power, _: (power * base, None), factor, length=3)[0], base > 0


def cube(base, factor=1.0):
    return powers(base, factor)[0]


def total(bases, factor):
    return jax.vmap(cube, (0, None))(bases, factor).sum()


def loop(bases):
    """Forward and reverse mode, inside and outside vmap."""
    inside = jax.vmap(lambda base: (jax.jacfwd(cube)(base), jax.grad(jax.grad(cube))(base)))(bases)
    return *inside, jax.grad(total)(bases, 2.0)


def shared(bases):
    """The gradient in a number that all networks share is a sum over the devices."""
    return bases * jax.grad(total, 1)(bases, 2.0)


def nested(bases):
    """Only the outer vmap is sharded, and its number is not mapped by the inner one."""

    def over_factors(base):
        return jax.vmap(cube, (None, 0))(base, jnp.arange(4.0)).sum()

    return jax.vmap(jax.grad(over_factors))(bases)


def design(solver, recording, noise):
    def loss(noise):
        result = ddjax.design(recording, noise, solver=solver)
        return jnp.nansum(result.gain), (result.gain, result.margin, result.status)

    return jax.grad(loss, has_aux=True)(noise)


def batch(recordings, noise):
    result = ddjax.design(recordings, noise[:, None])
    return result.gain, result.margin, result.status


@functools.cache
def inputs():
    """The data contradict the last bound."""
    keys = jax.random.split(jax.random.key(0), NETWORKS)
    noise = np.append(np.linspace(1e-4, 2e-4, NETWORKS - 1), 1e-9)
    return keys, jax.jit(jax.vmap(plants))(keys), noise


@functools.cache
def designs():
    _, (recordings, _), noise = inputs()
    expected = jax.jit(jax.vmap(functools.partial(design, "native")))(recordings, noise)
    assert np.isfinite(expected[1][0]).all(axis=(1, 2, 3)).tolist() == [True] * 7 + [False]
    return expected


def problem(name):
    """A function of a batch, its arguments, and the result without a mesh or by hand."""
    keys, (recordings, _), noise = inputs()
    bases = np.linspace(0.5, 2.0, NETWORKS)
    if name == "plants":
        return jax.vmap(plants), (keys,), inputs()[1]
    if name == "loop":
        return loop, (bases,), (3 * bases**2, 6 * bases, 6 * bases**2)
    if name == "shared":
        return shared, (bases,), bases * (bases**3).sum()
    if name == "nested":
        return nested, (bases,), 18 * bases**2
    if name == "batch":
        return batch, (recordings, noise), designs()[1]
    return jax.vmap(functools.partial(design, name)), (recordings, noise), designs()


def run(name, way):
    """Checks the values, and returns each device's share and what the devices exchange."""
    function, arguments, expected = problem(name)
    kind = AxisType.Auto if "auto" in way else AxisType.Explicit
    mesh = jax.make_mesh((4,), ("networks",), (kind,))
    arguments = jax.device_put(arguments, NamedSharding(mesh, BATCH))
    if way == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=BATCH, out_specs=BATCH)
    with jax.set_mesh(mesh) if "set" in way else contextlib.nullcontext():
        if "eager" not in way:
            function = jax.jit(function).lower(*arguments).compile()
        found = jax.tree.leaves(function(*arguments))
    tolerance = {"jax": 1e-4, "batch": 1e-6}.get(name, 1e-9)
    for ours, theirs in zip(found, jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-12)
    program = "" if "eager" in way else function.as_text()
    return {
        "shares": sorted({len(shard.data) for leaf in found for shard in leaf.addressable_shards}),
        "exchanges": sorted(set(re.findall(COLLECTIVES, program))),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    outcomes = {}
    for case in CASES:
        try:
            outcomes[case] = run(*case.split(": "))
        except Exception:
            outcomes[case] = {"error": traceback.format_exc()}
    print(json.dumps(outcomes))
