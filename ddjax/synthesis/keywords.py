"""The arguments of `design` as a Problem, with the defaults that depend on the recording."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ddjax.errors import InputError
from ddjax.evidence.axes import Placement
from ddjax.evidence.recording import Recording, require_symmetric_ports
from ddjax.evidence.sensors import state_outputs
from ddjax.laws.law import require_ordered
from ddjax.noise_bound import require_semidefinite
from ddjax.numerics.arrays import AnyArray, as_floats
from ddjax.numerics.precision import is_traced
from ddjax.options import ESTIMATE, GIVEN, MOST_STAGES, OPTIONS, require_known
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.requirements.cost import INTEGRAL_PERIODS
from ddjax.synthesis.requirements.decay import LINE_SHARE
from ddjax.synthesis.specification import Specification, numbers
from ddjax.synthesis.time.base import Form
from ddjax.text import counted, spelled

CONFIDENCE = 0.999
# Steps that differ by less than this share are even, and so are two periods.
_EVEN = 1e-2
# The largest LMI of a unit grows with its pending commands.
_MOST_PENDING = 32
_MATRICES = (*GIVEN, "state_weight", "input_weight")


def specify(recording: Recording, noise: Any, **options: Any) -> Problem:
    """An option that is None takes its default."""
    if not isinstance(recording, Recording):
        raise InputError(f"expected a Recording; got {type(recording).__name__}")
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(noise, str) and noise == ESTIMATE:
        defaults = {"method": "general", "operating_point": "estimate", "confidence": CONFIDENCE}
        noise, given = 0.0, defaults | given | {"noise_estimated": True}
    else:
        require_symmetric_ports(recording)
    given.setdefault("method", "diffusive" if recording.padded.p == 1 else "general")
    shaped = {name: given.pop(name) for name in (*_MATRICES, "sensor_std") if name in given}
    if "sensor_std" in shaped:
        given["sensor_std"] = _by_channel(shaped.pop("sensor_std"), recording)
    asked = Specification(**_with_noise(recording, noise, given))
    asked = _with_period(recording, asked)
    if asked.period is not None:
        recording.dt_doubt.tell()
    asked = _with_matrices(recording, asked, shaped)
    for name, option in OPTIONS.items():
        has = [getattr(asked, other) for other in option.only]
        if has and getattr(asked, name) is not None and all(v is None or v is False for v in has):
            needs = " or ".join(map(spelled, option.only))
            raise InputError(f"{spelled(name)} has a meaning only together with {needs}")
    problem = Problem.of(with_line_time(asked))
    _require_evidence(recording, asked)
    return problem


def require_suited(recording: Recording, problem: Problem) -> None:
    if problem.is_measured:
        _require_measured_outputs(recording, problem)
    else:
        require_symmetric_ports(recording)
    problem.method.require_ports(recording.padded.p)
    for name, _, values in problem.arrays():
        shared = name == "confidence" or (name in OPTIONS and OPTIONS[name].shared)
        if shared and values.shape[-1:] not in ((), (1,)):
            raise InputError(
                f"all units of a network share one {name}: give a number, or an array of shape "
                f"(*batch, 1); got shape {values.shape}"
            )


def _require_measured_outputs(recording: Recording, problem: Problem) -> None:
    """A unit without an integrator may have no output at all."""
    if is_traced((recording.x, recording.y)):
        return
    x, y = np.asarray(recording.x), np.asarray(recording.y)
    ports = np.arange(recording.padded.p) < np.array([[size.p] for size in recording.unit_sizes])
    needed = ports & (problem.form.integral | (np.abs(y) > 0).any(axis=-3))
    observed = (np.abs(x) > 0).any(axis=(-3, -1))[..., None]
    lacking = needed & observed & ~_is_state(recording)
    for i in np.flatnonzero(lacking.any(axis=-1).reshape(-1, recording.units).any(axis=0))[:1]:
        raise InputError(
            f"{spelled('noise', ESTIMATE)} needs each y to be one of its unit's x, and that of "
            f"{recording.unit_names[i]} is none; list it among the x as well"
        )


def _is_state(recording: Recording) -> Bool[np.ndarray, "*batch units p"]:
    """For each output of a recording at hand, which a function under jit may have closed over."""
    with jax.ensure_compile_time_eval():
        return np.asarray(state_outputs(recording).any(axis=-1))


def with_line_time(asked: Specification) -> Specification:
    """With the lines' time constant that a decay covers, where none is stated."""
    if not asked.continuous or asked.decay is None or asked.line_time_constant is not None:
        return asked
    if not is_traced(asked.decay) and not asked.decay.any():
        return asked
    return asked.replace(line_time_constant=LINE_SHARE / (asked.decay + (asked.decay == 0)))


