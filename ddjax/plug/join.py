"""One design from units that were designed apart."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.evidence.recording import Recording
from ddjax.evidence.topology import Topology, require_undirected
from ddjax.numerics.precision import in_float64
from ddjax.plug import units
from ddjax.proof.verify import objections
from ddjax.refutation.findings import Finding
from ddjax.refutation.result import Check
from ddjax.synthesis.check import checked
from ddjax.synthesis.result import Design


@in_float64
def join(
    designs: Iterable[Design], recording: Recording | None = None, *, check: bool | None = None
) -> Design:
    """One design from several, each made from a `local_recording` or for part of the network.

    Both ends of an edge are refused if only one lists it, or if their data disagree about its
    weight.

    Args:
        designs: each gives the units of which it had data.
        recording: a log of the whole network, against which the joined law is checked. Without
            one, each unit keeps the check against its own recording.
        check: whether to do so. By default it is done.

    Returns:
        The `Design` of the whole network. `verify` proves it from all the recordings together.

    Raises:
        InputError: if a unit is missing, given twice or was edited, or if the designs differ in an
            option that all units share, such as the method or alpha, or if `check` is True and a
            unit was not checked and has no recording.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> log = ddjax.record(jax.random.key(1), grid, noise=1e-4)
        >>> def own_design(i):
        ...     names, listed = log.unit_names, grid.topology.neighbours[i]
        ...     outputs = {names[j]: log.y[:, j] for j in listed if j >= 0}
        ...     signals = log.x[:, i], log.u[:, i], log.v[:, i], log.y[:, i]
        ...     return ddjax.design(ddjax.local_recording(names[i], *signals, outputs), 1e-4)
        >>> bool(ddjax.join(own_design(i) for i in range(6)).certified)
        True
    """
    by_name: dict[str, units.UnitDesign] = {}
    checks = []
    for design in designs:
        observed = {n: u for n, u in units.take_apart(design).items() if u.outcome.fit.samples > 0}
        if not design.problem.is_measured:
            require_undirected(design.topology)
        for name in observed.keys() & by_name.keys():
            raise InputError(f"two of the designs have data of {name}")
        for name, flaw in objections(design, None, observed).items():
            raise InputError(f"the gain of {name} is not the one that was certified: {flaw}")
        by_name |= observed
        checks.append((design.check, observed.keys()))
    if not by_name:
        raise InputError("there is no unit to join")
    old = [unit.node for unit in by_name.values()]
    topology, sizes = joined_topology(old), [node.placement.sizes for node in old]
    padded, law_states = Sizes(*np.max(sizes, axis=0).tolist()), old[0].placement.law_states
    network = units.nodes_of(
        list(by_name), sizes, padded, np.asarray(topology.neighbours), law_states
    )
    joined = units.put_together(list(by_name.values()), network, topology)
    if recording is not None:
        if getattr(recording, "batch_shape", None) != ():
            raise InputError("join takes the designs, and then the Recording of one network")
        if not joined.problem.is_measured:
            require_undirected(recording.topology)
        joined = checked(joined, recording, check)
    return _with_checks(joined, checks, check)


def _with_checks(
    joined: Design, checks: Iterable[tuple[Check, Collection[str]]], check: bool | None
) -> Design:
    merged = joined.check
    for earlier, names in checks:
        merged = merged.with_earlier(earlier, names)
    if check and (merged.finding == Finding.NOT_RUN).any():
        raise InputError("a unit was designed without the check, so join needs a recording for it")
    return dataclasses.replace(joined, check=merged)


def joined_topology(nodes: Sequence[units.Node]) -> Topology:
    """An edge counts as acyclic only if it did for its unit's design, and it must still be so."""
    index = {node.name: i for i, node in enumerate(nodes)}
    lists = np.full((len(nodes), max(1, *(len(node.neighbours) for node in nodes))), -1, np.int32)
    for row, node in zip(lists, nodes, strict=True):
        for name, ports in node.neighbours.items():
            if name not in index:
                raise InputError(f"no design has data of {name}, a neighbour of {node.name}")
            if ports != nodes[index[name]].placement.sizes.p:
                raise InputError(f"{node.name} and {name} differ on how many outputs {name} has")
        row[: len(node.neighbours)] = sorted(index[name] for name in node.neighbours)
    if all(node.acyclic is None for node in nodes):
        return Topology(lists)
    acyclic = [
        np.isin(row, [index[name] for name in node.acyclic or ()])
        for row, node in zip(lists, nodes, strict=True)
    ]
    return Topology(lists, np.array(acyclic))
