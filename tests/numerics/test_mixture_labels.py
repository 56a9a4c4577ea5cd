"""Labels among some candidate components."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxclust.numerics.fusion import fused
from jaxclust.numerics.mixture_labels import draw_labels
from tests import geweke

pytestmark = pytest.mark.usefixtures("x64")

LOG_PRIOR = np.array([900.0, 0.3, -1.0, 1.2, -800.0, 0.0])
LOG_LIKELIHOOD = np.array([np.nan, -2000.0, -1998.0, -2001.0, 0.0, -1999.5])
CANDIDATES = np.array([[0, 1, 1, 1, 0, 1], [0, 0, 0, 1, 0, 0], [0, 1, 0, 0, 1, 1]], bool)


@geweke.each_platform
def test_a_batch_with_different_candidates_gets_their_probabilities_and_densities(platform):
    def draw(keys, candidates):
        def table(values):
            return lambda some: jnp.asarray(values)[some, None] + jnp.zeros(5000)

        one = fused(lambda key, own: draw_labels(key, table(LOG_PRIOR), table(LOG_LIKELIHOOD), own))
        return jax.vmap(one)(keys, candidates)

    keys = jax.random.split(jax.random.key(geweke.SEED), len(CANDIDATES))
    found = jax.device_get(geweke.by_platform(draw)[platform](keys, CANDIDATES))
    for labels, log_density, own in zip(*found, CANDIDATES, strict=True):
        terms = special.log_softmax(np.where(own, LOG_PRIOR, -np.inf))
        terms = np.where(own, terms + LOG_LIKELIHOOD, -np.inf)
        assert not geweke.misfits(labels, special.softmax(terms))
        np.testing.assert_allclose(log_density, special.logsumexp(terms))
