"""Two plants in simulators that share nothing with ddjax. A unit has one sensor and one input."""

import contextlib
import io
import random
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np


class Rig(ABC):
    """A plant that starts at rest, with the experiments that are made on it.

    Attributes:
        period, delay: the seconds between samples, and the periods until a command acts.
        input_range: what the actuators can do.
        rest, set_point: the u and the y at which a run starts.
        dither, hold, rows: in the log, u takes a random sign about its rest every `hold` rows.
        step: the change of the set points.
        patience: the periods that a law is given for each event.
    """

    period: ClassVar[float]
    delay: ClassVar[int]
    input_range: ClassVar[tuple[float, float]]
    rest: ClassVar[np.ndarray]
    set_point: ClassVar[np.ndarray]
    dither: ClassVar[float]
    hold: ClassVar[int]
    rows: ClassVar[int]
    step: ClassVar[np.ndarray]
    patience: ClassVar[int]

    @abstractmethod
    def measure(self) -> np.ndarray:
        """What the sensors read now."""

    @abstractmethod
    def apply(self, u: np.ndarray) -> None:
        """Let one period pass under this input."""

    @abstractmethod
    def disturb(self) -> None:
        """Raise the load for good."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Heaters(Rig):
    """The simulator of the package `tclab`: power in %, and thermometers with steps of 0.32 °C.

    The load is a room that turns 5 °C colder.
    """

    period, delay, input_range = 1.0, 0, (0.0, 100.0)
    rest, set_point = np.array([40.0, 40.0]), np.array([46.8, 36.8])
    dither, hold, rows = 40.0, 60, 3600
    step, patience = np.array([10.0, 5.0]), 1200

    def __init__(self, seed: int) -> None:
        from tclab import TCLabModel

        random.seed(seed)
        with contextlib.redirect_stdout(io.StringIO()):
            self.lab, self.time = TCLabModel(synced=False), 0.0
        self.lab.tlast = self.time
        for _ in range(self.patience):
            self.apply(self.rest)

    def measure(self) -> np.ndarray:
        return np.array([self.lab.T1, self.lab.T2])

    def apply(self, u: np.ndarray) -> None:
        self.lab.Q1(u[0])
        self.lab.Q2(u[1])
        self.time += self.period
        self.lab.update(self.time)

    def disturb(self) -> None:
        self.lab.Ta -= 5

    def close(self) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            self.lab.close()


class Converters(Rig):
    """Three synchronous buck converters in a row, from 100 V to 48 V, switched in ngspice.

    u is the duty of a centred pulse at 20 kHz. Between two pulses, a 12-bit ADC reads each voltage
    with 10 mV of noise. Each period is one transient analysis, from the state that the last one
    left. The load step halves the first converter's load resistance, which takes 288 W more.
    """

    SOURCE, RESISTANCE, ESR = 100.0, 0.06, 0.03  # a coil has 50 mΩ, and a switch 10 mΩ
    COILS, CAPACITORS = (500e-6, 600e-6, 450e-6), (470e-6, 560e-6, 680e-6)
    LOADS, LINES = np.array([8.0, 12.0, 10.0]), ((0.25, 10e-6), (0.4, 15e-6))
    EDGE, ADC_STEP, ADC_NOISE = 2e-8, 60 / 4096, 0.01

    period, delay, input_range = 5e-5, 1, (0.05, 0.95)
    rest, set_point = 48 * (1 + RESISTANCE / LOADS) / SOURCE, np.full(3, 48.0)
    dither, hold, rows = 0.01, 20, 4000
    step, patience = np.full(3, 2.0), 1400

    def __init__(self, seed: int) -> None:
        self.rng, self.voltages = np.random.default_rng(seed), self.set_point
        self.probes = {f"c{i}": f"v(c{i})" for i in range(3)}
        self.probes |= {name: f"i({name})" for name in ("l0", "l1", "l2", "lline0", "lline1")}
        self.state = np.r_[self.set_point, self.set_point / self.LOADS, 0.0, 0.0]
        self.ngspice = subprocess.Popen(
            ["ngspice", "--pipe", "--no-spiceinit"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._tell(*(f"circbyline {card}" for card in self._netlist()), "set numdgt=12")

    def measure(self) -> np.ndarray:
        noisy = self.voltages + self.ADC_NOISE * self.rng.normal(size=3)
        return self.ADC_STEP * np.round(noisy / self.ADC_STEP).clip(0, 4095)

    def apply(self, u: np.ndarray) -> None:
        T, edge = self.period, self.EDGE
        shapes = [f"{(T - on - edge) / 2} {edge} {edge} {on - edge} 1" for on in T * u]
        starts = zip(self.probes, self.state, strict=True)
        probes = [*self.probes.values(), *(f"v(bus{i})" for i in range(3))]
        answer = self._tell(
            *(f"alter @v{i}[pulse] = [ 0 {self.SOURCE} {one} ]" for i, one in enumerate(shapes)),
            *(f"alter @{name}[ic] = {value}" for name, value in starts),
            f"tran {T / 10} {T} 0 {T / 10} uic",
            "let last = length(time) - 1",
            "print " + " ".join(f"{probe}[last]" for probe in probes),
            "destroy all",
        )
        values = [float(line.split()[-1]) for line in answer if "[last] = " in line]
        if len(values) != len(probes):
            raise RuntimeError(f"ngspice failed:\n{''.join(answer)}")
        self.state, self.voltages = np.split(np.array(values), [len(self.state)])

    def disturb(self) -> None:
        self._tell(f"alter rload0 = {self.LOADS[0] / 2}")

    def close(self) -> None:
        self.ngspice.communicate("quit\n", timeout=10)

    def _netlist(self) -> Iterator[str]:
        yield "Buck converters"
        for i in range(3):
            yield f"v{i} bridge{i} 0 dc 0 pulse(0 1 0 1 1 1 1)"
            yield f"r{i} bridge{i} coil{i} {self.RESISTANCE}"
            yield f"l{i} coil{i} bus{i} {self.COILS[i]} ic=0"
            yield f"resr{i} bus{i} c{i} {self.ESR}"
            yield f"c{i} c{i} 0 {self.CAPACITORS[i]} ic=0"
            yield f"rload{i} bus{i} 0 {self.LOADS[i]}"
        for i, (resistance, inductance) in enumerate(self.LINES):
            yield f"rline{i} bus{i} line{i} {resistance}"
            yield f"lline{i} line{i} bus{i + 1} {inductance} ic=0"
        yield from (".options noinit noacct", ".end")

    def _tell(self, *commands: str) -> list[str]:
        """The lines that ngspice prints in answer."""
        print(*commands, "echo done", sep="\n", file=self.ngspice.stdin, flush=True)
        answer = []
        for line in self.ngspice.stdout:
            if line.endswith("done\n") and "echo" not in line:
                return answer
            answer.append(line)
        raise RuntimeError(f"ngspice has stopped:\n{''.join(answer)}")
