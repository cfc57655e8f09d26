import numpy as np
import pytest

from ddjax.errors import InputError
from ddjax.io.logs.reading import read_experiment, read_log
from ddjax.synthesis.keywords import specify
from tests.io.samples import (
    EDGES,
    NAMES,
    ROWS,
    VALUES,
    as_csv,
    assert_clean,
    cells,
    columns,
    transitions,
)

OWN_NAMES = ["Clock", *(f"Channel {k}" for k in range(1, 16))]
UNITS = "".join(
    f"""
[units.{name}]
x = ["channel {5 * i + 1}", "Channel {5 * i + 2}"]
u = "Channel {5 * i + 3}"
v = "Channel {5 * i + 4}"
y = "Channel {5 * i + 5}"
"""
    for i, name in enumerate(NAMES)
)
TOP = 'format = 1\ntime = "Clock"\nedges = [["pump", "tank"], ["tank", "valve"]]\n'


@pytest.fixture
def described(tmp_path):
    (tmp_path / "all.csv").write_text(as_csv([OWN_NAMES, *cells()[1:]]))

    def describe(text, logs='"all.csv"'):
        (tmp_path / "rig.toml").write_text(f"logs = [{logs}]\n{text}")
        return tmp_path / "rig.toml"

    return describe


def test_any_column_names(described, tmp_path):
    path = described(TOP + UNITS)
    assert_clean(read_log(path))
    assert_clean(read_log(tmp_path / "all.csv", describe=path))
    with pytest.raises(InputError, match="lists other logs"):
        read_log(tmp_path / "another.csv", describe=path)


def test_several_runs_are_never_joined(described, tmp_path):
    (tmp_path / "a.csv").write_text(as_csv([OWN_NAMES, *cells()[1:6]]))
    (tmp_path / "b.csv").write_text(as_csv(row[::-1] for row in [OWN_NAMES, *cells()[6:]]))
    recording = read_log(described(TOP + UNITS, '"a.csv", "b.csv"'))
    assert transitions(recording, 1) == [t for t in range(ROWS - 1) if t != 4]


def test_runs_must_be_of_one_network_and_period():
    with pytest.raises(InputError, match="one sampling period"):
        read_log([columns(), columns() | {"t": 2.0 * np.arange(ROWS)}], EDGES)
    with pytest.raises(InputError, match="differ in how many channels x of tank"):
        read_log([columns(), columns() | {"tank.x3": np.ones(ROWS)}], EDGES)
    with pytest.raises(InputError, match="differ in their units"):
        read_log([columns(), columns(("pump", "tank", "tap"))], EDGES)


def test_the_ports_can_be_recorded_apart(described, tmp_path):
    ports = [[row[k] for k in (4, 5, 9, 10, 14, 15)] for row in [OWN_NAMES, *cells()[3:]]]
    (tmp_path / "ports.csv").write_text(as_csv(ports))
    recording = read_log(described(f'coupling_logs = "ports.csv"\n{TOP}{UNITS}'))
    assert_clean(recording)
    np.testing.assert_array_equal(recording.coupling_v[..., 0], VALUES[2:, :, 3])
    np.testing.assert_array_equal(recording.coupling_y[..., 0], VALUES[2:, :, 4])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lacking", ["", "v", "vy"])
def test_an_empty_list_of_edges_means_none(lacking):
    log = {name: values for name, values in columns().items() if name[-2:-1] not in tuple(lacking)}
    experiment = read_experiment(log, describe={"edges": [], "sensor_std": 0.1})
    recording = experiment.recording
    assert (recording.units, recording.topology.edges()) == (3, [])
    np.testing.assert_array_equal(recording.v[..., 0], VALUES[:-1, :, 3] * (not lacking))
    assert experiment.keywords() == {"sensor_std": 0.1}


def matrices(noise, channels):
    shape = np.eye(channels) if noise.shape is None else noise.shape
    return np.broadcast_to(noise.level[..., None, None] * shape, (3, channels, channels))


def test_an_output_that_is_a_state_has_no_noise_of_its_own(described):
    experiment = read_experiment(
        described(TOP + UNITS.replace('y = "Channel 10"', 'y = "Channel 7"'))
    )
    np.testing.assert_array_equal(experiment.recording.y[:, 1, 0], VALUES[:-1, 1, 1])
    noise, coupling = experiment.bounds(0.5)
    expected = [np.eye(3), np.diag([1, 1, 0]), np.eye(3)]
    np.testing.assert_array_equal(matrices(noise, 3), 0.5 * np.array(expected))
    np.testing.assert_array_equal(matrices(coupling, 1), 0.5)


