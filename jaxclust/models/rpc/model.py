"""The RPC model as users make it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxclust.data.frames import to_pandas
from jaxclust.data.types import Frame, Values
from jaxclust.models.blocks import Sweep, VariantBlocks
from jaxclust.models.protocol import compact_labels
from jaxclust.models.rpc import kernel, simulate
from jaxclust.models.rpc.command import COMMAND
from jaxclust.models.rpc.fit import RPCFit
from jaxclust.models.rpc.sampler import outcome, start
from jaxclust.models.rpc.sampler.local import local_model
from jaxclust.models.rpc.sampler.state import FEW_COMPONENTS, Data, Options, Priors, State
from jaxclust.models.rpc.study import settings
from jaxclust.models.rpc.study.dataset import Study
from jaxclust.models.rpc.study.settings import RPCOptions
from jaxclust.models.rpc.study.survey import Survey, columns_of
from jaxclust.models.subsets import DivisibleModel
from jaxclust.numerics.imports import late_import

if TYPE_CHECKING:
    from jaxclust.models.rpc.results.results import RPCResults

Family = Literal["binary", "binomial", "gaussian"]


class RPC(DivisibleModel[Data, Priors, State, Options, Survey]):
    """Global clusters of categorical answers, from which each subpopulation may deviate by item.

    Parameters
    ----------
    answers
        Subjects × items, in any coding, with NaN or None for a missing answer.
    subpopulation
        One label for each subject.
    weights, strata, psu, outcome, covariates, membership_covariates
        As for `from_frame`, but the values themselves: one, or one row, for each subject.
    family
        As for `from_frame`.
    n_clusters : int
        A fixed number of global clusters. Membership is then a multinomial logit in any
        `membership_covariates` (latent class regression). By default the number is learned.
    max_clusters, max_local_clusters : int, default 50
        The numbers of global and local mixture components, of which the sparse prior empties those
        that are not needed. By default the second equals the first, but it is 6 with `n_clusters`
        or with `local_clusters="subject"`.
    local_clusters : "item" or "subject", default "item"
        Whether a local cluster is drawn for each answer, as in the paper, or once for a subject.
    local : bool
        Whether items may deviate; by default if there are several subpopulations. Otherwise this
        is an overfitted latent class model, and ν is 1.
    start : "spread" or "prior", default "spread"
        "spread" assigns subjects to all components at random, and searches for a good mode from
        there. "prior" draws their labels from the prior, which tends to leave too few clusters.
    split_merge : int, default 1
        The number of split or merge proposals in a sweep. It is 0 with weights or an outcome.
    concentration, local_concentration : float, default 1 / the number of components
        The parameters of the symmetric Dirichlet priors on the weights π and λ.
    theta_concentration, local_theta_concentration : float, default 1
        The parameters of the symmetric Dirichlet priors on the answer probabilities θ₀ and θ₁.
    beta_prior : (shape, rate), default (1, 1)
        The gamma prior of β in ν ~ Beta(1, β).
    keep_empty : bool, default False
        Whether `fit.draws` also holds the parameters of empty clusters.

    References
    ----------
    Stephenson, Herring and Olshan (2020). Robust clustering with subpopulation-specific deviations.
    Journal of the American Statistical Association 115(530), 521-537.

    Examples
    --------
    >>> survey = jc.RPC.simulate(n_subjects=60, n_items=5)
    >>> jc.RPC.from_frame(survey.frame, items=survey.items, subpopulation="subpopulation")
    <RPC model of 60 subjects>
    """

    kind = "RPC"
    latent_classes = True
    item_dim = "subject"
    blocks = VariantBlocks(kernel.BLOCKS, kernel.blocks_of)  # type: ignore[assignment]
    cluster_variables = ("pi", "theta_global", "xi")
    item_variables = ("labels", "log_likelihood", "local_labels")
    fit_type: ClassVar[type[RPCFit]] = RPCFit
    command = COMMAND
    study_type = Survey
    settings_type = settings.Settings
    prepare = staticmethod(settings.prepare)
    simulate = staticmethod(simulate.simulate)

    def __init__(
        self,
        answers: Values,
        subpopulation: Values | None = None,
        *,
        weights: Values | None = None,
        strata: Values | None = None,
        psu: Values | None = None,
        outcome: Values | None = None,
        covariates: Values | None = None,
        membership_covariates: Values | None = None,
        family: Family | None = None,
        **options: Unpack[RPCOptions],
    ) -> None:
        given = {"weights": weights, "strata": strata, "psu": psu, "outcome": outcome}
        matrices = {"covariates": covariates, "membership_covariates": membership_covariates}
        table, names = columns_of(answers, given, matrices)
        read = partial(Study.from_arrays, answers, subpopulation)
        self._configure(Survey.read(read, table, family=family, **names), options)

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        items: Sequence[str],
        subpopulation: str | None = None,
        id: str | None = None,
        weights: str | None = None,
        strata: str | None = None,
        psu: str | None = None,
        outcome: str | None = None,
        covariates: Sequence[str] = (),
        membership_covariates: Sequence[str] = (),
        family: Family | None = None,
        **options: Unpack[RPCOptions],
    ) -> Self:
        """Make the model from a table with one row for each subject.

        Parameters
        ----------
        frame
            The table.
        items
            The columns of categorical answers.
        subpopulation
            The column of groups, such as regions, that may deviate from the global profiles.
        id
            The column that names the subjects; by default the frame's index does.
        weights, strata, psu
            The sampling design: the weights alone, or with strata and primary sampling units,
            whose numbers count within their stratum. Intervals are then design-based. A row of
            weight 0 counts for the design alone, and may have missing values anywhere.
        outcome, covariates
            A binary or continuous column, for a regression on the global cluster, the
            subpopulation and these confounders. Both may have missing values.
        membership_covariates
            Columns that predict the cluster, with `n_clusters`. They may have missing values.
        family
            "binary" (or "binomial") for a probit, or "gaussian". By default an outcome with two
            values is binary, and numbers with five or more are Gaussian.
        **options
            As for `RPC`.
        """
        table, design = to_pandas(frame), {"weights": weights, "strata": strata, "psu": psu}
        read = partial(Study.from_frame, table, items=items, subpopulation=subpopulation, id=id)
        survey = Survey.read(
            read,
            table,
            outcome=outcome,
            covariates=covariates,
            family=family,
            membership_covariates=membership_covariates,
            **design,
        )
        return cls._from_study(survey, options)

    @property
    def ids(self) -> pd.Index:
        return self.study.ids

    @property
    def n_slots(self) -> int:
        return (
            self.options.n_components
            if self.priors.active is None
            else int(self.priors.active.sum())
        )

    @property
    def corrects_draws(self) -> bool:  # type: ignore[override]
        return self.data.weights is not None

    @property
    def sampling_units(self) -> np.ndarray | None:
        design = self.study.design
        return None if design is None or len(design.stratum) == len(self.ids) else design.unit

    @classmethod
    def on_one_program(cls, models: Sequence[Self]) -> list[Self]:
        """Pad models with few components to one size. All are occupied, so splits are left out."""
        n_components, n_local_components = np.max(
            [model.options[:2] for model in models], axis=0
        ).tolist()
        if n_components > FEW_COMPONENTS:
            return list(models)
        padded = []
        for model in models:
            options = model.options._replace(
                n_components=n_components, n_local_components=n_local_components, split_merge=0
            )
            masks: Iterator[Any] = (
                1.0 * (np.arange(most) < own)
                for most, own in zip(options[:2], model.options[:2], strict=True)
            )
            priors = model.priors._replace(active=next(masks), local_active=next(masks))
            padded.append(cls.assemble(model.data, priors, options, model.source))
        return padded

    def padded(self, n_items: int) -> Self:
        data = settings.padded(self.data, n_items)
        return self.assemble(data, self.priors, self.options, self.source)

    def slots_to_keep(self, labels: np.ndarray) -> int:
        return self.n_slots if self.options.keep_empty else int(labels.max(initial=0)) + 1

    def take(self, positions: np.ndarray) -> tuple[Data, Survey]:
        study = self.study.take(positions)
        rows = {"outcome": self.data.outcome, "membership": self.data.membership}
        taken: dict[str, Any] = jax.tree.map(lambda values: values[positions], rows)
        return settings.lay_out(study, self.options)._replace(**taken), study

    def initial_state(self, key: Array) -> State:
        return start.initial_state(key, self)

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        """Return the log joint density with G and L summed out, on the scales of π, λ and ν."""
        model, dist = self.as_jax(), late_import("numpyro.distributions")
        priors, valid = model.priors, model.data.valid[..., None]

        def log_profiles(concentration: Array, theta: Array) -> Array:
            return jnp.sum((concentration - 1) * jnp.log(jnp.where(valid, theta, 1)))

        total = local_model(model.options).log_likelihood(model, state)
        total += model.data.weighted(state.log_weights[state.labels]).sum()
        total += outcome.log_density(model, state)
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
        """Return a draw with its components in order of size, so that empty ones can be cut off."""
        n_components, (order, sizes) = self.options.n_components, self._by_size(state)
        kept = (sizes[order] > 0) | self.options.keep_empty
        theta = kept[:, None, None] * jnp.moveaxis(state.theta, -1, 0)[order]
        labels = jnp.argsort(order)[state.labels]
        if self.mask is not None:
            # A masked subject may be alone in a cluster, which is not kept.
            labels = jnp.where(kept[labels], labels, 0)
        draw = {
            "labels": compact_labels(labels, n_components),
            "n_clusters": jnp.sum(sizes > 0, dtype=jnp.int32),
            "pi": kept * jnp.exp(state.log_weights[order]),
            # The two large arrays, for which single precision is ample.
            "theta_global": theta.astype(jnp.float32),
            "log_likelihood": self.data.weighted(state.log_likelihood).astype(jnp.float32),
        }
        if (local := state.local) is not None:
            draw["nu"], draw["beta"] = jax.nn.sigmoid(local.logit_nu), local.beta
            draw["theta_local"] = local.profiles().astype(jnp.float32)
            if local.labels is not None:
                draw["local_labels"] = compact_labels(local.labels, self.options.n_local_components)
                draw["local_pi"] = jnp.exp(local.log_weights)
                draw["theta_local_cluster"] = jnp.moveaxis(local.theta, -1, 1).astype(jnp.float32)
        if (effects := state.effects) is not None:
            draw["xi"], draw["gamma"] = kept * effects.levels[order], effects.coefficients
            if effects.variance is not None:
                draw["sigma2"] = effects.variance
        return draw

    def _by_size(self, state: State) -> tuple[Array, Array]:
        """Return the components in stable order of decreasing size, and each one's size."""
        sizes = self.data.unweighted_tally(state.labels, self.options.n_components)
        return jnp.argsort(-sizes, stable=True), sizes

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> RPCResults:
        from jaxclust.models.rpc.results.outcome import OutcomeResults
        from jaxclust.models.rpc.results.results import RPCResults

        return (OutcomeResults if self.options.outcome else RPCResults)(self, draws, partition)
