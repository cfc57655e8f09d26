"""Judge an exported C law on an outside simulator, beside PI controllers from the same log.

    python -m scripts.judges heaters|converters [--log DESCRIPTION] [--seed 0] [--flags="..."]

The heaters need the package `tclab`, the converters need ngspice, and both need a C compiler.
"""

import argparse
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np

import ddjax
from ddjax import cli
from ddjax.text import table
from scripts.judges import controllers
from scripts.judges.experiments import Figures, judge, record
from scripts.judges.rigs import Converters, Heaters, Rig

RIGS: dict[str, type[Rig]] = {"heaters": Heaters, "converters": Converters}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plant", choices=RIGS)
    parser.add_argument("--log", type=Path, help="a description of this plant's log (default: new)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--flags",
        action="append",
        help="further flags of `ddjax design`, once for each law (default: the input's range)",
    )
    args = parser.parse_args()
    kind, laws, rows = RIGS[args.plant], {}, []
    with tempfile.TemporaryDirectory() as folder:
        if not (description := args.log):
            with kind(args.seed) as rig:
                description = record(rig, Path(folder), args.seed)
        clamp = "--input-range {:g}:{:g}".format(*kind.input_range)
        for k, flags in enumerate(args.flags or [clamp]):
            source = Path(folder, f"law{k}.c")
            command = ["design", str(description), "--noise", "estimate", "--integral"]
            command += ["--delay", str(kind.delay), *shlex.split(flags), "--export", str(source)]
            if status := cli.main(command):
                sys.exit(status)
            laws[f"ddjax {flags}"] = controllers.compiled(source)
        log = ddjax.read_experiment(description).recording
    y, u = np.asarray(log.x)[..., 0], np.asarray(log.u)[..., 0]
    response = controllers.impulse_response(y, u, 2 * kind.patience)
    laws["PI by SIMC"] = controllers.simc(kind, response)
    laws[f"PI with Ms = {controllers.PEAK_SENSITIVITY}"] = controllers.robust(kind, response)
    for name, start in laws.items():
        with kind(args.seed + 1) as rig:
            rows.append([name, *(f"{figure:.3g}" for figure in judge(rig, start))])
    print(f"\n{table(['law', *Figures._fields], rows, '<' + '>' * len(Figures._fields))}")


if __name__ == "__main__":
    main()
