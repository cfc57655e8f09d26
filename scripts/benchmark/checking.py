"""What the check against the log costs: beside a design, and as the log grows."""

import functools
import tempfile
import time
import tracemalloc
from pathlib import Path

import jax
import numpy as np

import ddjax
from ddjax.synthesis.check import findings
from scripts.benchmark.first_run import DIGITAL, process
from scripts.benchmark.workload import in_turns, table


def beside_a_design() -> None:
    """The README's circuit, as whole processes with a warm cache."""
    with tempfile.TemporaryDirectory() as name:
        cache = Path(name, "cache")
        process(["-m", "ddjax", "example", "--circuit", f"{name}/rig"], cache)
        design = ["-m", "ddjax", "design", f"{name}/rig/grid.toml", *DIGITAL.split()]
        process(design, cache)

        def timed(*flags: str) -> float:
            return process([*design, *flags], cache, cores=2)[0]

        without, with_check = in_turns(7, functools.partial(timed, "--no-check"), timed)
    table(
        ["`--no-check`, s", "`design`, s", "ratio"], [[without, with_check, with_check / without]]
    )


def growth() -> None:
    """Microgrids under their own law. The memory is what the check allocates beside the log."""
    rows = []
    for units, samples in ((50, 2000), (500, 2000), (50, 20_000)):
        grid = ddjax.microgrid(jax.random.key(0), units, 2 * units // 5)
        log = jax.tree.map(np.asarray, ddjax.record(jax.random.key(1), grid, samples, 1e-4))
        design = ddjax.design(log, 1e-4, check=False)
        start = time.process_time()
        assert findings(design, log).verdict == "not refuted"
        seconds = time.process_time() - start
        tracemalloc.start()
        findings(design, log)
        rows.append([units, f"{samples:,}", seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
    table(["units", "samples", "CPU seconds", "peak MB"], rows)
