"""The scan over items and the walk of u, against all partitions of six items."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests import geweke
from tests.models.ppmx import chains, reference
from tests.models.ppmx.chains import PRIORS, every_prior
from tests.models.ppmx.reference import N, Prior

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_the_reference_prior_sums_to_one_without_a_similarity(sigma):
    masses = np.exp(Prior(None, sigma=sigma).log_masses())
    assert len(masses) == 203
    assert masses.sum() / special.gamma(N) == pytest.approx(1)


@every_prior
def test_scans_keep_the_posterior(prior):
    start = chains.exact_draws(prior, batches=6)
    end, _ = chains.run(prior, start, ["labels", "u"], sweeps=3)
    assert not prior.misfits(end.labels, end.log_u)
    assert np.mean(reference.cell(end.labels) != reference.cell(start.labels)) > 0.5
    assert np.mean(end.log_u != start.log_u) > 0.3


@every_prior
def test_scans_from_one_cluster_reach_the_posterior(prior):
    end, _ = chains.run(prior, chains.one_cluster(), ["labels", "u"], sweeps=30)
    assert not prior.misfits(end.labels, end.log_u)


def test_a_dropped_jacobian_of_u_is_noticed():
    prior = PRIORS["C"]
    start = chains.exact_draws(prior, batches=2)
    end, _ = chains.run(prior, start, ["labels", "u"], sweeps=6, fault="Jacobian of u")
    assert "u" in prior.misfits(end.labels, end.log_u)


@every_prior
def test_log_predictive_is_the_density_given_the_other_items(prior):
    """This is exact, and so it checks the running statistics after every move of a scan."""
    start = chains.exact_draws(prior, batches=1)
    end, _ = chains.run(prior, start, ["labels"], sweeps=1)
    n_components = np.arange(prior.max_clusters)
    for item in range(N):
        labels = np.where(np.arange(N) < item, end.labels, start.labels)
        used = reference.occupied(np.delete(labels, item, axis=1), len(n_components))
        candidates = np.where(np.arange(N) == item, n_components[:, None], labels[:, None])
        distinct = used | (n_components == used.argmin(axis=1)[:, None])
        log_prior = np.where(distinct, prior.log_density(candidates, start.log_u[:, None]), -np.inf)
        fit = (reference.log_evidence() - reference.log_evidence(item))[reference.cell(candidates)]
        exact = special.logsumexp(special.log_softmax(log_prior, axis=1) + fit, axis=1)
        np.testing.assert_allclose(end.log_predictive[:, item], exact, atol=1e-6)


@every_prior
def test_the_harmonic_mean_of_log_predictive_is_the_predictive_ordinate(prior):
    end, _ = chains.run(prior, chains.exact_draws(prior, batches=4), ["labels"], sweeps=1)
    totals = [
        special.logsumexp(prior.log_masses() + reference.log_evidence(item))
        for item in (*range(N), None)
    ]
    ratios = np.exp(totals[-1] - np.array(totals[:-1]) - end.log_predictive)
    z = (ratios.mean(axis=0) - 1) / stats.sem(ratios)
    assert np.abs(z).max() < stats.norm.isf(geweke.ALARM / (2 * N))


@pytest.mark.parametrize("name", ["C", "A, arctan, three components"])
def test_allocation_weights_of_new_items(name):
    prior, new = PRIORS[name], [(0.3, 22.0, 1, "south"), (-2.0, 50.0, 0, "east")]
    model = chains.model_of(prior)
    labels = np.array([[2, 2, 2, 2, 2, 2], [0, 0, 2, 2, 0, 2], [1, 0, 0, 2, 1, 1]])
    log_u = np.array([-1.0, 0.5, 3.0])
    values = model.study.similarity_x.read(pd.DataFrame(new, columns=reference.SIMILARITY_COLUMNS))
    found = model.allocation_weights(labels, log_u, values)
    for draw, item in np.ndindex(len(labels), len(new)):
        members = [tuple(np.flatnonzero(labels[draw] == j)) for j in range(prior.max_clusters)]
        new_mass = prior.kappa * (1 + np.exp(log_u[draw])) ** prior.sigma
        odds = [
            (len(rows) - prior.sigma) * np.exp(prior.log_g(rows, new[item]) - prior.log_g(rows))
            if rows
            else new_mass / members.count(())
            for rows in members
        ]
        np.testing.assert_allclose(found[draw, item], odds / np.sum(odds), rtol=1e-9)
