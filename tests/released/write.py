"""How the files in data/ were made, by the release at commit 2011ce2. They are never written again.

PYTHONPATH=CHECKOUT_OF_THAT_RELEASE python tests/released/write.py NEW_FOLDER
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import os
import re
import sys
from pathlib import Path

import jax
import numpy as np

import ddjax
from ddjax.cli import main

COMMANDS = ("example", "inspect", "design", "verify", "tune", "study", "reproduce")

STUDY = """format = 1
networks = 4
units = 6
extra_edges = 2
loads = "constant-power"
seed = 5

[[variants]]
noise = [1e-4, 1e-1]
"""

DESCRIPTION = """format = 1
logs = ["rig.csv"]
edges = [["pump", "tank"], ["tank", "fan"], ["fan", "pump"]]
time = "clock"
encoding = "utf-8"
operating_point = "zero"
noise = { x = [1e-5, 2e-5], y = 1e-5 }
coupling_noise = 1e-5
"""


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(line.split()) in (0, 3), line
    return output.getvalue()


def write_json(name, content):
    rows = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    Path(name).write_text(f"{{\n{rows}\n}}\n")


def write_designs():
    command("example example")
    log = "example/log.csv --edges example/edges.csv"
    command(f"design {log} --noise 1e-4 --out example/design.json")
    command(f"design {log} --noise 1e-1 --out example/refused.json")
    command(f"tune {log} --noise 1e-4 --steps 2 --out example/tuned.json")

    first, second = jax.random.split(jax.random.key(1))
    grid = ddjax.microgrid(first, 3, 0, conductance=ddjax.CONSTANT_POWER_LOADS)
    run = ddjax.record(second, grid, 25, 1e-6)
    ddjax.write_log(run, "limits")
    limits = {"rate": 0.99, "max_gain": 50.0}
    gain = ddjax.design(run, 1e-5, **limits).gain
    ddjax.save_design(ddjax.design(run, 1e-6, gain=gain, **limits), "limits/design.json")

    x0 = np.array([48.0, 5.0])
    shifted = ddjax.Recording(run.x + x0, run.u + 49.0, run.v, run.y + x0[0], run.topology)
    ddjax.write_log(shifted, "per-sample")
    options = {"noise_model": "per-sample", "operating_point": "estimate"}
    estimated = ddjax.design(shifted, 1e-6, **options)
    ddjax.save_design(estimated, "per-sample/design.json")

    sizes = [(2, 1, 1), (3, 2, 1), (1, 1, 1)]
    unlike = ddjax.record(second, ddjax.unstable_network(first, 3, 0, sizes=sizes), 25, 1e-6)
    ddjax.write_log(unlike, "general")
    general = ddjax.design(unlike, 1e-6, method="general")
    ddjax.save_design(general, "general/design.json")
    write_description()


def write_gains():
    for folder in ("example", "general", "per-sample"):
        for suffix in ("csv", "npz", "mat"):
            design = ddjax.load_design(f"{folder}/design.json")
            ddjax.export_gains(design, f"{folder}/gains.{suffix}")


def write_description():
    rows = Path("limits/log.csv").read_text().splitlines()
    header, tables = rows[0].replace("t,", "clock,", 1), DESCRIPTION
    for number, name in enumerate(("pump", "tank", "fan"), 1):
        for old, new in {"x1": "V", "x2": "I", "u1": "set", "v1": "line", "y1": "out"}.items():
            header = header.replace(f"unit{number}.{old}", f"{new} {name}")
        tables += f'\n[units.{name}]\nx = ["V {name}", "I {name}"]\nu = "set {name}"\n'
        tables += f'v = "line {name}"\ny = "out {name}"\n'
    Path("described").mkdir()
    Path("described/rig.csv").write_text("\n".join([header, *rows[1:], ""]))
    Path("described/rig.toml").write_text(tables + "noise = 3e-5\n")
    command("design described/rig.toml --out described/design.json")


def write_studies(settings=STUDY):
    Path("study.toml").write_text(settings)
    line = "study study.toml --keep radius,cost,gain --chunk 2 --json --store finished"
    Path("study.json").write_text(command(line))

    def interrupt(done, _):
        if done >= 4:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        study, keep = ddjax.Study.from_toml("study.toml"), ("radius", "cost", "gain")
        ddjax.run_study(study, keep=keep, chunk=2, store="unfinished", progress=interrupt)
    result = ddjax.load_study("finished")
    loaded = {name: [array.dims, array.values.tolist()] for name, array in result.items()}
    write_json("dataset.json", loaded)


def write_draws():
    key = jax.random.key(7)
    networks = {
        "microgrid": ddjax.microgrid(key, 6, 2),
        "unstable_network": ddjax.unstable_network(key),
    }
    arrays = {}
    for name, network in networks.items():
        arrays |= {
            f"{name}.{part}": getattr(network.units, part) for part in ("A", "B1", "B2", "C")
        }
        arrays[f"{name}.coupling"] = network.coupling.matrix()
    np.savez_compressed("draws.npz", **arrays)


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in listed]
    return [[str(parameter), parameter.kind.name] for parameter in bare if parameter.name != "self"]


def write_interface():
    calls, members = {}, {}
    for name in ddjax.__all__:
        value = getattr(ddjax, name)
        members[name] = []
        if inspect.isclass(value):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            own = {*vars(value), *(field.name for field in fields)}
            members[name] = sorted(member for member in own if not member.startswith("_"))
            for member in members[name]:
                if inspect.isroutine(method := getattr(value, member, None)):
                    calls[f"{name}.{member}"] = parameters(method)
            if issubclass(value, BaseException | enum.Enum):
                continue
        if callable(value):
            calls[name] = parameters(value)
    write_json("calls.json", calls)
    write_json("members.json", members)
    write_json("statuses.json", {status.label: status.value for status in ddjax.Status})
    study = ddjax.Study()
    write_json("default-study.json", {"networks": study.networks, "cells": study.cells})
    usages = {name: command(f"{name} --help").partition("\n\n")[0] for name in COMMANDS}
    flag = r"(--[a-z-]+)(?:\s+\{(.*?)\})?"
    write_json("flags.json", {name: dict(re.findall(flag, text)) for name, text in usages.items()})


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    jax.config.update("jax_enable_x64", True)
    write_interface()
    write_draws()
    write_studies()
    write_designs()
    write_gains()
