"""Design again only where a network has changed."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.evidence.units import Group, groups
from ddjax.noise_bound import Noise
from ddjax.numerics import xp
from ddjax.numerics.precision import in_float64, is_traced
from ddjax.options import BOUNDS, ESTIMATE, GIVEN, OPTIONS, Options, takes_options
from ddjax.plug import units
from ddjax.plug.staleness import can_keep, is_refused, serves, with_later_bounds
from ddjax.plug.units import UnitDesign
from ddjax.proof.verify import objections
from ddjax.sdp.choice import SolverOptions, choose_solver
from ddjax.sdp.solver import Solver
from ddjax.synthesis import one_network
from ddjax.synthesis.certify import fit_of
from ddjax.synthesis.check import findings, is_wanted, warn_of_understated_noise, with_check
from ddjax.synthesis.groups import assemble
from ddjax.synthesis.keywords import require_suited, specify
from ddjax.synthesis.measured import network as measured
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.result import Design
from ddjax.synthesis.saturation import vet_input_range
from ddjax.synthesis.shared_scale import with_shared_scale


class Update(NamedTuple):
    """What `update` returns.

    Attributes:
        design: of the network as it is.
        solved, kept: the names of the units that were solved, and of those that were not.
    """

    design: Design
    solved: tuple[str, ...]
    kept: tuple[str, ...]


@in_float64
@takes_options(without=GIVEN, inherited=True)
def update(
    design: Design,
    recording: Recording,
    noise: ArrayLike | Noise | str | None = None,
    *,
    changed: Iterable[str] = (),
    solver: str | SolverOptions = "auto",
    check: bool | None = None,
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
        noise: the bound for this recording. A kept unit keeps that of its own. A noise that
            was estimated is so again.
        changed: units to solve in any case, such as one that was replaced under its old name.
        solver: as in `design`.
        check: as in `design`. With it, a unit is not kept on new data that `design` would refuse,
            such as data without excitation. Leave out the signals of a unit that was not recorded.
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
    old, names, law_states = (
        units.take_apart(design),
        recording.unit_names,
        design.specification.law_states,
    )
    network = units.nodes(recording, law_states)
    forced = {changed} if isinstance(changed, str) else set(changed)
    if unknown := sorted(forced - set(names)):
        raise InputError(f"changed names {unknown[0]!r}, which is no unit of the recording")
    given = {name: value for name, value in options.items() if value is not None}
    inherited = _inherited(design, old, recording, given)
    if "decay" in given:
        inherited.pop("line_time_constant", None)
    if noise is None and design.specification.noise_estimated:
        noise = ESTIMATE
    wanted = specify(recording, noise, **inherited | given)
    units.require_compatible(design.specification, wanted.specification)
    require_suited(recording, wanted)
    chosen = choose_solver(solver)
    wanted = with_shared_scale(recording, wanted, chosen)

    strict = is_wanted(check, recording)
    candidates = {name: unit for name, unit in old.items() if name not in forced}
    kept = dict(_keepable(candidates, recording, wanted, chosen, strict))
    as_kept = units.put_together(
        list((old | kept).values()), units.nodes(design, law_states), design.topology
    )
    edited = {name for name, _ in design.edits}
    refuted = objections(as_kept, recording, kept.keys() - edited, strict).keys() | edited
    kept = {name: unit for name, unit in kept.items() if name not in refuted}

    solving = wanted
    if wanted.noise_model.confidence is not None:
        kept, solving = _with_risk_left(kept, wanted, len(names))
    members = [i for i, name in enumerate(names) if name not in kept]
    solved = {unit.node.name: unit for unit in _solve(recording, solving, members, chosen)}
    every = [(kept | solved)[name] for name in names]
    new = units.put_together(every, network, recording.topology, named=bool(recording.names))
    if wanted.noise_model.confidence is not None:
        whole = new.specification.replace(confidence=wanted.noise_model.confidence)
        new = dataclasses.replace(new, specification=whole)
    if (ends := wanted.form.input_range) is not None:
        # No certificate rests on the range, so a unit that is kept takes the new one too.
        new = dataclasses.replace(new, specification=new.specification.replace(input_range=ends))
        vet_input_range(new, recording)
    if strict:
        against_log = findings(new, recording)
        if stale := kept.keys() & {names[i] for i in np.flatnonzero(against_log.refuted_units)}:
            again = forced | stale
            return update(design, recording, noise, changed=again, solver=solver, **options)
        warn_of_understated_noise(new, recording)
        new = with_check(new, against_log.with_earlier(design.check, kept))
    return Update(new, tuple(solved), tuple(name for name in names if name in kept))


def _inherited(
    design: Design, old: dict[str, UnitDesign], recording: Recording, given: Collection[str]
) -> dict[str, Any]:
    """What differs from unit to unit goes by name. A new unit gets the loosest, or must be told."""
    options = {}
    for name, option in OPTIONS.items():
        earlier = getattr(design.specification, name)
        if name in (*BOUNDS, *GIVEN, *given, "noise_estimated") or earlier is None:
            continue
        if option.axes is not None and not option.shared:
            by_name = {unit: getattr(part.specification, name) for unit, part in old.items()}
            first, *others = by_name.values()
            alike = all(eqx.tree_equal(first, other) for other in others)
            usual = first if alike or option.looser is None else option.looser(by_name.values())
            if not alike and option.looser is None and set(recording.unit_names) - set(by_name):
                usual = None
            each = [by_name.get(unit, usual) for unit in recording.unit_names]
            if any(value is None for value in each):
                raise InputError(f"the old units differ in {name}, so give it for the new network")
            earlier = first if alike else jax.tree.map(lambda *values: np.stack(values), *each)
        options[name] = earlier
    return options


def _with_risk_left(
    kept: dict[str, UnitDesign], wanted: Problem, count: int
) -> tuple[dict[str, UnitDesign], Problem]:
    """The units that are solved share the risk that the kept ones leave. If that is next to none,
    all are solved.
    """
    risk = 1 - float(np.min(np.asarray(wanted.noise_model.confidence)))
    left = risk - sum(float(np.sum(unit.outcome.certificate.risk or 0)) for unit in kept.values())
    share = left / max(count - len(kept), 1) * count
    if left < 0 or (len(kept) < count and share < 1e-3 * risk):
        return {}, wanted
    return kept, wanted.replace(confidence=1 - np.clip(share, 1e-3 * risk, risk))


def _keepable(
    old: dict[str, UnitDesign], recording: Recording, wanted: Problem, solver: Solver, strict: bool
) -> Iterator[tuple[str, UnitDesign]]:
    """With an estimated noise, only `objections` holds the new data against a unit."""
    names, network = recording.unit_names, units.nodes(recording, wanted.form.law_states)
    if wanted.is_measured:
        for i, name in enumerate(names):
            if name in old and serves(old[name], network[i], wanted.of_unit(i, len(names))):
                yield name, old[name]
        return
    for i, (assessment, fit) in _assessments(recording, wanted, solver):
        name, by_unit = names[i], wanted.of_unit(i, len(names))
        may_stay = name in old and not (strict and is_refused(assessment))
        if may_stay and can_keep(old[name], network[i], by_unit, assessment, fit):
            yield name, with_later_bounds(old[name], assessment, by_unit)


def _assessments(
    recording: Recording, problem: Problem, solver: Solver
) -> Iterator[tuple[int, Any]]:
    """Each unit's index, with its assessment and its fit."""
    slots = recording.topology.neighbours.shape[-1]
    for group in groups(recording):
        assessment, _ = one_network.assessed(recording, problem, group, solver)
        with xp.on_host():
            fits = assemble(
                [xp.vmap(fit_of)(assessment)], (group,), (), slots, problem.form.law_states
            )
        members = group.members or range(recording.units)
        yield from zip(members, units.rows_of((assessment, fits)), strict=True)


def _solve(
    recording: Recording, problem: Problem, members: Sequence[int], solver: Solver
) -> Iterable[UnitDesign]:
    if not members:
        return ()
    sizes = recording.unit_sizes
    like_units = tuple(
        Group(size, recording.padded, tuple(i for i in members if sizes[i] == size))
        for size in sorted({sizes[i] for i in members})
    )
    outcome = (measured if problem.is_measured else one_network).of_groups(
        recording, problem, like_units, solver
    )
    return units.unit_designs(
        outcome,
        members,
        units.nodes(recording, problem.form.law_states),
        problem.specification,
        solver.name,
    )
