"""Whether the largest margin alone has given a violent law, and which weights calm it.

This looks at the fitted model only. It is a warning, and no part of any certificate.
"""

import jax
import numpy as np

from ddjax.synthesis.result import Design
from ddjax.text import named, spelled

# A law is nearly deadbeat if one command takes back this share of an error in x.
_NEARLY_DEADBEAT = 0.5
# On a slow plant, the weights 1 and R give a gain of about 1 / √R. The advice aims at this share.
_CALMER = 1 / 30


def effort_warning(design: Design) -> str | None:
    """For a certified design of one network with a stated noise, no weights and no limit on K."""
    problem, asked = design.problem, design.specification
    is_chosen = any(one.name in ("max_gain", "gain") for one in problem.requirements)
    if problem.is_measured or problem.cost is not None or is_chosen:
        return None
    if design.status.ndim != 1 or not design.certified:
        return None
    (n, m, _), (gain, model) = design.padded, jax.device_get((design.gain, design.fit.model))
    step = np.max(problem.form.step) if asked.continuous else 1.0
    shares = np.abs(np.linalg.eigvals(np.nan_to_num(step * gain @ model[:, :n, n : n + m])))
    if not (is_violent := shares.max(axis=1) >= _NEARLY_DEADBEAT).any():
        return None
    sizes, names = np.abs(gain) * is_violent[:, None, None], design.unit_names
    i, row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    weight = 10.0 ** round(-2 * np.log10(_CALMER * sizes.max()))
    return (
        f"the law of {named([names[j] for j in np.flatnonzero(is_violent)])} is nearly deadbeat: "
        f"at {names[i]}, a change of 1 in x{column + 1} moves u{row + 1} by {sizes.max():.3g} at "
        f"once. For a calmer law, try {spelled('state_weight', 1)} with "
        f"{spelled('input_weight', weight)}."
    )
