"""Plants with a known fault, from the generator of the trials."""

import functools

import numpy as np

import ddjax
from scripts.trials.plants import Kind, draw, record

LAGGING = Kind("heaters", 2, 1000, "gaussian", "sensor lag")
SOUND = Kind("heaters", 2, 1000, "gaussian")


def rig(kind, seed=0, log=0):
    """The plant, a log of it, and the level of that log's noise."""
    plant = draw(np.random.default_rng(seed), kind)
    return plant, *record(np.random.default_rng([seed, log]), plant)


def enough(log, option, level):
    """That level, or a little more than the data need, as a user would state it."""
    least = ddjax.design(log, **{option: level}, integral=True, check=False).fit.smallest_noise
    return max(level, 1.2 * float(least.max()))


@functools.cache
def misled():
    """The first lagging heaters on which an integrator is certified, and unstable."""
    for seed in range(20):
        plant, log, level = rig(LAGGING, seed)
        options = {"noise_std": enough(log, "noise_std", level), "integral": True}
        design = ddjax.design(log, check=False, **options)
        if design.certified and plant.radius(ddjax.Law.of(design)) > 1:
            return seed, log, options, design
    raise AssertionError("no such plant")


def changed(log, **fields):
    names = ("x", "u", "v", "y", "topology", "weights", "weight_bounds", "dt", "d", "names")
    return ddjax.Recording(**{name: getattr(log, name) for name in names} | fields)


def pi_law(plant, strength):
    """For heaters: a law that grows more violent with its strength, and is deadbeat near 1."""
    units = plant.kind.units
    acts = np.abs(plant.F[:, len(plant.F) :][:, :units]).max(axis=0)
    gain = (strength / acts)[:, None, None]
    return ddjax.Law(-gain, 0.1 * gain, period=1.0)
