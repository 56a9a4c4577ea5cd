"""Both algorithms against all labellings of six items that pull hard on each other."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

from jaxclust.numerics import coupled_labels
from tests import geweke

CONCENTRATION, ACTIVE = 0.8, np.array([True, False, True])
MEANS = np.outer(np.linspace(0.6, 1.4, 6), [-0.5, 0.0, 0.7])
VALUES = np.sin(np.arange(6.0)) / 2
# The first and the last item of a block share a colour.
PRECISION = np.array(
    [[[2.0, -0.5, s], [-0.5, 2.0, 0.3], [s, 0.3, 2.0]] for s in (-1.6, 1.4)],
)
DENSE = linalg.block_diag(*PRECISION)
LABELLINGS = np.array(list(product([0, 2], repeat=6)), np.int32)


@geweke.by_platform
def draw(keys, labels, kept):
    def one(key, labels):
        own = jnp.asarray(MEANS)[np.arange(6), labels]
        coupling = coupled_labels.Coupling(MEANS - own[:, None], DENSE @ (VALUES - own), PRECISION)
        return coupled_labels.draw_under_dirichlet(key, labels, coupling, CONCENTRATION, ACTIVE)

    def faulty(key, precision, whole=coupled_labels.uncoupled):
        term, diagonal = whole(key, precision)
        return kept * term, diagonal

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(coupled_labels, "uncoupled", faulty)
        return jax.vmap(one)(keys, labels), None


@pytest.mark.parametrize(
    ("platform", "kept"),
    [("cpu", 1.0), ("accelerator", 1.0), ("accelerator", 0.0)],
    ids=["in turn", "by colour", "without the auxiliary term"],
)
def test_chains_reach_the_exact_posterior_unless_a_term_is_dropped(x64, platform, kept):
    errors, second = VALUES - MEANS[np.arange(6), LABELLINGS], np.sum(LABELLINGS > 0, axis=1)
    prior = special.betaln(CONCENTRATION + second, CONCENTRATION + 6 - second)
    exact = special.softmax(prior - np.sum(errors @ DENSE * errors, axis=1) / 2)
    labels, _ = geweke.advance(
        lambda keys, labels, *_: draw[platform](keys, labels, kept),
        np.zeros((10_000, 6), np.int32),
        sweeps=60,
        batch=10_000,
    )
    cells = labels // 2 @ 2 ** np.arange(5, -1, -1)
    assert bool(geweke.misfits(cells, exact)) == (not kept)
