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
from ddjax.proof.log import Columns, Data, Log


class DataSet:
    """All Θ with Z = Θ R + W and W W' ≤ count·bound, or with errors in R as well.

    Attributes:
        gram: of [Z; −R], with the rows of R that are `kept`.
        J: diag(count·bound, 0) − gram, plus a bound on any errors.
        columns: [Z; −R] itself, so that W = [I Θ] columns. A set with errors has none.
        excited: whether R has full row rank, and stands clear of its errors. If not, the rest
            leaves out its dependent rows.
        estimate, covariance: the centre Θ̂, and (R R')⁻¹ where R has no errors.
        spread: the Schur complement Δ of J, which is then count·bound − E E' for the residual E.
        is_plausible: false if something other than J shows that the data contradict the noise.
    """

    def __init__(
        self,
        gram: Rational,
        data: Data,
        bound: Rational,
        what: str,
        columns: Columns | None = None,
        errors: Rational = 0,
    ) -> None:
        self.gram, self.data, self.bound, self.what = gram, data, bound, what
        self.columns, self.complete, self.kept = columns, data.complete, data.kept
        self.q = q = len(bound)
        self.J = self._with_bound(int(data.complete.sum()), gram) + errors
        used = q + np.array(independent_rows(gram[q:, q:]), int)
        self.is_plausible, self.drowns = True, not is_definite(-self.J[np.ix_(used, used)])
        used = used[: 0 if self.drowns else None]
        self.excited = len(used) == len(gram) - q
        self.covariance = inverse(-self.J[np.ix_(used, used)])
        self.estimate = self.J[:q, used] @ self.covariance
        self.spread = self.J[:q, :q] + self.estimate @ self.J[used, :q]

    @staticmethod
    def of(data: Data, bound: Bound, what: str) -> "DataSet":
        """A full Φ is diag(·, −I) for data that are centred and weighted."""
        length, other_length = len(data.complete), "Φ is for a log of another length"
        require(bound.centre is None or len(bound.centre) == length, other_length)

        def centred(index: np.ndarray) -> Scaled:
            columns = np.vstack([data.Z[:, index], -data.R[:, index][data.kept]])
            if bound.centre is not None:
                columns = exact(columns)
                columns[: len(data.Z)] -= exact(bound.centre[index].T) * data.complete[index]
            return Scaled.of(columns)

        columns = Columns(centred, length)
        if (weighting := bound.weighting) is not None:
            fits = weighting.shape == (length, length) and data.complete.all()
            require(fits and np.isfinite(weighting).all(), other_length)
            whole = centred(np.arange(length)) @ Scaled.of(weighting.T)
            columns = Columns(lambda index: Scaled(whole.integers[:, index], whole.unit), length)
        return DataSet(columns.gram(), data, bound.matrix, what, columns)

    @staticmethod
    def with_errors(
        gram: Rational, data: Data, bound: Bound, errors: Rational, what: str
    ) -> "DataSet":
        """`errors` bounds those in [Z; R]. The rows may go on with further regressors."""
        require(bound.weighting is None, "a full Φ has no rule together with these errors")
        q, further = len(data.Z), np.diagonal(gram)[len(data.Z) + len(data.R) :]
        data = data._replace(kept=np.append(data.kept, further > 0).astype(bool))
        rows, sign = (
            np.append(np.ones(q, bool), data.kept),
            np.where(np.arange(len(gram)) < q, 1, -1),
        )
        gram, errors = gram[np.ix_(rows, rows)], (errors * np.outer(sign, sign))[np.ix_(rows, rows)]
        return DataSet(gram, data, bound.allowance, what, errors=errors)

    def combined(self, matrix: np.ndarray) -> "DataSet":
        """The set for the regressors matrix·R, where the matrix holds whole numbers."""
        assert self.columns is not None
        columns, q = self.columns, self.q

        def changed(rows: np.ndarray) -> np.ndarray:
            Z, R = np.split(rows, [q])
            return np.vstack([Z, *(row[row != 0].astype(object) @ R[row != 0] for row in matrix)])

        def at(index: np.ndarray) -> Scaled:
            integers, unit = columns.at(index)
            return Scaled(changed(integers), unit)

        gram = changed(changed(self.gram).T)
        return DataSet(gram, self.data, self.bound, self.what, columns._replace(at=at))

    def samples_J(self, index: np.ndarray, multipliers: Rational) -> Rational:
        """Σ a_t J_t, where J_t is J for sample t alone."""
        assert self.columns is not None
        chosen = self.columns.at(index)
        weighted = chosen.rational() * multipliers
        return self._with_bound(multipliers.sum(), (Scaled.of(weighted) @ chosen.T).rational())

    @property
    def is_empty(self) -> bool:
        return not (self.is_plausible and (self.drowns or is_semidefinite(self.spread)))

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the radius of each entry of Θ, as floats."""
        spread, covariance = (np.diagonal(m).astype(float) for m in (self.spread, self.covariance))
        return self.estimate.astype(float), np.sqrt(np.abs(np.outer(spread, covariance)))

    def require_nonempty(self) -> None:
        """An empty set would satisfy any LMI."""
        require(self.excited, f"the {self.what} data have too little excitation")
        fits = self.is_plausible and is_definite(self.spread)
        require(fits, f"the {self.what} data contradict the noise bound")

    def require_member(self, witness: Rational) -> None:
        """Every single residual of the witness must have w' bound⁻¹ w ≤ 1."""
        assert self.columns is not None
        contradicted = f"the stored {self.what} witness does not fit every sample within the bound"
        require(is_definite(self.bound), contradicted)
        to_residual = Scaled.of(np.hstack([identity(self.q), witness]))
        weight = Scaled.of(inverse(self.bound))
        for _, columns in self.columns.in_blocks():
            W = to_residual @ columns
            weighted = weight @ W
            worst = (W.integers * weighted.integers).sum(axis=0).max()
            require(worst * W.unit * weighted.unit <= 1, contradicted)

    def _with_bound(self, count: Rational, gram: Rational) -> Rational:
        J = -gram
        J[: self.q, : self.q] += count * self.bound
        return J


