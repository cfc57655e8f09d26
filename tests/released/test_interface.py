"""Names, parameters, flags and defaults, and what a seed draws."""

import dataclasses
import inspect
import json
import re
from operator import attrgetter
from pathlib import Path

import jax
import numpy as np
import pytest

import ddjax
from ddjax.cli import main

LOG = ["example/log.csv", "--edges", "example/edges.csv"]


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.usefixtures("each_release")
def test_every_name_keeps_its_members():
    for name, members in read("members.json").items():
        value = getattr(ddjax, name)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        missing = {member for member in members if not hasattr(value, member)}
        assert missing <= {field.name for field in fields}, name
    statuses = {status.label: status.value for status in ddjax.Status}
    assert read("statuses.json").items() <= statuses.items()
    assert ddjax.CONSTANT_POWER_LOADS == (-5.0, -4.2)


def breaks(function, released):
    """How a call that was valid could now fail or mean something else."""
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    now = {p.name: p.replace(annotation=p.empty) for p in listed}
    for position, (text, kind) in enumerate(released):
        name = text.lstrip("*").partition("=")[0]
        parameter = now.pop(name, None)
        if kind == "VAR_KEYWORD":
            continue  # these may become named keywords
        same_default = str(parameter) == text or str(parameter).startswith(f"{text}=")
        if not same_default or parameter.kind.name not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{text} is now {parameter}"
        elif kind != "KEYWORD_ONLY" and listed[position].name != name:
            yield f"{name} has moved"
    for added in now.values():
        if added.default is added.empty and not added.kind.name.startswith("VAR"):
            yield f"{added.name} is new and required"


@pytest.mark.usefixtures("each_release")
def test_every_call_keeps_its_parameters_and_defaults():
    calls = read("calls.json").items()
    found = {name: list(breaks(attrgetter(name)(ddjax), released)) for name, released in calls}
    assert {name: faults for name, faults in found.items() if faults} == {}


@pytest.mark.usefixtures("each_release")
def test_every_command_keeps_its_flags_and_their_choices(capsys):
    for command, flags in read("flags.json").items():
        assert main([command, "--help"]) == 0
        words = set(re.findall(r"[a-z-]+", capsys.readouterr().out))
        assert {*flags, *",".join(flags.values()).split(",")} - {""} <= words, command


@pytest.mark.parametrize(
    ("command", "released", "tolerance"),
    [(["design"], "design.json", 1e-5), (["tune", "--steps", "2"], "tuned.json", 1e-2)],
)
def test_the_default_flags_give_the_same_design(command, released, tolerance):
    assert main([*command, *LOG, "--noise", "1e-4", "--out", "new.json"]) == 0
    new, old = read("new.json"), read(f"example/{released}")
    for name in (
        "format",
        "solver",
        "method",
        "noise_model",
        "operating_point",
        "rate",
        "max_gain",
    ):
        assert new[name] == old[name]
    for name in ("alpha", "noise", "coupling_noise"):
        np.testing.assert_allclose(new[name], old[name], rtol=tolerance)
    for name, unit in old["units"].items():
        np.testing.assert_allclose(new["units"][name]["K"], unit["K"], rtol=tolerance)


def test_the_example_is_the_same_log():
    assert main(["example", "new"]) == 0
    assert Path("new/edges.csv").read_text() == Path("example/edges.csv").read_text()
    new, old = (
        ddjax.read_log(f"{name}/log.csv", f"{name}/edges.csv") for name in ("new", "example")
    )
    for signal in "xuvy":
        np.testing.assert_allclose(getattr(new, signal), getattr(old, signal), atol=1e-6)


@pytest.mark.parametrize("family", ["microgrid", "unstable_network"])
def test_a_seed_draws_the_same_network(family):
    network = getattr(ddjax, family)(jax.random.key(7), 6, 2)
    found = {part: getattr(network.units, part) for part in ("A", "B1", "B2", "C")}
    with np.load("draws.npz") as released:
        for part, array in (found | {"coupling": network.coupling.matrix()}).items():
            np.testing.assert_allclose(array, released[f"{family}.{part}"], rtol=1e-10, atol=1e-13)


def test_a_seed_records_the_same_circuit():
    plant_key, run_key = jax.random.split(jax.random.key(7))
    run = ddjax.record_circuit(run_key, ddjax.circuit(plant_key, 3, 0), 20)
    with np.load("format-2/draws.npz") as released:
        for signal in "xuvy":
            np.testing.assert_allclose(getattr(run, signal), released[signal], atol=1e-7)
