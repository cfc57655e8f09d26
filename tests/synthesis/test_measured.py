"""Designs from measured signals alone, judged on true plants whose other states are hidden."""

import dataclasses
import json
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import ddjax
from ddjax import Status
from ddjax.laws.filters import chain
from ddjax.numerics.precision import is_traced
from ddjax.text import on_command_line

RING, CHAIN = [(0, 1), (1, 2), (2, 0)], [(0, 1), (1, 2)]


class Plant(NamedTuple):
    """Each unit has a sensor behind a core that grows. A large one has a second input and state."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    sizes: list
    topology: ddjax.Topology

    @staticmethod
    def of(edges, units=3, *, directed=False, large=(), weight=0.02):
        topology = ddjax.Topology.from_edges(units, edges, directed=directed)
        blocks = []
        for i in range(units):
            A, B, C = np.array([[0.6, 0.4], [0, 1.05 + 0.01 * i]]), np.eye(2)[:, 1:], np.eye(1, 2)
            if i in large:
                A, B, C = block_diag(A, 1.02), block_diag(B, 1.0), block_diag(C, 1.0)
                A[1, 2] = 0.05
            blocks.append((A, 0.3 * B, C))
        A, B, C = (block_diag(*part) for part in zip(*blocks, strict=True))
        first = np.cumsum([0, *(len(block[0]) for block in blocks)])
        for i, row in enumerate(topology.neighbours):
            for j in row[row >= 0]:
                A[first[i] + 1, [first[j], first[i]]] += weight, -weight
        return Plant(A, B, C, [(1 + (i in large),) * 2 + (1,) for i in range(units)], topology)

    def record(self, seed=0, samples=1200, *, noise=0.01, disturbed=False, dither=1.0):
        """Under a mild feedback, around an operating point."""
        rng, state, rows = np.random.default_rng(seed), np.zeros(len(self.A)), []
        d = np.repeat(rng.normal(size=(samples // 20 + 1, self.B.shape[1])), 20, axis=0) * disturbed
        for t in range(samples + 1):
            x = self.C @ state + noise * rng.normal(size=len(self.C))
            u = dither * rng.normal(size=len(x)) - 0.5 * x
            rows.append((x + 48, u + 5))
            state = self.A @ state + self.B @ (u + d[t]) + 3 * noise * rng.normal(size=len(state))
        widest = max(self.sizes)[0]
        used = np.arange(widest) < np.array(self.sizes)[:, :1]
        x, u, loads = np.zeros((3, samples + 1, *used.shape))
        x[:, used], u[:, used] = np.swapaxes(rows, 0, 1)
        loads[:, used] = d[: samples + 1]
        rest = {"sizes": self.sizes, "dt": 0.1, "d": loads if disturbed else None}
        return ddjax.Recording(x, u, None, x[..., :1], self.topology, **rest)


def literal_law(design, i):
    """One unit's law from x to u, from the formulas of the manual."""
    (n, m, p), place = design.unit_sizes[i], design.placement(design.unit_sizes[i])
    asked, stages, gains = design.specification, design.stages, []
    for name, axes in (("", "mn"), ("integral_", "mp"), ("pending_", "mD"), ("filter_", "mF")):
        if (gain := getattr(design, f"{name}gain")) is not None:
            gains.append(np.asarray(gain[i])[place.unpadded(axes, gain[i].shape)])
    c, widths = np.hstack(gains), [n, p * asked.integral, m * asked.delay, stages * (n + m)]
    x, z, pending, f = np.split(np.eye(sum(widths)), np.cumsum(widths[:-1]))
    y = np.asarray(design.certificate.predictor.outputs[i])[:p, :n] @ x
    queue, (F, g) = np.vstack([pending, c]), chain(design.certificate.predictor.pole[i], stages)
    s = np.vstack([x, queue[:m]])
    filters = np.kron(F, np.eye(n + m)) @ f + np.kron(g[:, None], np.eye(n + m)) @ s
    following = np.vstack([z - (asked.period if len(z) else 0) * y[: len(z)], queue[m:], filters])
    return following[:, n:], following[:, :n], queue[:m, n:], queue[:m, :n]


