import errno
import json
import os
import shutil

import pytest
import xarray
import zarr

from ddjax.errors import InputError
from ddjax.plants.microgrid import microgrid
from ddjax.studies import layout, plan
from ddjax.studies.monte_carlo import load_study, run_study
from ddjax.studies.settings import Study

SETTINGS = {"networks": 50, "discretization": "euler", "noise": [1e-3, 2.5e-3], "seed": 4}


@pytest.fixture(scope="module")
def unbroken():
    return run_study(Study(**SETTINGS))


def interrupt(done, total):
    if done:
        raise KeyboardInterrupt


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def unfinished(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_study(Study(**SETTINGS), store=tmp_path, progress=interrupt)
    return tmp_path


def test_an_interrupted_study_resumes_where_it_stopped(unfinished, unbroken):
    with pytest.raises(InputError, match="unfinished"):
        load_study(unfinished)
    (unfinished / "zarr.0123.partial").write_text("left by a kill")
    counts = []
    result = run_study(Study(**SETTINGS), store=unfinished, progress=lambda *at: counts.append(at))
    assert 0 < counts[0][0] < counts[-1][0] == counts[-1][1] == 100
    xarray.testing.assert_identical(result, unbroken)
    plain = xarray.open_zarr(unfinished, consolidated=False)
    assert (plain.margin.values == unbroken.margin.values).all()
    assert plain.attrs["format"] == 1
    assert plain.attrs["cells"][1]["seed"] == 4
    assert set(plain.attrs["versions"]) == {"ddjax", "jax", "jaxlib"}


@pytest.mark.parametrize("writes", [0, 1, 4, 8, 14])
def test_a_full_disk_loses_nothing(tmp_path, unbroken, monkeypatch, writes):
    write, room = zarr.storage.LocalStore.set, iter(range(writes))

    async def write_until_full(*arguments):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        await write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", write_until_full)
        with pytest.raises(InputError, match=r"No space left.*resume"):
            run_study(Study(**SETTINGS), store=tmp_path)
    xarray.testing.assert_identical(run_study(Study(**SETTINGS), store=tmp_path), unbroken)


def test_another_study_is_refused_and_changes_nothing(unfinished, monkeypatch):
    before = contents(unfinished)
    for change, options, message in [
        ({"seed": 5}, {}, "seed = 4, not 5"),
        ({"networks": 60}, {}, "networks = 50, not 60"),
        ({"noise": 1e-3}, {}, "2 cells, not 1"),
        ({}, {"keep": ["cost"]}, "keep"),
        ({}, {"solver": "cvxpylayers"}, "cvxpylayers"),
    ]:
        with pytest.raises(InputError, match=message):
            run_study(Study(**SETTINGS | change), store=unfinished, **options)
    for change in ({"jax": "0.0.1"}, {"ddjax": "0.0.1"}, {"ddjax": "10.0.0", "jaxlib": "0.0.1"}):
        monkeypatch.setattr(plan, "versions", (layout.versions() | change).copy)
        with pytest.raises(InputError, match=rf"{list(change)[-1]} = .*, not 0\.0\.1"):
            run_study(Study(**SETTINGS), store=unfinished)
    assert contents(unfinished) == before


def test_a_family_is_known_by_what_it_draws(tmp_path):
    def begin(load):
        def stop(*_):
            raise KeyboardInterrupt

        study = Study(family=lambda key: microgrid(key, 3, 0, conductance=(load, load)))
        run_study(study, store=tmp_path, progress=stop)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            begin(0.2)
    with pytest.raises(InputError, match="draws other networks"):
        begin(0.21)


def test_one_run_writes_at_a_time(tmp_path):
    def second_run(*_):
        run_study(Study(**SETTINGS), store=tmp_path)

    with pytest.raises(InputError, match="another run is writing"):
        run_study(Study(**SETTINGS), store=tmp_path, progress=second_run)


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="not a study store"):
        run_study(Study(**SETTINGS), store=tmp_path)
    with pytest.raises(InputError, match="not a study store"):
        load_study(tmp_path / "missing")
    assert list(tmp_path.iterdir()) == [tmp_path / "thesis.tex"]


@pytest.mark.parametrize("name", ["~/b", "run::1", "~draft"])
def test_a_name_means_one_folder(tmp_path, monkeypatch, unbroken, name):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    xarray.testing.assert_identical(run_study(Study(**SETTINGS), store=name), unbroken)
    folder = tmp_path / name.replace("~/", "home/")
    assert list(tmp_path.rglob("done")) == [folder / "done"]
    xarray.testing.assert_identical(load_study(folder), unbroken)


def test_an_address_is_no_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="not an address"):
        run_study(Study(**SETTINGS), store="memory://study")
    assert not list(tmp_path.iterdir())


def test_a_store_needs_no_hard_links(tmp_path, monkeypatch, unbroken):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    xarray.testing.assert_identical(run_study(Study(**SETTINGS), store=tmp_path), unbroken)


def test_lost_files_are_noticed_and_computed_anew(tmp_path):
    # The second cell certifies nothing, so Zarr rightly writes no file for most of its outcomes.
    grid = {"units": 6, "extra_edges": 2, "loads": "constant-power", "noise": [1e-4, 1e-1]}
    options = {"keep": ["radius", "cost", "gain"], "chunk": 2, "store": tmp_path}
    study = Study(3, **grid)
    whole = run_study(study, **options).load()
    assert whole.certified.values.tolist() == [[True] * 3, [False] * 3]

    def assert_mended():
        with pytest.raises(InputError, match=r"run (it|the study) again"):
            load_study(tmp_path)
        xarray.testing.assert_identical(run_study(study, **options).load(), whole)

    for name in ("certified", "audit", "margin", "unit_count", "radius", "cost", "gain", "done"):
        path = max(path for path in (tmp_path / name / "c").rglob("*") if path.is_file())
        path.unlink()
        assert_mended()
        os.truncate(path, 0 if name == "gain" else path.stat().st_size // 2)
        assert_mended()
    shutil.rmtree(tmp_path / "audit")
    assert_mended()
    os.truncate(tmp_path / "margin" / "zarr.json", 10)
    assert_mended()


def test_a_newer_format_is_refused(unfinished):
    metadata = json.loads((unfinished / "zarr.json").read_text())
    metadata["attributes"]["format"] = 4
    (unfinished / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="has format 4"):
        run_study(Study(**SETTINGS), store=unfinished)
