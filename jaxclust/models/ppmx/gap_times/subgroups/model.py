"""The gap-time model with `n_clusters`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.models import membership
from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.gap_times.sampler import hierarchical
from jaxclust.models.ppmx.gap_times.subgroups import density, kernel, settings, start
from jaxclust.models.ppmx.model import SubgroupModel
from jaxclust.models.protocol import compact_labels

if TYPE_CHECKING:
    from jaxclust.models.ppmx.gap_times.subgroups.results import SubgroupResults


class GapTimesSubgroups(SubgroupModel, GapTimes):
    """A mixture of experts for log gaps. `GapTimes.from_frame(..., n_clusters=k)` makes one."""

    blocks = kernel.BLOCKS  # type: ignore[assignment]
    cluster_variables = (*GapTimes.cluster_variables, "beta_cluster", membership.RECORDED)  # type: ignore[assignment]
    exact_components = True
    settings_type = settings.Settings  # type: ignore[assignment]
    prepare = staticmethod(settings.prepare)  # type: ignore[assignment]

    def with_common_slopes(self) -> Self | None:
        return self.replace(cluster_specific=[]) if self.settings["cluster_specific"] else None

    def initial_state(self, key: Array) -> Any:
        return start.initial_state(key, cast(Any, self.as_jax()))

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: Any) -> Array:
        """Return the log joint density, which includes the priors of unused components."""
        model: Any = self.as_jax()
        items, priors = density.items(model), model.priors
        table = density.log_densities(model, state.parameters, state.imputed)
        table += membership.log_probabilities(state.membership.contrasts, items)
        terms = jnp.take_along_axis(table, state.labels[None], axis=0)[0]
        total = jnp.sum(terms, where=items.weights > 0)
        total += membership.log_prior(state.membership, priors.n_clusters)
        total += density.log_prior(priors, state.parameters, state.xi2)
        shape = priors.xi2.shape + 1 + model.options.gap_numbers / 2
        total -= jnp.sum(shape * jnp.log(state.xi2) + priors.xi2.scale / state.xi2)
        return total + hierarchical.log_missing_prior(model.data, state.imputed)

    def record(self, state: Any) -> dict[str, Array]:
        model, parameters = cast(Any, self.as_jax()), state.parameters
        priors, table = model.priors, density.log_densities(model, parameters, state.imputed)
        (alpha, psi, sigma2), slopes = (
            density.shapes(priors, parameters),
            density.slopes(priors, parameters),
        )
        return membership.record(state.membership, density.items(model), table) | {
            "labels": compact_labels(state.labels, model.options.n_components),
            "alpha": alpha
            - jnp.sum(slopes * model.data.x_centre, axis=1)
            - density.varying_origin(priors, parameters),
            "psi": psi,
            "sigma2": sigma2,
            "beta": parameters.beta * priors.x_unit,
            "beta_cluster": slopes,
            "beta_gap": parameters.beta_gap * priors.w_unit,
            "xi2": state.xi2 * priors.w_unit**2,
        }

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> SubgroupResults:
        from jaxclust.models.ppmx.gap_times.subgroups.results import SubgroupResults

        return SubgroupResults(self, draws, partition)
