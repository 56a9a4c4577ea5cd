import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxclust.numerics.softmax import log_mixture


@pytest.mark.parametrize("components", [3, 12])
def test_the_value_and_gradient_are_those_of_the_plain_formula(x64, components):
    logits, densities = np.random.default_rng(0).normal(0, [[[3]], [[400]]], (2, components, 5))
    logits[-1] = -np.inf

    def plain(logits, densities):
        return jax.nn.logsumexp(jax.nn.log_softmax(logits, axis=0) + densities, axis=0)

    ours, theirs = (
        jax.jit(jax.value_and_grad(lambda *both, f=f: jnp.sum(f(*both)), (0, 1)))(logits, densities)
        for f in (log_mixture, plain)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), ours, theirs)
