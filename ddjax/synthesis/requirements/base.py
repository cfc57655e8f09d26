"""The interface of the requirements."""

import abc
from typing import Any, ClassVar, Self

from jaxtyping import Array, Float

from ddjax.synthesis.lmi import Targets, UnitLMI
from ddjax.synthesis.specification import Part


class Requirement(Part):
    """A promise beyond stability. Its fields are one unit's numbers while a program is posed.

    `verify` has a rule of its own for each, and refuses one that it does not know.
    """

    name: ClassVar[str]
    """The option that states it."""
    easier: ClassVar[str | None] = None
    """What kind of value asks for less, such as a "larger" one."""
    limits: ClassVar[str | None] = None
    """What its option is an upper bound on, if that says it all."""

    def aim(self, targets: Targets) -> Targets:
        """Tell the loop and the method what to pose."""
        return targets

    def constrain(self, unit: UnitLMI) -> None:
        """Add to the program that they have posed."""

    def stored(self, P: Float[Array, "N N"], gain: Float[Array, "m N"]) -> dict[str, Any]:
        """Its own fields of the `Certificate`, from the solution in physical units."""
        return {}

    def is_void(self) -> bool:
        """Whether every stable network meets it."""
        return False

    @abc.abstractmethod
    def implies(self, other: Self) -> bool:
        """Whether a unit that was certified for this meets the other."""

    @abc.abstractmethod
    def promise(self) -> str:
        """What holds for the network, as a clause. {cost} stands for the bound on the cost."""
