"""The updates of the regression model. Each maps `(key, model, state)` to a new state.

The moves of the partition integrate β and σ² out, so `update_parameters` must follow them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxclust.models.blocks import Moved
from jaxclust.models.ppmx.regression.sampler import hierarchical
from jaxclust.models.ppmx.regression.sampler.state import RegressionModel, State
from jaxclust.models.ppmx.sampler import masking, split_merge
from jaxclust.models.ppmx.sampler.conjugate import Moments, Posterior, VariancePrior
from jaxclust.models.ppmx.similarities import spread
from jaxclust.numerics import random
from jaxclust.numerics.dense import lane_product, row_products
from jaxclust.numerics.fusion import fused
from jaxclust.numerics.segments import masked_products, summed_products
from jaxclust.numerics.transforms import positive_log, shared_log


class RunningRegressions(NamedTuple):
    """Each slot's conjugate posterior, kept up to date by rank-one changes."""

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
        """Student t densities. The item's own slot is scored without it, by the same formulas."""
        x, y = item[:-1], item[-1]
        gain = lane_product(self.covariance, x)
        leverage = sum(gain[k] * x[k] for k in range(len(x)))
        error = y - sum(self.mean[k] * x[k] for k in range(len(x)))
        sign = jnp.where(own, -1.0, 1.0)
        stretch = jnp.maximum(1 + sign * leverage, jnp.finfo(item.dtype).eps)
        toggled = jnp.maximum(self.scale + sign * error**2 / (2 * stretch), self.prior.scale)

        # Taking the last member out would cancel badly, so an empty slot is scored afresh.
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


def cluster_posterior(model: RegressionModel, labels: Array) -> Posterior:
    rows, n_components = model.priors.whiten(model.data), model.options.n_components
    counts = masking.sizes(model, labels, rows.dtype)
    return model.priors.sigma2.update(Moments(summed_products(rows, labels, n_components), counts))


def update_labels(key: Array, model: RegressionModel, state: State) -> State:
    """Under the paper's similarities, each item's cluster in turn with β and σ² integrated out."""
    update = _scan_labels if state.hierarchy is None else hierarchical.update_labels
    return update(key, model, state)


@fused
def _scan_labels(key: Array, model: RegressionModel, state: State) -> State:
    rows, posterior = model.priors.whiten(model.data), cluster_posterior(model, state.labels)
    assert isinstance(model.priors.sigma2, VariancePrior)
    running = RunningRegressions.start(posterior, model.priors.sigma2, len(rows))
    return spread.scan_items(key, model, state, running, rows)


class _Items(NamedTuple):
    """Whitened rows, and those whose responses count, if not all do."""

    rows: Float[Array, "items size+1"]
    heeded: Array | None

    def assess_sides(self, prior: VariancePrior, sides: Array) -> tuple[Array, Array]:
        members = sides == jnp.arange(2)[:, None]
        members = members if self.heeded is None else members & self.heeded
        counts = members.sum(axis=1, dtype=self.rows.dtype)
        posterior = fused(type(prior).update)(
            prior, Moments(masked_products(self.rows, members), counts)
        )
        precision = (posterior.shape / posterior.scale)[:, None]
        direction = jnp.pad(-posterior.unit.transform(0.0), ((0, 0), (0, 1)), constant_values=1)
        errors = row_products(direction, self.rows, 0 * posterior.shape)
        fit = (shared_log(precision) - errors**2 * precision) / 2
        return prior.log_evidence(posterior), fit if self.heeded is None else fit * self.heeded


def split_or_merge(
    key: Array, model: RegressionModel, state: State, *, settling: Array | bool = False
) -> Moved:
    """Propose to split a cluster or to merge two. It is exact unless `settling`."""
    if state.hierarchy is None:
        moments = Moments.of_rows(model.priors.whiten(model.data))
        return split_merge.split_or_merge(key, model, state, moments)
    model = hierarchical.conjugate_model(model, state)
    heeded = None
    if model.data.incomplete is not None:
        key, own_key = jax.random.split(key)
        heeded = split_merge.heeded(own_key, settling, model.data.incomplete.priors.count > 0)
    items = _Items(model.priors.whiten(model.data), heeded)
    return split_merge.attempt_moves(key, model, state, items, settling)


def update_parameters(key: Array, model: RegressionModel, state: State) -> State:
    """Every slot's σ² and β, from their normal–inverse gamma conditional."""
    return _draw_regressions(key, hierarchical.conjugate_model(model, state), state)


@fused
def _draw_regressions(key: Array, model: RegressionModel, state: State) -> State:
    variance_key, beta_key = jax.random.split(key)
    posterior, priors = cluster_posterior(model, state.labels), model.priors
    sigma2 = posterior.draw_variances(variance_key)
    noise = jnp.sqrt(sigma2)[:, None] * random.normal(beta_key, state.beta.shape)
    beta = priors.beta_mean + posterior.unit.transform(noise) @ priors.beta_root.T
    return state._replace(beta=beta, sigma2=sigma2)
