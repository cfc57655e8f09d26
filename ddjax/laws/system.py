"""Linear systems in discrete time: a law as one, and the loop that it forms with a plant.

`remembered` says how a law's states move. A simulation calls it on signals, with a clamp between
the command and what is sent. The law's matrices are what it makes of the rows of an identity.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ddjax.laws.filters import filtered
from ddjax.laws.law import Law
from ddjax.laws.parts import FILTER, GAIN, INTEGRAL, PENDING, Part
from ddjax.numerics.arrays import AnyArray, namespace, product

Signal: TypeAlias = Float[AnyArray, "*stack channels _"]
Memory: TypeAlias = dict[Part, Signal]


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

    def without(self, dead: AnyArray) -> "System":
        """With zeros in the rows and columns of these states."""
        (A, B, C, D), where = self, namespace(self, dead).where
        rows, columns = dead[..., :, None], dead[..., None, :]
        return System(where(rows | columns, 0.0, A), where(rows, 0.0, B), where(columns, 0.0, C), D)


def acting(memory: Memory, sent: Signal) -> Signal:
    """The u of this period: the oldest command that waits, or else the one that is sent now."""
    return memory[PENDING][..., : sent.shape[-2], :] if memory[PENDING].shape[-2] else sent


def remembered(memory: Memory, x: Signal, rise: Signal, sent: Signal, pole: Any) -> Memory:
    """The law's next states, where `rise` is period·(r − y)."""
    signals = _above(x, acting(memory, sent))
    width, f = signals.shape[-2], memory[FILTER]
    stages = [f[..., k : k + width, :] for k in range(0, f.shape[-2], width)]
    return {
        INTEGRAL: memory[INTEGRAL] + rise,
        PENDING: _above(memory[PENDING], sent)[..., sent.shape[-2] :, :],
        FILTER: _above(*filtered(pole, stages, signals)) if stages else f,
    }


def controller(law: Law) -> System:
    """From x, and with an integrator y − r as well, to u as it acts, while nothing is clamped.

    The states are the integrators, the commands that wait, oldest first, and the filters.
    """
    return _as_system(law, is_cut=False)


def commander(law: Law) -> System:
    """The same with a cut for the clamp: from x, any y − r and what is sent, to the command."""
    return _as_system(law, is_cut=True)


def _as_system(law: Law, is_cut: bool) -> System:
    xp, (n, m, p), stack = namespace(law), law.padded, law.gain.shape[:-2]
    widths = law.states | {GAIN: n}
    size = sum(widths.values()) + p + m * is_cut
    *held, x, error, sent = np.split(np.eye(size), np.cumsum([*widths.values(), p]))
    memory = dict(zip(law.states, held, strict=True))
    gains = [law.gains.get(part, np.zeros((*stack, m, k))) for part, k in widths.items()]
    command = xp.concatenate([*gains, np.zeros((*stack, m, len(error) + len(sent)))], axis=-1)
    sent = sent if is_cut else command
    pole = None if law.filter_pole is None else law.filter_pole.reshape(*stack, -1, 1)
    following = _above(*remembered(memory, x, -law.step * error, sent, pole).values())
    rows = (following, command if is_cut else acting(memory, sent))
    return System.from_rows(*(xp.broadcast_to(part, (*stack, *part.shape[-2:])) for part in rows))


def close(plant: System, law: System) -> System:
    """The loop, with the plant's states first.

    The law drives the plant's first inputs, and reads its first outputs. It may pass on at once
    only what does not depend on u at once. The loop has the plant's inputs, of which the first are
    added to the law's u, and then one that is added to each signal that the law reads. Its outputs
    are the plant's, and then the law's u.
    """
    xp, (m, k) = namespace(plant, law), law.D.shape[-2:]
    times = product if xp is not np and plant.A.ndim > 2 else xp.matmul

    def closed(*free: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Add the feedback to what some columns do to each next state and output without it."""
        ours, theirs = free[0].shape[-1], free[2].shape[-1]
        following, outputs = (_widened(block, 0, theirs) for block in free[:2])
        memory, u = (_widened(block, ours, 0) for block in free[2:])
        u = u + times(law.D, outputs[..., :k, :])
        outputs = outputs + times(plant.D[..., :m], u)
        following = following + times(plant.B[..., :m], u)
        return _above(following, memory + times(law.B, outputs[..., :k, :])), _above(outputs, u)

    (A, C), (B, D) = closed(plant.A, plant.C, law.A, law.C), closed(plant.B, plant.D, law.B, law.D)
    return System(A, B, C, D)


def _above(*blocks: AnyArray) -> AnyArray:
    """The blocks one above the other, with the axes of any stack."""
    xp, stack = namespace(blocks), np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return xp.concatenate([xp.broadcast_to(b, (*stack, *b.shape[-2:])) for b in blocks], axis=-2)


def _widened(block: AnyArray, before: int, after: int) -> AnyArray:
    """With that many columns of zeros."""
    left, right = (np.zeros((*block.shape[:-1], width)) for width in (before, after))
    return namespace(block).concatenate([left, block, right], axis=-1)
