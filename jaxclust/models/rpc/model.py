"""The RPC model as users make it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxclust.models.blocks import Sweep
from jaxclust.models.protocol import compact_labels
from jaxclust.models.rpc import conditionals, kernel, settings, simulate, start
from jaxclust.models.rpc.state import Data, State
from jaxclust.models.rpc.study import Study
from jaxclust.models.subsets import DivisibleModel
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.segments import tally

if TYPE_CHECKING:
    from jaxclust.models.rpc.results import RPCResults


class RPC(DivisibleModel):
    """Global clusters of categorical answers, from which each subpopulation may deviate by item.

    Parameters
    ----------
    answers
        Subjects × items, in any coding, with NaN or None for a missing answer.
    subpopulation
        One label for each subject.
    max_clusters, max_local_clusters : int, default 50
        Upper bounds: the sparse prior empties the clusters that are not needed.
    local : bool
        Whether items may deviate; by default if there are several subpopulations. Otherwise this
        is an overfitted latent class model, and ν is 1.
    start : "spread" or "prior", default "spread"
        Subjects begin spread over all global clusters, from where a short search picks a mode; or
        as the prior would place them, which tends to leave too few clusters.
    split_merge : int, default 1
        Split or merge proposals in each sweep.
    concentration, local_concentration : float, default 1 / the bound
        Of the Dirichlet priors on the weights π and λ.
    theta_concentration, local_theta_concentration : float, default 1
        Of the Dirichlet priors on the answer probabilities.
    beta_prior : (shape, rate), default (1, 1)
        The gamma prior of β in ν ~ Beta(1, β).
    keep_empty : bool, default False
        Whether `fit.draws` also holds the parameters of empty clusters.
    """

    kind = "RPC"
    item_dim = "subject"
    blocks = kernel.BLOCKS
    cluster_variables = ("pi", "theta_global")
    study_type = Study
    settings_type = settings.Settings
    prepare = staticmethod(settings.prepare)
    simulate = staticmethod(simulate.simulate)

    def __init__(self, answers: Any, subpopulation: Any = None, **options: Any) -> None:
        self._configure(Study.from_arrays(answers, subpopulation), options)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        items: Sequence[str],
        subpopulation: str | None = None,
        id: str | None = None,
        **options: Any,
    ) -> Self:
        """From a table with one row for each subject.

        Parameters
        ----------
        items, subpopulation
            Column names.
        id
            The column that names the subjects; by default the frame's index does.
        **options
            As for `RPC`.
        """
        study = Study.from_frame(frame, items=items, subpopulation=subpopulation, id=id)
        return cls._from_study(study, options)

    @property
    def ids(self) -> pd.Index:
        return self.study.ids

    @property
    def n_slots(self) -> int:
        return self.options.slots

    def slots_to_keep(self, labels: np.ndarray) -> int:
        return self.n_slots if self.options.keep_empty else int(labels.max(initial=0)) + 1

    def take(self, positions: np.ndarray) -> tuple[Data, Study]:
        study = self.study.take(positions)
        return settings.lay_out(study, self.options), study

    def initial_state(self, key: Array) -> State:
        return start.initial_state(key, self)

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        """G and L are summed out. Weights and ν count on their own scales, not as logarithms."""
        model, dist = self.as_jax(), late_import("numpyro.distributions")
        priors, valid = model.priors, model.data.valid[..., None]
        counts = conditionals.count_answers(model, state.labels, model.options.slots)

        def log_profiles(concentration: Array, theta: Array) -> Array:
            return jnp.sum((concentration - 1) * jnp.log(jnp.where(valid, theta, 1)))

        total = jnp.sum(counts * jnp.log(jnp.where(counts > 0, jnp.add(*state.parts()), 1)))
        total += state.log_weights[state.labels].sum()
        total += (priors.concentration - 1) * state.log_weights.sum()
        total += log_profiles(priors.theta_concentration, state.theta)
        if (local := state.local) is not None:
            total += (priors.local_concentration - 1) * local.log_weights.sum()
            total += log_profiles(priors.local_theta_concentration, local.theta)
            beta = local.beta[:, None]
            total += jnp.sum(jnp.log(beta) + (beta - 1) * jax.nn.log_sigmoid(-local.logit_nu))
            total += dist.Gamma(priors.beta_shape, priors.beta_rate).log_prob(local.beta).sum()
        return total

    def record(self, state: State) -> dict[str, Array]:
        """Clusters are put in order of size, so that the empty ones can be cut off."""
        slots = self.options.slots
        sizes = tally(state.labels, slots)
        order = jnp.argsort(-sizes)
        kept = (sizes[order] > 0) | self.options.keep_empty
        theta = kept[:, None, None] * jnp.moveaxis(state.theta, -1, 0)[order]
        draw = {
            "labels": compact_labels(jnp.argsort(order)[state.labels], slots),
            "n_clusters": jnp.sum(sizes > 0, dtype=jnp.int32),
            "pi": kept * jnp.exp(state.log_weights[order]),
            # The two large arrays, for which single precision is ample.
            "theta_global": theta.astype(jnp.float32),
            "log_likelihood": state.log_likelihood.astype(jnp.float32),
        }
        if (local := state.local) is not None:
            draw["nu"], draw["beta"] = jax.nn.sigmoid(local.logit_nu), local.beta
            draw["theta_local"] = local.profiles().astype(jnp.float32)
        return draw

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> RPCResults:
        from jaxclust.models.rpc.results import RPCResults

        return RPCResults(self, draws, partition)
