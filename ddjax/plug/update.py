"""Design again only where a network has changed."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.noise import Noise
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import Group, groups
from ddjax.options import BOUNDS, OPTIONS, Options, takes_options
from ddjax.plug import units
from ddjax.plug.staleness import can_keep, with_later_bounds
from ddjax.plug.units import UnitDesign
from ddjax.precision import in_float64, is_traced
from ddjax.proof.verify import objections
from ddjax.sdp.solver import Solver
from ddjax.sdp.solvers import SolverOptions, choose_solver
from ddjax.synthesis.assess import assess
from ddjax.synthesis.certify import fit_of
from ddjax.synthesis.design import design_units
from ddjax.synthesis.groups import assemble, unit_views
from ddjax.synthesis.result import Design
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.specify import require_suited, specify

_GIVEN = [name for name, option in OPTIONS.items() if (option.key or "").startswith("given")]


class Update(NamedTuple):
    """The new design, and the names of the units that were solved and that were kept."""

    design: Design
    solved: tuple[str, ...]
    kept: tuple[str, ...]


@in_float64
@takes_options(without=_GIVEN, inherited=True)
def update(
    design: Design,
    recording: Recording,
    noise: ArrayLike | Noise | None = None,
    *,
    changed: Iterable[str] = (),
    solver: str | SolverOptions = "auto",
    **options: Unpack[Options],
) -> Update:
    """The design for a network in which units or lines were added or removed.

    A unit with the same name, sizes and neighbours keeps its gain and certificate bit for bit, and
    needs no new data. It is solved again if it had no certificate, its gain was edited, a limit
    became stricter, or its new data refute the certificate or what that assumes. A kept certificate
    rests on the old recording, so `verify` needs that one too.

    Each option but the two bounds is by default as in the old design, and a new unit gets the
    loosest of the old limits. What all units share, such as the method and alpha, cannot change.

    Args:
        design: of the network as it was.
        recording: of the network as it is.
        noise: the bound for this recording. A kept unit keeps that of its own.
        changed: units to solve in any case, such as one that was replaced under its old name.
        solver: as in `design`.
        {options}

    Returns:
        An `Update`, with the new design and the names of the units that were solved and kept.

    Raises:
        InputError: for a batch, under jit, vmap or grad, or if a shared option differs.

    Example:
        >>> import jax, ddjax
        >>> grid = ddjax.microgrid(jax.random.key(0), 6, 2, conductance=ddjax.CONSTANT_POWER_LOADS)
        >>> first, second = (ddjax.record(jax.random.key(k), grid, noise=1e-4) for k in (1, 2))
        >>> ddjax.update(ddjax.design(first, 1e-4), second, 1e-4, changed=["unit3"]).solved
        ('unit3',)
    """
    if is_traced((design, recording)) or getattr(recording, "batch_shape", None) != ():
        raise InputError("update takes the Recording of one network, outside jit, vmap and grad")
    old, network, names = units.take_apart(design), units.nodes(recording), recording.unit_names
    forced = {changed} if isinstance(changed, str) else set(changed)
    if unknown := sorted(forced - set(names)):
        raise InputError(f"changed names {unknown[0]!r}, which is no unit of the recording")
    given = {name: value for name, value in options.items() if value is not None}
    wanted = specify(recording, noise, **_inherited(design, old, recording) | given)
    units.require_compatible(design.specification, wanted)
    require_suited(recording, wanted)
    chosen = choose_solver(solver)

    kept = {}
    for i, (found, fit) in _assessments(recording, wanted, chosen):
        name, own = names[i], wanted.of_unit(i, len(names))
        if name in old.keys() - forced and can_keep(old[name], network[i], own, found, fit):
            kept[name] = with_later_bounds(old[name], found, own)
    as_kept = units.put_together(list((old | kept).values()), units.nodes(design), design.topology)
    edited = {name for name, _ in design.edits}
    refuted = objections(as_kept, recording, kept.keys() - edited).keys() | edited
    kept = {name: unit for name, unit in kept.items() if name not in refuted}

    members = [i for i, name in enumerate(names) if name not in kept]
    solved = {unit.node.name: unit for unit in _solve(recording, wanted, members, chosen)}
    every = [(kept | solved)[name] for name in names]
    new = units.put_together(every, network, recording.topology, named=bool(recording.names))
    return Update(new, tuple(solved), tuple(name for name in names if name in kept))


def _inherited(design: Design, old: dict[str, UnitDesign], recording: Recording) -> dict[str, Any]:
    options = {}
    for name, option in OPTIONS.items():
        stated = getattr(design.specification, name)
        if name in (*BOUNDS, *_GIVEN) or stated is None:
            continue
        if option.looser is not None and stated.size > 1:
            own = {unit: getattr(part.specification, name) for unit, part in old.items()}
            loosest = option.looser(own.values())
            stated = np.array([own.get(unit, loosest) for unit in recording.unit_names])
        options[name] = stated
    return options


def _assessments(
    recording: Recording, specification: Specification, solver: Solver
) -> Iterator[tuple[int, Any]]:
    """Each unit's index, with its assessment and its fit."""
    for group in groups(recording):
        data, own = unit_views(recording, specification, group)
        found = assess(data, own, group.sizes, solver)
        fits = _assemble([_fits(found)], (group,), (), recording.topology.neighbours.shape[-1])
        members = group.members or range(recording.units)
        yield from zip(members, units.rows_of((found, fits)), strict=True)


def _solve(
    recording: Recording, specification: Specification, members: Sequence[int], solver: Solver
) -> Iterable[UnitDesign]:
    if not members:
        return ()
    sizes = recording.unit_sizes
    like_units = tuple(
        Group(size, recording.padded, tuple(i for i in members if sizes[i] == size))
        for size in sorted({sizes[i] for i in members})
    )
    outcomes = [
        _design_units(*unit_views(recording, specification, group), group.sizes, solver, True)
        for group in like_units
    ]
    outcome = _assemble(outcomes, like_units, (), recording.topology.neighbours.shape[-1])
    return units.unit_designs(outcome, members, units.nodes(recording), specification, solver.name)


_design_units = jax.jit(design_units, static_argnums=(2, 3, 4))
_assemble = jax.jit(assemble, static_argnums=(1, 2, 3))
_fits = jax.jit(jax.vmap(fit_of))
