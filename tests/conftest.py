import gc
import os
from pathlib import Path

import jax
import pytest

from jaxclust.inference import program

# Most of the suite's time goes to tracing and compiling. Tracing makes millions of objects that
# live on, and LLVM's higher levels do not repay a short run.
gc.set_threshold(200_000, 20, 100)
if not os.environ.get("JAXCLUST_THOROUGH"):
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=1"
    )


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One folder for all workers of this run, in place of the user's."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("JAXCLUST_CACHE", str(shared / "cache"))


@pytest.fixture
def own_programs(monkeypatch):
    """For a test that patches a sampler, which the keys of the caches cannot see."""
    monkeypatch.setenv("JAXCLUST_CACHE", "0")
    for one in (program.START, program.ADVANCE, program.RECORD):
        monkeypatch.setattr(one, "_kept", type(one._kept)())


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("JAXCLUST_DATA")
    if not folder:
        pytest.skip("set JAXCLUST_DATA to the folder of public data sets to run this test")
    return Path(folder)


@pytest.fixture
def quick_compile():
    """For a few sweeps on tiny data, where optimising the program would take most of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
