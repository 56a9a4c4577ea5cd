import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxclust as jc
from jaxclust.inference import memory
from tests.inference.mixture import two_groups
from tests.inference.worker import AIMED, OPTIONS

WORKER = [sys.executable, "-m", "tests.inference.worker"]
ROOT = Path(__file__).parents[2]
OWN_NETWORK = ["unshare", "--user", "--map-root-user", "--net"]


@pytest.fixture(scope="module")
def alone():
    table = jc.sweep(two_groups(), n_clusters=[1, 2], **OPTIONS).table
    means, aimed = (jc.sample(two_groups(), **run).draws["means"] for run in (OPTIONS, AIMED))
    return {"means": means, "waic": table["waic"], "aimed": aimed}


def check(path, alone):
    found = np.load(path)
    for name, values in alone.items():
        np.testing.assert_array_equal(found[name], values)
    return found["placed"]


def test_chains_spread_over_all_devices_and_give_the_same_draws(tmp_path, alone):
    subprocess.run([*WORKER, "devices", tmp_path], check=True, cwd=ROOT, timeout=600)
    assert check(tmp_path / "devices.npz", alone).tolist() == [[0, 0], [1, 1], [2, 2]]


@pytest.mark.versions
def test_two_hosts_share_the_chains_and_both_get_them_all(tmp_path, alone):
    if not shutil.which("unshare") or subprocess.run([*OWN_NETWORK, "true"]).returncode:
        pytest.skip("this machine does not let the test make a network namespace")
    subprocess.run([*OWN_NETWORK, *WORKER, "hosts", tmp_path], check=True, cwd=ROOT, timeout=600)
    for host in range(2):
        assert len(check(tmp_path / f"host{host}.npz", alone)) == 2


@pytest.mark.parametrize("name", [lambda: "CPU", jax.devices, lambda: jax.devices()[0]])
def test_a_named_device_gives_the_same_draws_and_is_recorded(name, alone, tmp_path):
    fit = jc.sample(two_groups(), **OPTIONS, device=name())
    np.testing.assert_array_equal(fit.draws["means"], alone["means"])
    fit.save(tmp_path / "fit.nc")
    assert jc.load(tmp_path / "fit.nc").settings["device"] == "cpu"


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("tpu", "finds none here: it has 'cpu'"),
        ("fast", "must be"),
        ([], "must be"),
        (0, "must be"),
    ],
)
def test_an_absent_device_is_refused(device, message):
    with pytest.raises(jc.InputError, match=message):
        jc.sample(two_groups(), device=device)


@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
def test_a_fit_from_another_kind_of_device_extends_here():
    fit = jc.sample(two_groups(), **OPTIONS)
    fit.settings["device"] = "tpu"
    assert jc.extend(fit, draws=5, progress=False).settings["device"] == "cpu"


def test_batches_follow_the_memory_that_the_device_has_free():
    def width(**statistics):
        return memory.widest_batch(SimpleNamespace(memory_stats=lambda: statistics), 2**16)

    assert width(bytes_limit=2**34) == 4 * width(bytes_limit=2**32) > 100
    assert width(bytes_limit=2**33, bytes_in_use=2**32) == width(bytes_limit=2**32)
    assert width(bytes_limit=2**10) == 1