def true_loop(plant, design):
    laws = (literal_law(design, i) for i in range(len(design.status)))
    A, B, C, D = (block_diag(*part) for part in zip(*laws, strict=True))
    return np.block([[plant.A + plant.B @ D @ plant.C, plant.B @ C], [B @ plant.C, A]])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def estimated(recording, **options):
    """In NumPy arrays, whose arithmetic JAX does not have to compile."""
    design = ddjax.design(recording, "estimate", **options)
    return design if is_traced(design) else jax.tree.map(np.asarray, design)


@pytest.fixture(scope="module")
def ring():
    plant = Plant.of(RING)
    return plant, plant.record()


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (Plant.of(RING), {}),
        (Plant.of(CHAIN), {"integral": True, "delay": 2, "decay": 0.3}),
        (Plant.of(RING, directed=True), {"rate": 0.9}),
        (Plant.of(CHAIN, large=(1,)), {"integral": True, "delay": 1, "rate": 0.98}),
        (Plant.of([], units=1), {"integral": True, "state_weight": 1.0, "input_weight": 5.0}),
    ],
)
def test_an_unstable_plant_with_hidden_states_gets_its_rate(plant, options):
    design = estimated(plant.record(), **options)
    assert design.certified
    assert design.check.verdict == "not refuted"
    rate = options.get("rate", np.exp(-0.1 * options.get("decay", 0.0)))
    assert radius(true_loop(plant, design)) < rate <= 1 < radius(plant.A)
    assert design.stages > 0
    assert "estimated from the log" in " ".join(repr(design).split())


def test_the_stored_certificate_is_the_inequality_of_the_manual():
    plant = Plant.of([(0, 1), (1, 0), (1, 2)], directed=True, large=(0,))
    design = estimated(plant.record(), integral=True, delay=1, rate=0.97, check=False)
    assert design.certified
    for i, (n, m, p) in enumerate(design.unit_sizes):
        stored = jax.tree.map(lambda leaf, i=i: leaf[i], design.certificate.predictor)
        slots = tuple(np.flatnonzero(design.topology.neighbours[i] >= 0))
        place = design.placement(design.unit_sizes[i])
        place = place._replace(order=slots, used_stages=int(stored.stages))

        def own(values, axes, place=place):
            return values[place.unpadded(axes, values.shape)]

        stages, d = int(stored.stages), len(slots)
        widths = [n, p, m, stages * (n + m), stages * d, d]
        x, z, u, f, g, w = np.split(np.eye(sum(widths)), np.cumsum(widths[:-1]))
        gains = zip(("gain", "integral_gain", "pending_gain", "filter_gain"), "npDF", strict=True)
        K = np.hstack([own(getattr(design, name)[i], "m" + axis) for name, axis in gains])
        s, y, (F, b) = np.vstack([x, u]), own(stored.outputs, "pn") @ x, chain(stored.pole, stages)
        memories = zip(np.split(f, stages), np.split(g, stages), strict=True)
        r = np.vstack([s, w, *(np.vstack(pair) for pair in memories)])
        filters = [
            np.kron(F, np.eye(len(now))) @ held + np.kron(b[:, None], now)
            for held, now in ((f, s), (g, w))
        ]
        following = [own(stored.centre, "nG") @ r, z - 0.1 * y, K @ np.vstack([x, z, u, f])]
        M = np.vstack([*following, *filters, own(stored.whitener, "GG") @ r, y])
        T, h = own(stored.root, "XX"), own(stored.neighbour_levels, "s")
        multiplier, P = design.certificate.multiplier[i], T @ T.T
        top = P - multiplier * np.pad(own(stored.spread, "nn"), (0, len(P) - n))
        levels = block_diag(top, multiplier * np.eye(len(r)), stored.output_level)
        np.linalg.cholesky(levels - M @ block_diag(P / 0.97**2, np.diag(h)) @ M.T)
        cyclic = ~design.topology.acyclic[i, slots]
        assert (stored.output_level / h)[cyclic].sum() < 1
        assert design.fit.neighbour_gain[i] ** 2 < (stored.output_level / h).sum()


