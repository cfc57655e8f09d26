"""A new requirement is one small class, and nothing that does not know it lets it pass."""

import jax
import numpy as np
import pytest

import ddjax
from ddjax.synthesis.design import synthesize
from ddjax.synthesis.keywords import specify
from ddjax.synthesis.requirements.base import Requirement
from tests.proof.cases import NOISE, case

LIMIT = 200.0


class Roundness(Requirement):
    """λ D ≤ P ≤ limit·λ D, where D is the identity of the physical units."""

    name, easier = "roundness", "larger"

    limit: jax.Array

    def constrain(self, unit):
        floor = unit.build.variable(unit.build.model.scalar(), 0.25)
        identity = unit.scales.state**-2 / (unit.scales.state**-2).sum()
        unit.build.definite(unit.P - floor.times_diagonal(identity))
        unit.build.definite(floor.times_diagonal(self.limit * identity) - unit.P)

    def implies(self, other):
        return bool(self.limit <= other.limit)

    def promise(self):
        return f"each storage has a condition number of at most {np.max(self.limit):g}"


def designed(limit):
    _, recording, _ = case("diffusive")
    stated = specify(recording, NOISE).replace(extra=(Roundness(np.array(limit)),))
    return synthesize(recording, stated)


def test_a_new_requirement_is_met_on_the_true_model():
    network, _, plain = case("diffusive")
    result = designed(LIMIT)
    assert result.certified
    assert np.linalg.cond(result.storage).max() <= LIMIT < np.linalg.cond(plain.storage).min()
    assert ddjax.spectral_radius(network, result.gain) < 1 < ddjax.spectral_radius(network)
    x = ddjax.simulate(network, result.gain, 1.0).x
    assert (np.diff(np.einsum("tia,iab,tib->t", x, result.storage, x)) < 0).all()
    assert f"condition number of at most {LIMIT:g}" in " ".join(repr(result).split())


def test_advice_names_a_new_requirement_that_cannot_be_met():
    assert "a larger `roundness`" in " ".join(ddjax.advise(designed(1.01))["unit1"])


def test_the_proof_and_the_file_refuse_it_by_name(tmp_path):
    _, recording, _ = case("diffusive")
    result = designed(LIMIT)
    flaws = set(ddjax.verify(result, recording).flaws.values())
    assert flaws == {("there is no rule to prove the requirement 'roundness'",)}
    with pytest.raises(ddjax.InputError, match="requirement 'roundness'"):
        ddjax.save_design(result, tmp_path / "design.json")
    assert not list(tmp_path.iterdir())
