"""The regression model with `n_clusters`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.models import membership
from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.model import SubgroupModel
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.ppmx.regression.sampler import ordinal
from jaxclust.models.ppmx.regression.subgroups import density, kernel, settings, start
from jaxclust.models.ppmx.regression.subgroups.design import term_columns
from jaxclust.models.ppmx.sampler import masking
from jaxclust.models.protocol import State, compact_labels

if TYPE_CHECKING:
    from jaxclust.models.ppmx.regression.subgroups.results import SubgroupResults


class PPMxSubgroups(SubgroupModel, PPMx):
    """A mixture of experts. `PPMx.from_frame(..., n_clusters=k)` makes one."""

    blocks = kernel.BLOCKS  # type: ignore[assignment]
    cluster_variables = (*PPMx.cluster_variables, membership.RECORDED)  # type: ignore[assignment]
    exact_components = True
    settings_type = settings.Settings  # type: ignore[assignment]
    prepare = staticmethod(settings.prepare)  # type: ignore[assignment]

    def with_common_slopes(self) -> Self | None:
        if not self.priors.own[1:].any():
            return None
        return self.replace(common=list(term_columns(self.study.encoder)))

    def initial_state(self, key: Array) -> State:
        return start.initial_state(key, cast(Any, self.as_jax()))

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        """Return the log joint density, with the coefficients' shared mean integrated out."""
        return density.log_joint(cast(Any, self.as_jax()), state)

    def record(self, state: State) -> dict[str, Array]:
        model: Any = self.as_jax()
        priors, parameters, logit = model.priors, state.parameters, state.membership
        beta = jnp.sum(density.linear(model, parameters)[:, None] * priors.to_units, axis=-1)
        units = -jnp.log(priors.y_scale) * jnp.ones_like(state.log_predictive)
        if model.data.log_jacobian is not None:
            units += model.data.log_jacobian
        kept = {
            "labels": compact_labels(state.labels, model.options.n_components),
            "log_likelihood": masking.zeroed(model, state.log_predictive + units),
            "beta": (priors.y_scale * beta).at[:, 0].add(priors.y_centre),
            "sigma2": priors.y_scale**2 * density.variances(parameters),
            membership.RECORDED: membership.coefficients(logit.contrasts, priors.n_clusters),
            "membership_scale": jnp.sqrt(logit.tau2),
        }
        if model.options.n_curves:
            kept["curves"] = priors.y_scale * parameters.curves
        if parameters.log_steps is not None:
            kept["cutpoints"] = ordinal.cutpoints(parameters.log_steps)
        return kept

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> SubgroupResults:
        from jaxclust.models.ppmx.regression.subgroups import results

        kind = results.OrdinalSubgroupResults if self.study.levels else results.SubgroupResults
        return kind(self, draws, partition)
