"""A design file that claims more than its certificate holds is not proved.

Each design is at the limit of the claim that is forged, so a rule of the proof that was a few per
cent too lenient would let the forgery pass, and one that was too strict would fail the original.
"""

import json

import numpy as np
import pytest

from ddjax.explain.assumptions import assumptions, control_law
from ddjax.io.designs.file import load_design, save_design
from ddjax.proof.verify import verify
from tests.circuits.rigs import at_limit, designed, edited, recording

LMI = "the LMI of Theorem 1 does not hold"
SUPPLY = "the supply rate does not satisfy Proposition 5"


@pytest.fixture
def flaws(tmp_path):
    """Of a file after edits, by a forger who also rewrites the entries that follow from others."""

    def check(design, log, *edits):
        path = tmp_path / "design.json"
        save_design(design, path)
        entries = json.loads(path.read_text())
        assert entries["format"] == 2
        for edit in edits:
            edit(entries)
        path.write_text(json.dumps(entries))
        entries["control_law"] = control_law(load_design(path))
        path.write_text(json.dumps(entries))
        return " ".join(sum(verify(load_design(path), log).flaws.values(), ()))

    return check


def times(key, factor):
    """An entry at the top of the file, or else that of each unit."""

    def edit(entries):
        for table in [entries] if key in entries else entries["units"].values():
            table[key] = (np.array(table[key]) * factor).tolist()

    return edit


def put(key, value):
    return lambda entries: entries.update({key: value})


LOUDER = [times(f"sensor_std_{signal}", 1.05) for signal in "xvy"]
FORGERIES = {
    "decay": (
        "circuit",
        "decay",
        [times("decay", 1.03), times("line_time_constant", 1 / 1.03)],
        LMI,
    ),
    "lines": ("circuit", "decay", [times("line_time_constant", 1.01)], SUPPLY),
    "any lines": ("circuit", "decay", [put("line_time_constant", None)], "lines' time constant"),
    "period": ("learnt", "period", [times("period", 1.03)], LMI),
    "period, integrator": ("circuit", "period", [times("period", 1.03)], LMI),
    "delay": ("learnt", "period", [put("delay", 5)], LMI),
    "lower load": ("circuit", "load_range", [times("load_range", [1.49, 0])], LMI),
    "higher load": ("circuit", "load_range", [times("load_range", [1, 1.01])], SUPPLY),
    "impedance": ("circuit", "disturbance_gain", [times("disturbance_gain", 0.97)], LMI),
    "sensors": ("circuit", "sensor_std", LOUDER, LMI),
    "noise on u": ("circuit", "sensor_std", [put("sensor_std_u", [0.5])], LMI),
    "confidence": ("circuit", "sensor_std", [put("confidence", 0.9991)], "risks add up"),
    "risk": ("circuit", "sensor_std", [put("confidence", 0.99999), times("risk", 0.01)], LMI),
    "window": ("circuit", "sensor_std", [times("window", 4)], "not those"),
    "odd window": ("circuit", "sensor_std", [times("window", 3)], "no such windows"),
    "shares": ("circuit", "sensor_std", [times("shares", 1.01)], "sum to more than 1"),
    "degree": ("circuit", "decay", [times("degree_bound", 0.99)], "not an upper bound"),
    "learnt degree": ("learnt", "period", [times("degree_bound", 0.99)], "not an upper bound"),
    "K_integral": ("circuit", "decay", [times("K_integral", 1.001)], "K is not the gain"),
    "K_pending": ("stepped", "decay", [times("K_pending", 1.001)], "K is not the gain"),
    "cost bound": ("learnt", "cost_scale", [times("cost_bound", 0.999)], "`cost_bound` in the"),
    "costs": ("learnt", "cost_scale", [times("cost_bound", 0.999), times("cost", 0.999)], "follow"),
    "weight": ("learnt", "cost_scale", [times("input_weight", 1.01)], "does not follow"),
    "no weights": ("learnt", "cost_scale", [put("state_weight", None)], "has no weights"),
    "scale": ("learnt", "cost_scale", [times("cost_scale", 0.97)], LMI),
    "discrete scale": ("general", "cost_scale", [times("cost_scale", 0.97)], LMI),
    "discrete decay": ("stepped", "decay", [times("decay", 1.03)], LMI),
    "clock": ("general", "decay", [times("decay", 2), times("period", 0.5)], "not that of the log"),
    "discrete load": ("stepped", "load_range", [times("load_range", [1.03, 0.94])], LMI),
    "general load": ("general", "load_range", [times("load_range", 1.03)], "Theorem 2"),
    "general impedance": ("general", "disturbance_gain", [times("disturbance_gain", 0.97)], LMI),
    "process noise": ("general", "noise_std", [times("noise_std", 1.03)], LMI),
    "discrete sensors": ("stepped", "sensor_std", LOUDER, LMI),
    "bounded sensors": ("stepped", "sensor_std", [put("sensor_noise", 1e-8)], "coupling data"),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_forged_claim_is_not_proved(forgery, flaws):
    name, option, edits, flaw = FORGERIES[forgery]
    assert flaw in flaws(at_limit(name, option), recording(name), *edits)


@pytest.mark.parametrize("name", ["circuit", "learnt", "stepped", "general"])
def test_the_untouched_file_is_proved(name, flaws):
    assert not flaws(designed(name), recording(name))


def test_a_negative_risk_does_not_pay_for_the_others(flaws):
    def edit(entries):
        entries["confidence"], entries["units"]["unit1"]["risk"] = 0.9999, -0.5

    assert "risks add up" in flaws(designed("circuit"), recording("circuit"), edit)


def test_the_weights_of_the_edge_list_must_be_those_of_the_design(flaws):
    log = recording("circuit")
    stronger = edited(log, weight_bounds=1.001 * log.weight_bounds)
    assert "weights differ" in flaws(designed("circuit"), stronger)


def test_the_assumptions_name_the_period_and_what_bounds_the_lines():
    said = {
        name: " ".join(assumptions(designed(name))) for name in ("circuit", "learnt", "stepped")
    }
    assert "at most the stated conductances" in said["circuit"]
    assert "at most 1.2 times the conductances that they show" in said["learnt"]
    assert "with a period of 0.00025" in said["stepped"]
