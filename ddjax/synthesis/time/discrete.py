"""A plant in discrete time: Theorem 1, in scaled coordinates."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddjax.evidence.axes import Sizes
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Dissipation, Supply, Targets
from ddjax.synthesis.scaling import Scales, unit_scales
from ddjax.synthesis.time.base import Loop
from ddjax.text import counted

# An integrator is measured by what it gathers in this many steps.
_GATHERING = 3.0


class Discrete(Loop):
    name = "discrete"

    def scales(self, found: Assessment, sizes: Sizes, coupling: Float[Array, ""]) -> Scales:
        scales = unit_scales(found.local.ellipsoid, found.noise_energy, sizes, coupling)
        integral, pending = self.stated.memory
        memory = [jnp.tile(scales.input, pending)]
        if integral:
            memory.insert(0, jnp.full(sizes.p, _GATHERING * self.stated.period * scales.output))
        return scales._replace(memory=jnp.concatenate(memory))

    def dissipation(
        self,
        build: Builder,
        found: Assessment,
        scales: Scales,
        variables: tuple[Affine, Affine, Affine],
        supply: Supply,
        targets: Targets,
    ) -> Dissipation:
        """The paper's M̂ − a N̂ after the congruence that turns J into diag(Δ, −I).

        The same congruence clears −P and −L from the diagonal of M̂ against its last block. Dividing
        the columns of x and u by the rate bounds the network's spectral radius by it.
        """
        (P, L, multiplier), rate = variables, targets.rate
        if targets.decay is not None:
            rate = jnp.minimum(rate, jnp.exp(-targets.decay * self.stated.period) * (1 - 1e-12))
        systems, to_response = self.systems(found, scales, self.stated.period, keeps=1.0)
        lmi, columns = Dissipation.around(build, systems, to_response, multiplier, supply)
        (m, n), block = L.shape, lmi.block
        last, feedback = block.rows(n), block.directions(columns[:, : n + m] / rate)
        block.add(lmi.response[:n], P)
        block.add_pair(feedback[:n], P, last)
        block.add_pair(feedback[n:], L, last)
        block.add(last, P)
        if self.stated.integral:
            z = P.rows - len(scales.state)
            self.prefer(build, P.where((z >= 0) & (z < len(lmi.port))), 0.0)
        return lmi

    def assumptions(self) -> list[str]:
        stated = self.stated
        period = "" if stated.period is None else f" with a period of {stated.period.max():.10g}"
        when = f"after {counted(stated.delay, 'period')} of" if stated.delay else "without"
        return [
            f"the plant is in discrete time{period}, and each command acts in full {when} delay",
            *["the weights are at most those of the edge list"] * stated.known_weights,
        ]