class Evidence(NamedTuple):
    """What a log shows of one unit.

    Attributes:
        has_port: false for a unit whose v is zero by assumption.
        couplings, weights: the set of the unit's rows of M, or else the known weights.
        states: the C of each output that is identical to a state.
    """

    systems: DataSet
    has_port: bool
    couplings: DataSet | None
    weights: Rational
    states: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        return self.systems.kept


def evidence(claim: Claim, log: Log, local_bound: Bound, coupling_bound: Bound) -> Evidence:
    """A regressor on which no condition depends is left out if it is zero, or an offset's twin."""
    known, data, (n, m, p), rule = log.weights(claim), log.local(claim), claim.sizes, claim.rules
    coupled = bool(claim.neighbours) or (not rule.method.is_diffusive and known is None)
    has_port = (
        coupled or any(claim.load_range()) or claim.specification.disturbance_gain is not None
    )
    idle = np.zeros(len(data.R), bool)
    idle[n + m + p * has_port : n + m + p + data.disturbances] = True
    rows = (row[data.complete] for row in data.R)
    data = data._replace(kept=~idle | [np.any(row - row[:1] * claim.has_offset) for row in rows])
    systems, couplings = rule.noise_model.systems(claim, log, data, local_bound, idle), None
    if coupled and known is None:
        couplings = rule.noise_model.couplings(claim, log, log.coupling(claim), coupling_bound)
    weights = exact([] if known is None else known)
    return Evidence(systems, has_port, couplings, weights, log.states(claim.name))


def plain_systems(claim: Claim, log: Log, data: Data, bound: Bound, idle: np.ndarray) -> DataSet:
    return DataSet.of(data, bound, "local")


def plain_couplings(claim: Claim, log: Log, data: Data, bound: Bound) -> DataSet:
    return DataSet.of(data, bound, "coupling")


def energy_J(claim: Claim, evidence: Evidence) -> Rational:
    """a J, once the set that it stands for is known to have a member."""
    multiplier = claim.number(claim.certificate.multiplier)
    require(multiplier >= 0, "a multiplier is negative")
    evidence.systems.require_nonempty()
    return multiplier * evidence.systems.J


def per_sample_J(claim: Claim, evidence: Evidence) -> Rational:
    """a J + Σ a_t J_t"""
    systems, stored, J = evidence.systems, claim.per_sample(), energy_J(claim, evidence)
    index, multipliers = stored.index[claim.index], exact(stored.multipliers[claim.index])
    require((multipliers >= 0).all(), "a multiplier is negative")
    in_log = (index >= 0) & (index < len(systems.complete))
    require(in_log.all(), "a multiplier belongs to a sample that the log lacks")
    witness = claim.system(stored.witness, stored.disturbance_witness, systems.data.disturbances)
    systems.require_member(exact(witness[:, evidence.kept]))
    return J + systems.samples_J(index, multipliers)
