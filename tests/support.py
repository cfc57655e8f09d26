"""Checks that the tests of several packages share."""

import dataclasses

import jax
import numpy as np

from ddjax.proof.verify import verify
from ddjax.synthesis.result import Status


def assert_proved(design, recording, *others):
    """Every certified unit must pass the exact proof, in each network of a batch."""
    for index in np.ndindex(design.status.shape[:-1]):
        single = one_design(design, index)
        proof = verify(single, one_recording(recording, index), *others)
        certified = zip(single.unit_names, single.status == Status.CERTIFIED, strict=True)
        flaws = {name: proof.flaws[name] for name, claimed in certified if claimed}
        assert not any(flaws.values()), f"network {index}: {flaws}"
        assert proof.proved == bool(single.certified)


def one_recording(recording, index):
    """A network of a batch."""
    lists = (recording.topology.neighbours, recording.weights)

    def pick(leaf):
        shared = any(leaf is listed for listed in lists) and leaf.ndim == 2
        return np.asarray(leaf)[() if shared else index]

    return jax.tree.map(pick, recording)


def one_design(design, index):
    """A network of a batch."""
    units = design.status.shape

    def spread(values, rank):
        if values is None:
            return None
        return np.broadcast_to(values, (*units, *values.shape[values.ndim - rank :]))[index]

    def noise(bound):
        details = (spread(part, 2) for part in (bound.shape, bound.centre, bound.weighting))
        return type(bound)(spread(bound.level, 0), *details)

    spec = design.specification
    specification = dataclasses.replace(
        spec,
        noise=noise(spec.noise),
        coupling_noise=noise(spec.coupling_noise),
        alpha=spread(spec.alpha, 0)[0],
        rate=spread(spec.rate, 0),
        max_gain=spread(spec.max_gain, 0),
        gain=spread(spec.gain, 2),
    )
    fields = ("status", "gain", "margin", "degree_bound", "certificate", "fit")
    arrays = {name: getattr(design, name) for name in fields}
    return dataclasses.replace(
        design,
        **jax.tree.map(lambda leaf: np.asarray(leaf)[index], arrays),
        specification=specification,
        topology=type(design.topology)(spread(design.topology.neighbours, 1)),
    )
