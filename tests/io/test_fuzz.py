"""Damaged input is read or refused with an InputError. DDJAX_FUZZ_ROUNDS makes a longer run."""

import contextlib
import json
import os
import random
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from ddjax.errors import InputError
from ddjax.evidence.recording import Recording
from ddjax.io.designs.file import load_design
from ddjax.io.designs.gains import read_gains
from ddjax.io.logs.reading import read_experiment
from tests.io.samples import EDGES, NAMES, as_csv, cells, columns, network_arrays

pytestmark = pytest.mark.filterwarnings("ignore::ddjax.io.tables.table.LogWarning")

ROUNDS = int(os.environ.get("DDJAX_FUZZ_ROUNDS", "250"))
SCRAPS = [
    *(
        text.encode()
        for text in ("", "nan", "1e999", "1e308", "-1e308", "1.234", "1,234", "é", "٣")
    ),
    *(b'"', b",", b";", b"\t", b" ", b"\n", b"\r", b"\0", b"\xff\xfe", b"\x81", b"#", b"=", b"["),
    *(
        b"pump",
        b"tank.x9",
        b"tank.v2",
        b"weight",
        b"from",
        b"t",
        b"12:00",
        b"2024-13-01",
        b"9" * 30,
    ),
]
ODDITIES = [None, True, -1, 0, 3, 10**30, 1.5, "", "pump", "inf", [], [[]], [1, [2]], [1, 1, 1], {}]
ODDITIES += [{"x": []}, {"v": 1}, [["pump"]], [{"a": 1}], [[1, 2, 3, 4]], [["pump", "tank", []]]]
DESCRIPTION = """
format = 1
time = "t"
noise = { x = [0.1, 0.2], y = 0.1 }
coupling_noise = 0.5
encoding = "cp1252"
operating_point = "estimate"
edges = [["pump", "tank", 1.0]]
[units.pump]
x = ["pump.x1", "pump.x2"]
u = "pump.u1"
y = "pump.x1"
[units.tank]
x = ["tank.x1"]
u = "tank.u1"
y = "tank.y1"
noise = 0.2
"""
DATED = [
    ["Date", *row[1:]] if not t else [f"{t}/2/2024 10:00", *row[1:]]
    for t, row in enumerate(cells())
]
NO_PORTS = {name: values for name, values in columns().items() if ".v" not in name}
GAINS = "unit,input,state,K\n" + "".join(f"{n},u1,x{k},0.5\n" for n in NAMES for k in (1, 2))


def read_with_gains(path):
    read_gains(path, read_experiment(columns(), EDGES).recording)


def read_with_bounds(describe):
    read_experiment(columns(), describe=describe).bounds()


def damaged_text(content, chance):
    parts = re.split(rb"([,;\n])", content)
    for _ in range(chance.choice([1, 1, 2, 6])):
        start = int(len(parts) * chance.random() ** 2)
        end = start + chance.choice([0, 1, 1, 1, 2, 30, 10_000])
        parts[start:end] = [chance.choice(chance.choice([SCRAPS, parts]))]
    return b"".join(parts)


def damaged_tree(tree, chance):
    if not (isinstance(tree, dict | list) and tree) or chance.random() < 0.15:
        return chance.choice(ODDITIES)
    tree = tree.copy()
    place = chance.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    if chance.random() < 0.1:
        del tree[place]
    else:
        tree[place] = damaged_tree(tree[place], chance)
    return tree


def survive(read, damage, rounds=ROUNDS):
    """Some of the damage must be refused, or the fuzzing has not reached the reader."""
    accepted = 0
    for seed in range(rounds):
        source = damage(random.Random(seed))
        with contextlib.suppress(InputError):
            read(source)
            accepted += 1
    assert 0 < accepted < rounds


TEXTS = {
    "log": (as_csv(cells()), lambda path: read_experiment(path, EDGES)),
    "commas": (
        re.sub(r"(?<=\d)\.", ",", as_csv(cells(), ";")),
        lambda p: read_experiment(p, EDGES),
    ),
    "dates": (as_csv(DATED), lambda path: read_experiment(path, EDGES)),
    "edges": (
        "from,to,weight\npump,tank,1\ntank,valve,2\n",
        lambda p: read_experiment(NO_PORTS, p),
    ),
    "description": (DESCRIPTION, read_with_bounds),
    "gains": (GAINS, read_with_gains),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_damaged_text(tmp_path, kind):
    text, read = TEXTS[kind]

    def damage(chance):
        (tmp_path / "file").write_bytes(damaged_text(text.encode(), chance))
        return tmp_path / "file"

    survive(read, damage)


def test_damaged_descriptions():
    entries = tomllib.loads(DESCRIPTION)

    def damage(chance):
        tree = damaged_tree(entries, chance)
        return tree if isinstance(tree, dict) else {}

    survive(read_with_bounds, damage)


def test_damaged_designs(tmp_path):
    entries = json.loads((Path(__file__).parent / "data/design-format-1.json").read_text())

    def damage(chance):
        (tmp_path / "design.json").write_text(json.dumps(damaged_tree(entries, chance)))
        return tmp_path / "design.json"

    survive(load_design, damage)


def test_odd_arrays():
    def damage(chance):
        arrays = chance.choice([columns(), network_arrays() | {"names": np.array(NAMES)}])
        shape = [chance.choice([0, 1, 2, 3, 11, 12]) for _ in range(chance.randrange(5))]
        kind = chance.choice(["f4", "i8", "?", "U3", "S3", "c16", "M8[s]", "m8[s]", "V2", "f8,f8"])
        name = chance.choice([*arrays, "t", "sizes", "columns", "tank.x"])
        return arrays | {name: np.zeros(shape, kind)}

    survive(lambda arrays: read_experiment(arrays, EDGES), damage)


@pytest.mark.parametrize("name", ["log.npz", "log.xlsx", "log.parquet", "log.mat"])
def test_damaged_binary_files(tmp_path, name):
    path, frame = tmp_path / name, pd.DataFrame(columns())
    if name == "log.npz":
        np.savez(path, **columns())
    elif name == "log.mat":
        scipy.io.savemat(path, {"run": network_arrays() | {"names": np.array(NAMES, object)}})
    else:
        (frame.to_excel if name == "log.xlsx" else frame.to_parquet)(path)
    content = path.read_bytes()

    def damage(chance):
        start = chance.randrange(len(content))
        end = start + chance.choice([1, 1, 1, 5, len(content)])
        path.write_bytes(content[:start] + chance.randbytes(1) + content[end:])
        return path

    def read(path):
        assert isinstance(read_experiment(path, EDGES).recording, Recording)

    survive(read, damage, ROUNDS // 4)
