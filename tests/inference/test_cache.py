"""The compiled programs that are kept in memory and on disk, and the sizes that share them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxclust as jc
from jaxclust.inference import cache, compiled, program, run
from jaxclust.numerics.sizes import padded_size
from tests.inference.mixture import Mixture, two_groups

pytestmark = pytest.mark.versions
SHORT = {"chains": 1, "warmup": 3, "draws": 5, "progress": False}

FIT = """
import hashlib, sys, warnings
import jax, jaxclust as jc
warnings.simplefilter("ignore")
events, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
frame = jc.PPMx.simulate(n=int(sys.argv[1])).frame
model = jc.PPMx.from_frame(frame, response="y", covariates=["x1"])
fit = jc.sample(model, chains=2, warmup=20, draws=60, progress=False)
repr(fit)
assert before.items() <= jax.config.values.items()
print(sum("backend_compile" in name for name in events), "blackjax" in sys.modules)
print(hashlib.sha256(fit.draws["beta"].tobytes()).hexdigest())
"""


@pytest.fixture
def folder(tmp_path, monkeypatch, own_programs):
    """A cache that takes the tests' small model for a built-in one."""
    monkeypatch.setenv("JAXCLUST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(Mixture, "__module__", "jaxclust.models")
    return tmp_path / "cache"


def as_in_a_new_process(model):
    """The draws, and whether the sweep was compiled."""
    for one in (program.START, program.ADVANCE, program.RECORD):
        one.clear()
    before = program.ADVANCE.compilations
    return jc.sample(model, **SHORT).draws["means"], program.ADVANCE.compilations > before


def test_a_second_process_neither_traces_nor_compiles_a_built_in_model(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def process(rows):
        command = [sys.executable, "-c", FIT, str(rows)]
        return subprocess.check_output(command, env=environment, text=True).split()

    first, again, fewer = process(46), process(46), process(43)
    assert int(first[0]) > 0 and again[:2] == fewer[:2] == ["0", "False"]
    assert first[2] == again[2] != fewer[2]
    paths = [tmp_path / "jaxclust", *(tmp_path / "jaxclust").iterdir()]
    assert not any(path.stat().st_mode & 0o077 for path in paths)


def test_a_damaged_or_foreign_entry_is_replaced_and_no_entry_holds_data(folder):
    model = two_groups()
    expected, _ = as_in_a_new_process(model)
    assert not any(model.data[:4].tobytes() in path.read_bytes() for path in folder.iterdir())
    for spoil in (lambda p: p.write_bytes(p.read_bytes()[:-9]), lambda p: p.chmod(0o666)):
        for path in folder.glob("*-cache"):
            spoil(path)
        for fresh in (True, False):
            draws, was_compiled = as_in_a_new_process(model)
            np.testing.assert_array_equal(draws, expected)
            assert was_compiled == fresh


def test_a_setting_that_changes_a_program_changes_its_key(folder):
    as_in_a_new_process(two_groups())
    before = jax.config.values["jax_threefry_partitionable"]
    jax.config.update("jax_threefry_partitionable", not before)
    try:
        assert as_in_a_new_process(two_groups())[1]
    finally:
        jax.config.update("jax_threefry_partitionable", before)


def test_a_users_model_is_not_kept(folder, monkeypatch):
    monkeypatch.setattr(Mixture, "__module__", "elsewhere")
    as_in_a_new_process(two_groups())
    assert not folder.exists()


def test_code_that_changed_since_the_import_uses_no_entry(folder, tmp_path, monkeypatch):
    shutil.copytree(Path(jc.__file__).parent, tmp_path / "copy")
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "copy")
    cache.write("one", 1)
    assert cache.read("one") == 1
    with (tmp_path / "copy" / "errors.py").open("a") as file:
        file.write("# An upgrade.\n")
    cache.write("two", 2)
    assert cache.read("one") is None and len(list(folder.glob("*-cache"))) == 1
    monkeypatch.setattr(cache, "_AS_IMPORTED", cache._code_digest())
    assert cache.read("one") is None


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 2_500)
    for name in "ab":
        cache.write(name, bytes(1_000))
    cache.read("a")
    cache.write("c", bytes(1_000))
    cache.write("too large", bytes(3_000))
    assert [name for name in ("a", "b", "c", "too large") if cache.read(name)] == ["a", "c"]
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 2_500


@pytest.mark.parametrize("value", ["0", "file/cache"])
def test_the_cache_may_be_off_or_unwritable(tmp_path, monkeypatch, value):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    monkeypatch.setenv("JAXCLUST_CACHE", value)
    cache.write("one", 1)
    assert cache.read("one") is None and os.listdir() == ["file"]


def test_memory_keeps_a_bounded_number_of_programs(monkeypatch):
    monkeypatch.setattr(compiled, "_MOST_IN_MEMORY", 2)
    double, device = compiled.Program(lambda x: 2 * x), jax.devices()[0]
    for size in (1, 2, 1, 3, 1, 2):
        assert double(device, np.ones(size, np.float32)).sum() == 2 * size
    assert double.compilations == 4


def test_padding_wastes_at_most_an_eighth_on_average():
    counts = np.arange(32, 20_000)
    sizes = np.array([padded_size(int(count)) for count in counts])
    assert (sizes >= counts).all() and (sizes < 1.25 * counts).all()
    assert np.mean(sizes / counts) < 1.125 and len(set(sizes)) == 38


def test_similar_sizes_share_a_program_and_show_no_padding(own_programs):
    before, y = program.ADVANCE.compilations, two_groups().data
    fits = [jc.sample(Mixture(y[:count]), **SHORT) for count in (57, 60)]
    assert program.ADVANCE.compilations == before + 1
    longer = jc.extend(fits[0], draws=2, progress=False)
    assert longer.draws["labels"].shape == (1, 7, 57) == longer.draws["log_likelihood"].shape
    assert longer.final_state["labels"].shape == (1, 57)
    fit = fits[0]
    rebuilt = jc.Fit(fit.model, fit.draws, fit.stats, fit.settings, fit.final_state)
    assert jc.extend(rebuilt, draws=2, progress=False).draws["labels"].shape == (1, 7, 57)


def test_sample_takes_the_accelerators_branch(monkeypatch, own_programs):
    monkeypatch.setattr(run, "_is_cpu", lambda _: False)
    monkeypatch.setattr(jc.numerics.fusion, "available", lambda: False)
    sweep, frame = jc.PPMx.sweep, jc.PPMx.simulate(n=150).frame

    def on_accelerator(*arguments):
        with jc.numerics.platforms.as_accelerator():
            return sweep(*arguments)

    monkeypatch.setattr(jc.PPMx, "sweep", on_accelerator)
    model = jc.PPMx.from_frame(frame, response="y", covariates=["x1", "x2", "x3", "x4"])
    fit = jc.sample(model, chains=3, warmup=150, draws=50, progress=False)
    assert fit.settings["batch_width"] == 3
    assert np.corrcoef(fit.predict(frame)["mean"], frame["y"])[0, 1] > 0.8


def test_the_bar_shows_compilation_apart_from_the_sweeps(capsys):
    jc.sample(two_groups(), **SHORT | {"progress": True})
    shown = capsys.readouterr().err.split("\r")
    assert any(line.startswith("compiling") for line in shown)
    assert not any("compiling" in line and "sweeps" in line for line in shown)
