"""The kernel of the regression under the paper's similarities, whose priors are fixed.

The moves of the partition integrate β and σ² out, so the block `parameters` must follow them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.regression.sampler import conditionals
from jaxclust.models.ppmx.regression.sampler.state import RegressionModel, State
from jaxclust.models.ppmx.sampler.conjugate import Posterior, VariancePrior
from jaxclust.models.ppmx.similarities import spread
from jaxclust.numerics.dense import lane_product
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.transforms import positive_log

BLOCKS = ("split_merge", "labels", "u", "parameters")


def sweep(run: Sweep) -> None:
    if run.model.options.split_merge:
        run("split_merge", conditionals.split_or_merge)
    run("labels", update_labels)
    run("u", spread.update_u, adapting=run.adapting)
    run("parameters", conditionals.update_parameters)


def start(key: Array, model: RegressionModel, state: State) -> State:
    return state


def record(state: State) -> dict[str, Array]:
    return {}


def conjugate_model(model: RegressionModel, state: State) -> RegressionModel:
    return model


def log_joint(model: RegressionModel, state: State) -> Array:
    return conditionals.log_density(model, state) + spread.log_prior(model, state)


class RunningRegressions(NamedTuple):
    """Each component's conjugate posterior, maintained by rank-one updates."""

    covariance: Float[Array, "size size components"]
    mean: Float[Array, "size components"]
    scale: Float[Array, " components"]
    prior: VariancePrior
    log_constants: Float[Array, " items+1"]

    @classmethod
    def start(cls, posterior: Posterior, prior: VariancePrior, n_items: int) -> RunningRegressions:
        root, whitened = posterior.unit
        identity = jnp.eye(root.shape[-1], dtype=root.dtype)
        # Row k is column k of the root's inverse.
        inverse = jax.vmap(posterior.unit._replace(whitened=0 * whitened).transform)(identity)
        covariance = jnp.sum(inverse[..., :, None] * inverse[..., None, :], axis=0)
        mean = jnp.sum(inverse * whitened.T[:, :, None], axis=0)
        halves = gammaln(prior.shape + jnp.arange(n_items + 2) / 2)
        constants = jnp.diff(halves) - 0.5 * jnp.log(2 * jnp.pi)
        return cls(covariance.transpose(1, 2, 0), mean.T, posterior.scale, prior, constants)

    def score(self, item: Array, own: Array, others: Array) -> tuple[Array, Any]:
        """The item's Student t predictive densities. Its own component is scored without it."""
        x, y = item[:-1], item[-1]
        gain = lane_product(self.covariance, x)
        leverage = sum(gain[k] * x[k] for k in range(len(x)))
        error = y - sum(self.mean[k] * x[k] for k in range(len(x)))
        sign = jnp.where(own, -1.0, 1.0)
        stretch = jnp.maximum(1 + sign * leverage, jnp.finfo(item.dtype).eps)
        toggled = jnp.maximum(self.scale + sign * error**2 / (2 * stretch), self.prior.scale)

        # Taking the last member out would cancel badly, so an empty component uses the prior.
        alone = 1 + jnp.sum(x * x)
        variance = jnp.where(others == 0, alone, jnp.where(own, 1 / stretch, stretch))
        without = jnp.where(others == 0, self.prior.scale, jnp.minimum(self.scale, toggled))
        within = jnp.where(
            others == 0, without + y**2 / (2 * alone), jnp.maximum(self.scale, toggled)
        )
        log_density = (
            self.log_constants.at[others.astype(jnp.int32)].get(mode="promise_in_bounds")
            - 0.5 * positive_log(variance * within)
            - (self.prior.shape + others / 2) * positive_log(within / without)
        )
        return log_density, (gain, error, stretch, toggled)

    def move(self, work: Any, change: Array, sizes: Array) -> RunningRegressions:
        gain, error, stretch, toggled = work
        step, empty = gain * (change / stretch), sizes == 0
        identity = jnp.eye(len(gain), dtype=gain.dtype)[:, :, None]
        return self._replace(
            covariance=jnp.where(empty, identity, self.covariance - step[:, None] * gain),
            mean=jnp.where(empty, 0, self.mean + step * error),
            scale=jnp.where(empty, self.prior.scale, jnp.where(change != 0, toggled, self.scale)),
        )


@fused
def update_labels(key: Array, model: RegressionModel, state: State) -> State:
    """Draw each label in turn with β and σ² integrated out: Algorithm 3 of Neal (2000)."""
    rows, prior = model.priors.whiten(model.data), model.priors.sigma2
    assert isinstance(prior, VariancePrior)
    posterior = conditionals.cluster_posterior(model, state.labels)
    running = RunningRegressions.start(posterior, prior, len(rows))
    return spread.scan_items(key, model, state, running, rows)
