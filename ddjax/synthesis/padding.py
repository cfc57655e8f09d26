"""Put the outcomes of groups of like units into the padded arrays of one design."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ddjax.evidence.units import Group
from ddjax.synthesis.certify import Outcome


def assemble(
    outcomes: Sequence[Outcome], groups: Sequence[Group], batch: tuple[int, ...], slots: int
) -> Outcome:
    """Each outcome has the units of its group in all networks along one leading axis."""
    kept = max(_kept(outcome) for outcome in outcomes)
    padded = [
        _pad(outcome, group, slots, kept) for outcome, group in zip(outcomes, groups, strict=True)
    ]

    def merge(*leaves: Array) -> Array:
        parts = [leaf.reshape(*batch, -1, *leaf.shape[1:]) for leaf in leaves]
        if len(parts) == 1:
            return parts[0]
        order = np.argsort([unit for group in groups for unit in group.members or ()])
        return jnp.take(jnp.concatenate(parts, axis=len(batch)), order, axis=len(batch))

    return jax.tree.map(merge, *padded)


def _kept(outcome: Outcome) -> int:
    per_sample = outcome.certificate.per_sample
    return 0 if per_sample is None else per_sample.index.shape[-1]


Axis = tuple[np.ndarray, int]
"""Where the entries of an axis go, and its padded length."""


def _place(values: Array, *axes: Axis) -> Array:
    for axis, (index, length) in enumerate(axes, start=1):
        if len(index) < length:
            source = np.full(length, len(index))
            source[index] = np.arange(len(index))
            values = jnp.take(values, source, axis=axis, mode="fill", fill_value=0)
    return values


def _pad(outcome: Outcome, group: Group, slots: int, kept: int) -> Outcome:
    sizes, most = group.sizes, group.padded
    n, m, p = ((np.arange(own), padded) for own, padded in zip(sizes, most, strict=True))
    q, r = (sizes.rows(most), most.n + most.p), (sizes.columns(most), sum(most))
    outputs = (np.r_[: sizes.p, most.p : (slots + 1) * most.p], (slots + 1) * most.p)

    def by_slot(values: Array, *axes: Axis) -> Array:
        values = _place(values, *axes, outputs)
        return values.reshape(*values.shape[:-1], slots + 1, most.p)

    certificate, fit, per_sample = outcome.certificate, outcome.fit, outcome.certificate.per_sample
    if per_sample is not None:
        samples = (np.arange(_kept(outcome)), kept)
        per_sample = dataclasses.replace(
            per_sample,
            index=_place(per_sample.index, samples),
            multipliers=_place(per_sample.multipliers, samples),
            witness=_place(per_sample.witness, q, (np.append(r[0], r[1]), r[1] + 1)),
        )
    certificate = dataclasses.replace(
        certificate,
        P=_place(certificate.P, n, n),
        L=_place(certificate.L, m, n),
        F=_place(certificate.F, p, p),
        G=_place(certificate.G, p, p),
        H=_place(certificate.H, p, p),
        allowance=_place(certificate.allowance, q),
        coupling_allowance=_place(certificate.coupling_allowance, p),
        per_sample=per_sample,
    )
    fit = dataclasses.replace(
        fit,
        model=_place(fit.model, q, r),
        offset=_place(fit.offset, q),
        mean=_place(fit.mean, r),
        excitation=_place(fit.excitation, r),
        coupling_excitation=by_slot(fit.coupling_excitation),
        coupling=by_slot(fit.coupling, p),
        coupling_radius=by_slot(fit.coupling_radius, p),
    )
    return outcome._replace(gain=_place(outcome.gain, m, n), certificate=certificate, fit=fit)
