"""A reconstruction of the paper's centralized baseline, for which it gives no LMI and no bound.

The network is one unknown system x⁺ = A x + B u + d with dense A and B. One S-lemma LMI, with P and
L block diagonal, stabilises every such system whose noise D = [d(0) … d(N−1)] obeys D D' ≤ N ε I.
That is an assumption of its own, which the bounds of the single units do not imply. docs/paper.md
says where it holds.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddjax.errors import InputError
from ddjax.evidence.axes import Sizes
from ddjax.evidence.consistent import Ellipsoid, consistent_set
from ddjax.evidence.recording import Recording
from ddjax.evidence.samples import Samples
from ddjax.noise_bound import Noise
from ddjax.numerics import linalg
from ddjax.numerics.arrays import AnyArray
from ddjax.numerics.precision import in_float64
from ddjax.options import OPTIONS
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.sdp.choice import choose_solver
from ddjax.sdp.model import Inequality, Model
from ddjax.sdp.program import Program, Start
from ddjax.sdp.solver import ACCEPTABLE, Solver
from ddjax.synthesis.certify import verdict
from ddjax.synthesis.requirements.gain_limit import GainLimit
from ddjax.synthesis.scaling import ScaledSet, scale_set
from ddjax.synthesis.specification import Specification
from ddjax.synthesis.status import Status, all_met
from ddjax.text import spelled

_OPTIONS = ("noise", "coupling_noise", "method", "alpha", "rate", "max_gain")
_REFUSALS = (Status.INVALID_DATA, Status.TOO_LITTLE_EXCITATION, Status.NOISE_BOUND_CONTRADICTED)


class CentralDesign(NamedTuple):
    """One verdict for each network. The gains, for u = K x, and P are NaN unless it is certified.

    P holds the diagonal blocks of a P > 0 with A P A' < rate²·P for every consistent closed loop A.
    """

    status: Int[AnyArray, "*batch"]
    gain: Float[AnyArray, "*batch units m n"]
    P: Float[AnyArray, "*batch units n n"]
    margin: Float[AnyArray, "*batch"]


class _Problem(NamedTuple):
    """The program is in the scaled coordinates x = state·x̃ and u = inputs·ũ."""

    program: Program
    start: Start
    P: Affine
    L: Affine
    margin: Affine
    state: Float[Array, " states"]
    inputs: Float[Array, " inputs"]
    met: list[Bool[Array, ""]]


@in_float64
def design_centrally(
    recording: Recording, specification: Specification, solver: str | Solver = "auto"
) -> CentralDesign:
    """Design all gains of a network, or of each in a batch, at once from x and u alone.

    ε is the larger of the specification's two noise levels. It also takes `rate` and `max_gain`
    from there, and each of these is one number.
    """
    _require_plain(specification)
    sizes, batch = recording.unit_sizes, recording.batch_shape
    x, u = (signal.reshape(-1, *signal.shape[-3:]) for signal in (recording.x, recording.u))
    problems = _pose_each(x, u, specification, sizes)
    chosen = choose_solver(solver, lone_block=sum(3 * size.n + size.m for size in sizes))
    optimum = chosen.solve(problems.program, problems.start)
    designs = _conclude_each(problems, optimum.x, optimum.error, sizes, recording.padded)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), designs)


def _require_plain(asked: Specification) -> None:
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(asked)):
        raise InputError("the centralized method takes one number for each bound, and no gains")
    for name, option in OPTIONS.items():
        if name not in _OPTIONS and not np.array_equal(getattr(asked, name), option.default):
            raise InputError(
                "the centralized method needs the energy model and no operating point, and has no "
                f"{spelled(name)} of {getattr(asked, name)}"
            )


# One network at a time: each fills the machine, and no batch reaches LAPACK (see ddjax.linalg).
@functools.partial(jax.jit, static_argnums=3)
def _pose_each(x: Array, u: Array, asked: Specification, sizes: tuple[Sizes, ...]) -> _Problem:
    pose = functools.partial(_pose, asked=asked, sizes=sizes)
    return jax.lax.map(lambda one: pose(*one), (x, u))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _conclude_each(
    problems: _Problem, x: Array, error: Array, sizes: tuple[Sizes, ...], padded: Sizes
) -> CentralDesign:
    conclude = functools.partial(_conclude, sizes=sizes, padded=padded)
    return jax.lax.map(lambda one: conclude(*one), (problems, x, error))


def _consistent_systems(
    x: Float[Array, "samples+1 states"], u: Float[Array, "samples inputs"], level: Float[Array, ""]
) -> tuple[Ellipsoid, list[Bool[Array, ""]]]:
    """The set of all [A B] that explain the data, and whether it escapes each of _REFUSALS."""
    rows, regressors = jnp.concatenate([x[:-1], u, x[1:]], axis=1).T, x.shape[1] + u.shape[1]
    consistent = consistent_set(
        Samples(rows, regressors),
        jnp.ones(regressors, bool),
        Noise(level),
        per_sample=False,
        native=False,
    )
    # The fit absorbs the noise of as many samples as it has regressors, which is most of a short
    # recording. So the residual must be within the bound of the remaining samples alone.
    spare = consistent.samples - regressors
    plausible = consistent.smallest * consistent.samples <= (level + consistent.slack.max()) * spare
    met = [consistent.in_range, consistent.excited & (spare >= 1), consistent.nonempty & plausible]
    return consistent.ellipsoid, met


def _pose(x: Array, u: Array, asked: Specification, sizes: tuple[Sizes, ...]) -> _Problem:
    x, u = _side_by_side(x, sizes, "n"), _side_by_side(u, sizes, "m")
    level = jnp.maximum(asked.noise.level, asked.coupling_noise.level)
    ellipsoid, met = _consistent_systems(x, u, level)
    # A signal is measured by the part of it that the other signals do not explain.
    scales = jax.lax.rsqrt((ellipsoid.whitener**2).sum(axis=0))
    state, inputs = jnp.split(scales, [x.shape[1]])

    build = Builder()
    model = build.model
    P = _block_diagonal([build.variable(model.symmetric(n), 0.5 * np.eye(n)) for n, _, _ in sizes])
    L = _block_diagonal([build.variable(model.matrix(m, n), 0.0) for n, m, _ in sizes])
    rate = 1.0 if asked.rate is None else asked.rate
    build.with_margin(_stabilisation(model, scale_set(ellipsoid, 1 / state, scales), P, L, rate))
    if asked.max_gain is not None:
        GainLimit(asked.max_gain).bound(build, P, L, state, inputs)
    return _Problem(*build.finish()[:2], P, L, build.margin, state, inputs, met)


def _stabilisation(model: Model, systems: ScaledSet, P: Affine, L: Affine, rate: Any) -> Inequality:
    """Theorem 1 without a port. The LMI is homogeneous, so its multiplier can be 1.

    Δ enters by the columns of its root, which are far fewer atoms than its entries.
    """
    m, n = L.shape
    block = model.inequality()
    x_next, regressor, last = block.rows(n), block.rows(n + m), block.rows(n)
    feedback = block.directions(jnp.concatenate([systems.centre, systems.whitener]) / rate)
    noise = block.directions(jnp.linalg.cholesky(systems.spread))
    one = Affine.constant(1.0)

    block.add(x_next, P)
    block.add_pair(feedback[:n], P, last)
    block.add_pair(feedback[n:], L, last)
    block.add(last, P)
    block.add(noise, -one.times_identity(n))
    block.add(regressor, one.times_identity(n + m))
    return block


def _conclude(
    problem: _Problem, x: Array, error: Array, sizes: tuple[Sizes, ...], padded: Sizes
) -> CentralDesign:
    """Only the check here certifies, and it is made on the very gain that is handed out."""
    P, margin = problem.P.at(x), problem.margin.at(x)[0, 0]
    K = problem.L.at(x) @ linalg.inverse(P)
    holds = problem.program.holds_strictly(problem.margin.replace(problem.L.replace(x, K @ P), 0.0))
    conditions = list(zip(problem.met, _REFUSALS, strict=True))
    posed, solved = all_met(conditions), error < ACCEPTABLE
    blocks = functools.partial(_diagonal_blocks, sizes=sizes, padded=padded)
    gain = blocks(problem.inputs[:, None] * K / problem.state, "m")
    P = blocks(problem.state[:, None] * P * problem.state, "n")
    return CentralDesign(
        status=verdict(conditions, holds, margin, error),
        gain=jnp.where(posed & holds, gain, jnp.nan),
        P=jnp.where(posed & holds, P, jnp.nan),
        margin=jnp.where(posed & (holds | solved), margin, -jnp.inf),
    )


def _used_channels(sizes: Sequence[Sizes], name: str) -> Bool[np.ndarray, "units channels"]:
    counts = np.array([getattr(size, name) for size in sizes])
    return np.arange(counts.max()) < counts[:, None]


def _side_by_side(
    signal: Float[Array, "time units _"], sizes: Sequence[Sizes], name: str
) -> Float[Array, "time channels"]:
    """The channels of all units, without padding."""
    return signal[:, *np.nonzero(_used_channels(sizes, name))]


def _block_diagonal(blocks: Sequence[Affine]) -> Affine:
    corners = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0).tolist()
    shape = tuple(corners.pop())
    placed = (
        Affine(shape, block.rows + top, block.columns + left, block.variables, block.weights)
        for block, (top, left) in zip(blocks, corners, strict=True)
    )
    return functools.reduce(Affine.__add__, placed)


def _diagonal_blocks(
    matrix: Float[Array, "rows states"], rows: str, sizes: Sequence[Sizes], padded: Sizes
) -> Float[Array, "units _ n"]:
    """Each unit's block, padded with zeros. `rows` names the size that counts its rows."""
    (i, a), (j, b) = (np.nonzero(_used_channels(sizes, name)) for name in (rows, "n"))
    row, column = np.nonzero(i[:, None] == j)
    blocks = jnp.zeros((len(sizes), getattr(padded, rows), padded.n))
    return blocks.at[i[row], a[row], b[column]].set(matrix[row, column])
