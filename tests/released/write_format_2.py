"""How the files in data/format-2/ were made, by the release at commit 4ffad2b.

PYTHONPATH=CHECKOUT_OF_THAT_RELEASE python tests/released/write_format_2.py NEW_FOLDER
"""

import dataclasses
import os
import sys
from pathlib import Path

import jax
import numpy as np
from write import command, write_interface, write_studies

import ddjax

STUDY = """format = 2
networks = 4
units = 3
extra_edges = 0
loads = "constant-power"
seed = 5
samples = 200
integral = true
delay = 1
state_weight = 1.0
noise_std = [1e-4, 1.0]
"""

DESCRIPTION = 'format = 2\nlogs = ["log.csv"]\nedges = "edges.csv"\n'
CIRCUIT = "--continuous --known-weights --integral --delay 1 --decay 20 --load-range=-0.1:0"


def write_design(folder, recording, stated, flags):
    rounded = {name: np.asarray(getattr(recording, name)).round(7) for name in "xuvy"}
    ddjax.write_log(dataclasses.replace(recording, **rounded), folder)
    Path(folder, "rig.toml").write_text(DESCRIPTION + stated)
    command(f"design {folder}/rig.toml {flags} --out {folder}/design.json")
    for suffix in ("csv", "npz", "mat", "c"):
        ddjax.export_gains(ddjax.load_design(f"{folder}/design.json"), f"{folder}/gains.{suffix}")


def write_designs():
    first, second = jax.random.split(jax.random.key(1))
    run = ddjax.record_circuit(second, ddjax.circuit(first, 3, 0), 600, sensor_std=1e-3)
    write_design("circuit", run, 'operating_point = "estimate"\nsensor_std = 1e-3\n', CIRCUIT)

    grid = ddjax.microgrid(first, 3, 0, conductance=ddjax.CONSTANT_POWER_LOADS)
    run = dataclasses.replace(ddjax.record(second, grid, 60, 0.0, noise_std=1e-4), dt=1e-3)
    stated = "noise_std = 1e-4\nstate_weight = 1.0\ninput_weight = 0.1\n"
    write_design("digital", run, stated, "--integral --delay 1")


def write_draws():
    plant_key, run_key = jax.random.split(jax.random.key(7))
    run = ddjax.record_circuit(run_key, ddjax.circuit(plant_key, 3, 0), 20)
    np.savez_compressed("draws.npz", **{name: getattr(run, name) for name in "xuvy"})


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    jax.config.update("jax_enable_x64", True)
    write_interface()
    write_designs()
    write_draws()
    write_studies(STUDY)
