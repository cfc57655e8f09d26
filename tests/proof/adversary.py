"""Search the boundary of the consistent sets for the network that the gains stabilise worst.

Membership is tested by definition, on the raw data. Units have two states and one port channel.
"""

import numpy as np
from scipy.linalg import block_diag


class Adversary:
    def __init__(self, network, recording, design, bound):
        x, u, v, y = (np.moveaxis(getattr(recording, letter), 0, -1) for letter in "xuvy")
        self.R = np.concatenate([x[..., :-1], u, v], axis=1)
        self.Z = np.concatenate([x[..., 1:], y], axis=1)
        self.v, self.y, self.bound = np.asarray(v[:, 0]), np.asarray(y[:, 0]), bound
        self.gain, self.specification = block_diag(*design.gain), design.specification
        units = network.units
        feedthrough = np.zeros((len(x), 1, 2))
        self.plants = np.block([[units.A, units.B1, units.B2], [units.C, feedthrough]])
        self.M = np.asarray(network.coupling.matrix())
        self.moves = list(self._coupling_moves(network.topology.edges()))

    def _coupling_moves(self, edges):
        """A basis of the couplings of the assumed form."""
        identity = np.eye(len(self.M))
        for i, j in edges:
            if self.specification.method == "diffusive":
                yield -np.outer(identity[i] - identity[j], identity[i] - identity[j])
            else:
                yield np.outer(identity[i], identity[j]) + np.outer(identity[j], identity[i])
        if self.specification.method == "general":
            yield from map(np.diag, identity)

    def _fits(self, W, per_sample):
        """For each unit, whether its noise is within the bound."""
        if per_sample:
            return (W**2).sum(axis=1).max(axis=-1) <= self.bound
        return np.linalg.eigvalsh(W @ W.mT)[:, -1] <= W.shape[-1] * self.bound

    def plants_fit(self, plants):
        return self._fits(self.Z - plants @ self.R, self.specification.noise_model == "per-sample")

    def coupling_fits(self, M):
        diffusive = self.specification.method == "diffusive"
        per_sample = diffusive and self.specification.noise_model == "per-sample"
        positive = not diffusive or (M - np.diag(np.diag(M)) >= 0).all()
        return positive and self._fits((self.v - M @ self.y)[:, None], per_sample).all()

    def worst_radius(self, rng, starts=8, climbs=4):
        """Start at random points of the boundary, and follow the slope of the spectral radius."""
        radii = []
        for _ in range(starts):
            slopes = rng.normal(size=self.plants.shape) @ np.linalg.cholesky(self.R @ self.R.mT).mT
            coupling_slope = rng.normal(size=self.M.shape)
            for _ in range(climbs):
                plants, M = self._push_plants(slopes), self._push_coupling(coupling_slope, rng)
                radius, slopes, coupling_slope = self._radius(plants, M)
                radii.append(radius)
        return max(radii)

    def _push_plants(self, slopes):
        direction = slopes @ np.linalg.inv(self.R @ self.R.mT)
        direction /= np.linalg.norm(direction @ self.R, axis=(1, 2), keepdims=True)
        steps = _last_inside(
            lambda s: self.plants_fit(self.plants + s[..., None, None] * direction)
        )
        return self.plants + steps[..., None, None] * direction

    def _push_coupling(self, slope, rng):
        M = self.M
        for move in rng.permutation(self.moves):
            move = move * (1 if (move * slope).sum() > 0 else -1)
            M = M + move * _last_inside(lambda s, M=M, move=move: self.coupling_fits(M + s * move))
        return M

    def _radius(self, plants, M):
        """The closed loop's spectral radius, and its slopes along the plants and along M."""
        A, B1, B2, C, D1, D2 = (
            block_diag(*plants[:, rows, columns])
            for rows in (np.s_[:2], np.s_[2:])
            for columns in (np.s_[:2], np.s_[2:3], np.s_[3:])
        )
        loop = np.linalg.inv(np.eye(len(M)) - D2 @ M)
        output = loop @ (C + D1 @ self.gain)
        values, vectors = np.linalg.eig(A + B1 @ self.gain + B2 @ M @ output)
        top = np.abs(values).argmax()
        x, left = vectors[:, top], np.linalg.inv(vectors)[top] * values[top].conj()
        y, left_y = output @ x, left @ B2 @ M @ loop
        rows = np.column_stack([left.reshape(-1, 2), left_y])
        columns = np.column_stack([x.reshape(-1, 2), self.gain @ x, M @ y])
        slopes = (rows[:, :, None] * columns[:, None, :]).real
        return abs(values[top]), slopes, np.outer(left @ B2 + left_y @ D2, y).real


def _last_inside(is_inside):
    """The boundary along a ray from a member of a convex set, by bisection."""
    inside, outside = np.array(0.0), np.array(100.0)
    assert np.all(is_inside(inside))
    assert not np.any(is_inside(outside))
    for _ in range(26):
        middle = (inside + outside) / 2
        fits = is_inside(middle)
        inside, outside = np.where(fits, middle, inside), np.where(fits, outside, middle)
    return inside