def _with_noise(recording: Recording, noise: Any, given: dict[str, Any]) -> dict[str, Any]:
    gaussian = "sensor_std" in given or "noise_std" in given
    if noise is None and not gaussian and "sensor_noise" not in given:
        raise InputError(
            f"give {spelled('noise')}, a bound on the squared norm of one noise sample, or state "
            f"the noise by {spelled('sensor_std')}, {spelled('sensor_noise')} or "
            f"{spelled('noise_std')}. If you do not know it, or do not measure the whole state, "
            f"use {spelled('noise', ESTIMATE)}"
        )
    noise = 0.0 if noise is None else noise
    full = getattr(noise, "weighting", None) is not None
    if full and "coupling_noise" not in given and recording.weights is None:
        raise InputError("a full Φ says nothing about the noise on v; give coupling_noise too")
    defaults = {"noise": noise, "coupling_noise": getattr(noise, "level", noise)}
    return defaults | ({"confidence": CONFIDENCE} if gaussian else {}) | given


def _by_channel(std: Any, recording: Recording) -> dict[str, AnyArray]:
    """One number for a unit is that of its x, v and y. A signal that a dict leaves out is exact."""
    if not isinstance(std, Mapping):
        std = dict.fromkeys("xvy", numbers("sensor_std", std)[..., None])
    require_known("sensor_std", map(str, std), "xuvy")
    _warn_of_exact_signals(std, recording)
    n, m, p = recording.padded
    by_channel = {}
    for signal, width in zip("xuvy", (n, m, p, p), strict=True):
        values = numbers("sensor_std", std.get(signal, 0.0))
        if values.shape[-1:] not in ((), (1,), (width,)):
            raise InputError(
                f"sensor_std has shape {values.shape} for {counted(width, 'channel')} of {signal}"
            )
        by_channel[signal] = values * np.ones(width)
    return by_channel


def _warn_of_exact_signals(std: Mapping[str, Any], recording: Recording) -> None:
    """A y that is a state has that state's sensor, and a v from known weights has those of y."""
    signals = (recording.x, recording.v, recording.y)
    if std.keys() >= set("xvy") or is_traced(signals):
        return
    has_own_sensor = {
        "x": True,
        "v": recording.weights is None and np.nan_to_num(np.asarray(recording.v)).any(),
        "y": "y" not in std and _has_other_outputs(recording),
    }
    if left_out := [signal for signal, has in has_own_sensor.items() if has and signal not in std]:
        warnings.warn(
            f"sensor_std has no entry for {' or '.join(left_out)}, which is then taken to be "
            f'measured exactly; add "{left_out[0]}": 0 if that is meant',
            stacklevel=2,
        )


def _has_other_outputs(recording: Recording) -> bool:
    is_state = _is_state(recording)
    has_x = np.isfinite(np.asarray(recording.x)).any(axis=(-3, -1))[..., None]
    return bool((np.nan_to_num(np.asarray(recording.y)).any(axis=-3) & has_x & ~is_state).any())


