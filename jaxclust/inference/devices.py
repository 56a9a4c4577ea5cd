"""Choosing the devices on which a run takes place."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias

import jax

from jaxclust.errors import InputError

Placement: TypeAlias = "str | jax.Device | Sequence[jax.Device] | None"

PLATFORMS = "cpu", "gpu", "tpu"


def of_platform(platform: str) -> list[jax.Device]:
    """Return this host's devices of a platform, which may be none."""
    with suppress(RuntimeError):
        return jax.local_devices(backend=platform) if platform else []
    return []


def chosen(device: Placement) -> list[jax.Device]:
    """Check the option `device`, and return this host's devices. None gives JAX's default."""
    device = jax.config.values["jax_default_device"] if device is None else device
    if device is None:
        return jax.local_devices()
    if isinstance(device, str) and (name := device.lower().replace("cuda", "gpu")) in PLATFORMS:
        if found := of_platform(name):
            return found
        present = " and ".join(repr(other) for other in PLATFORMS if of_platform(other))
        install = ' An NVIDIA GPU needs `pip install "jax[cuda13]"`.' * (name == "gpu")
        raise InputError(f"device={device!r}, but JAX finds none here: it has {present}.{install}")
    devices: list = list(device) if isinstance(device, Sequence) else [device]
    if not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise InputError(f'device must be "cpu", "gpu", "tpu" or JAX devices, not {device!r}.')
    if len({one.platform for one in devices}) > 1:
        raise InputError(f"The devices of one run must be of one kind, not {devices}.")
    if not (own := [one for one in devices if one.process_index == jax.process_index()]):
        raise InputError(f"None of the devices {devices} belongs to this host.")
    return list(dict.fromkeys(own))


def described(devices: Sequence[jax.Device]) -> dict[str, str | int]:
    """Return the entries of a fit's settings that describe its devices."""
    first = devices[0]
    return {"device": first.platform, "device_kind": first.device_kind, "n_devices": len(devices)}
