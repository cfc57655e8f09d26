"""From an iterate to a verdict. Only the check here, outside the solver, certifies."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ddjax.evidence.predictor import Predictor
from ddjax.numerics import linalg, xp
from ddjax.numerics.arrays import AnyArray, select
from ddjax.numerics.precision import EPSILON
from ddjax.options import GIVEN
from ddjax.synthesis.certify import verdict, withheld
from ddjax.synthesis.measured.loop import DOUBLINGS, Loop, state_widths
from ddjax.synthesis.measured.program import Iterate
from ddjax.synthesis.outcome import Certificate, Fit, Outcome, PredictorCertificate
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.status import POSED, Status, is_among

# In radians a step. A gain from the neighbours is looked for at these.
FREQUENCIES = np.append(0.0, np.geomspace(1e-5, np.pi, 400))
# With a finite-sample set, the bound on the cost may be this many times the asymptotic one.
FINITE_PRICE = 2.0


class Round(NamedTuple):
    """What a step ends with: its iterate, its largest t and that solve's error, and its cost."""

    iterate: Iterate
    widest: Float[AnyArray, ""]
    error: Float[AnyArray, ""]
    cost: Float[AnyArray, ""]


def passes(
    loop: Loop, point: Iterate, spread: Float[AnyArray, "n n"]
) -> tuple[Bool[AnyArray, ""], Float[AnyArray, ""]]:
    """Whether the inequalities hold by more than rounding can explain, and by about how much.

    After a congruence, the inequality says that a matrix V is a contraction. Each entry of V errs
    by at most a multiple of the machine epsilon times the same sum in absolute values.
    """
    (n, N), T, Ti = (len(spread), len(point.root)), point.root, point.inverse_root
    uncertain = xp.pad(linalg.root(spread), ((0, N - n), (0, 0))) * point.multiplier**0.5

    def contraction(*factors: AnyArray) -> AnyArray:
        following, whitened, output, uncertain, gain, T, Ti = factors
        rows = [Ti @ following, whitened * xp.rsqrt(point.multiplier), output * xp.rsqrt(point.s)]
        A, pulled, B = loop.parts(xp.concatenate(rows))
        columns = [(A + B @ gain) @ T / loop.rate, pulled * loop.by_channel(point.h) ** 0.5]
        return xp.concatenate([*columns, xp.pad(Ti @ uncertain, ((0, len(A) - N), (0, 0)))], axis=1)

    factors = (loop.following, loop.whitened, loop.output, uncertain, point.gain, T, Ti)
    V, sizes = contraction(*factors), contraction(*map(xp.abs, factors))
    rounding = 8 * (sum(V.shape) + 16) * EPSILON
    # The root of S is that of a matrix that differs from S by this share of it.
    skew = xp.abs(linalg.inverse_root(spread)) @ xp.abs(linalg.root(spread))
    error = rounding * (sizes.sum() + (xp.abs(Ti) @ xp.abs(T)).sum() + (skew**2).sum())
    error = error + xp.abs(Ti @ T - np.eye(N)).sum()
    slack = np.eye(V.shape[1]) - V.T @ V
    holds = linalg.is_positive_definite(slack - 2 * error * np.eye(len(slack)))
    holds = holds & ((loop.cyclic * point.s / point.h).sum() < 1 - rounding)
    return holds, 1 / xp.trace(linalg.inverse(select(holds, slack, xp.eye(len(slack)))))