def test_only_an_edge_on_a_cycle_needs_a_small_gain():
    chain = Plant.of([(0, 1)], units=2, directed=True)
    chain.A[3, 0] = 2.0
    recording = chain.record()
    given = {"gain": np.full((2, 1, 1), -0.5), "check": False}
    design = estimated(recording, **given)
    assert design.certified
    loop, points = true_loop(chain, design), np.exp(1j * np.linspace(0, np.pi, 2000))
    rest = loop[2:4, 2:4]
    peak = max(abs(np.linalg.solve(z * np.eye(2) - rest, chain.A[2:, 0])[0]) for z in points)
    np.testing.assert_allclose(design.fit.neighbour_gain, [0, peak], rtol=0.05)
    assert peak > 10
    both_ways = dataclasses.replace(recording, topology=ddjax.Topology.from_edges(2, [(0, 1)]))
    assert estimated(both_ways, memory=1, **given).status[1] == Status.INFEASIBLE


def test_runs_gaps_and_measured_disturbances():
    plant = Plant.of(CHAIN)
    runs = [plant.record(seed, 250, disturbed=True) for seed in range(5)]
    gap = np.full((1, 3, 1), np.nan)
    x = np.concatenate([part for run in runs for part in (run.x, gap)])
    u, d = (np.concatenate([p for run in runs for p in (getattr(run, s), gap, gap)]) for s in "ud")
    x[100::171, 1] = np.nan
    design = estimated(ddjax.Recording(x, u, None, x, plant.topology, d=d), rate=0.9)
    assert design.certified
    assert radius(true_loop(plant, design)) < 0.9
    blind = estimated(ddjax.Recording(x, u, None, x, plant.topology), memory=1, check=False)
    assert (design.fit.noise_variance < blind.fit.noise_variance / 3).all()


def test_a_log_without_noise_is_certified():
    plant = Plant.of(CHAIN)
    design = estimated(plant.record(samples=200, noise=0.0), rate=0.9)
    assert design.certified
    assert radius(true_loop(plant, design)) < 0.9


def test_physical_units_change_nothing(ring):
    _, recording = ring
    other = dataclasses.replace(
        recording, x=1e4 * recording.x, y=1e4 * recording.y, u=1e-5 * recording.u
    )
    first, second = (estimated(log, integral=True, check=False) for log in (recording, other))
    np.testing.assert_allclose(second.gain * 1e9, first.gain, rtol=1e-4)
    np.testing.assert_allclose(second.integral_gain * 1e9, first.integral_gain, rtol=1e-4)


def test_a_heavier_weight_on_u_gives_a_gentler_law(ring):
    weights = np.array([1.0, 1.0, 1.0]), np.array([1e-2, 1e-2, 1e-2])
    fixed = {"memory": 1, "filter_pole": 0.3, "check": False}
    gentle, strong = (estimated(ring[1], input_weight=weight, **fixed) for weight in weights)
    assert gentle.certified and strong.certified
    assert (2 * abs(gentle.gain) < abs(strong.gain)).all()
    assert gentle.cost_bound is None


def test_given_gains_are_certified_as_they_are_or_refused(ring):
    plant, recording = ring
    pi = {"gain": np.full((3, 1, 1), -0.6), "integral_gain": np.full((3, 1, 1), 0.1)}
    design = estimated(recording, integral=True, **pi)
    assert design.certified
    assert np.array_equal(design.gain, pi["gain"]) and not design.filter_gain.any()
    assert (true := radius(true_loop(plant, design))) < 1
    pi |= {"memory": 1, "check": False}
    assert not estimated(recording, integral=True, rate=true - 0.005, **pi).certified
    wrong = estimated(recording, integral=True, **pi | {"gain": -pi["gain"]})
    assert (wrong.status == Status.INFEASIBLE).all() and np.isnan(wrong.gain).all()
    assert "Mind the sign" in ddjax.advise(wrong)["unit1"][0]


