"""The gap-time model as users make it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.data.frames import column_names
from jaxclust.data.messages import show, warn_about_data
from jaxclust.data.types import Frame
from jaxclust.errors import InputError
from jaxclust.models.blocks import Sweep, VariantBlocks
from jaxclust.models.ppmx.duplicates import joined_duplicates
from jaxclust.models.ppmx.gap_times import kernel, simulate
from jaxclust.models.ppmx.gap_times.command import COMMAND
from jaxclust.models.ppmx.gap_times.fit import GapTimesFit
from jaxclust.models.ppmx.gap_times.sampler.conditionals import HALF_NORMAL_MEAN
from jaxclust.models.ppmx.gap_times.sampler.state import Data, Priors, State
from jaxclust.models.ppmx.gap_times.study import settings
from jaxclust.models.ppmx.gap_times.study.dataset import Study
from jaxclust.models.ppmx.gap_times.study.settings import GapTimesOptions
from jaxclust.models.ppmx.model import PartitionModel
from jaxclust.models.ppmx.sampler import partition
from jaxclust.models.ppmx.sampler.prior import PAPER_OPTIONS
from jaxclust.models.protocol import counted_items
from jaxclust.numerics import random
from jaxclust.numerics.segments import segment_sum

if TYPE_CHECKING:
    from jaxclust.models.ppmx.gap_times.results.results import GapTimesResults

# Padding rounds the number of gaps with separate coefficients up to a multiple of this.
_NUMBERS_STEP = 7

# With a mean this many sd from 0, a coefficient's correlation with the intercept is beyond 0.98.
_FAR_FROM_ZERO = 5.0


class GapTimes(PartitionModel[Data, Priors, State, Study]):
    """Clusters of subjects by their times between recurrent events. Make one with `from_frame`.

    By default the number of clusters and their priors are learned. Setting `standardise` or one of
    the five priors below asks for the paper's model.

    Parameters
    ----------
    n_clusters : int
        The number of subgroups in a mixture of experts, which is fitted instead: membership is a
        multinomial logit in the `similarity_covariates`. Of the other options, `cluster_specific`,
        `distinct_gaps`, `log_gap_moments`, `beta_scale` and `beta_spread` then apply.
    cluster_specific : list of names
        With `n_clusters`, the fixed covariates or interactions whose effects differ by cluster.
    alpha_prior, psi_prior : (mean, variance as a multiple of σ²)
        The normal priors of a cluster's intercept and skewness parameter. By default (the mean log
        gap, 5) and (0, 5).
    sigma2_prior, xi2_prior : (shape, scale), default (2, 1)
        Inverse gamma priors of a cluster's variance, and of the gap-specific coefficients'.
    beta_prior : (centre, standard deviation)
        The normal prior of the fixed covariates' coefficients; by default (0, 1) for standardised
        covariates.
    standardise : bool, default True
        Whether the priors follow the data's units. False gives those of the authors' program.
    distinct_gaps : int, default 21
        The number of gaps with separate time-varying coefficients. Later gaps share the last.
    log_gap_moments : (mean, standard deviation)
        The moments of the log gaps, from which the default priors take their centre and scale. By
        default they come from a normal distribution that is fitted with the censoring.
    **options
        Those of the partition: `similarity`, `similarity_weights`, `max_clusters` and
        `split_merge`; the default model's priors `kappa_prior`, `beta_scale`, `beta_spread`,
        `sigma2_scale` and `sigma2_shape`; and the paper's `distance`, `kappa` (0.5), `sigma`
        (0.15), `lam`, `epsilon` and `similarity_power`. See `PartitionModel`.

    Examples
    --------
    >>> frame = jc.GapTimes.simulate(n_subjects=20).frame
    >>> jc.GapTimes.from_frame(frame, subject="id", gap="gap", event="event", covariates=["age"])
    <GapTimes model of 20 subjects, similarity='model'>
    """

    kind = "GapTimes"
    item_dim = "subject"
    blocks = VariantBlocks(kernel.BLOCKS, kernel.blocks_of)  # type: ignore[assignment]
    paper_options = PAPER_OPTIONS + settings.PRIOR_OPTIONS
    cluster_variables = ("alpha", "psi", "sigma2")
    fit_type: ClassVar[type[GapTimesFit]] = GapTimesFit
    command = COMMAND
    study_type = Study
    settings_type = settings.Settings
    prepare = staticmethod(settings.prepare)
    simulate = staticmethod(simulate.simulate)

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Make this model from a table, with GapTimes.from_frame(frame, ...).")

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        subject: str,
        gap: str | None = None,
        event: str | None = None,
        start: str | None = None,
        stop: str | None = None,
        date: str | None = None,
        end: str | None = None,
        order: str | None = None,
        covariates: Sequence[str] = (),
        time_varying: Sequence[str] = (),
        similarity_covariates: Sequence[str] | None = None,
        drop_incomplete: bool = False,
        **options: Unpack[GapTimesOptions],
    ) -> Self:
        """Make the model from a long table of gaps, of start and stop times, or of event dates.

        Parameters
        ----------
        frame
            The table, with a row for each gap or event.
        subject
            The column of ids.
        gap, order
            Gap lengths, in the order of the rows or of the column `order`.
        start, stop
            Instead of `gap`: the two ends of each gap, as numbers or dates.
        date, end
            Instead of `gap`: the date of each event, and the end of the subject's follow-up. The
            first date opens the first gap, unless `start` gives the subject's entry.
        event
            False or 0 marks a censored last gap.
        covariates, time_varying
            Columns that are fixed for a subject, and those with a coefficient for each gap.
            Among the fixed ones, "arm:age" is the interaction of two that are listed too.
        similarity_covariates
            The columns of the similarity, or with `n_clusters` those that predict membership. By
            default they are the `covariates`.
        drop_incomplete
            Leave out, with a warning, subjects with a missing value. Otherwise a missing fixed
            covariate is modelled, and anything else that is missing is an error.
        **options
            As for `GapTimes`.
        """
        study = Study.from_frame(
            frame,
            subject=subject,
            gap=gap,
            event=event,
            start=start,
            stop=stop,
            date=date,
            end=end,
            order=order,
            covariates=covariates,
            time_varying=time_varying,
            similarity_covariates=similarity_covariates,
            drop_incomplete=drop_incomplete,
            allow_missing=cls._allows_missing(options),
        )
        model = cls._from_study(study, options)
        _warn_if_far_from_zero(study)
        return model

    def _configure(self, study: Study, given: Mapping[str, Any]) -> None:
        given = dict(given)
        if column_names(given.pop("cluster_specific", None), "cluster_specific"):
            raise InputError(
                "cluster_specific needs n_clusters, since the other models share every effect "
                "among their clusters. Give both, as in n_clusters=2."
            )
        super()._configure(study, given)

    def take(self, positions: np.ndarray) -> tuple[Data, Study]:
        study = self.study.take(positions)
        return settings.lay_out_part(self.data, study, positions, self.options.gap_numbers), study

    def padded(self, n_items: int) -> Self:
        data, numbers = settings.pad(self.data, n_items), self.options.gap_numbers
        if not data.w.shape[1]:
            # No coefficient depends on a gap's number, so one row of them is enough.
            data, numbers = data._replace(number=0 * data.number), 1
        elif numbers > _NUMBERS_STEP:
            # The coefficients of gaps that no one has follow their prior. The results drop them.
            numbers += -numbers % _NUMBERS_STEP
        options = self.options._replace(gap_numbers=numbers)
        return self.assemble(data, self.priors, options, self.source)

    def initial_state(self, key: Array) -> State:
        data, priors, n_components = self.data, self.priors, self.options.n_components
        log_gaps = jnp.concatenate([data.log_complete, data.log_waited])
        rows = jnp.stack([log_gaps, jnp.ones_like(log_gaps)], axis=1)
        sums = segment_sum(data.masked(rows), data.subject, len(data.x))
        similarity = partition.own_similarity(self)
        key, skew_key, missing_key = jax.random.split(key, 3)
        shared = similarity.initial_partition(key, self, sums[:, :1] / sums[:, 1:])
        sums = segment_sum(sums, shared["labels"], n_components)
        variance = log_gaps.var(where=data.real) + 0.01
        # A skewness can stay on one side of 0 for long, so the chains start on different sides.
        psi = jnp.full(n_components, jnp.sqrt(variance) / 2 * random.normal(skew_key))
        means = (sums[:, 0] + log_gaps.mean(where=data.real)) / (sums[:, 1] + 1)
        state = State(
            **shared,
            alpha=means - HALF_NORMAL_MEAN * psi,
            psi=psi,
            # Empty components start with a variance so large that no subject joins them.
            sigma2=variance * jnp.where(sums[:, 1] > 0, 1, 1e4),
            beta=jnp.zeros_like(priors.beta.centre),
            beta_gap=jnp.zeros((self.options.gap_numbers, data.w.shape[1])),
            xi2=priors.xi2.scale / priors.xi2.shape,
            eta=jnp.ones_like(log_gaps),
            log_censored=data.log_waited + 0.1,
        )
        return kernel.variant_of(self.options).start(missing_key, self, state)

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        """The log joint density, without the parameters of empty components."""
        return kernel.variant_of(self.options).log_joint(self.as_jax(), state)

    def record(self, state: State) -> dict[str, Array]:
        kept = {name: getattr(state, name) for name in ("psi", "sigma2", "beta", "beta_gap", "xi2")}
        kept["alpha"] = state.alpha - jnp.sum(state.beta * self.data.x_centre)
        return self._record_partition(state) | kept

    def joined_duplicates(
        self, draws: Mapping[str, np.ndarray], pools: np.ndarray, components: np.ndarray
    ) -> np.ndarray:
        # The slopes are common, so components can differ only in their skew-normal errors.
        means = draws["alpha"] + HALF_NORMAL_MEAN * draws["psi"]
        variances = draws["sigma2"] + (1 - HALF_NORMAL_MEAN**2) * draws["psi"] ** 2
        labels, design = draws["labels"][..., counted_items(self)], np.ones((len(pools), 1))
        return joined_duplicates(labels, design, means[..., None], variances, pools, components)

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> GapTimesResults:
        from jaxclust.models.ppmx.gap_times.results.results import GapTimesResults

        return GapTimesResults(self, draws, partition)


def _warn_if_far_from_zero(study: Study) -> None:
    distances = np.abs(study.w.mean(axis=0)) / settings.spreads(study.w)
    for name, distance, centre in zip(study.w_names, distances, study.w.mean(axis=0), strict=True):
        if distance > _FAR_FROM_ZERO:
            warn_about_data(
                f"The time-varying covariate {show(name)} lies {distance:.0f} standard deviations "
                "from 0. Each gap has its own coefficient but no intercept of its own, so those "
                f"coefficients depend on the origin, and mix slowly. Subtract {centre:.3g} from it."
            )
