"""What the user knows about the noise (the paper's Assumptions 1 and 2)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ddjax.errors import InputError
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.precision import in_float64, is_traced

_ROUNDING = 1e-12


class Noise(eqx.Module):
    """The bound w w' ≤ level·shape on each noise sample, or on their mean in the energy model.

    Without a shape this is |w|² ≤ level. The level broadcasts against (*batch, units). The channels
    of local noise are (x⁺, y) and those of coupling noise are v, padded as in the recording.

    Attributes:
        level, shape: a number and a matrix, whose product is the bound.
        centre, weighting: come from `quadratic`. The bound then holds for the samples of
            weighting·(W − centre), with one sample in each row of W.
    """

    level: Float[AnyArray, "..."] = eqx.field(converter=as_floats)
    shape: Float[AnyArray, "... channels channels"] | None = None
    centre: Float[AnyArray, "... samples channels"] | None = None
    weighting: Float[AnyArray, "... samples samples"] | None = None

    def __check_init__(self) -> None:
        if not is_traced(self.level):
            level = np.asarray(self.level)
            wrong = level[~(np.isfinite(level) & (level >= 0))]
            if wrong.size:
                raise InputError(f"a noise bound must be finite and not negative; got {wrong[0]}")
        if (self.centre is None) != (self.weighting is None):
            raise InputError("a noise bound has a centre and a weighting together, or neither")
        if self.shape is not None and not is_traced(self.shape):
            require_semidefinite("the shape of a noise bound", np.asarray(self.shape))

    @staticmethod
    @in_float64
    def per_channel(limits: ArrayLike) -> "Noise":
        """w_j² ≤ limits[..., j] for each channel on its own. Zero marks a channel without noise.

        All channels may reach their limits at once, so the ellipsoid that holds this box is wider
        by the number of noisy channels.
        """
        limits = jnp.atleast_1d(Noise(limits).level)
        level = limits.max(axis=-1, keepdims=True)
        relative = jnp.where(level > 0, limits / jnp.where(level > 0, level, 1.0), 1.0)
        widths = relative * (relative > 0).sum(axis=-1, keepdims=True)
        return Noise(level[..., 0], widths[..., None] * jnp.eye(limits.shape[-1]))

    @staticmethod
    @in_float64
    def ellipsoid(matrix: ArrayLike) -> "Noise":
        """w w' ≤ matrix. For an invertible matrix that is w' matrix⁻¹ w ≤ 1."""
        matrix = jnp.asarray(as_floats(matrix))
        if not is_traced(matrix):
            require_semidefinite("a noise ellipsoid", np.asarray(matrix))
        level = jnp.diagonal(matrix, axis1=-2, axis2=-1).max(axis=-1)
        scale = level[..., None, None]
        shape = matrix / jnp.where(scale > 0, scale, 1.0)
        return Noise(level, jnp.where(scale > 0, shape, jnp.eye(matrix.shape[-1])))

    @staticmethod
    @in_float64
    def quadratic(phi: ArrayLike, channels: int) -> "Noise":
        """The paper's [I W] Φ [I W]' ≥ 0, for Φ or Ψ of size channels + samples with Φ22 < 0."""
        phi = jnp.asarray(as_floats(phi))
        if phi.ndim < 2 or phi.shape[-1] != phi.shape[-2] or not 0 < channels < phi.shape[-1]:
            raise InputError(f"Φ must be square and larger than {channels}; got shape {phi.shape}")
        q = channels
        phi11, phi21, phi22 = phi[..., :q, :q], phi[..., q:, :q], phi[..., q:, q:]
        root = jnp.linalg.cholesky(-phi22)
        if not is_traced(phi) and not (np.isfinite(root).all() and np.allclose(phi, phi.mT)):
            raise InputError("Φ must be symmetric, with Φ22 negative definite")
        centre = jnp.linalg.solve(-phi22, phi21)
        energy = phi11 + phi21.mT @ centre
        bound = Noise.ellipsoid((energy + energy.mT) / (2 * phi22.shape[-1]))
        return Noise(bound.level, bound.shape, centre, root.mT)

    def with_level(self, level: ArrayLike) -> "Noise":
        """The same shape of bound at another level."""
        return Noise(level, self.shape, self.centre, self.weighting)


def as_noise(bound: Any) -> Noise:
    """A number, or one for each unit, bounds the squared norm of a sample."""
    if isinstance(bound, Noise):
        return bound
    try:
        return Noise(bound)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"a noise bound must be a number, array or Noise; got {bound!r}") from None


def require_semidefinite(what: str, matrix: Float[np.ndarray, "..."]) -> None:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not np.isfinite(matrix).all():
        raise InputError(f"{what} must be a finite square matrix; got shape {matrix.shape}")
    size = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    size = np.where(size > 0, size, 1.0)
    scaled = matrix / size[..., :, None] / size[..., None, :]
    if (
        np.abs(scaled - scaled.mT).max() > _ROUNDING
        or np.linalg.eigvalsh(scaled).min() < -_ROUNDING
    ):
        raise InputError(f"{what} must be symmetric and positive semidefinite")
