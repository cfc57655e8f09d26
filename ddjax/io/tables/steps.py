"""A simulator's stepped runs. Each has other parameters, so they are never joined."""

from collections.abc import Sequence

from ddjax.errors import InputError
from ddjax.io.tables.table import key, listing, quoted, warn
from ddjax.text import counted


def chosen_step(source: str, labels: Sequence[str], step: int | str | None) -> int:
    """The position of the run that `step` names by its number or by a label such as R=2."""
    if len(labels) < 2 and step in (None, 1):
        return 0
    if not labels:
        warn(f"{source} has no stepped runs, so `step` is not used")
        return 0
    held = counted(len(labels), "stepped run") + (f" ({listing(labels)})" if any(labels) else "")
    if step is None:
        raise InputError(
            f"{source} holds {held}, which are different plants; say which step to read in a "
            "description, as in step = 1"
        )
    if isinstance(step, int):
        found = [step - 1] if step <= len(labels) else []
    else:
        found = [i for i, label in enumerate(labels) if label and key(label) == key(step)]
    if len(found) != 1:
        raise InputError(
            f"{source} holds {held}, and step {quoted(step)} is not just one of them; give a "
            f"number from 1 to {len(labels)}"
        )
    return found[0]
