"""RPC with exactly `n_clusters` classes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.models import membership
from jaxclust.models.blocks import Sweep, VariantBlocks
from jaxclust.models.protocol import present
from jaxclust.models.rpc.classes import kernel, settings
from jaxclust.models.rpc.model import RPC
from jaxclust.models.rpc.sampler.conditionals import membership_items
from jaxclust.models.rpc.sampler.state import State

if TYPE_CHECKING:
    from jaxclust.models.rpc.results.results import RPCResults


class LatentClassRegression(RPC):
    """The model that `RPC(..., n_clusters=k)` makes. By default its logit has only intercepts."""

    fixed_clusters = exact_components = True
    blocks = VariantBlocks(RPC.blocks, kernel.blocks_of)  # type: ignore[assignment]
    cluster_variables = (*RPC.cluster_variables, membership.RECORDED)  # type: ignore[assignment]
    settings_type = settings.Settings
    prepare = staticmethod(settings.prepare)  # type: ignore[assignment]

    @classmethod
    def on_one_program(cls, models: Sequence[Self]) -> list[Self]:
        """Return the models as they are, because `variants` has already padded them."""
        return list(models)

    def initial_state(self, key: Array) -> State:
        return kernel.initial_state(key, self)

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        model, logit = self.as_jax(), present(state.membership)
        items = membership_items(model)
        table = membership.log_probabilities(logit.contrasts, items)
        own = jnp.take_along_axis(table, state.labels[None], axis=0)[0]
        total = model.data.weighted(own).sum() + membership.log_prior(logit, items.n_clusters)
        return super().log_joint(state) + total

    def record(self, state: State) -> dict[str, Array]:
        """Return a draw, in which `pi` is the subjects' mean prior probability of each class."""
        logit, items = present(state.membership), membership_items(self.as_jax())
        gamma = membership.coefficients(logit.contrasts, items.n_clusters)
        shares = jnp.sum(jnp.exp(membership.log_softmax(gamma, items)) * items.weights, axis=1)
        draw = super().record(state._replace(log_weights=jnp.log(shares / shares.sum())))
        order = self._by_size(state)[0]
        return draw | {membership.RECORDED: gamma[order], "membership_scale": jnp.sqrt(logit.tau2)}

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> RPCResults:
        from jaxclust.models.rpc.classes.results import ClassOutcomeResults, ClassResults

        return (ClassOutcomeResults if self.options.outcome else ClassResults)(
            self, draws, partition
        )
