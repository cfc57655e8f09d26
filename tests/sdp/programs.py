"""Programs from dense matrices, and Clarabel as the independent judge."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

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


def clarabel_values(programs):
    """The optimal value of each program of a batch."""

    def dense(program):
        points = jnp.eye(program.layout.variables + 1)
        return [jax.vmap(block)(points) for block in program.blocks()], program.scalars()

    blocks, scalars = jax.tree.map(np.asarray, jax.jit(jax.vmap(dense))(programs))
    rows, cones = [scalars], [clarabel.NonnegativeConeT(scalars.shape[1])]
    for block in blocks:
        i, j = np.tril_indices(block.shape[-1])
        rows.append((block[..., i, j] * np.where(i == j, 1, np.sqrt(2))).mT)
        cones.append(clarabel.PSDTriangleConeT(block.shape[-1]))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    none = scipy.sparse.csc_matrix((programs.layout.variables,) * 2)
    return np.array(
        [
            clarabel.DefaultSolver(
                none, c, scipy.sparse.csc_matrix(-F[:, :-1]), F[:, -1], cones, settings
            )
            .solve()
            .obj_val
            for c, F in zip(
                np.asarray(programs.objective), np.concatenate(rows, axis=1), strict=True
            )
        ]
    )
