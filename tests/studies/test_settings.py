import inspect

import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.options import GIVEN, OPTIONS
from ddjax.plants.microgrid import CONSTANT_POWER_LOADS
from ddjax.plants.unstable import unstable_network
from ddjax.studies.settings import Study


def test_lists_span_a_grid_in_one_order():
    study = Study(noise=np.array([1e-3, 2e-3]), samples=range(20, 50, 10))
    found = [(cell["samples"], cell["noise"], cell["coupling_noise"]) for cell in study.cells]
    assert found == [(n, e, e) for n in (20, 30, 40) for e in (1e-3, 2e-3)]
    assert study.cells == Study(samples=[20, 30, 40], noise=[1e-3, 2e-3]).cells


def test_a_pair_is_one_range_and_a_list_of_pairs_a_sweep():
    def ranges(**settings):
        return [cell["conductance"] for cell in Study(**settings).cells]

    assert ranges(conductance=[1, 2]) == [(1, 2)]
    assert ranges(conductance=3) == [(3, 3)]
    assert ranges(conductance=[(1, 2), (3, 4)]) == [(1, 2), (3, 4)]
    assert ranges(loads=["impedance", "constant-power"]) == [(0.18, 0.22), CONSTANT_POWER_LOADS]


def test_another_kind_of_noise_replaces_the_default_one():
    def stated(**settings):
        (cell,) = Study(**settings).cells
        return tuple(map(cell.get, ("noise", "coupling_noise", "sensor_std", "confidence")))

    assert stated() == (1e-3, 1e-3, None, None)
    assert stated(sensor_noise=1e-4) == (0, 0, None, None)
    assert stated(noise_std=0.1) == (0, 0, None, 0.999)
    assert stated(sensor_std=0.1, noise=1e-5, confidence=0.9) == (1e-5, 1e-5, 0.1, 0.9)
    assert stated(plant="circuit") == (0, 0, 0.02, 0.999)
    assert stated(plant="circuit", noise_std=3) == (0, 0, None, 0.999)


def test_only_a_study_that_uses_something_new_has_more_settings():
    plain = Study(plant="microgrid", delay=0, integral=False, loop="open", decay=None)
    assert (plain.format, plain.cells) == (1, Study().cells)
    assert Study(family=unstable_network).format == 1
    swept = Study(delay=[0, 1])
    assert (swept.format, swept.cells) == (2, [plain.cells[0] | {"delay": d} for d in (0, 1)])
    assert Study(plant="circuit").format == Study(operating_point="estimate").format == 2


def test_the_signature_names_every_option_of_a_design_but_its_given_gains():
    assert OPTIONS.keys() - inspect.signature(Study).parameters.keys() == {
        *GIVEN,
        "noise_estimated",
    }


def test_a_file_holds_variants_and_arguments_override_it(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        "format = 1\nnetworks = 7\nunits = 20\n"
        "[[variants]]\nnoise = [0.1, 0.2]\n[[variants]]\nunits = 30\nsamples = 9\n"
    )
    study = Study.from_toml(path, samples=11)
    found = [(cell["units"], cell["noise"], cell["samples"]) for cell in study.cells]
    assert (study.networks, found) == (7, [(20, 0.1, 11), (20, 0.2, 11), (30, 1e-3, 11)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("noise = ", "cannot read"),
        ("format = 4", "a format from 1 to 3"),
        ("variants = 3", r"\[\[variants\]\]"),
        ("family = 'grid'", "Python function"),
        ("noise = {a = 1}", "must be a number"),
    ],
)
def test_malformed_files_are_refused(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Study.from_toml(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"networks": 0}, "networks must be a whole number"),
        ({"samples": 2.5}, "samples must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"noize": 1}, "did you mean noise"),
        ({"noise": []}, "at least one value"),
        ({"noise": [1e-3, float("nan")]}, "finite"),
        ({"rate": 1.5}, "at most 1"),
        ({"period": 0}, "period must be"),
        ({"units": 5}, "room for 0 to 5"),
        ({"samples": 10**7}, "the limit is 400,000,000"),
        ({"method": "centralized", "noise_model": "per-sample"}, "energy noise model only"),
        ({"method": "centralized", "units": 1000}, "500 states at most"),
        ({"rate": "gentlest"}, "a number or fastest"),
        ({"method": "best"}, "diffusive, general, centralized"),
        ({"inductance": (1, 2, 3)}, "a range"),
        ({"loads": "constant-power", "conductance": -4}, "only one of them"),
        ({"family": unstable_network, "units": 9}, "not of another family"),
        ({"family": lambda key: 3.0}, "must return one Network"),
        ({"plant": "circuit", "family": unstable_network}, "not both"),
        ({"plant": "circuit", "loads": "impedance"}, "of the microgrid, not of the circuit"),
        ({"load_power": (0, 1)}, "of the circuit, not of the microgrid"),
        ({"plant": "circuit", "line_inductance": 0}, "above 0"),
        ({"plant": "circuit", "continuous": False}, "which needs it"),
        ({"plant": "circuit", "method": "general"}, "no proof"),
        ({"plant": "circuit", "units": 300}, "200 units"),
        ({"continuous": True}, 'goes with plant="circuit"'),
        ({"confidence": 0.9}, "only together with"),
        ({"overstated": 2}, "only together with"),
        ({"noise_std": 1, "overstated": 0}, "above 0"),
        ({"integral": "yes"}, "true or false"),
        ({"delay": 0.5}, "whole number"),
        ({"gain": 1}, "not a setting"),
        ({"method": "centralized", "integral": True}, "does not go with"),
        ({"family": unstable_network, "decay": 1}, "period"),
        ({"units": 3000, "input_weight": 1}, "4,000 states"),
        ({"seed": range(1000), "samples": range(1, 1000)}, "more than 100,000 cells"),
    ],
)
def test_malformed_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Study(**settings)
