"""The PPMx regression model as users make it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx import partition
from jaxclust.models.ppmx.model import PartitionModel
from jaxclust.models.ppmx.regression import kernel, settings, simulate
from jaxclust.models.ppmx.regression.state import Data, State
from jaxclust.models.ppmx.regression.study import Study
from jaxclust.models.protocol import occupied
from jaxclust.numerics.imports import late_import

if TYPE_CHECKING:
    from jaxclust.models.ppmx.regression.results import PPMxResults


class PPMx(PartitionModel):
    """A mixture of linear regressions, whose clusters tend to have similar covariates.

    Parameters
    ----------
    y, x
        The response, and the covariates without an intercept.
    similarity_x
        The covariates that guide the partition; by default `x`.
    beta_mean, beta_variance
        Given σ², a cluster's coefficients (the intercept first) are normal with this mean, and σ²
        times this number, diagonal or matrix as their covariance.
    sigma2_prior : (shape, scale)
        An inverse gamma prior.
    **options
        Those of the partition: `similarity`, `distance`, `kappa` (0.3), `sigma` (0.2), `lam`,
        `epsilon`, `similarity_power`, `max_clusters` and `split_merge`; see `PartitionModel`.

    Notes
    -----
    The default priors follow the data's units. The paper's are `beta_mean=0, beta_variance=100,
    sigma2_prior=(2, 1)`.
    """

    kind = "PPMx"
    blocks = kernel.BLOCKS
    cluster_variables = ("beta", "sigma2")
    study_type = Study
    settings_type = settings.Settings
    prepare = staticmethod(settings.prepare)
    simulate = staticmethod(simulate.simulate)

    def __init__(self, y: Any, x: Any = None, *, similarity_x: Any = None, **options: Any) -> None:
        self._configure(Study.from_arrays(y, x, similarity_x), options)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        response: str,
        covariates: Sequence[str] = (),
        similarity_covariates: Sequence[str] | None = None,
        id: str | None = None,
        drop_incomplete: bool = False,
        **options: Any,
    ) -> Self:
        """From a table with one row for each item.

        Parameters
        ----------
        response, covariates
            Column names.
        similarity_covariates
            The columns that guide the partition; by default `covariates`.
        id
            The column that names the items; by default the frame's index does.
        drop_incomplete
            Leave out, with a warning, rows with a missing value.
        **options
            As for `PPMx`.
        """
        study = Study.from_frame(
            frame,
            response=response,
            covariates=covariates,
            similarity_covariates=similarity_covariates,
            id=id,
            drop_incomplete=drop_incomplete,
        )
        return cls._from_study(study, options)

    def take(self, positions: np.ndarray) -> tuple[Data, Study]:
        return jax.tree.map(lambda rows: rows[positions], self.data), self.study.take(positions)

    def initial_state(self, key: Array) -> State:
        slots, priors = self.options.slots, self.priors
        return State(
            **partition.initial_partition(key, self, self.data.y[:, None]),
            beta=jnp.tile(priors.beta_mean, (slots, 1)),
            sigma2=jnp.full(slots, self.data.y.var()),
        )

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        """The parameters of empty slots are left out."""
        model, dist = self.as_jax(), late_import("numpyro.distributions")
        data, priors, spread = model.data, model.priors, jnp.sqrt(state.sigma2)
        means = jnp.sum(data.design * state.beta[state.labels], axis=1)
        total = dist.Normal(means, spread[state.labels]).log_prob(data.y).sum()
        standard = solve_triangular(priors.beta_root, (state.beta - priors.beta_mean).T, lower=True)
        base = dist.Normal(0, spread).log_prob(standard).sum(axis=0)
        base += dist.InverseGamma(*priors.sigma2).log_prob(state.sigma2)
        base -= jnp.log(jnp.diag(priors.beta_root)).sum()
        total += jnp.sum(base, where=occupied(model, state.labels))
        return total + partition.log_partition_prior(model, state)

    def record(self, state: State) -> dict[str, Array]:
        return self._record_partition(state) | {"beta": state.beta, "sigma2": state.sigma2}

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> PPMxResults:
        from jaxclust.models.ppmx.regression.results import PPMxResults

        return PPMxResults(self, draws, partition)
