"""The set of all Θ that fit the data, as the paper writes it: [I Θ] J [I Θ]' ≥ 0."""

from typing import NamedTuple

import numpy as np

from ddjax.proof.claim import Bound, Claim
from ddjax.proof.exact import (
    Rational,
    Scaled,
    exact,
    identity,
    independent_rows,
    inverse,
    is_definite,
    is_semidefinite,
    require,
)
from ddjax.proof.log import Data, Log


class DataSet:
    """All Θ with Z = Θ R + W and W W' ≤ count·bound.

    Attributes:
        columns: [Z; −R], so that W = [I Θ] columns.
        J: [[I, Z], [0, −R]] Φ [·]', with Φ = diag(count·bound, −I).
        excited: whether R has full row rank. If not, the rest leaves out its dependent rows.
        estimate, covariance: the least-squares Θ̂, and (R R')⁻¹.
        spread: the Schur complement Δ of J, which is count·bound − E E' for the residual E.
    """

    def __init__(self, columns: Scaled, complete: np.ndarray, bound: Rational, what: str) -> None:
        self.columns, self.complete, self.bound, self.what = columns, complete, bound, what
        self.q = q = len(bound)
        self.gram = columns.gram()
        self.J = self._with_bound(int(complete.sum()), self.gram)
        used = q + np.array(independent_rows(self.gram[q:, q:]), int)
        self.excited = len(used) == len(self.gram) - q
        self.covariance = inverse(self.gram[np.ix_(used, used)])
        self.estimate = self.J[:q, used] @ self.covariance
        self.spread = self.J[:q, :q] + self.estimate @ self.J[used, :q]

    @staticmethod
    def of(data: Data, bound: Bound, what: str) -> "DataSet":
        """A full Φ is diag(·, −I) for data that are centred and weighted."""
        columns, length = np.vstack([data.Z, -data.R]), len(data.complete)
        if bound.centre is not None:
            require(len(bound.centre) == length, "Φ is for a log of another length")
            columns = exact(columns)
            columns[: len(data.Z)] -= exact(bound.centre.T) * data.complete
        scaled = Scaled.of(columns)
        if bound.weighting is not None:
            fits = bound.weighting.shape == (length, length) and data.complete.all()
            require(fits and np.isfinite(bound.weighting).all(), "Φ is for a log of another length")
            scaled = scaled @ Scaled.of(bound.weighting.T)
        return DataSet(scaled, data.complete, bound.matrix, what)

    def combined(self, matrix: np.ndarray) -> "DataSet":
        """The set for the regressors matrix·R, where the matrix holds whole numbers."""
        Z, R = np.split(self.columns.integers, [self.q])
        rows = [row[row != 0].astype(object) @ R[row != 0] for row in matrix]
        columns = Scaled(np.vstack([Z, *rows]), self.columns.unit)
        return DataSet(columns, self.complete, self.bound, self.what)

    def samples_J(self, index: np.ndarray, multipliers: Rational) -> Rational:
        """Σ a_t J_t, where J_t is J for sample t alone."""
        chosen = Scaled(self.columns.integers[:, index], self.columns.unit)
        weighted = chosen.rational() * multipliers
        return self._with_bound(multipliers.sum(), (Scaled.of(weighted) @ chosen.T).rational())

    @property
    def is_empty(self) -> bool:
        return not is_semidefinite(self.spread)

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the radius of each entry of Θ, as floats."""
        spread, covariance = (np.diagonal(m).astype(float) for m in (self.spread, self.covariance))
        return self.estimate.astype(float), np.sqrt(np.outer(spread, covariance))

    def require_nonempty(self) -> None:
        """An empty set would satisfy any LMI."""
        require(self.excited, f"the {self.what} data have too little excitation")
        require(is_definite(self.spread), f"the {self.what} data contradict the noise bound")

    def require_member(self, witness: Rational) -> None:
        """Every single residual of the witness must have w' bound⁻¹ w ≤ 1."""
        contradicted = f"the stored {self.what} witness does not fit every sample within the bound"
        require(is_definite(self.bound), contradicted)
        W = Scaled.of(np.hstack([identity(self.q), witness])) @ self.columns
        weighted = Scaled.of(inverse(self.bound)) @ W
        worst = (W.integers * weighted.integers).sum(axis=0).max()
        require(worst * W.unit * weighted.unit <= 1, contradicted)

    def _with_bound(self, count: Rational, gram: Rational) -> Rational:
        J = -gram
        J[: self.q, : self.q] += count * self.bound
        return J


class Evidence(NamedTuple):
    """What a log shows of one unit.

    Attributes:
        kept: which of (x, u, v) and any row of ones are regressors of `systems`.
        has_port: false for a unit without neighbours whose v is zero by assumption.
        couplings, weights: the set of the unit's rows of M, or else the known weights.
    """

    systems: DataSet
    kept: np.ndarray
    has_port: bool
    couplings: DataSet | None
    weights: Rational


def evidence(claim: Claim, log: Log, local_bound: Bound, coupling_bound: Bound) -> Evidence:
    known, data, (n, m, p) = log.weights(claim), log.local(claim), claim.sizes
    has_port = bool(claim.neighbours) or (not claim.rules.method.is_diffusive and known is None)
    kept = np.ones(len(data.R), bool)
    if not has_port:
        v = data.R[n + m : n + m + p, data.complete]
        kept[n + m : n + m + p] = (v != (v[:, :1] if claim.has_offset else 0)).any(axis=1)
    systems = DataSet.of(data._replace(R=data.R[kept]), local_bound, "local")
    couplings = None
    if has_port and known is None:
        couplings = DataSet.of(log.coupling(claim), coupling_bound, "coupling")
    return Evidence(systems, kept, has_port, couplings, exact([] if known is None else known))
