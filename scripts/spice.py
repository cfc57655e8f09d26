"""A DC microgrid in ngspice, with nonlinear constant-power loads and a digital controller.

The netlist takes the numbers of a `Circuit` and a `Law`, and none of ddjax's equations. Every run
starts at rest at 48 V.
"""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddjax.evidence.recording import Recording
from ddjax.laws.law import Law
from ddjax.plants.circuit import VOLTAGE, Circuit

EDGE = 1e-8  # s, the time that a source takes to step
_SIGNALS = ("v(bus{})", "v(u{})", "i(lcoil{})", "v(port{})")


class LoadStep(NamedTuple):
    """At this time the unit's load takes so many watts more."""

    time: float
    unit: int
    power: float


class Opening(NamedTuple):
    """At this time the line with this index opens."""

    time: float
    line: int


class Waveforms(NamedTuple):
    """The simulator's own uneven times, and signals indexed (time, unit)."""

    time: np.ndarray
    voltage: np.ndarray
    u: np.ndarray
    current: np.ndarray
    port: np.ndarray


Events = Sequence[LoadStep | Opening]


def closed_loop(circuit: Circuit, law: Law, duration: float, events: Events = ()) -> Waveforms:
    return _run(netlist(circuit, law, duration, events), circuit.topology.units)


def netlist(circuit: Circuit, law: Law, duration: float, events: Events = ()) -> str:
    """The circuit under the law. The controller samples at whole multiples of its period."""
    cards = [*_plant(circuit, events), *_controller(circuit, law)]
    return _deck(cards, circuit.topology.units, duration, float(law.period) / 4)


def dithered_log(
    circuit: Circuit,
    duration: float,
    *,
    dither: float = 2.0,
    hold: float = 2e-3,
    longest_step: float = 2e-5,
    sensor_std: float = 0.0,
    seed: int = 0,
) -> Recording:
    """An open-loop log at ngspice's own time steps. u takes a new sign every `hold` seconds."""
    rng, units = np.random.default_rng(seed), circuit.topology.units
    cards = list(_plant(circuit, ()))
    starts = hold * np.arange(np.ceil(duration / hold))
    for i in range(units):
        levels = _rest(circuit, i)[1] + dither * rng.choice([-1, 1], len(starts))
        corners = zip(starts, levels, strict=True)
        cards += [f"Vu{i} u{i} 0 PWL(", *(f"+ {t + EDGE} {u} {t + hold} {u}" for t, u in corners)]
        cards.append("+ )")
    run = _run(_deck(cards, units, duration, longest_step), units)
    measured = np.stack([run.voltage, run.current, run.port], axis=-1)
    measured += sensor_std * rng.normal(size=measured.shape)
    # u ramps across an edge, and its mean over that step is the value that acts as if held.
    u = (run.u[:-1] + run.u[1:])[..., None] / 2
    x, v, y = measured[..., :2], measured[..., 2:], measured[..., :1]
    return Recording(
        x, u, v, y, circuit.topology, weight_bounds=circuit.weights(), dt=np.diff(run.time)
    )


def _rest(circuit: Circuit, i: int) -> tuple[float, float]:
    """The coil's current and the source's voltage."""
    current = float(VOLTAGE * circuit.load_conductance[i] + circuit.load_power[i] / VOLTAGE)
    return current, VOLTAGE + float(circuit.resistance[i]) * current


def _plant(circuit: Circuit, events: Events) -> Iterator[str]:
    """Converters, loads and lines. The nodes u0, u1, ... are left for a source."""
    ends = np.asarray(circuit.ends).tolist()
    for k, event in enumerate(events):
        yield f"Vevent{k} event{k} 0 PWL({event.time} 0 {event.time + EDGE} 1)"
        if isinstance(event, LoadStep):
            bus = f"bus{event.unit}"
            yield f"Bstep{k} {bus} 0 I = {event.power} * v(event{k}) / v({bus})"
    for i in range(circuit.topology.units):
        yield f"Rcoil{i} u{i} coil{i} {circuit.resistance[i]}"
        yield f"Lcoil{i} coil{i} bus{i} {circuit.inductance[i]} ic={_rest(circuit, i)[0]}"
        yield f"Cbus{i} bus{i} 0 {circuit.capacitance[i]}"
        yield f".ic v(bus{i})={VOLTAGE}"
        resistor, power = circuit.load_conductance[i], circuit.load_power[i]
        yield f"Bload{i} bus{i} 0 I = ({resistor}) * v(bus{i}) + ({power}) / v(bus{i})"
        flows = [f"{'-+'[pair.index(i)]} i(Lline{e})" for e, pair in enumerate(ends) if i in pair]
        yield f"Bport{i} port{i} 0 V = 0 {' '.join(flows)}"
    breakers = {event.line: k for k, event in enumerate(events) if isinstance(event, Opening)}
    for e, (first, second) in enumerate(ends):
        yield f"Lline{e} line{e} bus{second} {circuit.line_inductance[e]} ic=0"
        if e in breakers:
            yield f"Sline{e} bus{first} line{e} 0 event{breakers[e]} breaker{e} ON"
            yield f".model breaker{e} SW(vt=-0.5 ron={circuit.line_resistance[e]} roff=1e6)"
        else:
            yield f"Rline{e} bus{first} line{e} {circuit.line_resistance[e]}"


