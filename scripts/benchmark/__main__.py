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
    "release": "releases:against_a_release",
    "samples": "studies:long_recordings",
    "programs": "programs:programs",
    "stages": "studies:stages",
    "scaling": "scaling:scaling",
    "states": "scaling:state_sizes",
    "large": "scaling:large_block",
    "cores": "processes:two_cores",
    "tables": "processes:paper_tables",
    "command": "first_run:first_runs",
    "long": "first_run:long_logs",
    "check": "checking:beside_a_design",
    "check-growth": "checking:growth",
}
ON_ANY_DEVICE = ("study", "samples", "programs", "scaling")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}")
parser.add_argument(
    "--device",
    choices=("cpu", "gpu"),
    default="cpu",
    help=f"where ddjax runs; a GPU has the parts {', '.join(ON_ANY_DEVICE)}",
)
parser.add_argument(
    "--release",
    metavar="CHECKOUT",
    help="for the part release: a checkout of an earlier release, with its kernel built",
)
arguments = parser.parse_args()
offered = PARTS if arguments.device == "cpu" else ON_ANY_DEVICE
parts = arguments.parts or list(offered)
if unknown := set(parts) - set(offered):
    parser.error(f"no such part for a {arguments.device.upper()}: {', '.join(unknown)}")

# Thread pools size themselves when their library loads, so this comes before those imports.
os.environ["BENCHMARK_CORES"] = ",".join(map(str, sorted(os.sched_getaffinity(0))))
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ.update(JAX_ENABLE_X64="1", OPENBLAS_NUM_THREADS="1", BENCHMARK_DEVICE=arguments.device)
if arguments.release:
    os.environ["BENCHMARK_RELEASE"] = arguments.release
if arguments.device == "cpu":
    os.environ["JAX_PLATFORMS"] = "cpu"
elif (backend := importlib.import_module("jax").default_backend()) != arguments.device:
    parser.error(f"JAX finds no GPU here, only {backend}")

for part in parts:
    module, function = PARTS[part].split(":")
    getattr(importlib.import_module(f"scripts.benchmark.{module}"), function)()