def conclude(
    predictor: Predictor,
    problem: Problem,
    loop: Loop,
    started: Bool[AnyArray, ""],
    asymptotic: Round,
    finite: Round,
) -> Outcome:
    """A unit that has not `started` has no gain that meets the rate even on Θ̂."""
    holds, margin = passes(loop, asymptotic.iterate, predictor.asymptotic)
    is_finite, finite_margin = passes(loop, finite.iterate, predictor.finite)
    is_finite &= holds & predictor.has_finite & (finite.cost < FINITE_PRICE * asymptotic.cost)
    point, spread, margin = select(
        is_finite,
        (finite.iterate, predictor.finite, finite_margin),
        (asymptotic.iterate, predictor.asymptotic, margin),
    )
    conditions = [
        (predictor.valid, Status.INVALID_DATA),
        (predictor.excited, Status.TOO_LITTLE_EXCITATION),
        (started, Status.INFEASIBLE),
    ]
    status = verdict(conditions, holds, asymptotic.widest, asymptotic.error)
    certified = status == Status.CERTIFIED.value
    shortfall = xp.where(started, xp.minimum(asymptotic.widest, 0.0), -1.0)
    has_margin = is_among(status, *POSED) & xp.isfinite(shortfall)

    widths, (p, n) = state_widths(predictor, problem), predictor.outputs.shape
    gains = dict(zip(GIVEN, xp.split(point.gain, np.cumsum(widths[:-1]), axis=1), strict=False))
    root, size = point.root * (loop.live[:, None] & loop.live), sum(widths[:3])
    P, occupied = root[:size] @ root[:size].T, loop.cyclic | loop.acyclic
    proof = PredictorCertificate(
        stages=xp.asarray(predictor.stages, xp.int32),
        pole=predictor.pole,
        outputs=predictor.outputs,
        centre=predictor.centre,
        whitener=predictor.whitener,
        spread=spread,
        finite_sample=is_finite.astype(xp.int32),
        root=root,
        filter_gain=gains["filter_gain"],
        output_level=point.s,
        neighbour_levels=point.h * occupied,
    )
    no_supply = xp.zeros((p, p))
    certificate = Certificate(
        P=P,
        L=point.gain[:, :size] @ P,
        F=no_supply,
        G=no_supply,
        H=no_supply,
        multiplier=point.multiplier,
        coupling_multiplier=xp.zeros(()),
        allowance=xp.zeros(n + p),
        coupling_allowance=xp.zeros(p),
        risk=1 - problem.estimated.confidence,
        predictor=proof,
    )
    outcome = Outcome(
        status=status,
        **{name: gain for name, gain in gains.items() if gain.size or name == "filter_gain"},
        filter_pole=predictor.pole,
        margin=xp.where(certified, margin, xp.where(has_margin, shortfall, -np.inf)),
        degree_bound=xp.full((), np.nan),
        certificate=certificate,
        fit=_fit(predictor, problem, _neighbour_gain(loop, point, certified)),
    )
    return withheld(outcome, ~certified)


def _neighbour_gain(loop: Loop, point: Iterate, stable: Bool[AnyArray, ""]) -> Float[AnyArray, ""]:
    """The peak over frequency, on Θ̂, of the sum of the gains from each neighbour's y to its own."""
    A, pulled, B = loop.parts(point.inverse_root @ loop.following)
    A = xp.where(stable, (A + B @ point.gain) @ point.root, 0.0)
    channels = pulled.shape[1]
    angles = np.repeat(FREQUENCIES, channels)

    def double(state: tuple, _: None) -> tuple[tuple, None]:
        power, turn, response = state
        return (power @ power, turn**2, response + turn * (power @ response)), None

    inputs = pulled[:, np.arange(len(angles)) % channels] + 0j
    response = xp.scan(double, (A, np.exp(-1j * angles), inputs), length=DOUBLINGS)[0][2]
    y = loop.parts(loop.output)[0] @ point.root @ response
    squares = (xp.abs(y) ** 2).sum(axis=0).reshape(len(FREQUENCIES), len(loop.pull), -1).sum(axis=2)
    peak = xp.sqrt(squares + 1e-300).sum(axis=1).max()
    return xp.where(stable, peak * (peak > 1e-100), np.nan)


def _fit(predictor: Predictor, problem: Problem, neighbour_gain: Float[AnyArray, ""]) -> Fit:
    """Without a state or a port, there is no [[A, B1, B2], [C, D1, D2]] and no coupling."""
    (p, n), m, slots = predictor.outputs.shape, predictor.inputs, len(predictor.cyclic)
    theirs = (predictor.excitation[n + m :] * predictor.present).reshape(slots, -1)
    mine = xp.pad(predictor.outputs @ predictor.excitation[:n], (0, theirs.shape[1] - p))
    unknown = xp.full((p, slots + 1, theirs.shape[1]), np.nan)
    noise = xp.where(predictor.excited, xp.diagonal(predictor.noise), np.nan)
    return Fit(
        model=xp.full((n + p, n + m + p), np.nan),
        offset=xp.zeros(n + p),
        mean=xp.pad(predictor.mean[: n + m], (0, p)) * problem.noise_model.has_offset,
        samples=predictor.samples,
        coupling_samples=predictor.samples,
        smallest_noise=noise.sum(),
        smallest_coupling_noise=xp.zeros(()),
        excitation=xp.pad(predictor.excitation[: n + m], (0, p), constant_values=1.0),
        coupling_excitation=xp.concatenate([mine[None], theirs]),
        coupling=unknown,
        coupling_radius=unknown,
        noise_variance=noise,
        neighbour_gain=neighbour_gain,
        misfit=xp.full((), np.nan),
        in_doubt=xp.zeros((), xp.int32),
    )
