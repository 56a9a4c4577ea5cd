"""The BAREB model class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxclust.data.types import Frame, Values
from jaxclust.models.bareb import kernel, simulate
from jaxclust.models.bareb.command import COMMAND
from jaxclust.models.bareb.fit import BAREBFit
from jaxclust.models.bareb.sampler import marginal
from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import LOSS_VARIABLES, Data, Options, Priors, State
from jaxclust.models.bareb.study import exams, layout, settings
from jaxclust.models.bareb.study.dataset import Study
from jaxclust.models.bareb.study.robust_settings import RobustSettings, wants_tooth_ends
from jaxclust.models.bareb.study.settings import BAREBOptions
from jaxclust.models.bareb.study.unexamined import warn_if_unexamined
from jaxclust.models.bareb.variants import paper
from jaxclust.models.blocks import Sweep, VariantBlocks
from jaxclust.models.protocol import compact_labels
from jaxclust.models.subsets import DivisibleModel

if TYPE_CHECKING:
    from jaxclust.models.bareb.results.results import BAREBResults


def _with_tooth_ends(options: BAREBOptions, tooth_ends: bool | None) -> Mapping[str, Any]:
    return options if tooth_ends is None else {**options, "tooth_ends": tooth_ends}


class BAREB(DivisibleModel[Data, Priors, State, Options, Study]):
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
        The structure of a matrix that is not a mouth: a 0/1 matrix of neighbouring columns, and an
        integer for each column that is shared by the columns that go missing together.
    n_clusters : int
        The number of patient clusters, S.
    robust : bool, default False
        True turns on each of the following parts that applies, as real charts need. False gives
        the paper's model. Each part can also be set separately.
    patient_scale, patient_intercept : bool
        Give each patient a factor on all of their variances, and a random intercept.
    site_effects : bool
        Let each site deviate from its site cluster by a random effect.
    frailty : bool
        Each tooth and each patient has a propensity to tooth loss that the response does not show.
    tooth_ends : bool
        In a mouth, also link the buccal and lingual sites at each end of a tooth.
    anatomy : bool
        In a mouth, learn the weight of each kind of neighbour, the noise of the mid sites, and
        each patient's contrasts: between four types of site, and in frailty between the jaws and
        from front to back.
    transform : "auto", "log" or "identity"
        The model describes shift × log(1 + y / shift), or y. "auto" chooses from the data.
    shift : float
        The shift of the logarithm; by default it is chosen from the data.
    rounded, floor : bool
        Treat values as rounded to whole numbers, and 0 as standing for all lower values too.
        With `robust`, each is on where the data fit that description.
    spatial, missingness : bool
        Include the CAR term, and the probit of tooth loss. By default the first is on if the sites
        have neighbours, and the second if a tooth is missing and the exam does not seem partial.
    repulsive : bool, default True
        False gives independent priors and a Pólya urn, the paper's "Indep" model.
    max_site_clusters : int, default 10
        The largest number of site clusters in one patient cluster.
    site_rounds : int
        Rounds of the site clusters' updates in each sweep; by default more in larger studies.
    max_clusters : int
        Pads the arrays to this many patient clusters, so that several S share one compilation.
    patient_concentration, site_concentration : float, default 1
        The concentrations of the Dirichlet priors on the weights. If not `repulsive`, the latter is
        the mass of the urn.
    beta_prior, gamma_prior, c_prior : (centre, standard deviation)
        Normal priors. Each entry is one number, or one for each coefficient.
    theta_beta_scale, theta_gamma_scale : float
        The scales of the half-normal priors on the ranges of repulsion.
    sigma2_prior, sigma2_spatial_prior : (shape, scale)
        Inverse gamma priors.
    rho_prior : (lowest, highest), default (0, 1)
        A uniform prior.
    df_prior : (shape, rate), default (2, 0.1)
        A gamma prior on df − 2, where the patients' scales are inverse gamma (df/2, df/2).
    site_effect_scale : float
        The square root of the mean of the gamma prior on the variance of the site effects.
    patient_effect_scale, frailty_scale : float
        The scales of the half-normal priors on the standard deviations of those effects. The second
        is 1 by default, and is also the standard deviation of the tooth effects in the probit.

    Notes
    -----
    Priors without a stated default follow the data's units; `settings` shows them.

    References
    ----------
    Li, Bandyopadhyay, Xie and Xu (2020). BAREB: a Bayesian repulsive biclustering model for
    periodontal data. Statistics in Medicine 39(16), 2139-2151.

    Examples
    --------
    >>> mouths = jc.BAREB.simulate(n_patients=12)
    >>> jc.BAREB(mouths.y, mouths.x, mouths.z, n_clusters=3)
    <BAREB model of 12 patients, n_clusters=3>
    """

    kind = "BAREB"
    item_dim = "patient"
    blocks = VariantBlocks(paper.BLOCKS, kernel.blocks_of)  # type: ignore[assignment]
    cluster_variables = (
        "weights",
        "beta",
        "gamma",
        "site_labels",
        "site_effects",
        "sigma2_site",
        "n_site_clusters",
        "theta_gamma",
    )
    item_variables = ("labels", "log_likelihood", "patient_scales", "patient_effects")
    fixed_clusters = True
    fit_type: ClassVar[type[BAREBFit]] = BAREBFit
    command = COMMAND
    study_type = Study
    settings_type = settings.Settings
    prepare = staticmethod(settings.prepare)
    simulate = staticmethod(simulate.simulate)

    def __init__(
        self,
        y: Values,
        x: Values | None = None,
        z: Values | None = None,
        *,
        adjacency: Values | None = None,
        groups: Values | None = None,
        tooth_ends: bool | None = None,
        **options: Unpack[BAREBOptions],
    ) -> None:
        study = Study.from_arrays(y, x, z, adjacency=adjacency, groups=groups)
        self._configure(study, _with_tooth_ends(options, tooth_ends))
        warn_if_unexamined(study.y, study, options.get("missingness"))

    def _configure(self, study: Study, given: Mapping[str, Any]) -> None:
        asked = RobustSettings(
            robust=given.get("robust", False), tooth_ends=given.get("tooth_ends")
        )
        super()._configure(study.with_tooth_ends(wants_tooth_ends(study, asked)), given)

    def take(self, positions: np.ndarray) -> tuple[Data, Study]:
        study = self.study.take(positions)
        return settings.arrange(study, self.source.settings, self.options, study.y, study.x), study

    def padded(self, n_items: int) -> Self:
        data = layout.padded(self.data, n_items)
        return self.assemble(data, self.priors, self.options, self.source)

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        patient: str,
        tooth: str,
        site: str | Sequence[str],
        response: str,
        covariates: Sequence[str] = (),
        site_covariates: Sequence[str] = ("jaw",),
        numbering: Literal["auto", "universal", "fdi"] = "auto",
        tooth_ends: bool | None = None,
        drop_incomplete: bool = False,
        **options: Unpack[BAREBOptions],
    ) -> Self:
        """Build the model from a long table with one row for each site of each patient.

        Absent rows are missing values. Third molars are left out with a warning.

        Parameters
        ----------
        frame
            The table, with its rows in any order.
        patient, tooth, site, response, covariates
            Column names. `site` is one column, or the side and the surface.
        site_covariates
            Built-in indicators such as "jaw", or columns that depend on the site alone.
        numbering
            "universal", "fdi", or "auto" to tell them apart.
        drop_incomplete
            Leave out, with a warning, patients who lack a covariate or have no teeth.
        tooth_ends, **options
            As for `BAREB`.
        """
        exam = exams.read_long(
            frame,
            patient=patient,
            tooth=tooth,
            site=site,
            response=response,
            covariates=covariates,
            site_covariates=site_covariates,
            numbering=numbering,
            drop_incomplete=drop_incomplete,
        )
        return cls._from_exam(exam, _with_tooth_ends(options, tooth_ends))

    @classmethod
    def from_nhanes(
        cls,
        frame: Frame,
        *,
        covariates: Sequence[str] = (),
        site_covariates: Sequence[str] = ("jaw",),
        measure: Literal["LA", "PC", "CJ"] = "LA",
        tooth_ends: bool | None = None,
        drop_incomplete: bool = True,
        **options: Unpack[BAREBOptions],
    ) -> Self:
        """Build the model from an NHANES full-mouth periodontal exam.

        Parameters
        ----------
        frame
            A row for each `SEQN`, with columns such as `OHX02LAD`.
        covariates, site_covariates
            As for `from_frame`.
        measure
            "LA" (attachment loss), "PC" (pocket depth) or "CJ" (recession).
        drop_incomplete
            Leave out, with a warning, patients who lack a covariate, have no teeth, or whose exam
            status `OHDPDSTS` is not 1.
        tooth_ends, **options
            As for `BAREB`.
        """
        exam = exams.read_nhanes(
            frame,
            covariates=covariates,
            site_covariates=site_covariates,
            measure=measure,
            drop_incomplete=drop_incomplete,
        )
        return cls._from_exam(exam, _with_tooth_ends(options, tooth_ends))

    @classmethod
    def _from_exam(cls, exam: exams.Exam, options: Mapping[str, Any]) -> Self:
        study = Study.from_exam(exam)
        warn_if_unexamined(study.y, study, options.get("missingness"))
        return cls._from_study(study, options)

    @property
    def ids(self) -> pd.Index:
        return self.study.patients

    @property
    def n_slots(self) -> int:
        return int(self.priors.n_clusters)

    def initial_state(self, key: Array) -> State:
        return kernel.variant_of(self.options).initial_state(key, self)

    def sweep(self, run: Sweep) -> None:
        kernel.sweep(run)

    def log_joint(self, state: State) -> Array:
        return kernel.variant_of(self.options).log_joint(self.as_jax(), state)

    def record(self, state: State) -> dict[str, Array]:
        kept = {
            "labels": compact_labels(state.patient_labels, self.options.n_components),
            "log_likelihood": marginal.pointwise_log_likelihood(self.as_jax().data, state),
            "weights": jnp.exp(state.log_weights),
            "site_labels": compact_labels(state.site_labels, self.options.n_site_components),
            "n_site_clusters": state.site_active.sum(axis=1, dtype=jnp.int32),
        }
        names = "beta", "gamma", "site_effects", "sigma2_site", "theta_beta", "theta_gamma"
        for name in (*names, *LOSS_VARIABLES, *noise_of(self.data).VARIABLES):
            if (value := getattr(state, name)) is not None:
                # Values for each patient are only summarised, so single precision suffices.
                kept[name] = value.astype(jnp.float32) if name.startswith("patient_") else value
        return kept

    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> BAREBResults:
        from jaxclust.models.bareb.results.results import BAREBResults

        return BAREBResults(self, draws, partition)
