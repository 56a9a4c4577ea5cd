"""The traced programs that are kept beside JAX's compilation cache."""

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxclust as jc
from jaxclust.inference import program
from tests.inference.mixture import Mixture, two_groups

pytestmark = [
    pytest.mark.versions,
    pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning"),
]


@pytest.fixture
def folder(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "jaxclust"
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()


def draws_as_in_a_new_process(model):
    program.compiled.cache_clear()
    return jc.sample(model, chains=1, warmup=3, draws=5, progress=False).draws["means"]


def test_a_users_model_is_not_kept(folder):
    draws_as_in_a_new_process(two_groups())
    assert not folder.exists()


def test_a_kept_program_is_not_traced_again_and_a_damaged_one_is(folder, monkeypatch):
    expected, traces, sweep = draws_as_in_a_new_process(two_groups()), [], Mixture.sweep
    monkeypatch.setattr(Mixture, "__module__", "jaxclust.models")
    monkeypatch.setattr(Mixture, "sweep", lambda *a: traces.append(1) or sweep(*a))
    for count, damage in ((1, False), (1, True), (2, False)):
        np.testing.assert_array_equal(draws_as_in_a_new_process(two_groups()), expected)
        assert len(traces) == count
        for path in folder.iterdir() if damage else ():
            path.write_bytes(path.read_bytes()[:-9])
    draws_as_in_a_new_process(Mixture(two_groups().data[1:]))
    assert len(traces) == 3
