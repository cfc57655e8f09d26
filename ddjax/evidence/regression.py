"""Least squares by orthogonalisation. Data from an unstable plant would ruin the product R R'."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ddjax.evidence.samples import LARGEST, Samples
from ddjax.numerics import kernels, xp
from ddjax.numerics.arrays import product
from ddjax.numerics.orders import by_rule_only

# A regressor is dropped when the others leave less than this share of its energy unexplained.
DEPENDENT = 1e-28


class Regression(NamedTuple):
    """The fit Z ≈ Θ R. A regressor that is zero, or depends on earlier ones, gets zero columns.

    Attributes:
        whitener: the lower triangular W with W R R' W' = I.
        residual: E E', with E = Z − Θ R.
        energy: the squared norm of each row of R and then of Z. It has no derivative.
        samples, overflows: how many samples are complete, and how many entries are too large.
    """

    estimate: Float[Array, "q r"]
    whitener: Float[Array, "r r"]
    residual: Float[Array, "q q"]
    energy: Float[Array, " r+q"]
    samples: Float[Array, ""]
    overflows: Float[Array, ""]


@functools.partial(xp.custom_jvp, nondiff_argnums=(1,))
def regress(data: Samples, native: bool) -> Regression:
    if native:
        rows = xp.stop_gradient(data.rows)
        fit = Regression(*kernels.regress(rows, data.regressors, DEPENDENT, LARGEST))
        return by_rule_only(fit, data)
    samples, overflows = data.complete, xp.abs(data.rows) >= LARGEST
    counts = samples.sum(dtype=float), overflows.sum(dtype=float)
    return by_rule_only(Regression(*_gram_schmidt(data.cleaned, data.regressors), *counts), data)


def _gram_schmidt(
    data: Float[Array, "channels samples"], r: int
) -> tuple[Array, Array, Array, Array]:
    """Modified Gram-Schmidt, R = L Q, whose triangular factor is as accurate as Householder's."""
    energy = (data**2).sum(axis=1)
    index = xp.arange(len(data))

    def project(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        overlaps = rest @ rest[k]
        independent = overlaps[k] > DEPENDENT * energy[k]
        scale = xp.where(independent, xp.rsqrt(overlaps[k]), 0.0)
        column = xp.where(index > k, overlaps * scale, 0.0)
        return rest - xp.outer(column * scale, rest[k]), (column, scale)

    rest, factor = xp.scan(project, data, index[:r])
    columns, scales = factor

    def substitute(solved: Array, k: Array) -> tuple[Array, None]:
        return xp.assign(solved, k, (solved[k] - columns[k, :r] @ solved) * scales[k]), None

    right_side = xp.concatenate([xp.eye(r), columns[:, r:]], axis=1)
    solved, _ = xp.scan(substitute, right_side, index[:r][::-1])
    return solved.T[r:], solved.T[:r], rest[r:] @ rest[r:].T, energy


@regress.defjvp
def _regress_jvp(
    native: bool, primals: tuple[Samples], tangents: tuple[Samples]
) -> tuple[Regression, Regression]:
    fit = regress(primals[0], native)
    data, change = primals[0].cleaned, tangents[0].rows
    change = xp.where(primals[0].complete, change, 0.0)
    (q, r), W = fit.estimate.shape, fit.whitener
    # T takes the data to the whitened regressors Q and the residual E.
    T = xp.block([[W, xp.zeros((r, q))], [-fit.estimate, xp.eye(q)]])
    half = product(T, change @ (T @ data).T)
    gram = half + half.T
    lower = np.tril(np.ones((r, r)), -1) + np.eye(r) / 2
    d_estimate, d_whitener = product(gram[r:, :r], W), -product(gram[:r, :r] * lower, W)
    return fit, Regression(d_estimate, d_whitener, gram[r:, r:], *map(xp.zeros_like, fit[3:]))
