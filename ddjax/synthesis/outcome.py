"""For each unit: a status, a gain, the certificate of that gain, and what the data say.

Every array has the axes (*batch, units) in front, and is padded to the largest unit behind them:
q = n + p counts the rows (x⁺, y), r = n + m + p the columns (x, u, v). Where a column for the
operating point exists it comes last.
"""

# mypy: disable-error-code="misc"
# (mypy takes per_unit() for a default value)

import equinox as eqx
from jaxtyping import Float, Int

from ddjax.evidence.axes import per_unit
from ddjax.numerics.arrays import AnyArray


class SampleCertificate(eqx.Module):
    """What the per-sample noise model adds to a certificate.

    Attributes:
        index, multipliers: the transitions t that have a multiplier of their own, and those a_t.
        witness: a system [[A, B1, B2, c], [C, D1, D2, d]] within the bound at every transition.
        degree_dual, sign_dual: the multipliers that prove the degree bound (`diffusive`): λ for
            each coupling sample, and μ ≥ 0 for the sign of each weight.
        weight_witness: weights ≥ 0, then an offset, within the bound at every coupling sample.
        disturbance_witness: the witness's columns for any measured disturbances.
    """

    index: Int[AnyArray, "*units kept"] = per_unit("t")
    multipliers: Float[AnyArray, "*units kept"] = per_unit("t")
    witness: Float[AnyArray, "*units q r+1"] = per_unit("qR")
    degree_dual: Float[AnyArray, "*units coupling_samples"] | None = per_unit("t", default=None)
    sign_dual: Float[AnyArray, "*units slots"] | None = per_unit("s", default=None)
    weight_witness: Float[AnyArray, "*units slots+1"] | None = per_unit("S", default=None)
    disturbance_witness: Float[AnyArray, "*units q d"] | None = per_unit("qt", default=None)


class PredictorCertificate(eqx.Module):
    """What a design from measured signals is certified by. docs/measured.md has the inequality.

    Attributes:
        stages, pole: of the unit's filters.
        outputs: the C of y = C x.
        centre, whitener, spread: the Θ̂, W and S of its set of predictors.
        finite_sample: 1 if the set has its confidence at this length of the log, or 0 if that holds
            only in the limit of long logs.
        root: the T of P = T T', on the loop's whole state.
        filter_gain: K_filter, which stays here if the log refutes the law.
        output_level, neighbour_levels: s, and the h of each slot. The gain from the neighbours'
            outputs to the unit's is at most the root of Σ s / h.
    """

    stages: Int[AnyArray, "*units"] = per_unit()
    pole: Float[AnyArray, "*units"] = per_unit()
    outputs: Float[AnyArray, "*units p n"] = per_unit("pn")
    centre: Float[AnyArray, "*units n G"] = per_unit("nG")
    whitener: Float[AnyArray, "*units G G"] = per_unit("GG")
    spread: Float[AnyArray, "*units n n"] = per_unit("nn")
    finite_sample: Int[AnyArray, "*units"] = per_unit()
    root: Float[AnyArray, "*units X X"] = per_unit("XX")
    filter_gain: Float[AnyArray, "*units m F"] = per_unit("mF")
    output_level: Float[AnyArray, "*units"] = per_unit()
    neighbour_levels: Float[AnyArray, "*units slots"] = per_unit("s")


class Certificate(eqx.Module):
    """The variables of the paper's LMIs in the recording's own physical units; NaN if uncertified.

    Attributes:
        P, L, F, G, H: as in Theorem 1, with L = K P. For `general` they are scaled to b = 1. With
            an integrator or pending commands, those are states of P too, and K has all the gains.
        multiplier: Theorem 1's multiplier of N̂.
        coupling_multiplier: Theorem 2's τ (`general` with a coupling learnt from data, else 0).
        allowance, coupling_allowance: what is added for rounding to the diagonal of the bound on
            one noise sample. The certificate holds for this slightly larger bound.
        later_bound, later_coupling_bound: for a unit that `update` kept, the bounds on w w' and
            ξ ξ' that were stated for the later log. They are zero where its own bounds serve.
        hold_multiplier, integral_multiplier: in continuous time, those of the hold with its delay,
            and of the sampled integrator.
        risk: the unit's share of 1 − confidence.
        window, coupling_window: how many samples each of its windows spans.
        shares, coupling_shares: how a bound is divided among Gaussian errors, bounded errors of the
            sensors, bounded noise, and quadrature.
        cost: the unit's part of the bound on the network's cost.
        predictor: with an estimated noise, all but `multiplier` and `risk`. P and L are then the
            part for x, the integrators and the pending commands, and F, G and H are zero.
    """

    P: Float[AnyArray, "*units N N"] = per_unit("NN")
    L: Float[AnyArray, "*units m N"] = per_unit("mN")
    F: Float[AnyArray, "*units p p"] = per_unit("pp")
    G: Float[AnyArray, "*units p p"] = per_unit("pp")
    H: Float[AnyArray, "*units p p"] = per_unit("pp")
    multiplier: Float[AnyArray, "*units"] = per_unit()
    coupling_multiplier: Float[AnyArray, "*units"] = per_unit()
    allowance: Float[AnyArray, "*units q"] = per_unit("q")
    coupling_allowance: Float[AnyArray, "*units p"] = per_unit("p")
    per_sample: SampleCertificate | None = None
    later_bound: Float[AnyArray, "*units q q"] | None = per_unit("qq", default=None)
    later_coupling_bound: Float[AnyArray, "*units p p"] | None = per_unit("pp", default=None)
    hold_multiplier: Float[AnyArray, "*units m m"] | None = per_unit("mm", default=None)
    integral_multiplier: Float[AnyArray, "*units"] | None = per_unit(default=None)
    risk: Float[AnyArray, "*units"] | None = per_unit(default=None)
    window: Int[AnyArray, "*units"] | None = per_unit(default=None)
    coupling_window: Int[AnyArray, "*units"] | None = per_unit(default=None)
    shares: Float[AnyArray, "*units 4"] | None = per_unit("4", default=None)
    coupling_shares: Float[AnyArray, "*units 4"] | None = per_unit("4", default=None)
    cost: Float[AnyArray, "*units"] | None = per_unit(default=None)
    predictor: PredictorCertificate | None = None


