import itertools

import numpy as np
import pytest

from jaxclust import InputError
from jaxclust.partitions.overlap import fixed_size_estimate
from tests.posterior.toy import toy_fit

N = 7
EVERY = np.array(
    [
        labels
        for labels in itertools.product(*(range(i + 1) for i in range(N)))
        if all(labels[i] <= max(labels[:i]) + 1 for i in range(1, N))
    ]
)


def expected_loss(estimates, draws, loss):
    ours, theirs = (labels[:, :, None] == labels[:, None] for labels in (estimates, draws))
    if loss == "squares":
        return ((ours - theirs.mean(axis=0)) ** 2).sum(axis=(1, 2))
    both = (ours[:, None] & theirs).sum(axis=-1)
    return (np.log(ours.sum(axis=-1)) - 2 * np.log(both).mean(axis=1)).sum(axis=-1)


@pytest.mark.parametrize("loss", ["vi", "squares"])
@pytest.mark.parametrize("noise", [0, 0.2, 0.5, 1])
def test_against_enumeration(loss, noise):
    rng = np.random.default_rng(0)
    draws = np.where(rng.random((30, N)) < noise, rng.integers(3, size=(30, N)), np.arange(N) // 3)
    losses = expected_loss(EVERY, draws, loss)
    for size in range(1, N + 1):
        found = fixed_size_estimate(draws, size, loss)
        assert set(found) == set(range(size))
        best = losses[EVERY.max(axis=1) == size - 1].min()
        assert expected_loss(found[None], draws, loss)[0] == pytest.approx(best)


def test_a_fit_merges_its_clusters_or_goes_beyond_its_slots():
    fit = toy_fit()
    assert fit.partition(n_clusters=3).equals(fit.partition())
    assert fit.partition(n_clusters=2).value_counts().tolist() == [30, 30]
    assert fit.partition("squares", n_clusters=5).nunique() == 5


@pytest.mark.parametrize("size", [0, 61, 2.5, True, "3"])
def test_nonsense_is_refused(size):
    with pytest.raises(InputError, match="n_clusters must be an integer from 1 to 60"):
        toy_fit(draws=2).partition(n_clusters=size)