def test_a_designed_law_is_certified_when_it_is_given(ring):
    design = estimated(ring[1], memory=2, filter_pole=0.3, rate=0.9, check=False)
    law = {name: getattr(design, name) for name in ("gain", "filter_gain", "filter_pole")}
    again = estimated(ring[1], rate=0.9, check=False, **law)
    assert again.certified
    assert np.array_equal(again.filter_gain, design.filter_gain)


def test_a_richer_predictor_contradicts_a_rate_that_a_hidden_store_forbids():
    """The store's pole lies beside a zero, so a predictor without memory fits fairly well."""
    A, B = np.array([[0.5, 0.02], [0.1, 0.9]]), np.eye(2, 1)
    plant = Plant(A, B, np.eye(1, 2), [(1, 1, 1)], ddjax.Topology.from_edges(1, []))
    recording = plant.record(noise=1e-3)
    design = estimated(recording, memory=0, rate=0.8)
    assert design.status == Status.NOISE_BOUND_CONTRADICTED
    assert "on a richer one" in ddjax.advise(design)["unit1"][0]
    modest = estimated(recording, memory=0, rate=0.95)
    assert modest.certified and modest.filter_gain is None
    assert 0.8 < radius(true_loop(plant, modest)) < 0.95


def test_a_predictor_that_fits_worse_than_the_best_is_named(ring):
    _, recording = ring
    best, poor = estimated(recording), estimated(recording, memory=1, filter_pole=0.93)
    assert best.certified
    assert poor.certified
    assert best.fit.misfit.max() < 1.05 < 1.1 < poor.fit.misfit.min()
    assert "as much as the best" in " ".join(str(poor).split())
    assert "as much as the best" not in " ".join(str(best).split())


def test_a_log_under_feedback_alone_supports_no_design():
    design = estimated(Plant.of(CHAIN).record(dither=0.0))
    assert (design.status == Status.TOO_LITTLE_EXCITATION).all()
    advice = " ".join(ddjax.advise(design)["unit2"])
    assert "no excitation of its own" in advice and "larger inputs" not in advice


def test_bad_data_get_a_status_and_advice(ring):
    _, recording = ring
    short = estimated(Plant.of(RING).record(samples=15))
    assert (short.status == Status.TOO_LITTLE_EXCITATION).all()
    assert "needs at least 23" in ddjax.advise(short)["unit1"][0]
    u = recording.u.copy()
    u[7, 0], u[:, 1] = np.inf, 5.0
    design = estimated(dataclasses.replace(recording, u=u))
    assert design.status.tolist() == [Status.INVALID_DATA, Status.TOO_LITTLE_EXCITATION, 0]
    assert "Not certified" in repr(design)


@pytest.mark.parametrize(
    ("noise", "options", "words"),
    [
        (None, {}, "--noise estimate"),
        ("estimate", {"max_gain": 1.0}, "--noise estimate has no proof together with --max-gain"),
        ("estimate", {"memory": 9}, "from 0 to 8"),
        ("estimate", {"filter_pole": 1.0}, "from 0 to 0.999"),
        ("estimate", {"gain": [[1.0]], "filter_gain": [[1.0, 2.0]]}, "its --filter-pole"),
        ("estimate", {"gain": [[1.0]], "filter_gain": [[1.0]], "filter_pole": 0.5}, "2 columns"),
        (1e-3, {"memory": 1}, "only together with --noise estimate"),
    ],
)
def test_a_mistake_is_named(ring, noise, options, words):
    recording = dataclasses.replace(ring[1], v=ring[1].y)
    with on_command_line(), pytest.raises(ddjax.InputError, match=words):
        ddjax.design(recording, noise, **options)


