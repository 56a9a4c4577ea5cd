"""The default model's own priors, the warning when a call leaves it, and its chains' starts."""

import warnings

import jax
import numpy as np
import pytest

import jaxclust as jc
from tests.fixtures.format1.make import CASES
from tests.geweke import SEED, quick_jit

both_models = pytest.mark.parametrize("name", ["ppmx", "gap_times"])


@both_models
def test_an_option_of_the_paper_warns_once_and_shows_in_the_model(name):
    model = CASES[name]()[0]
    assert "similarity='model'" in repr(model)
    with pytest.warns(UserWarning, match='kappa selects .* similarity="C".*kappa_prior'):
        other = model.replace(kappa=1.0)
    with warnings.catch_warnings(action="error"):
        assert "similarity='C'" in repr(other.with_more_room())
        assert model.replace(kappa=1.0, similarity="C").settings == other.settings


@both_models
def test_the_default_priors_can_be_set_and_saved(name):
    model = CASES[name]()[0]
    factors = {"beta_scale": 2, "beta_spread": 3, "sigma2_scale": 5, "sigma2_shape": 4}
    with warnings.catch_warnings(action="error"):
        changed = model.replace(kappa_prior=(3, 1), **factors)
    for found in (changed, type(model).from_saved(*changed.to_saved())):
        assert found.options == model.options and found.priors.partition.kappa.tolist() == [3, 1]
        pairs = zip(found.priors.hyperprior, model.priors.hyperprior, (2, 9, 10, 2), strict=True)
        for new, old, factor in pairs:
            np.testing.assert_allclose(new, factor * old)
        assert found.priors.sigma2.shape == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kappa_prior": 2}, "must be a pair"),
        ({"beta_scale": 0}, "beta_scale must be"),
        ({"beta_spread": 2, "similarity": "C"}, 'needs similarity="model"'),
        ({"sigma2_shape": 3, "family": "ordinal"}, "fixed at 1"),
    ],
)
def test_a_bad_prior_is_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.PPMx(np.arange(12) % 4, np.arange(12.0), **options)


@both_models
def test_chains_start_apart(name):
    keys = jax.random.split(jax.random.key(SEED), 60)
    start = jax.vmap(lambda model, key: model.initial_state(key).labels, (None, 0))
    counts = {len(np.unique(row)) for row in np.asarray(quick_jit(start)(CASES[name]()[0], keys))}
    assert len(counts) >= 5 and max(counts) <= 8
