"""Run by test_devices.py in processes of their own: `worker.py MODE FOLDER [HOST]`."""

import fcntl
import socket
import struct
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxclust as jc
from tests.inference.mixture import two_groups

OPTIONS = {"chains": 3, "warmup": 20, "draws": 30, "seed": 3, "progress": False}
AIMED = OPTIONS | {"draws": None, "target_ess": 100, "max_seconds": 1e6}
COORDINATOR = "127.0.0.1:7701"


def sample_and_save(path):
    used, advance = set(), jc.inference.run.Run._call

    def noting(self, batch, states, span):
        chunk = advance(self, batch, states, span)
        used.update((int(c), d.id) for c in batch.chains for d in chunk.failure.devices())
        return chunk

    jc.inference.run.Run._call = noting
    fit = jc.sample(two_groups(), **OPTIONS)
    placed = sorted(used)
    table = jc.sweep(two_groups(), n_clusters=[1, 2], **OPTIONS).table
    aimed = jc.sample(two_groups(), **AIMED).draws["means"]
    np.savez(path, means=fit.draws["means"], placed=placed, waic=table["waic"], aimed=aimed)


def start_hosts(folder):
    """In a new network namespace, whose only interface is a loopback that is still down."""
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))] == []
    set_flags, up_and_running = 0x8914, 0x41
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH14x", b"lo", up_and_running))
    command = [sys.executable, "-m", "tests.inference.worker", "host", folder]
    hosts = [subprocess.Popen([*command, str(number)]) for number in range(2)]
    try:
        sys.exit(any(host.wait(timeout=400) for host in hosts))
    finally:
        for host in hosts:
            host.kill()


if __name__ == "__main__":
    mode, folder, *rest = sys.argv[1:]
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", 3)
        sample_and_save(Path(folder, "devices.npz"))
    elif mode == "hosts":
        start_hosts(folder)
    else:
        jax.distributed.initialize(
            COORDINATOR, 2, int(rest[0]), coordinator_bind_address=COORDINATOR
        )
        sample_and_save(Path(folder, f"host{rest[0]}.npz"))
