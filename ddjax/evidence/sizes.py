"""Units of unlike sizes share arrays that are padded with zeros to the largest size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int


class Sizes(NamedTuple):
    """The number of states, control inputs and port channels of a unit."""

    n: int
    m: int
    p: int

    def rows(self, padded: "Sizes") -> Int[np.ndarray, " rows"]:
        """Where the unit's (x⁺, y) lie among the padded rows of [[A, B1, B2], [C, D1, D2]]."""
        return np.r_[: self.n, padded.n : padded.n + self.p]

    def columns(self, padded: "Sizes") -> Int[np.ndarray, " columns"]:
        """Where the unit's (x, u, v) lie among the padded columns."""
        port = padded.n + padded.m
        return np.r_[: self.n, padded.n : padded.n + self.m, port : port + self.p]