def _with_period(recording: Recording, asked: Specification) -> Specification:
    """An integrator counts time in steps if the log tells none."""
    if asked.law_states.pending > _MOST_PENDING:
        raise InputError(f"in discrete time {spelled('delay')} can be at most {_MOST_PENDING}")
    if asked.load_range is not None and asked.load_range.shape[-1:] != (2,):
        raise InputError(f"load_range must be a pair (low, high); got {asked.load_range}")
    if asked.continuous and recording.dt is None:
        raise InputError(f"{spelled('continuous')} needs the log's times, in seconds")
    logged, even = _period_of(recording)
    if not asked.continuous:
        if not even:
            raise InputError(f"the log's steps are uneven, which needs {spelled('continuous')}")
        periods = (logged, asked.period)
        comparable = all(period is not None for period in periods) and not is_traced(periods)
        if logged is not None and comparable and (np.abs(asked.period / logged - 1) > _EVEN).any():
            raise InputError(
                f"a plant in discrete time has its log's period, {np.max(logged):g} s; "
                f"another {spelled('period')} needs {spelled('continuous')}"
            )
    has_filters = asked.noise_estimated and logged is not None
    if asked.period is not None or not (
        asked.continuous or asked.integral or asked.decay is not None or has_filters
    ):
        return asked
    if not even or (logged is None and asked.decay is not None):
        reason = "has no times" if even else "has uneven steps"
        raise InputError(
            f"the log {reason}, so give the controller's {spelled('period')} in seconds"
        )
    return asked.replace(period=1.0 if logged is None else logged)


def _period_of(recording: Recording) -> tuple[AnyArray | None, bool]:
    """The log's period, shaped to broadcast against the units, and whether it has just one."""
    if recording.dt is None:
        return None, True
    period, even = recording.dt, True
    if period.ndim > len(recording.batch_shape):
        period = (jnp if is_traced(period) else np).nanmean(period, axis=-1)
        even = is_traced(period) or not (np.abs(recording.dt / period[..., None] - 1) > _EVEN).any()
    if not is_traced(period):
        # Two logs of one rig must give the very same number.
        period = np.vectorize(lambda seconds: float(f"{seconds:.10g}"))(np.asarray(period))
    return period[..., None] if period.ndim else period, even


def _with_matrices(
    recording: Recording, asked: Specification, given: dict[str, Any]
) -> Specification:
    (n, m, p), (integral, pending) = recording.padded, asked.law_states
    if "filter_gain" in given:
        asked = _with_given_memory(recording, asked, given["filter_gain"])
    for name, value in given.items():
        is_named = isinstance(value, Mapping)
        given[name] = _by_name(name, value, recording, asked) if is_named else numbers(name, value)
    if "gain" in given:
        if integral and "integral_gain" not in given:
            if given["gain"].shape[-1:] != (n + p,):
                raise InputError("given gains need their integral_gain (K_integral) as well")
            given |= {"gain": given["gain"][..., :n], "integral_gain": given["gain"][..., n:]}
        if pending:
            given.setdefault("pending_gain", np.zeros((m, pending * m)))
    for name, option, has in (
        ("integral_gain", "integral", integral),
        ("pending_gain", "delay", asked.delay),
    ):
        if name in given and not has:
            raise InputError(f"the given gains include {name}, which needs {spelled(option)}")
    if "state_weight" in given or "input_weight" in given:
        for name, size in (("state_weight", n), ("input_weight", m)):
            given[name] = _as_weight(name, given.get(name, np.ones(())), size)
        if integral and asked.integral_weight is None:
            diagonal = given["state_weight"].diagonal(axis1=-2, axis2=-1).mean(axis=-1)
            paced = asked.rate is not None or asked.decay is not None
            given["integral_weight"] = (
                diagonal * (not paced) / (INTEGRAL_PERIODS * Form.of(asked).step) ** 2
            )
    if (ends := asked.input_range) is not None:
        if ends.shape[-1:] != (2,) or ends.shape[-2:-1] not in ((), (1,), (m,)):
            raise InputError(
                f"input_range must be a pair (low, high), or one for each input; "
                f"got shape {ends.shape}"
            )
        given["input_range"] = ends = ends * np.ones((m, 2))
        if not is_traced(ends):
            by_unit = recording.sizes is not None and ends.shape[-3:-2] == (recording.units,)
            used = np.arange(m) < np.array([[size.m] for size in recording.unit_sizes])
            require_ordered(np.asarray(ends)[..., used, :] if by_unit else ends)
    if asked.integral_weight is not None and not integral:
        raise InputError(f"{spelled('integral_weight')} needs {spelled('integral')}")
    return asked.replace(**given) if given else asked


