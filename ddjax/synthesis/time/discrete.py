"""A plant in discrete time: Theorem 1, in scaled coordinates."""

from jaxtyping import Float

from ddjax.evidence.axes import Sizes
from ddjax.numerics import xp
from ddjax.numerics.arrays import AnyArray
from ddjax.sdp.affine import Affine
from ddjax.sdp.builder import Builder
from ddjax.synthesis.assessment import Assessment
from ddjax.synthesis.lmi import Dissipation, Supply, Targets
from ddjax.synthesis.scaling import Scales, unit_scales
from ddjax.synthesis.time.base import Time

# An integrator is measured by what it gathers in this many steps.
_GATHERING = 3.0


class Discrete(Time):
    name, speed, has_alpha = "discrete", "rate", True
    # Each delay is a program of another size.
    longest_delay, fastest_decay = 4, 9.0

    def scales(self, assessment: Assessment, sizes: Sizes, coupling: Float[AnyArray, ""]) -> Scales:
        scales = unit_scales(assessment.local.ellipsoid, assessment.noise_energy, sizes, coupling)
        integral, pending = self.form.law_states
        memory = [xp.tile(scales.input, pending)]
        if integral:
            memory.insert(0, xp.full(sizes.p, _GATHERING * self.form.step * scales.output))
        return scales._replace(memory=xp.concatenate(memory))

    def dissipation(
        self,
        build: Builder,
        assessment: Assessment,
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
            rate = xp.minimum(rate, xp.exp(-targets.decay * self.form.step) * (1 - 1e-12))
        systems, to_response = self.systems(assessment, scales, self.form.step, keeps=1.0)
        lmi, columns = Dissipation.around(build, systems, to_response, multiplier, supply)
        (m, n), block = L.shape, lmi.block
        last, feedback = block.rows(n), block.directions(columns[:, : n + m] / rate)
        block.add(lmi.response[:n], P)
        block.add_pair(feedback[:n], P, last)
        block.add_pair(feedback[n:], L, last)
        block.add(last, P)
        if self.form.integral and targets.gain is None:
            z = P.rows - len(scales.state)
            self.prefer(build, P.where((z >= 0) & (z < len(lmi.port))), 0.0)
        return lmi
