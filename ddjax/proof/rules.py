"""The rule by which each variant is proved. Whatever has no rule here is not proved."""

from collections.abc import Callable
from typing import Any

from ddjax.options import OPTIONS
from ddjax.proof import coupling, noise, requirements
from ddjax.proof.claim import Claim, MethodRule, NoiseRule, Rules
from ddjax.proof.exact import Unproved
from ddjax.synthesis.specification import Specification

NOISE_MODELS = {
    "energy": NoiseRule(noise.energy_J, each_sample=False),
    "per-sample": NoiseRule(noise.per_sample_J, each_sample=True),
}
METHODS = {
    "diffusive": MethodRule(coupling.prove_diffusive, is_diffusive=True),
    "general": MethodRule(coupling.prove_general, is_diffusive=False),
}
OFFSETS = {"zero": False, "estimate": True}
REQUIREMENTS: dict[str, Callable[[Claim], None]] = {
    "max_gain": requirements.prove_gain_limit,
    "gain": requirements.prove_given_gain,
}
# The sets, the method's rule and the dissipation inequality take these into account.
COVERED = ("noise", "coupling_noise", "noise_model", "method", "operating_point", "alpha", "rate")


def rules_for(stated: Specification) -> Rules:
    asked = [
        name
        for name, option in OPTIONS.items()
        if name not in COVERED and getattr(stated, name) is not option.default
    ]
    for requirement in stated.extra:
        _rule("requirement", requirement.name, {})
    return Rules(
        _rule("noise model", stated.noise_model, NOISE_MODELS),
        _rule("method", stated.method, METHODS),
        _rule("operating point", stated.operating_point, OFFSETS),
        tuple(_rule("requirement", name, REQUIREMENTS) for name in asked),
    )


def _rule(kind: str, name: str, rules: dict[str, Any]) -> Any:
    if name not in rules:
        raise Unproved(f"there is no rule to prove the {kind} {name!r}")
    return rules[name]
