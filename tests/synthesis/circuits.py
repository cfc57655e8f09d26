"""A circuit that is unstable without control, its log and its design, made once."""

import functools

import jax
import numpy as np

import ddjax
from ddjax.laws.law import Law
from ddjax.plants.circuit import circuit
from ddjax.plants.circuit_experiment import record_circuit

DIGITAL = {
    "continuous": True,
    "operating_point": "estimate",
    "sensor_std": 0.02,
    "known_weights": True,
    "integral": True,
    "delay": 1,
    "decay": 20.0,
}


@functools.cache
def unstable_circuit():
    idle = Law(np.zeros((6, 1, 2)), period=5e-5)
    drawn = (circuit(jax.random.key(seed)) for seed in range(100))
    return next(plant for plant in drawn if ddjax.spectral_radius(plant, idle) > 1)


@functools.cache
def circuit_log(seed=1):
    return record_circuit(jax.random.key(seed), unstable_circuit(), 4000)


@functools.cache
def circuit_design():
    found = ddjax.design(circuit_log(), **DIGITAL)
    assert found.certified, found
    return found
