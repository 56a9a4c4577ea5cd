import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxclust as jc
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
