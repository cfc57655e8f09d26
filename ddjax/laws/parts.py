"""The parts of a law. Each is a gain on the measured x, or on something that the law remembers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ddjax.evidence.axes import Sizes


class Part(NamedTuple):
    """One term of the command. Its gain has a row for each input, and its columns come in blocks.

    Attributes:
        field, key: the gain's name in Python and in files.
        state, holds: the name of what the gain multiplies, and what that is.
        letter: numbers the columns in a table, as in z1.
        axis, dimension: the axis of the columns, in `ddjax.evidence.axes` and in a study's arrays.
        block: the signals in one block, each as n, m or p for the number of its channels.
        option: the keyword of `design` that gives the number of blocks, or None for always one.
        repeats: whether there can be several blocks.
        since: the first format of exported gains that holds it.
    """

    field: str
    key: str
    state: str
    holds: str
    letter: str
    axis: str
    dimension: str
    block: str
    option: str | None = None
    repeats: bool = False
    since: int = 1

    def width(self, sizes: Sizes) -> int:
        """The columns of one block."""
        return sum(getattr(sizes, signal) for signal in self.block)

    def used(self, sizes: Sizes, padded: Sizes, blocks: int) -> Bool[np.ndarray, " columns"]:
        """Which columns of that many padded blocks belong to a unit of these sizes."""
        block = [np.arange(getattr(padded, s)) < getattr(sizes, s) for s in self.block]
        return np.tile(np.concatenate(block), blocks)


GAIN = Part(
    "gain", "K", "x", "x - x0",
    letter="x", axis="n", dimension="state", block="n",
)  # fmt: skip
INTEGRAL = Part(
    "integral_gain", "K_integral", "z", "the integrals of r - y",
    letter="z", axis="p", dimension="port", block="p", option="integral", since=2,
)  # fmt: skip
PENDING = Part(
    "pending_gain", "K_pending", "pending", "c - u0, oldest first",
    letter="c", axis="D", dimension="pending", block="m", option="delay", repeats=True, since=2,
)  # fmt: skip
FILTER = Part(
    "filter_gain", "K_filter", "f", "the filters of (x - x0, u - u0), stage by stage",
    letter="f", axis="F", dimension="filter", block="nm", option="memory", repeats=True, since=3,
)  # fmt: skip

REMEMBERED = (INTEGRAL, PENDING, FILTER)
"""In the order of the law's states."""
PARTS = (GAIN, *REMEMBERED)
