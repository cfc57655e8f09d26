"""Programs from dense matrices."""

import jax
import numpy as np

from ddjax.sdp.affine import Affine
from ddjax.sdp.model import Model
from ddjax.sdp.program import Start


def dense_program(objective, blocks):
    """Minimise objective·x with block[-1] + Σ x_k block[k] ≥ 0 for each block."""
    model = Model()
    x = model.matrix(len(objective), 1)
    for block in blocks:
        total = Affine.constant(block[-1])
        for k in range(len(objective)):
            total += x.where(x.rows == k).sum().times(block[k])
        model.semidefinite(
            total.where(total.weights != 0) if isinstance(block, np.ndarray) else total
        )
    return model.minimise(x.premultiplied(objective[None]))


def batch_of_one(program):
    return jax.tree.map(lambda leaf: leaf[None], program)


def cold_start(programs):
    return jax.vmap(Start.cold)(programs)


def read_sdpa(path):
    lines = path.read_text().splitlines()
    sizes = [abs(int(word)) for word in lines[2].split()]
    objective = np.array(lines[3].split(), dtype=float)
    blocks = [np.zeros((len(objective) + 1, size, size)) for size in sizes]
    for line in lines[4:]:
        *index, value = line.split()
        k, block, i, j = (int(word) - 1 for word in index)
        blocks[block][k, i, j] = blocks[block][k, j, i] = float(value) * (-1 if k < 0 else 1)
    return objective, blocks
