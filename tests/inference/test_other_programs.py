"""Fits inside other people's processes and threads, and on machines that run out of something."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxclust as jc
from jaxclust.inference import checkpoint, job, memory
from jaxclust.posterior import diagnostics
from tests.inference.mixture import two_groups

SHORT = {"chains": 1, "warmup": 5, "draws": 10, "progress": False}
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no fork and no ulimit")


def run_script(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@posix
def test_a_fit_in_a_forked_worker_raises_only_if_jax_had_started():
    script = """
import os, jax, jaxclust as jc
from jaxclust.inference.plan import Plan
def in_fork(work):
    if os.fork() == 0:
        try:
            work()
            print("ran", flush=True)
        except RuntimeError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()
model = jc.RPC([[1, 2], [2, 1], [1, 1]], max_clusters=2)
in_fork(Plan)
jax.devices()
in_fork(lambda: jc.sample(model))
"""
    before, after = run_script(script).splitlines()
    assert before == "ran" and '"spawn"' in after and "sample_many" in after


def test_the_import_needs_no_experimental_module():
    script = """
import sys, jax, jax.experimental
for name in ("scheduling_groups", "xla_metadata", "serialize_executable"):
    sys.modules["jax.experimental." + name] = None
    vars(jax.experimental).pop(name, None)
jax.__version_info__ = (0, 13, 0)
import jaxclust
print(jaxclust.numerics.fusion.available())
"""
    assert run_script(script).split() == ["False"]


def test_overlapping_fits_give_blas_its_threads_back():
    def threads():
        return [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]

    jc.sample(two_groups(), **SHORT)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = threads()
        list(pool.map(lambda seed: jc.sample(two_groups(), seed=seed, **SHORT), range(12)))
        assert threads() == before


def test_a_checkpoint_that_cannot_be_written_warns_once(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpoint, "write_archive", full_disk)
    with pytest.warns(RuntimeWarning, match="run.nc could not be written.*No space") as caught:
        fit = jc.sample(two_groups(), checkpoint=tmp_path / "run.nc", **SHORT)
    assert sum(one.category is RuntimeWarning for one in caught) == 1
    np.testing.assert_array_equal(
        fit.draws["means"], jc.sample(two_groups(), **SHORT).draws["means"]
    )


@pytest.mark.parametrize(("owner", "name"), [(diagnostics, "diagnose"), (job, "trim")])
def test_an_interrupt_after_sampling_returns_the_draws(monkeypatch, owner, name):
    original = getattr(owner, name)

    def interrupt(*_):
        monkeypatch.setattr(owner, name, original)
        raise KeyboardInterrupt

    monkeypatch.setattr(owner, name, interrupt)
    with pytest.warns(jc.ConvergenceWarning, match="Interrupted after sampling"):
        fit = jc.sample(two_groups(), **SHORT)
    assert fit.draws["labels"].shape == (1, 10, 60) and not fit.diagnose().converged


@posix
def test_the_memory_check_heeds_ulimit(monkeypatch):
    import resource

    import psutil

    limit = psutil.Process().memory_info().vms + 2**30
    limits = {resource.RLIMIT_AS: (limit, -1)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (-1, -1)))
    assert memory.host_memory() < 1.1 * 2**30
    with pytest.raises(jc.InputError, match="thin="):
        jc.sample(two_groups(), draws=1_000_000)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/7/step", "jobs/7/memory.max"), ("4:memory:/7", "memory/7/memory.limit_in_bytes")],
)
def test_the_memory_check_heeds_the_groups_that_hold_the_process(tmp_path, line, file):
    files = {"proc/self/cgroup": line, f"sys/fs/cgroup/{file}": "123"}
    for name, text in (files | {"sys/fs/cgroup/memory.max": "max"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._group_limits(tmp_path)) == [123]
