"""Split and merge, against all partitions of six items."""

import jax
import numpy as np
import pytest

from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.ppmx.regression.sampler import conditionals
from jaxclust.models.ppmx.sampler import split_merge
from tests import geweke
from tests.models.ppmx import chains, reference
from tests.models.ppmx.chains import PRIORS, every_prior
from tests.models.ppmx.reference import N_CLUSTERS

pytestmark = pytest.mark.usefixtures("x64")


@every_prior
def test_split_and_merge_alone_keep_the_posterior(prior):
    start = chains.exact_draws(prior, batches=4)
    end, _ = chains.run(prior, start, ["split_merge"], sweeps=5)
    assert not prior.misfits(end.labels, end.log_u)
    change = N_CLUSTERS[reference.cell(end.labels)] - N_CLUSTERS[reference.cell(start.labels)]
    assert min(np.mean(change > 0), np.mean(change < 0)) > 0.03
    assert end.labels.max() < prior.max_clusters


@every_prior
def test_with_scans_they_keep_the_posterior(prior):
    start = chains.exact_draws(prior, batches=3)
    end, _ = chains.run(prior, start, ["split_merge", "labels", "u"], sweeps=2)
    assert not prior.misfits(end.labels, end.log_u)


def test_from_one_cluster_they_reach_the_posterior_without_scans():
    prior = PRIORS["C"]
    end, _ = chains.run(prior, chains.one_cluster(), ["split_merge", "u"], sweeps=100)
    assert not prior.misfits(end.labels, end.log_u)


@every_prior
def test_apart_from_the_allocation_the_ratio_is_that_of_the_posterior(prior):
    start = chains.exact_draws(prior, batches=1)
    end, rates = chains.run(prior, start, ["split_merge"], sweeps=1, fault="allocation")
    before, after = (
        prior.log_density(labels, start.log_u) + reference.log_evidence()[reference.cell(labels)]
        for labels in (start.labels, end.labels)
    )
    moved = np.any(end.labels != start.labels, axis=1)
    assert np.sum(rates[moved] < 1) > 50
    np.testing.assert_allclose(rates[moved], np.minimum(np.exp(after - before), 1)[moved], 1e-6)


def test_a_dropped_allocation_probability_is_noticed():
    prior = PRIORS["C"]
    start = chains.exact_draws(prior, batches=4)
    end, _ = chains.run(prior, start, ["split_merge"], sweeps=5, fault="allocation")
    assert "clusters" in prior.misfits(end.labels)


def test_skipping_the_scans_of_a_hopeless_merge_changes_no_outcome(monkeypatch):
    study = PPMx.simulate(n=90)
    model = PPMx.from_frame(study.frame, response="y", covariates=["x1", "x2"], similarity=None)
    # The first group is cut in two, so that some merges are accepted.
    labels = np.where(np.arange(90) < 3, 3, study.labels).astype(np.int32)
    state = geweke.take(chains.states_at(labels[None], np.zeros(1)), 0)

    @geweke.quick_jit
    def move(model, keys, bound):
        monkeypatch.setattr(split_merge, "_HOPELESS", bound)
        return jax.vmap(lambda key: conditionals.split_or_merge(key, model, state))(keys)

    keys, usual = jax.random.split(jax.random.key(geweke.SEED), 1000), split_merge._HOPELESS
    skipping, whole = (move(model, keys, np.float64(bound)) for bound in (usual, -np.inf))
    np.testing.assert_array_equal(skipping.state.labels, whole.state.labels)
    np.testing.assert_allclose(skipping.acceptance, whole.acceptance, atol=1e-16)
    assert np.any(skipping.acceptance != whole.acceptance) and np.any(whole.state.labels != labels)