def _controller(circuit: Circuit, law: Law) -> Iterator[str]:
    """Registers that all load at each sample.

    The queue holds the command that acts now and then the pending ones, and sum is z / period.
    """
    h, delay = float(law.period), law.delay
    yield f"Vfollow follow 0 PULSE(0 1 {h / 2} {EDGE} {EDGE} {h / 2 - 2 * EDGE} {h})"
    yield f"Vload load 0 PULSE(0 1 0 {EDGE} {EDGE} {h / 2 - 2 * EDGE} {h})"
    yield ".model gate SW(vt=0.5 ron=1 roff=1e15)"
    for i in range(circuit.topology.units):
        current, source = _rest(circuit, i)
        error = f"({VOLTAGE} - v(bus{i}))"
        terms = [(-law.gain[i, 0, 0], error), (law.gain[i, 0, 1], f"(i(Lcoil{i}) - {current})")]
        queue = [f"queue{i}_{k}" for k in range(delay + 1)]
        pending = [f"v({name})" for name in queue[1:]]
        if law.integral_gain is not None:
            terms.append((h * law.integral_gain[i, 0, 0], f"v(sum{i})"))
            yield from _register(f"sum{i}", f"v(sum{i}) + {error}")
        if law.pending_gain is not None:
            terms += zip(law.pending_gain[i, 0], pending, strict=True)
        command = " + ".join(f"({gain}) * {signal}" for gain, signal in terms)
        for name, following in zip(queue, [*pending, command], strict=True):
            yield from _register(name, following)
        yield f"Bu{i} u{i} 0 V = {source} + v({queue[0]})"


def _register(name: str, following: str) -> Iterator[str]:
    """Two sample-and-hold stages: one follows until the sample, the other takes it over then."""
    yield f"B{name} {name}_in 0 V = {following}"
    yield f"S{name}_in {name}_in {name}_held follow 0 gate"
    yield f"C{name}_in {name}_held 0 1e-9 ic=0"
    yield f"E{name} {name}_out 0 {name}_held 0 1"
    yield f"S{name}_out {name}_out {name} load 0 gate"
    yield f"C{name}_out {name} 0 1e-9 ic=0"


def _deck(cards: list[str], units: int, duration: float, longest_step: float) -> str:
    saved = [f".save {signal.format(i)}" for signal in _SIGNALS for i in range(units)]
    # Gear's method damps the stiff gates and lines, where the trapezoid rule would ring.
    analysis = [".options method=gear", f".tran {longest_step} {duration} 0 {longest_step} uic"]
    return "\n".join(["DC microgrid", *cards, *saved, *analysis, ".end", ""])


def _run(deck: str, units: int) -> Waveforms:
    with tempfile.TemporaryDirectory() as folder:
        source, raw = Path(folder, "grid.cir"), Path(folder, "grid.raw")
        source.write_text(deck)
        command = ["ngspice", "--batch", "--no-spiceinit", "--rawfile", raw, source]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
        if done.returncode or not raw.exists():
            raise RuntimeError(f"ngspice failed:\n{done.stdout[-1000:]}\n{done.stderr[-1000:]}")
        header, _, numbers = raw.read_bytes().partition(b"Binary:\n")
    names = [line.split()[1] for line in header.decode().split("\nVariables:\n")[1].splitlines()]
    columns = dict(zip(names, np.frombuffer(numbers).reshape(-1, len(names)).T, strict=True))
    signals = (np.stack([columns[name.format(i)] for i in range(units)], 1) for name in _SIGNALS)
    return Waveforms(columns["time"], *signals)
