"""Linear systems in discrete time: a law as one, and the loop that it forms with a plant."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ddjax.laws.law import Law
from ddjax.numerics.arrays import AnyArray, namespace


class System(NamedTuple):
    """The next state is A state + B input, and the output is C state + D input."""

    A: Float[AnyArray, "*stack states states"]
    B: Float[AnyArray, "*stack states inputs"]
    C: Float[AnyArray, "*stack outputs states"]
    D: Float[AnyArray, "*stack outputs inputs"]

    @staticmethod
    def from_rows(following: AnyArray, outputs: AnyArray) -> "System":
        """From the next state and the output, each as rows that act on (state, input)."""
        n = following.shape[-2]
        return System(following[..., :n], following[..., n:], outputs[..., :n], outputs[..., n:])


def controller(law: Law) -> System:
    """From x, and with an integrator y − r as well, to u as it acts.

    The states are the integrators, and then the commands that wait, oldest first.
    """
    *stack, m, n = law.gain.shape
    p = 0 if law.integral_gain is None else law.integral_gain.shape[-1]
    widths = [p, m * law.delay, n, p]
    z, waiting, x, error = np.split(np.eye(sum(widths)), np.cumsum(widths[:-1]))
    command = law.gain @ x
    if law.integral_gain is not None:
        command += law.integral_gain @ z
    if law.pending_gain is not None:
        command += law.pending_gain @ waiting
    xp = namespace(law)
    known = xp.concatenate([z - law.step * error, waiting])
    rows = xp.concatenate([xp.broadcast_to(known, (*stack, *known.shape)), command], axis=-2)
    following = xp.concatenate([rows[..., :p, :], rows[..., p + m :, :]], axis=-2)
    return System.from_rows(following, rows[..., p : p + m, :])


def close(plant: System, law: System) -> System:
    """The loop, with the plant's states first.

    The law drives the plant's first inputs, and reads its first outputs. It may pass on at once
    only what does not depend on u at once. The loop has the plant's inputs, of which the first are
    added to the law's u, and then one that is added to each signal that the law reads. Its outputs
    are the plant's, and then the law's u.
    """
    xp, (m, k) = namespace(plant, law), law.D.shape[-2:]
    widths = [plant.A.shape[-1], law.A.shape[-1], plant.B.shape[-1], k]
    state, memory, free, added = np.split(np.eye(sum(widths)), np.cumsum(widths[:-1]))
    read = plant.C[..., :k, :] @ state + plant.D[..., :k, :] @ free + added
    u = law.C @ memory + law.D @ read
    following = plant.A @ state + plant.B @ free + plant.B[..., :m] @ u
    outputs = plant.C @ state + plant.D @ free + plant.D[..., :m] @ u
    remembered = law.A @ memory + law.B @ (read + plant.D[..., :k, :m] @ u)
    return System.from_rows(
        xp.concatenate([following, remembered], axis=-2), xp.concatenate([outputs, u], axis=-2)
    )
