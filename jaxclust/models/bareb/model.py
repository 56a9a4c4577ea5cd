"""The BAREB model as users make it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxclust.models.bareb import charts, density, kernel, marginal, settings, simulate, start
from jaxclust.models.bareb.state import State
from jaxclust.models.bareb.study import Study
from jaxclust.models.blocks import Sweep
from jaxclust.models.configured import ConfiguredModel
from jaxclust.models.protocol import compact_labels

if TYPE_CHECKING:
    from jaxclust.models.bareb.results import BAREBResults


class BAREB(ConfiguredModel):
    """Repulsive biclustering of patients and, within each patient cluster, of sites.

    Parameters
    ----------
    y
        Patients × sites, with NaN for what is missing. 168 columns are taken as a full mouth.
    x
        Patient covariates, without an intercept.
    z
        Site covariates, with their intercept; by default the intercept alone.
    adjacency, groups
        For any other matrix: which columns are neighbours (0/1), and an integer for each column
        that marks those that go missing together.
    tooth_ends
        In a mouth, also link the buccal and lingual sites at each end of a tooth.
    n_clusters : int
        The number of patient clusters, S.
    spatial, missingness : bool
        The CAR term and the probit of tooth loss. By default each is on where the data allow it:
        given neighbours, and given at least one missing tooth.
    repulsive : bool, default True
        False gives independent priors and a Pólya urn, the paper's "Indep" model.
    max_site_clusters : int, default 10
        The most site clusters in one patient cluster.
    site_rounds : int
        Rounds of the site clusters' updates in each sweep; by default more in larger studies.
    max_clusters : int
        Pads the arrays to this many patient clusters, so that several S share one compilation.
    patient_concentration, site_concentration : float, default 1
        Of the Dirichlet priors on the weights; the latter is the urn's mass if not `repulsive`.
    beta_prior, gamma_prior, c_prior : (centre, standard deviation)
        Each part is one number, or one for each coefficient.
    theta_beta_scale, theta_gamma_scale : float
        Of the half-normal priors on the ranges of repulsion.
    sigma2_prior, sigma2_spatial_prior : (shape, scale)
        Inverse gamma priors.
    rho_prior : (lowest, highest), default (0, 1)
        A uniform prior.

    Notes
    -----
    Priors without a stated default follow the data's units; `settings` shows them.

    References
    ----------
    Li, Bandyopadhyay, Xie and Xu. BAREB: a Bayesian repulsive biclustering model for
    periodontal data.
    """

    kind = "BAREB"
    item_dim = "patient"
    blocks = kernel.BLOCKS
    cluster_variables = (
        "weights",
        "beta",
        "gamma",
        "site_labels",
        "n_site_clusters",
        "theta_gamma",
    )
    fixed_clusters = True
    study_type = Study
    settings_type = settings.Settings
    prepare = staticmethod(settings.prepare)
    simulate = staticmethod(simulate.simulate)

    def __init__(
        self,
        y: Any,
        x: Any = None,
        z: Any = None,
        *,
        adjacency: Any = None,
        groups: Any = None,
        tooth_ends: bool = False,
        **options: Any,
    ) -> None:
        study = Study.from_arrays(
            y, x, z, adjacency=adjacency, groups=groups, tooth_ends=tooth_ends
        )
        self._configure(study, options)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        patient: str,
        tooth: str,
        site: str | Sequence[str],
        response: str,
        covariates: Sequence[str] = (),
        site_covariates: Sequence[str] = ("jaw",),
        numbering: str = "auto",
        tooth_ends: bool = False,
        drop_incomplete: bool = False,
        **options: Any,
    ) -> Self:
        """From a long table with one row for each site of each patient.

        Parameters
        ----------
        patient, tooth, site, response, covariates
            Column names. `site` is one column, or the side and the surface.
        site_covariates
            Built-in indicators such as "jaw", or columns that depend on the site alone.
        numbering
            "universal", "fdi", or "auto" to tell them apart.
        drop_incomplete
            Leave out, with a warning, patients who lack a covariate or have no teeth.
        **options
            As for `BAREB`.
        """
        study = charts.read_long(
            frame,
            patient=patient,
            tooth=tooth,
            site=site,
            response=response,
            covariates=covariates,
            site_covariates=site_covariates,
            numbering=numbering,
            tooth_ends=tooth_ends,
            drop_incomplete=drop_incomplete,
        )
        return cls._from_study(study, options)

    @classmethod
    def from_nhanes(
        cls,
        frame: Any,
        *,
        covariates: Sequence[str] = (),
        site_covariates: Sequence[str] = ("jaw",),
        measure: str = "LA",
        tooth_ends: bool = False,
        drop_incomplete: bool = True,
        **options: Any,
    ) -> Self:
        """From a wide NHANES periodontal table; `measure` "LA" is the loss of attachment."""
        study = charts.read_nhanes(
            frame,
            covariates=covariates,
            site_covariates=site_covariates,
            measure=measure,
            tooth_ends=tooth_ends,
            drop_incomplete=drop_incomplete,
        )
        return cls._from_study(study, options)

    @property
    def ids(self) -> pd.Index:
        return self.study.patients

    @property
    def n_slots(self) -> int:
        return int(self.priors.n_clusters)

    def initial_state(self, key: Array) -> State:
        return start.initial_state(key, self)

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        model = self.as_jax()
        return density.log_likelihood(model, state) + density.log_prior(model, state)

    def record(self, state: State) -> dict[str, Array]:
        kept = {
            "labels": compact_labels(state.patient_labels, self.options.slots),
            "log_likelihood": marginal.pointwise_log_likelihood(self.as_jax().data, state),
            "weights": jnp.exp(state.log_weights),
            "site_labels": compact_labels(state.site_labels, self.options.site_slots),
            "n_site_clusters": state.site_active.sum(axis=1, dtype=jnp.int32),
        }
        names = "beta", "gamma", "theta_beta", "theta_gamma", "sigma2", "sigma2_spatial", "rho", "c"
        return kept | {name: value for name in names if (value := getattr(state, name)) is not None}

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> BAREBResults:
        from jaxclust.models.bareb.results import BAREBResults

        return BAREBResults(self, draws, partition)
