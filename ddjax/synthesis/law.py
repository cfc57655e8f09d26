"""What a gain means, which goes with it wherever it is written."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ddjax.errors import InputError
from ddjax.laws.law import Law
from ddjax.laws.parts import PARTS
from ddjax.synthesis.result import Design
from ddjax.synthesis.status import Status

GAIN_KEYS = {part.field: part.key for part in PARTS}


def law_period(design: Design) -> float | None:
    """In seconds, if the law has one. An integrator that counts steps has a period of 1."""
    period = design.specification.period
    return None if period is None else float(np.max(period))


def exported_law(design: Design) -> Law:
    """One network's law in NumPy, without stages of filters that no unit reads."""
    return jax.tree.map(np.asarray, Law.of(design)).trimmed()


def unit_entries(design: Design, units: Iterable[int]) -> Iterator[dict[str, np.ndarray]]:
    """The numbers of these units' laws by their names in files, without padding or dead stages."""
    whole, ranges, sizes = exported_law(design), input_ranges(design), design.unit_sizes
    for i in units:
        law = whole.of_unit(i, sizes[i]).trimmed()
        entries = {part.key: gain for part, gain in law.gains.items()}
        if law.filter_pole is not None:
            entries["filter_pole"] = law.filter_pole
        yield entries if ranges is None else entries | {"input_range": ranges[i, : sizes[i].m]}


def certified_law(design: Design) -> Law:
    """The law of one network's certificates. A refuted unit has no gains, and there K = L P⁻¹."""
    law, refuted = Law.of(design), (np.asarray(design.status) == Status.REFUTED)[:, None, None]
    if not refuted.any():
        return law
    ends = np.cumsum([gain.shape[-1] for gain in law.gains.values()])
    stored = np.split(design.certificate.L @ design.storage, ends, axis=-1)
    if design.certificate.predictor is not None and design.stages:
        stored[len(ends) - 1] = design.certificate.predictor.filter_gain
    pairs = zip(law.gains.items(), stored, strict=False)
    gains: dict[str, Any] = {part.field: np.where(refuted, K, gain) for (part, gain), K in pairs}
    return dataclasses.replace(law, **gains)


def operating_points(
    design: Design,
) -> tuple[Float[np.ndarray, "units n"], Float[np.ndarray, "units m"]]:
    """The x0 and u0 of u = u0 + K (x − x0)."""
    n, m, _ = design.padded
    mean = np.asarray(design.fit.mean)
    return mean[:, :n], mean[:, n : n + m]


def input_ranges(design: Design) -> Float[np.ndarray, "units m 2"] | None:
    """The (low, high) of each input in the log's units, if the law clamps u."""
    if (limited := Law.of(design).input_range) is None:
        return None
    return np.where(np.isinf(limited), limited, np.asarray(design.specification.input_range))


def require_single(design: Design) -> None:
    if design.status.ndim != 1:
        raise InputError(
            f"this design is a batch of shape {design.status.shape[:-1]}; "
            "pick one network with designs[i]"
        )


def require_certified(design: Design) -> None:
    """One unit's certificate promises nothing while another unit has none."""
    require_single(design)
    if not design.certified:
        failed = int(np.flatnonzero(np.asarray(design.status) != Status.CERTIFIED)[0])
        status = Status(int(design.status[failed])).label
        raise InputError(
            f"the design is not certified ({design.unit_names[failed]}: {status}), "
            "so it has no gains to offer"
        )