def _with_given_memory(recording: Recording, asked: Specification, gain: Any) -> Specification:
    """The width of a given `filter_gain` tells the stages."""
    if not asked.noise_estimated or asked.filter_pole is None:
        needs = f"{spelled('noise', ESTIMATE)} and its {spelled('filter_pole')}"
        raise InputError(f"the given gains include filter_gain, which needs {needs}")
    n, m, _ = recording.padded
    if isinstance(gain, Mapping):
        gain, (n, m, _) = gain.get(recording.unit_names[0], ()), recording.unit_sizes[0]
    width = (numbers("filter_gain", gain).shape or (1,))[-1]
    stages, odd = divmod(width, n + m)
    if odd or not 0 < stages <= MOST_STAGES or asked.memory not in (None, stages):
        count = f"1 to {MOST_STAGES}" if asked.memory is None else asked.memory
        raise InputError(
            f"filter_gain needs {n + m} columns for each of {count} stages; got {width} in all"
        )
    return asked.replace(memory=stages)


def _as_weight(name: str, values: AnyArray, size: int) -> AnyArray:
    """Matrices as they are, and anything else as numbers that multiply I."""
    if values.shape[-2:] != (size, size):
        values = values[..., None, None] * np.eye(size)
    if not is_traced(values):
        require_semidefinite(spelled(name), np.asarray(values))
    return (values + values.swapaxes(-1, -2)) / 2


def _by_name(
    option: str, values: Mapping[str, Any], recording: Recording, asked: Specification
) -> AnyArray:
    """A matrix for each unit by its name, as one padded array. A weight may be a number."""
    names, xp, axes = (
        recording.unit_names,
        jnp if is_traced(values) else np,
        str(OPTIONS[option].axes),
    )
    for odd in sorted(values.keys() ^ set(names), key=str)[:1]:
        problem = "has no entry for" if odd in names else "names the unknown unit"
        raise InputError(f"{option} {problem} {odd!r}")
    matrices = []
    for name, sizes in zip(names, recording.unit_sizes, strict=True):
        place = Placement(sizes, recording.padded, asked.law_states, stages=asked.memory or 0)
        rows, columns = (np.eye(length)[index] for index, length in map(place.positions, axes))
        try:
            matrix, shape = as_floats(values[name]), (len(rows), len(columns))
        except (TypeError, ValueError):
            raise InputError(f"{option} of {name} is not a matrix of numbers") from None
        if option not in GIVEN and matrix.ndim == 0:
            matrix = matrix * np.eye(len(rows))
        if (matrix := xp.atleast_2d(matrix)).shape[-2:] != shape:
            raise InputError(f"{option} of {name} has shape {matrix.shape}, and needs {shape}")
        matrices.append(rows.T @ matrix @ columns)
    return xp.stack(xp.broadcast_arrays(*matrices), axis=-3)


def _require_evidence(recording: Recording, asked: Specification) -> None:
    """What is traced cannot be looked at here, and gives a status."""
    timing = (asked.decay, asked.period)
    if asked.continuous and asked.decay is not None and not is_traced(timing):
        age = np.max(Form.of(asked).step) * (1 + asked.delay)
        if np.max(asked.decay) * age >= 1:
            raise InputError(
                f"with this period and delay, {spelled('decay')} must be below {1 / age:g}/s"
            )
    lines: Any = (asked.decay, asked.line_time_constant)
    if (
        all(part is not None for part in lines)
        and not is_traced(lines)
        and (np.multiply(*lines) >= 1).any()
    ):
        raise InputError(
            "a line does not decay faster than its own time constant lets it: "
            f"{spelled('decay')} times {spelled('line_time_constant')} must be below 1"
        )
    if asked.known_weights and recording.known(as_bounds=True) is None:
        raise InputError(
            f"{spelled('known_weights')} needs a weight for each edge in the edge list"
        )
    if asked.continuous and asked.integral and not is_traced((recording.x, recording.y)):
        observed = ~np.isnan(np.asarray(recording.x)[..., 0]).all(axis=-2)
        lacking = observed & ~_is_state(recording).any(axis=-1)
        for i in np.flatnonzero(lacking.reshape(-1, recording.units).any(axis=0))[:1]:
            raise InputError(
                f"{spelled('continuous')} with {spelled('integral')} has a proof only for an "
                f"output that is a state, and that of {recording.unit_names[i]} is none"
            )
