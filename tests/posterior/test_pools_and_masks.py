"""Summaries by cluster where a cluster pools components, and where some items do not count."""

import numpy as np
import pandas as pd

from jaxclust.fit import Fit
from jaxclust.partitions.components import ClusterMap
from tests.posterior.toy import FreeToy, Toy, toy_fit


def test_a_pool_is_the_average_over_its_members_and_an_uncertain_member_does_not_count():
    partition = np.repeat([0, 1], [6, 4])
    # Two members of cluster 0 are in the unmatched component 2, and one strays into cluster 1.
    labels = np.array([[[0, 0, 0, 2, 2, 1, 1, 1, 1, 1]]])
    values = np.array([[[10.0, 50.0, 20.0, np.inf]]])
    clusters = ClusterMap.of(labels, partition)
    assert clusters.pools == [0]
    np.testing.assert_allclose(clusters.average(values), [[[14, 50]]])
    weighted = ClusterMap.of(labels, partition, np.where(labels[0, 0] == 2, 0.6, 0.1))
    np.testing.assert_allclose(weighted.average(values), [[[18, 50]]])


def test_a_fit_names_its_pool_and_reports_the_members_average():
    fit = toy_fit(sizes=(60, 30), n_slots=3, noise=0, model=FreeToy)
    rng, beta = np.random.default_rng(0), fit.draws["beta"]
    # In each draw another third of the first cluster is in the component whose intercept is 8.
    third = rng.permuted(np.broadcast_to(np.arange(60) < 20, (4, 200, 60)), axis=2)
    labels = fit.draws["labels"][..., :60]
    labels[:] = np.where(third, beta[..., 0].argmax(axis=2)[..., None], labels)
    assert list(fit.partition().value_counts()) == [60, 30]
    table = fit.summary("beta")
    np.testing.assert_allclose(
        fit.results.by_cluster("beta")[..., 0].mean((0, 1)), [8 / 3, 4], 0.02
    )
    assert table.attrs["pools"] == fit.membership().attrs["pools"] == [0]
    assert "pooled cluster: 0" in str(table) and "Cluster 0 is a pool" in repr(fit)


def test_a_partition_of_a_given_size_has_real_groups():
    fit = toy_fit(sizes=(120, 80), noise=0.85, model=FreeToy)
    assert fit.partition(n_clusters=2).value_counts().min() > 60


class Masked(Toy):
    kind = "PosteriorMaskedToy"
    mask = property(lambda self: np.arange(len(self.data)) < 60)


def test_masked_items_change_no_summary():
    fit = toy_fit(noise=0.2)
    rng, extra = np.random.default_rng(0), (4, 200, 90)
    draws = fit.draws | {
        "labels": np.dstack([fit.draws["labels"], rng.integers(3, size=extra).astype(np.int8)]),
        "log_likelihood": np.dstack([fit.draws["log_likelihood"], np.zeros(extra, np.float32)]),
    }
    masked = Fit(Masked(np.r_[fit.model.data, np.zeros(90)], 3), draws, fit.stats, fit.settings)
    assert repr(masked).replace("Masked", "") == repr(fit) and masked.loo().loo == fit.loo().loo
    pd.testing.assert_frame_equal(masked.summary(), fit.summary())
    pd.testing.assert_frame_equal(masked.membership()[:60], fit.membership())
    pd.testing.assert_frame_equal(masked.diagnose().table, fit.diagnose().table)
