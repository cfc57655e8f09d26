"""Bounds on Gaussian noise. Logarithms have 200 bits, and each bound has far more room."""

import gmpy2
import numpy as np

from ddjax.proof.exact import Rational, determinant, exact, inverse, require

_BITS = 200
_ROOM = 1 + 1e-9
_PRIORS = 512


def largest_energy(rows: int, columns: int, risk: Rational) -> Rational:
    """An x with G G' ≤ x I but for that risk, where G has independent standard normal entries.

    By Edelman's bound the largest eigenvalue exceeds 2y with a probability of at most
    √π y^a exp(−y) / ((y − a + 1) Γ(rows/2) Γ(columns/2)), with a = (rows + columns − 1)/2.
    """
    with gmpy2.context(precision=_BITS):
        q, count = gmpy2.mpfr(rows), gmpy2.mpfr(max(columns, 2))
        a, gammas = (q + count - 1) / 2, gmpy2.lngamma(q / 2) + gmpy2.lngamma(count / 2)
        constant = gmpy2.log(gmpy2.const_pi()) / 2 - gammas - gmpy2.log(gmpy2.mpfr(risk))

        def is_enough(y: float) -> bool:
            return bool(constant + a * gmpy2.log(y) - y - gmpy2.log(y - a + 1) < 0)

        low, high = float(a), 2 * float(a)
        while not is_enough(high):
            low, high = high, 2 * high
        while high > low * _ROOM:
            middle = (low + high) / 2
            low, high = (low, middle) if is_enough(middle) else (middle, high)
    return exact(2 * high * _ROOM)


def projected_energy(gram: Rational, regressors: int, rows: int, risk: Rational) -> Rational:
    """An x with G Π G' ≤ x I but for that risk, for the projection Π on the rows of an R.

    `gram` is R R' without the rows of R that are zero. Some diagonal V of powers of four has
    entries between 1/32 and 1/8 of 1 / (regressors·(R R')⁻¹_jj). Then V ≤ R R'/8, and the
    self-normalised bound for that V, at its share of the risk, gives x.
    """
    variances = np.diagonal(inverse(gram))
    in_grid = all(exact(1e-140) < variance < exact(1e140) for variance in variances)
    require(in_grid, "the signals are too large or too small for the bound on Gaussian noise")
    with gmpy2.context(precision=_BITS):
        ratio = determinant(gram) * np.prod(32 * regressors * variances)
        volume = gmpy2.log(gmpy2.mpfr(ratio)) + 1 / 8
        split = regressors * gmpy2.log(_PRIORS) - gmpy2.log(gmpy2.mpfr(risk))
        return exact(float(9 / 8 * (rows * volume + 2 * split)) * _ROOM)
