"""Exact numbers are large, so those of a log exist for one block of samples at a time.

Exact sums do not depend on their order, and so not on the size of a block.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ddjax import progress
from ddjax.proof.exact import Rational, Scaled

SAMPLES = 2**12


def blocks(length: int, width: int = 1) -> Iterator[np.ndarray]:
    """The indices of each block, for things that take `width` samples each."""
    size = max(SAMPLES // width, 1)
    for start in progress.track(range(0, length, size), "going through the log"):
        yield np.arange(start, min(start + size, length))


class Columns(NamedTuple):
    """A long matrix, as a function that gives the columns `at` some indices.

    Attributes:
        width: how many samples go into one column.
    """

    at: Callable[[np.ndarray], Scaled]
    length: int
    width: int = 1

    def in_blocks(self) -> Iterator[tuple[np.ndarray, Scaled]]:
        return ((index, self.at(index)) for index in blocks(self.length, self.width))

    def gram(self) -> Rational:
        return sum(block.gram() for _, block in self.in_blocks())
