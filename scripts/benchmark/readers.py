"""Time to read a log in each format, and the ratio for a log ten times as long.

python -m scripts.benchmark.readers [--samples 2000] [--units 10]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

from ddjax.io.logs.reading import read_log

WRITERS = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "commas.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "log.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "log.parquet": lambda frame, path: frame.to_parquet(path),
    "log.npz": lambda frame, path: np.savez(path, **frame),
    "log.mat": lambda frame, path: scipy.io.savemat(path, frame.to_dict("list")),
}


def seconds(path: Path, samples: int, units: int) -> float:
    names = [f"unit{i}_{signal}" for i in range(units) for signal in ("x1", "x2", "u1", "v1", "y1")]
    values = np.random.default_rng(0).normal(size=(samples, len(names)))
    WRITERS[path.name](pd.DataFrame(values, columns=names).assign(t=range(samples)), path)
    times = []
    for _ in range(2):
        start = time.process_time()
        read_log(path, [(i, i + 1) for i in range(units - 1)])
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--units", type=int, default=10)
    args = parser.parse_args()
    print(f"{'file':12} {args.samples:>9} {10 * args.samples:>9}  ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name in WRITERS:
            path = Path(folder) / name
            short, long = (seconds(path, k * args.samples, args.units) for k in (1, 10))
            print(f"{name:12} {short:8.3f}s {long:8.3f}s {long / short:6.1f}")


if __name__ == "__main__":
    main()