def test_bounds_for_all_for_a_unit_and_for_each_channel():
    units = {
        "tank": {"noise": 0.2},
        "valve": {"noise": {"x": [0.01, 0.04], "y": 0}, "coupling_noise": {"v": 0.3}},
    }
    experiment = read_experiment(columns(), EDGES, describe={"noise": 0.1, "units": units})
    noise, coupling = experiment.bounds()
    bound = matrices(noise, 3)
    np.testing.assert_allclose(bound[:2], [0.1 * np.eye(3), 0.2 * np.eye(3)])
    np.testing.assert_allclose(matrices(coupling, 1).ravel(), [0.1, 0.2, 0.3])
    corner = np.array([0.1, -0.2])
    assert corner @ np.linalg.solve(bound[2, :2, :2], corner) == pytest.approx(1)
    assert not bound[2, 2].any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOP + "nosie = 1" + UNITS, r"unknown key 'nosie' \(the closest is 'noise'"),
        (TOP + "noise = -1" + UNITS, "noise must be a finite number, zero or above"),
        (TOP + "noise = [1, 2]" + UNITS, "write bounds for each channel as"),
        (TOP + "noise = {x = 1}" + UNITS, "`noise` of pump has no bound for y"),
        (TOP + "noise = {x = [1], y = 1}" + UNITS, "1 bound for the 2 channels of x"),
        (TOP + "noise = {x = 1, y = 1}" + UNITS, "`coupling_noise` of pump is not given"),
        (TOP + UNITS + "noise = 1", "`noise` of pump is not given"),
        (TOP + 'operating_point = "48"' + UNITS, "operating_point must be one of"),
        (TOP.replace("= 1", "= 4") + "later = 1" + UNITS, "has format 4"),
        (TOP.replace("format = 1", "Format = 4") + UNITS, "has format 4"),
        (TOP + "step = 0" + UNITS, "step must be a number from 1 on"),
        (TOP + UNITS.replace("Channel 8", "Chanel 8"), r"no column 'Chanel 8' \(the closest"),
        (TOP + UNITS.replace("Channel 8", "Channel 3"), "'Channel 3' is given twice"),
        (TOP + UNITS.replace('u = "Channel 8"', ""), "'tank.u1' is missing"),
        (TOP + UNITS.replace("units.tank", "units.PUMP"), "names that differ"),
        (TOP + UNITS.replace("units.tank", "units.Küche"), "not valid TOML.*needs quotes"),
    ],
)
def test_wrong_descriptions(described, text, message):
    with pytest.raises(InputError, match=message):
        read_experiment(described(text)).bounds()


def test_deviations_and_weights_for_all_and_for_a_unit():
    log = columns() | {"tank.y1": VALUES[:, 1, 1]}
    tank = {"sensor_std": {"x": [0.1, 0.2], "u": 0.3, "v": 0}, "noise_std": 2}
    tank |= {"state_weight": [[2, 1], [1, 2]]}
    top = {"sensor_std": 0.5, "noise_std": 1, "sensor_noise": 3, "input_weight": 4, "format": 2}
    units = {"tank": tank, "valve": {"state_weight": [5, 6]}}
    experiment = read_experiment(log, EDGES, describe=top | {"units": units})
    asked = specify(experiment.recording, None, **experiment.keywords()).specification
    assert {signal: std.tolist() for signal, std in asked.sensor_std.items()} == {
        "x": [[0.5, 0.5], [0.1, 0.2], [0.5, 0.5]],
        "u": [[0], [0.3], [0]],
        "v": [[0.5], [0], [0.5]],
        "y": [[0.5], [0.2], [0.5]],
    }
    assert (asked.noise_std.tolist(), asked.sensor_noise) == ([1, 2, 1], 3)
    assert asked.state_weight.tolist() == [[[1, 0], [0, 1]], [[2, 1], [1, 2]], [[5, 0], [0, 6]]]
    assert asked.input_weight.tolist() == [[4]]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"sensor_std": {"x": 1, "v": 1}}, "pump has no deviation for y"),
        ({"sensor_std": {"x": [1], "v": 1, "y": 1}}, "1 deviation for the 2 channels of x"),
        ({"sensor_std": [1, 2]}, "write deviations for each channel"),
        ({"units": {"pump": {"noise_std": 1}}}, "`noise_std` of tank is not given"),
        ({"sensor_noise": {"x": 1}}, "must be a finite number"),
        ({"state_weight": [[1, 2], [3]]}, "rows of a square matrix"),
        ({"input_weight": ["1"]}, "rows of a square matrix"),
    ],
)
def test_wrong_deviations_and_weights(entries, message):
    with pytest.raises(InputError, match=message):
        read_experiment(columns(), EDGES, describe=entries).keywords()


TWO_INPUTS = columns() | {"tank.u2": np.arange(12.0) ** 2}


def test_input_ranges_are_laid_out_by_unit_and_input():
    def ranges(**describe):
        return read_experiment(TWO_INPUTS, EDGES, describe=describe).keywords()["input_range"]

    free, units = [-np.inf, np.inf], {"tank": {"input_range": [[0, 1], [-2.5, np.inf]]}}
    assert ranges(units=units).tolist() == [[free, free], [[0, 1], [-2.5, np.inf]], [free, free]]
    assert ranges(input_range=[-3, 3]).tolist() == [[[-3, 3], free], [[-3, 3]] * 2, [[-3, 3], free]]
    assert ranges(input_range=[-3, 3], units=units)[:, 0].tolist() == [[-3, 3], [0, 1], [-3, 3]]


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        *((ends, r"must be \[low, high\]") for ends in (5, "0:1", [], [1], [0, True], [[0, 1], 2])),
        ([1, 1], "a low below its high"),
        ([0, np.nan], "a low below its high"),
        ([[0, 1], [0, 2]], "of pump has 2 pairs for its 1 input"),
    ],
)
def test_wrong_input_ranges(ends, message):
    with pytest.raises(InputError, match=message):
        read_experiment(TWO_INPUTS, EDGES, describe={"input_range": ends}).keywords()
