"""The rule by which each variant is proved. Whatever has no rule here is not proved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ddjax.options import OPTIONS
from ddjax.proof import coupling, local, measured, sets, sources
from ddjax.proof.claim import MethodRule, NoiseRule, Rules
from ddjax.proof.exact import Unproved, exact, require
from ddjax.synthesis.specification import Specification

_PLAIN = (sets.plain_systems, sets.plain_couplings)
NOISE_MODELS = {
    "energy": NoiseRule(*_PLAIN, sets.energy_J),
    "per-sample": NoiseRule(*_PLAIN, sets.per_sample_J, each_sample=True),
    "energy, with sensors": NoiseRule(
        sources.sensor_systems, sources.sensor_couplings, sets.energy_J
    ),
    "energy, Gaussian": NoiseRule(
        sources.gaussian_systems, sources.gaussian_couplings, sets.energy_J
    ),
}
METHODS = {
    "diffusive": MethodRule(coupling.prove_diffusive, True, lambda limit: exact(0.5)),
    "general": MethodRule(coupling.prove_general, False, lambda limit: limit / 4),
}
OFFSETS = {"zero": False, "estimate": True}
# These need no data, so `update` and `join` check them too.
OF_THE_GAIN: dict[str, Callable[..., None]] = {
    "max_gain": local.prove_gain_limit,
    "gain": local.prove_given_gain,
}
REQUIREMENTS: dict[str, Callable[..., None]] = {"state_weight": local.prove_cost}
# The options that those rules, the sets and the dissipation inequality take into account as well.
COVERED = """noise coupling_noise sensor_std sensor_noise noise_std confidence noise_model method
operating_point known_weights continuous period delay integral alpha rate decay line_time_constant
load_range disturbance_gain input_weight integral_weight cost_scale integral_gain pending_gain
input_range"""


# All that may be stated with an estimated noise. Its weights promise nothing.
MEASURED = """noise coupling_noise noise_estimated confidence method operating_point memory
filter_pole period delay integral input_range rate decay state_weight input_weight integral_weight
gain integral_gain pending_gain filter_gain"""


def rules_for(specification: Specification) -> Rules:
    if specification.noise_estimated:
        return _rules_for_measured(specification)
    asked = [
        name
        for name, option in OPTIONS.items()
        if name not in COVERED.split() and getattr(specification, name) is not option.default
    ]
    for requirement in specification.extra:
        _rule("requirement", requirement.name, {})
    model, method = specification.noise_model, _rule("method", specification.method, METHODS)
    sensors = specification.sensor_std is not None or specification.sensor_noise is not None
    if specification.noise_std is not None and not sensors:
        model += ", Gaussian"
    elif sensors or specification.continuous:
        model += ", with sensors"
    bounded = method.is_diffusive or not specification.known_weights
    require(bounded, "there is no rule to prove this method from bounds on the weights")
    return Rules(
        _rule("noise model", model, NOISE_MODELS),
        method,
        local.continuous if specification.continuous else local.discrete,
        _rule("operating point", specification.operating_point, OFFSETS),
        tuple(
            _rule("requirement", name, REQUIREMENTS) for name in asked if name not in OF_THE_GAIN
        ),
        tuple(OF_THE_GAIN[name] for name in asked if name in OF_THE_GAIN),
    )


def _rules_for_measured(specification: Specification) -> Rules:
    """Only the last two of these are used, since there is neither a port nor a stated noise."""
    for name, option in OPTIONS.items():
        is_default = np.array_equal(getattr(specification, name), option.default)
        require(
            name in MEASURED.split() or is_default, f"with an estimated noise, {name} has no rule"
        )
    for requirement in specification.extra:
        _rule("requirement", requirement.name, {})
    given = (local.prove_given_gain,) * (specification.gain is not None)
    return Rules(
        NOISE_MODELS["energy"],
        METHODS["general"],
        local.discrete,
        requirements=(),
        has_offset=_rule("operating point", specification.operating_point, OFFSETS),
        of_the_gain=(measured.prove_same_filters, *given),
    )


def _rule(kind: str, name: str, rules: dict[str, Any]) -> Any:
    if name not in rules:
        raise Unproved(f"there is no rule to prove the {kind} {name!r}")
    return rules[name]
