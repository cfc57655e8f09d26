"""ddjax's benchmarks. Run from the checkout as: python -m scripts.benchmark [PART ...]

Every part measures its own baseline, so that each ratio comes from one run. All run on one core,
except where they say otherwise.
"""

import argparse
import importlib
import os

PARTS = {
    "solvers": "solvers:compare",
    "gradient": "solvers:gradient",
    "peak": "peak:share_of_peak",
    "study": "studies:whole_study",
    "stages": "studies:stages",
    "scaling": "scaling:scaling",
    "states": "scaling:state_sizes",
    "large": "scaling:large_block",
    "cores": "processes:two_cores",
    "tables": "processes:paper_tables",
    "command": "first_run:first_runs",
    "long": "first_run:long_logs",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}")
parts = parser.parse_args().parts or list(PARTS)
if unknown := set(parts) - set(PARTS):
    parser.error(f"no such part: {', '.join(unknown)}")

# Thread pools size themselves when their library loads, so this comes before those imports.
os.environ["BENCHMARK_CORES"] = ",".join(map(str, sorted(os.sched_getaffinity(0))))
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ.update(JAX_ENABLE_X64="1", OPENBLAS_NUM_THREADS="1")

for part in parts:
    module, function = PARTS[part].split(":")
    getattr(importlib.import_module(f"scripts.benchmark.{module}"), function)()
