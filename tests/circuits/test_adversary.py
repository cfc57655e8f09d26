"""Designs at their certified limits, against the worst plant that their assumptions allow."""

import numpy as np
import pytest

from ddjax.proof.verify import verify
from tests.circuits import bench
from tests.circuits.rigs import LIMITS, RIGS, at_limit, designed, recording, sets


class Adversary:
    """A random search over plants on the boundary of each set, lines, and loads that switch.

    With a `reach` above 1 it leaves the sets.
    """

    def __init__(self, name, design, reach=1.0):
        self.true, self.design, self.reach = RIGS[name].bench, design, reach
        self.sets, stated = sets(design, recording(name)), design.specification
        self.loads = np.zeros(2) if stated.load_range is None else stated.load_range
        self.longest = stated.line_time_constant or 0.02
        self.strongest = self.true.conductance
        if stated.method == "diffusive":
            self.strongest = self.strongest * min(
                design.degree_bound / np.diag(self.true.laplacian())
            )

    def plant(self, genes):
        """The network, the other load, and the periods for which each load lasts."""
        lines, lags, first, second, (dwell, *_), *directions = genes
        units = []
        for true, (centre, left, right), free in zip(
            self.true.units, self.sets, directions, strict=True
        ):
            U, _, V = np.linalg.svd(free.reshape(centre.shape), full_matrices=False)
            units.append(np.vstack([(centre + self.reach * left @ U @ V @ right)[:-1], true[-1]]))
        may_open = self.design.specification.method == "diffusive"
        plant = self.true._replace(
            units=units,
            conductance=self.strongest * (np.clip(0.7 + lines, 0, 1) if may_open else 1),
            lag=self.longest * 10 ** np.clip(2 * lags - 2, -6, 0),
            load=self.loads[1 * (first > 0)],
        )
        return plant, self.loads[1 * (second > 0)], int(2 ** np.clip(3 + 2 * dwell, 0, 7))

    def largest(self, harm, tries=200):
        rng = np.random.default_rng(0)
        sizes = [3] * 5 + [centre.size for centre, *_ in self.sets]
        best, most = np.zeros(sum(sizes)), -np.inf
        for k in range(tries):
            moved = rng.normal(size=len(best)) * (k < 30 or rng.random(len(best)) < 0.25)
            genes = moved + best * (k >= 30)
            found = harm(*self.plant(np.split(genes, np.cumsum(sizes)[:-1])))
            best, most = (genes, found) if found > most else (best, most)
        return most

    def slowest_decay(self):
        return -self.largest(lambda plant, *loads: -bench.decay(plant, self.design, *loads))

    def worst(self, measure):
        return self.largest(lambda plant, *_: measure(plant, self.design), tries=100)


@pytest.mark.parametrize(("name", "option"), LIMITS)
def test_no_plant_within_the_assumptions_breaks_a_promise(name, option):
    design = at_limit(name, option)
    assert verify(design, recording(name)).proved
    adversary, stated = Adversary(name, design), design.specification
    decay = adversary.slowest_decay()
    assert decay > (stated.decay or 0)
    # Each search comes near its bound, so it would pass a bound that was much too good.
    if option == "decay":
        assert decay < (2.5 if name == "general" else 1.25) * stated.decay
    if option == "disturbance_gain":
        assert 0.45 < adversary.worst(bench.impedance) / stated.disturbance_gain < 1
    if option == "cost_scale":
        assert 0.2 < adversary.worst(bench.cost) / design.cost_bound < 1
    if option in ("sensor_std", "noise_std"):
        assert Adversary(name, design, reach=4).slowest_decay() < 0


def test_a_fast_decay_covers_slow_lines_up_to_their_stated_time_constant():
    design = designed("circuit", decay=100.0, line_time_constant=8e-3)
    assert design.certified
    assert 100 < Adversary("circuit", design).slowest_decay() < 130
