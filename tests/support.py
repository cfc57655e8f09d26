"""Checks that the tests of several packages share."""

import numpy as np

from ddjax.proof.verify import verify
from ddjax.synthesis.status import Status


def assert_proved(design, recording, *others):
    """Every certified unit must pass the exact proof, in each network of a batch."""
    for index in np.ndindex(design.status.shape[:-1]):
        single = design[index]
        proof = verify(single, recording[index], *others)
        certified = zip(single.unit_names, single.status == Status.CERTIFIED, strict=True)
        flaws = {name: proof.flaws[name] for name, claimed in certified if claimed}
        assert not any(flaws.values()), f"network {index}: {flaws}"
        assert proof.proved == bool(single.certified)
