import os
import stat

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from jaxclust.errors import InputError
from jaxclust.fit import load
from jaxclust.models.protocol import MODELS
from jaxclust.posterior import storage
from jaxclust.posterior.archive import read_archive, write_archive
from tests.posterior.toy import toy_fit

pytestmark = pytest.mark.versions


@pytest.fixture
def path(tmp_path):
    toy_fit(draws=20).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name, array in expected.items():
        assert (found[name].dtype, found[name].shape) == (array.dtype, array.shape)
        assert found[name].tobytes() == array.tobytes()


def test_a_loaded_fit_is_the_saved_one(path):
    assert load(path).final_state is None
    fit = toy_fit(draws=20)
    fit.final_state = {"mask": np.eye(4, dtype=bool), "key": np.ones((4, 2), np.uint32)}
    fit.save(path)
    loaded = load(str(path))
    for group in ("draws", "stats", "final_state"):
        assert_same(getattr(loaded, group), getattr(fit, group))
    assert loaded.settings == fit.settings
    assert loaded.predict().equals(fit.predict())


def test_any_array_and_name_survive(tmp_path):
    arrays = {
        "a/b": np.array([np.nan, -np.inf], np.float32),
        "a.b": np.arange(6, dtype=np.int8).reshape(2, 3).T,
        "a_b_axis_0": np.array(True),
        "chain": np.array(2.5),
        "größe": np.array(["é", "long"]),
        "empty": np.empty((4, 0, 2), np.int16),
        "half": np.ones((2, 2), np.float16),
        "brain": np.ones(3, jnp.bfloat16),
        "swapped": np.arange(3, dtype=">i4"),
    }
    metadata = {"ids": [f"é{i}" for i in range(30_000)], "seed": np.int64(3)}
    form = {"content": "checkpoint", "version": 1}
    path = tmp_path / "é.nc"
    write_archive(path, {"x": arrays, "none": {}}, metadata, leading_dims={"x": ("chain",)}, **form)
    groups, found = read_archive(path, **form)
    assert_same(groups["x"], arrays)
    assert (groups["none"], found) == ({}, metadata)
    with pytest.raises(InputError, match="checkpoint, not a fit"):
        load(path)


def test_other_programs_can_read_the_file(path):
    with xr.open_dataset(path, group="draws", engine="h5netcdf") as draws:
        assert draws["sigma"].dims == ("chain", "draw")
        np.testing.assert_array_equal(draws["sigma"], toy_fit(draws=20).draws["sigma"])


def test_damage_anywhere_is_noticed(path):
    whole = path.read_bytes()
    for position in [0, 9, 500, 2000, *range(3000, len(whole), 4001), len(whole) - 1]:
        flipped = whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :]
        for damaged in (flipped, whole[:position]):
            path.write_bytes(damaged)
            with pytest.raises(InputError, match="is damaged"):
                load(path)


def test_missing_and_foreign_files(tmp_path):
    (tmp_path / "table.csv").write_text("id,y\n1,2\n")
    xr.Dataset({"y": ("x", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("table.csv", "other.nc"):
        with pytest.raises(InputError, match=f"{name} is not a fit"):
            load(tmp_path / name)
    for unreadable in (tmp_path / "absent.nc", tmp_path):
        with pytest.raises(InputError, match="Cannot read"):
            load(unreadable)
    with pytest.raises(InputError, match="no folder"):
        toy_fit(draws=2).save(tmp_path / "absent" / "fit.nc")


def test_a_newer_format(path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(storage, "FORMAT_VERSION", 2)
        toy_fit(draws=2).save(path)
    with pytest.raises(InputError, match="version 2.*Upgrade"):
        load(path)


def test_an_unknown_model(path, monkeypatch):
    monkeypatch.delitem(MODELS, "PosteriorToy")
    with pytest.raises(InputError, match="unknown kind 'PosteriorToy'"):
        load(path)


def test_a_failed_save_leaves_the_old_file_and_no_other(path):
    before, fit = path.read_bytes(), toy_fit(draws=2)
    fit.final_state = {"objects": np.array([None])}
    with pytest.raises(TypeError, match="objects"):
        fit.save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("room", [100, 3000, 30_000, 150_000])
def test_running_out_of_room_is_an_ordinary_error(path, room):
    resource = pytest.importorskip("resource")
    before, fit = path.read_bytes(), toy_fit()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_permissions_are_normal_and_kept(path):
    ordinary = path.with_name("ordinary")
    ordinary.touch()
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    toy_fit(draws=2).save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
