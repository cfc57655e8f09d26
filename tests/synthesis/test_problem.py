"""Options become a problem once, lose nothing on the way, and are refused from one table."""

import dataclasses
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import ddjax
from ddjax.options import OPTIONS
from ddjax.synthesis.combinations import QUADRATIC, REFUSED, in_words
from ddjax.synthesis.problem import Problem
from ddjax.synthesis.specification import Specification
from ddjax.text import on_command_line

FULL = ddjax.Noise(1.0, np.eye(3), np.zeros((4, 3)), np.eye(4))
VALUES = {"alpha": 0.5, "pending_gain": np.ones((1, 1)), "gain": np.ones((1, 2))}
VALUES |= {"sensor_std": dict.fromkeys("xuvy", np.ones(1)), "rate": 0.9, "delay": 2}
VALUES |= {"load_range": (0, 1), "input_range": [[0, 1]], "confidence": 0.9, "filter_pole": 0.5}


def asking(*entries):
    options = {"noise": 1.0, "coupling_noise": 1.0}
    if "noise_estimated" in entries:
        options = {"noise": 0.0, "coupling_noise": 0.0, "method": "general"}
    for name, _, word in (entry.partition("=") for entry in entries):
        if name == QUADRATIC:
            options["noise"] = FULL
        else:
            options[name] = word or VALUES.get(name, True if OPTIONS[name].default is False else 1)
    return Specification(**options)


def test_a_specification_has_a_field_for_each_option():
    assert [field.name for field in dataclasses.fields(Specification)] == [*OPTIONS, "extra"]


@pytest.mark.parametrize(
    "entries",
    [
        "method=general alpha rate max_gain gain pending_gain delay load_range input_range",
        "noise_model=per-sample operating_point=estimate disturbance_gain decay period",
        "continuous known_weights sensor_std sensor_noise confidence line_time_constant integral",
        "noise_std state_weight input_weight integral_weight cost_scale gain integral_gain",
        "noise_estimated confidence memory filter_pole gain filter_gain",
    ],
)
def test_a_problem_gives_back_its_options(entries):
    specification = asking(*entries.split())
    assert eqx.tree_equal(Problem.of(specification).specification, specification)


@pytest.mark.parametrize("pair", [(one, other) for one in REFUSED for other in REFUSED[one]])
def test_a_refusal_names_both_options(pair):
    with pytest.raises(ddjax.InputError, match="has no proof together with") as refusal:
        Problem.of(asking(*pair))
    assert all(in_words(entry) in str(refusal.value) for entry in pair)


def test_the_manual_shows_the_table():
    manual = (Path(__file__).parents[2] / "docs" / "guarantees.md").read_text().replace("`", "")
    with on_command_line():
        for entry, others in REFUSED.items():
            assert f"| {in_words(entry)} | {', '.join(map(in_words, others))} |" in manual
