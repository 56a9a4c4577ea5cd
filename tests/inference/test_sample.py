import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxclust as jc
from jaxclust.inference import run
from tests.inference.mixture import two_groups

pytestmark = pytest.mark.versions


def sample(model=None, **options):
    defaults = {"chains": 2, "warmup": 50, "draws": 60, "progress": False}
    return jc.sample(model or two_groups(), **defaults | options)


def test_the_posterior_is_the_conjugate_one():
    model = two_groups()
    table = sample(model, chains=4, warmup=300, draws=2000).summary("means")
    groups = np.split(model.data, [40])
    for (_, row), group in zip(table.iterrows(), groups, strict=True):
        precision = len(group) + 0.01
        error = precision**-0.5 / np.sqrt(row["ess_bulk"])
        assert abs(row["mean"] - group.sum() / precision) < 5 * error
        assert abs(row["sd"] - precision**-0.5) < 5 * error


def test_draws_depend_on_the_seed_alone(monkeypatch):
    first = sample(seed=1).draws["means"]
    assert not np.allclose(first, sample(seed=2).draws["means"])
    assert not np.allclose(first[0], first[1])
    monkeypatch.setattr(run, "usable_cores", lambda: 1)
    monkeypatch.setattr(run, "_CHUNK_SECONDS", 0.0)
    np.testing.assert_array_equal(sample(seed=1, chains=3).draws["means"][:2], first)


def test_vmapped_batches_give_the_same_chains():
    apart = sample(chains=3, warmup=0).draws["means"]
    np.testing.assert_allclose(sample(chains=3, warmup=0, batch=2).draws["means"], apart, rtol=1e-9)


def test_thinning_keeps_every_third_sweep_across_chunks():
    every, thinned = sample(draws=1800), sample(draws=600, thin=3)
    np.testing.assert_array_equal(thinned.draws["means"], every.draws["means"][:, 2::3])
    np.testing.assert_array_equal(thinned.stats["means"], every.stats["means"][:, 2::3])


def test_adaptation_stops_with_the_warm_up():
    tuned, untuned = (sample(warmup=warmup).draws["step_size"] for warmup in (50, 0))
    assert (np.ptp(tuned, axis=1) == 0).all()
    assert (tuned != untuned).all()


def test_precision_holds_for_the_call_alone():
    assert sample().draws["means"].dtype == np.float64
    assert sample(precision="float32").draws["means"].dtype == np.float32
    assert jax.numpy.zeros(1).dtype == np.float32


def test_padded_slots_never_reach_the_fit():
    fit = sample(two_groups(max_clusters=4))
    assert fit.draws["means"].shape[-1] == 2
    assert fit.diagnose().empty_clusters == []


def test_a_state_that_is_not_finite_names_its_block():
    with pytest.raises(jc.SamplingError, match="block 'means'.* sweep 18 of chain 0"):
        sample(two_groups(breaks_at=17))


def test_progress_goes_to_standard_error(capsys):
    sample(progress=True)
    printed = capsys.readouterr()
    assert "110/110" in printed.err
    assert not printed.out


@pytest.mark.parametrize(
    "options",
    [{"chains": 0}, {"draws": 0}, {"warmup": -1}, {"thin": 1.5}, {"seed": "a"}, {"precision": 64}],
)
def test_bad_options_are_named(options):
    with pytest.raises(jc.InputError, match=next(iter(options))):
        sample(**options)


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import jax
before = dict(jax.config.values)
import jaxclust
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)
assert len(jax.devices()) == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)