def test_an_output_must_be_measured_among_the_x(ring):
    y = ring[1].y * np.array([1, 2, 1])[:, None]
    with pytest.raises(ddjax.InputError, match="that of unit2 is none"):
        estimated(dataclasses.replace(ring[1], y=y))


def test_no_predictor_is_chosen_under_jit(ring):
    with pytest.raises(ddjax.InputError, match="give `memory` and `filter_pole`"):
        jax.jit(estimated)(ring[1])


@pytest.fixture(scope="module")
def pair():
    plant = Plant.of([(0, 1)], units=2)
    return plant, plant.record(samples=400)


def test_a_batch_has_the_laws_of_its_networks(pair):
    plant, recording = pair
    spoilt = dataclasses.replace(recording, u=0 * recording.u)
    batch = ddjax.stack([recording, plant.record(1, 400), spoilt])
    options = {"memory": 1, "filter_pole": 0.3, "rate": 0.9}
    designs, single = estimated(batch, **options), estimated(recording, **options)
    assert designs.certified.tolist() == [True, True, False]
    np.testing.assert_allclose(designs[0].filter_gain, single.filter_gain, rtol=1e-5)
    assert radius(true_loop(plant, designs[1])) < 0.9
    chosen = estimated(batch, rate=0.9)
    assert chosen.certified.tolist() == [True, True, False]
    assert radius(true_loop(plant, chosen[1])) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["native", "jax", "cvxpylayers"])
def test_derivatives_in_the_data_and_the_pole(pair, solver):
    _, recording = pair
    direction = np.random.default_rng(2).normal(size=recording.u.shape)

    def figure(point, solver=solver):
        log = dataclasses.replace(recording, u=recording.u + point[1] * direction)
        design = estimated(log, memory=1, filter_pole=point[0], solver=solver, check=False)
        return design.gain.sum() + design.filter_gain.sum()

    point, steps = np.array([0.3, 0.0]), 1e-4 * np.eye(2)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(figure)))(point[None])
    differences = [(figure(point + h, "auto") - figure(point - h, "auto")) / 2e-4 for h in steps]
    tolerance = 2e-2 if solver == "cvxpylayers" else 1e-3
    np.testing.assert_allclose(values[0], figure(point, "auto"), rtol=tolerance)
    np.testing.assert_allclose(slopes[0], differences, rtol=tolerance)


INTEGRAL, LATE = {"integral": True}, {"integral": True, "delay": 1}
SHARED = {
    "heaters-short/measured.toml": INTEGRAL | {"decay": 0.003},
    "heaters-long/measured.toml": INTEGRAL | {"decay": 0.003},
    "heaters-simulated/measured.toml": INTEGRAL | {"decay": 0.005},
    "tanks/measured.toml": INTEGRAL | {"decay": 0.01},
    "platoon/measured.toml": {"decay": 0.2},
    "buck/measured.toml": LATE | {"decay": 100},
    "buck/voltage-only.toml": LATE | {"decay": 30},
    "boost/measured.toml": LATE | {"decay": 30},
    "boost/voltage-only.toml": LATE | {"decay": 10},
}
QUICK = ("tanks/measured.toml", "buck/voltage-only.toml")


@pytest.mark.filterwarnings("ignore:.*nothing settles the unit")
@pytest.mark.parametrize("decays", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case not in QUICK)) for case in SHARED]
)
def test_an_outside_plant_has_its_decay(shared, case, decays):
    if not (path := shared / "plants" / case).exists():
        pytest.skip("the plants are not beside this checkout")
    options = SHARED[case] | ({} if decays else {"decay": None})
    design = estimated(ddjax.read_experiment(path).recording, **options)
    assert design.certified
    truth = json.loads((path.parent / "truth.json").read_text())
    A, B, C = (np.array(truth[name]) for name in "ABC")
    plant = Plant(A, B, C[::2] if "voltage" in case else C, [], design.topology)
    assert -np.log(radius(true_loop(plant, design))) / truth["period"] > (options["decay"] or 0)
