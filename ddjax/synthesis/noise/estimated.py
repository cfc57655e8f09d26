"""Noise that is estimated from the log, together with a predictor. synthesis/measured uses it."""

from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx

from ddjax.errors import InputError
from ddjax.numerics.arrays import AnyArray
from ddjax.synthesis.noise.base import NoiseModel
from ddjax.text import spelled


class Estimated(NoiseModel):
    """`memory` and `filter_pole` are None where they are chosen for each unit."""

    name = "estimate"
    chosen_by: ClassVar[Mapping[str, Any]] = {"noise_estimated": True}
    is_independent: ClassVar[bool] = True
    """Whether the predictor is one of the few that were settled before the log was seen."""

    confidence: AnyArray
    memory: int | None = eqx.field(static=True)
    filter_pole: AnyArray | None

    @property
    def is_fixed(self) -> bool:
        """Whether no predictor is left to be chosen."""
        return self.memory == 0 or (self.memory is not None and self.filter_pole is not None)

    def local_set(self, *_: Any, **__: Any) -> NoReturn:
        """What builds on the sets of whole states and of couplings does not apply."""
        raise InputError(
            f"this needs a stated noise, and has none with {spelled('noise', self.name)}"
        )

    coupling_set = local_set

    def covers(self, wanted: Self) -> bool:
        """A predictor that was chosen serves, unless another is fixed now."""
        pairs = ((self.memory, wanted.memory), (self.filter_pole, wanted.filter_pole))
        return all(new is None or (old is not None and old == new) for old, new in pairs)


class Tuned(Estimated):
    """With a pole that was tuned on the log itself, which no finite-sample set allows for."""

    is_independent: ClassVar[bool] = False