class Fit(eqx.Module):
    """What the data say about a unit. These are estimates and diagnoses, never guarantees.

    Attributes:
        model, offset: the least-squares [[A, B1, B2], [C, D1, D2]], and its constant term. In
            continuous time its first rows are those of ẋ.
        mean: the mean (x, u, v) where the operating point is estimated, else zero.
        samples, coupling_samples: how many rows were complete.
        smallest_noise, smallest_coupling_noise: the lowest levels that the data allow. With sensor
            errors or Gaussian noise they are estimates, in terms of the first such option.
        excitation: for each of (x, u, v), the share of its norm that the others do not explain.
        coupling_excitation: the same for the unit's own output and then each neighbour's.
        coupling, coupling_radius: each entry of the unit's rows of M lies within the radius of this
            estimate. The middle axis runs over the unit itself and then its neighbour slots.
        disturbance: the model's columns for any measured disturbances.
        coarseness: in continuous time, the log's steps over the longest that are accepted.
        noise_variance: with an estimated noise, that of each x's prediction. `model` and the
            coupling are then NaN.
        neighbour_gain: for such a design's law, the peak over frequency of the gains from each
            neighbour's y to the unit's own, summed. In a chain, at most 1 is string stability.
        misfit: the predictor's error over that of the best one, or NaN if no other was fitted.
        in_doubt: 1 if a richer predictor has a mode that is slower than the rate, though one of its
            noise: the law is not seen to move it.
    """

    model: Float[AnyArray, "*units q r"] = per_unit("qr")
    offset: Float[AnyArray, "*units q"] = per_unit("q")
    mean: Float[AnyArray, "*units r"] = per_unit("r")
    samples: Int[AnyArray, "*units"] = per_unit()
    coupling_samples: Int[AnyArray, "*units"] = per_unit()
    smallest_noise: Float[AnyArray, "*units"] = per_unit()
    smallest_coupling_noise: Float[AnyArray, "*units"] = per_unit()
    excitation: Float[AnyArray, "*units r"] = per_unit("r")
    coupling_excitation: Float[AnyArray, "*units slots+1 p"] = per_unit("eP")
    coupling: Float[AnyArray, "*units p slots+1 p"] = per_unit("peP")
    coupling_radius: Float[AnyArray, "*units p slots+1 p"] = per_unit("peP")
    disturbance: Float[AnyArray, "*units q d"] | None = per_unit("qt", default=None)
    coarseness: Float[AnyArray, "*units"] | None = per_unit(default=None)
    noise_variance: Float[AnyArray, "*units n"] | None = per_unit("n", default=None)
    neighbour_gain: Float[AnyArray, "*units"] | None = per_unit(default=None)
    misfit: Float[AnyArray, "*units"] | None = per_unit(default=None)
    in_doubt: Int[AnyArray, "*units"] | None = per_unit(default=None)


class Outcome(eqx.Module):
    """The arrays that a `Design` has for each unit."""

    status: Int[AnyArray, "*units"] = per_unit()
    gain: Float[AnyArray, "*units m n"] = per_unit("mn")
    margin: Float[AnyArray, "*units"] = per_unit()
    degree_bound: Float[AnyArray, "*units"] = per_unit()
    certificate: Certificate
    fit: Fit
    integral_gain: Float[AnyArray, "*units m p"] | None = per_unit("mp", default=None, kw_only=True)
    pending_gain: Float[AnyArray, "*units m D"] | None = per_unit("mD", default=None, kw_only=True)
    filter_gain: Float[AnyArray, "*units m F"] | None = per_unit("mF", default=None, kw_only=True)
    filter_pole: Float[AnyArray, "*units"] | None = per_unit(default=None, kw_only=True)
