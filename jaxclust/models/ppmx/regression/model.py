"""The PPMx regression model as users make it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.data.messages import show, warn_about_data
from jaxclust.data.types import Frame, Values
from jaxclust.errors import InputError
from jaxclust.models.blocks import Sweep, VariantBlocks
from jaxclust.models.ppmx.duplicates import joined_duplicates
from jaxclust.models.ppmx.model import PartitionModel
from jaxclust.models.ppmx.regression import kernel, simulate
from jaxclust.models.ppmx.regression.command import COMMAND
from jaxclust.models.ppmx.regression.fit import PPMxFit
from jaxclust.models.ppmx.regression.sampler.state import Data, Priors, State
from jaxclust.models.ppmx.regression.study import settings
from jaxclust.models.ppmx.regression.study.dataset import Study
from jaxclust.models.ppmx.regression.study.response import check_family, is_ordinal
from jaxclust.models.ppmx.regression.study.settings import PPMxOptions
from jaxclust.models.ppmx.sampler import masking, partition
from jaxclust.models.ppmx.sampler.prior import PAPER_OPTIONS, paper_remedy
from jaxclust.models.protocol import counted_items

if TYPE_CHECKING:
    from jaxclust.models.ppmx.regression.results.results import PPMxResults


def _warn_if_binary(study: Study) -> None:
    if not study.levels and len(np.unique(study.y)) == 2:
        warn_about_data(
            f"The response {show(study.response)} has just two values. Under the Gaussian family "
            'the clusters would only copy them. Use family="ordinal".'
        )


class PPMx(PartitionModel[Data, Priors, State, Study]):
    """A mixture of linear regressions, whose clusters tend to have similar covariates.

    Parameters
    ----------
    y, x
        The response, and the covariates without an intercept.
    similarity_x
        The covariates of the similarity; by default `x`.
    family : "gaussian", "ordinal", "binary" or "binomial", default "gaussian"
        "ordinal" is a latent probit, for an ordered response. "binary" and "binomial" are the same
        for a response with two levels, so their link is a probit too, not a logit.
    transform : "log" or None
        "log" models the logarithm of a positive response. Coefficients and their priors are then on
        that scale; predictions, effects, scores and criteria are in the response's own units.
    levels
        The levels of an ordinal response from the lowest, where the data do not order them.
    n_clusters : int
        The number of regressions in a mixture of experts, which is fitted instead: membership is a
        multinomial logit in the similarity's covariates. Use it to find subgroups. Of the options
        below, it takes `beta_scale`, `beta_spread`, `sigma2_scale` and `sigma2_shape`.
    common
        With `n_clusters`: the covariates and interactions whose coefficients all clusters share.
    smooth
        With `n_clusters`: the covariates with a spline that all clusters share. By default all
        numeric ones with more than 12 values; `False` for none.
    beta_mean, beta_variance
        For the paper's similarities. Given σ², a cluster's coefficients (the intercept first) are
        normal with this mean, and σ² times this number, diagonal or matrix as their covariance.
    sigma2_prior : (shape, scale)
        For the paper's similarities: an inverse gamma prior.
    **options
        Those of the partition: `similarity`, `similarity_weights`, `max_clusters` and
        `split_merge`; the default model's priors `kappa_prior`, `beta_scale`, `beta_spread`,
        `sigma2_scale` and `sigma2_shape`; and the paper's `distance`, `kappa` (0.3), `sigma` (0.2),
        `lam`, `epsilon` and `similarity_power`. See `PartitionModel`.

    Notes
    -----
    The default priors follow the data's units. The paper's are `beta_mean=0, beta_variance=100,
    sigma2_prior=(2, 1)`. Under the default similarity, covariates may be missing.

    Examples
    --------
    >>> frame = jc.PPMx.simulate(n=30).frame
    >>> jc.PPMx.from_frame(frame, response="y", covariates=["x1", "x2"], max_clusters=5)
    <PPMx model of 30 items, max_clusters=5, similarity='model'>
    """

    kind = "PPMx"
    blocks = VariantBlocks(kernel.BLOCKS, kernel.blocks_of)  # type: ignore[assignment]
    paper_options = PAPER_OPTIONS + settings.PRIOR_OPTIONS
    cluster_variables = ("beta", "sigma2")
    fit_type: ClassVar[type[PPMxFit]] = PPMxFit
    command = COMMAND
    study_type = Study
    settings_type = settings.Settings
    prepare = staticmethod(settings.prepare)
    simulate = staticmethod(simulate.simulate)

    def __init__(
        self,
        y: Values,
        x: Values | None = None,
        *,
        similarity_x: Values | None = None,
        levels: Sequence[Hashable] | None = None,
        **options: Unpack[PPMxOptions],
    ) -> None:
        study = Study.from_arrays(y, x, similarity_x, **self._reading(options, levels))
        self._configure(study, options)
        _warn_if_binary(self.study)

    @classmethod
    def _reading(
        cls, options: Mapping[str, Any], levels: Sequence[Hashable] | None
    ) -> dict[str, Any]:
        ordinal = is_ordinal(options.get("family", "gaussian"))
        allow_missing = cls.variant_for(options)._allows_missing(options)
        return {"ordinal": ordinal, "levels": levels, "allow_missing": allow_missing}

    def _configure(self, study: Study, given: Mapping[str, Any]) -> None:
        given = dict(given)
        for name in ("common", "smooth"):
            value = given.pop(name, None)
            if value is not None and value is not False and np.size(value):
                raise InputError(
                    f"{name} needs n_clusters, since the other models share no term among their "
                    "clusters. Give both, as in n_clusters=2."
                )
        super()._configure(study, given)

    def _study_for(self, study: Study, given: Mapping[str, Any]) -> Study:
        ordinal = is_ordinal(family := given.get("family", "gaussian"))
        if ordinal and not self._allows_missing(given):
            remedy = paper_remedy(given, self.paper_options)
            raise InputError(f'family="{family}" needs similarity="model". {remedy}')
        study = study.as_family(ordinal)
        check_family(family, study.levels, study.response)
        return study

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        response: str,
        covariates: Sequence[str] = (),
        similarity_covariates: Sequence[str] | None = None,
        id: str | None = None,
        drop_incomplete: bool | Literal["response"] = False,
        levels: Sequence[Any] | None = None,
        **options: Unpack[PPMxOptions],
    ) -> Self:
        """Make the model from a table with one row for each item.

        Parameters
        ----------
        frame
            The table.
        response, covariates
            Column names. A covariate such as "arm:age" is the interaction of two others.
        similarity_covariates
            The columns of the similarity; by default `covariates`, without interactions.
        id
            The column that names the items; by default the frame's index does.
        drop_incomplete
            Leave out, with a warning, rows with a missing value. Otherwise a missing response is
            an error, and a missing covariate is modelled. "response" leaves out only the rows
            without a response.
        levels, **options
            As for `PPMx`.
        """
        study = Study.from_frame(
            frame,
            response=response,
            covariates=covariates,
            similarity_covariates=similarity_covariates,
            id=id,
            drop_incomplete=drop_incomplete,
            **cls._reading(options, levels),
        )
        model = cls._from_study(study, options)
        _warn_if_binary(study)
        return model

    def take(self, positions: np.ndarray) -> tuple[Data, Study]:
        return jax.tree.map(lambda rows: rows[positions], self.data), self.study.take(positions)

    def padded(self, n_items: int) -> Self:
        mask = masking.padded_mask(self.mask, len(self.data.y), n_items)
        data = masking.pad_rows(self.data, n_items)._replace(mask=mask)
        return self.assemble(data, self.priors, self.options, self.source)

    def initial_state(self, key: Array) -> State:
        n_components, priors = self.options.n_components, self.priors
        state = State(
            **partition.own_similarity(self).initial_partition(key, self, self.data.y[:, None]),
            beta=jnp.tile(priors.beta_mean, (n_components, 1)),
            sigma2=jnp.full(n_components, self.data.y.var(where=self.mask)),
        )
        return kernel.variant_of(self.options).start(key, self, state)

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        """The log joint density, without the parameters of empty components."""
        return kernel.variant_of(self.options).log_joint(self.as_jax(), state)

    def record(self, state: State) -> dict[str, Array]:
        kept = self._record_partition(state) | {"beta": state.beta, "sigma2": state.sigma2}
        if self.data.log_jacobian is not None:
            kept["log_likelihood"] += masking.zeroed(self, self.data.log_jacobian)
        return kept | kernel.variant_of(self.options).record(state)

    def joined_duplicates(
        self, draws: Mapping[str, np.ndarray], pools: np.ndarray, components: np.ndarray
    ) -> np.ndarray:
        counted = counted_items(self)
        labels, design = draws["labels"][..., counted], np.asarray(self.data.design)[counted]
        return joined_duplicates(labels, design, draws["beta"], draws["sigma2"], pools, components)

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> PPMxResults:
        from jaxclust.models.ppmx.regression.results.ordinal import OrdinalResults
        from jaxclust.models.ppmx.regression.results.results import PPMxResults

        return (OrdinalResults if self.study.levels else PPMxResults)(self, draws, partition)
