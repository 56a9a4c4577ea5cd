"""BAREB's options and priors, and the defaults that follow the data's units."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np

from jaxclust.data.settings import flag, integer_in_range, positive_number
from jaxclust.errors import InputError
from jaxclust.models.bareb.sampler.state import Data, InverseGamma, Options, Priors
from jaxclust.models.bareb.study.dataset import Study
from jaxclust.models.bareb.study.layout import lay_out, missing_teeth
from jaxclust.models.bareb.study.robust_settings import RobustOptions, RobustSettings, fill_in
from jaxclust.models.bareb.study.unexamined import unexamined
from jaxclust.models.configured import Prepared
from jaxclust.models.hyperparameters import (
    NormalPrior,
    Pair,
    inverse_gamma_prior,
    normal_prior,
    pair,
)
from jaxclust.models.options import Default
from jaxclust.numerics.sizes import padded_size
from jaxclust.priors.normal import Normal

# The site moves hold a dense matrix of this many rows and columns for each patient cluster.
_MOST_LINKED_SITES = 4000
# Many rounds are needed at any size, since a site cluster must empty site by site before it dies.
_ROUNDS_WITH_SITE_EFFECTS = 12


class BAREBOptions(RobustOptions, total=False):
    """The keyword options of `BAREB`, which documents them. None is chosen from the data."""

    n_clusters: int
    max_clusters: int | None
    max_site_clusters: Annotated[int, Default(10)]
    spatial: bool | None
    missingness: bool | None
    repulsive: Annotated[bool, Default(True)]
    site_rounds: int | None
    patient_concentration: Annotated[float, Default(1.0)]
    site_concentration: Annotated[float, Default(1.0)]
    beta_prior: NormalPrior
    gamma_prior: NormalPrior
    theta_beta_scale: float | None
    theta_gamma_scale: float | None
    sigma2_prior: Pair
    sigma2_spatial_prior: Pair
    rho_prior: Annotated[Pair, Default((0.0, 1.0))]
    c_prior: NormalPrior


class Settings(RobustSettings, options=BAREBOptions): ...


def prepare(study: Study, settings: Settings) -> Prepared:
    n_clusters, options = _options(study, settings)
    robust = fill_in(study, settings, options.missingness)
    options = options._replace(robust=robust.parts)
    if robust.site_effects and settings.site_rounds is None:
        options = options._replace(site_rounds=_ROUNDS_WITH_SITE_EFFECTS)
    priors = _priors(study, robust.scale.forward(study.y), settings, n_clusters)
    priors = priors._replace(robust=robust.priors)
    filled = Settings(
        **vars(robust),
        n_clusters=n_clusters,
        max_clusters=options.n_components,
        max_site_clusters=options.n_site_components,
        spatial=options.spatial,
        missingness=options.missingness,
        repulsive=options.repulsive,
        site_rounds=options.site_rounds,
        patient_concentration=priors.patient_concentration,
        site_concentration=priors.site_concentration,
        beta_prior=tuple(priors.beta),
        gamma_prior=tuple(priors.gamma),
        theta_beta_scale=priors.theta_beta_scale,
        theta_gamma_scale=priors.theta_gamma_scale,
        sigma2_prior=tuple(priors.sigma2),
        sigma2_spatial_prior=tuple(priors.sigma2_spatial),
        rho_prior=priors.rho,
        c_prior=tuple(priors.c),
    )
    return Prepared(arrange(study, filled, options, study.y, study.x), priors, options, filled)


def arrange(
    study: Study, settings: Settings, options: Options, y: np.ndarray, x: np.ndarray
) -> Data:
    """Lay out the patients `y` and `x` with the sites and settings of `study`."""
    sites = study.z, study.adjacency, study.groups
    return lay_out(y, x, *sites, options, settings.scale, settings.known_anatomy)


def _options(study: Study, given: Settings) -> tuple[int, Options]:
    n_patients, n_sites = study.y.shape
    if given.n_clusters is None:
        raise InputError("Give n_clusters, the number of patient clusters. jc.sweep can choose it.")
    n_clusters = integer_in_range(given.n_clusters, "n_clusters")
    if n_clusters > n_patients:
        raise InputError(
            f"n_clusters is {n_clusters}, but there are only {n_patients} patients. "
            "Ask for fewer clusters."
        )
    if not 2 <= n_sites <= _MOST_LINKED_SITES:
        raise InputError(
            f"BAREB clusters from 2 to {_MOST_LINKED_SITES:,} sites (columns), but y has "
            f"{n_sites:,}. Check that patients are its rows."
        )
    n_components = n_clusters
    if given.max_clusters is not None:
        n_components = max(n_components, integer_in_range(given.max_clusters, "max_clusters"))

    has_graph = study.adjacency is not None
    spatial = has_graph if given.spatial is None else flag(given.spatial, "spatial")
    if spatial and not has_graph:
        raise InputError(
            f"spatial=True needs to know which of the {n_sites} columns are neighbours. "
            "Give adjacency=, or spatial=False."
        )
    # With no tooth lost, the probit would have nothing to learn from.
    has_loss = bool(missing_teeth(~np.isnan(study.y), study.groups).any())
    has_loss = has_loss and not unexamined(study.y, study)
    missingness = has_loss if given.missingness is None else flag(given.missingness, "missingness")
    n_site_components = integer_in_range(given.max_site_clusters, "max_site_clusters", 1, 100)
    repulsive = flag(given.repulsive, "repulsive")
    # The rounds' cost does not grow with the patients; this gives them about a third of a sweep.
    # They follow the padded size, so that studies of similar sizes share a program.
    size = padded_size(n_patients)
    rounds = int(np.clip(size // (12 * n_components), 1, 12)) if spatial and size > 100 else 1
    if given.site_rounds is not None:
        rounds = integer_in_range(given.site_rounds, "site_rounds")
    return n_clusters, Options(
        n_components, n_site_components, spatial, missingness, repulsive, rounds
    )


def _priors(study: Study, y: np.ndarray, given: Settings, n_clusters: int) -> Priors:
    mean, spread = np.nanmean(y), np.nanstd(y)
    x_spread, z_spread = study.x.std(axis=0), study.z.std(axis=0)
    varies = np.ptp(study.z, axis=0) > 0
    # An intercept must reach as far as the slopes can move the mean, for covariates far from 0.
    reach = np.sum((study.x.mean(axis=0) / x_spread) ** 2)
    reach += np.sum((study.z.mean(axis=0)[varies] / z_spread[varies]) ** 2)
    constant = np.where(varies, 1.0, study.z[0])
    gamma_default = (
        np.where(varies, 0.0, mean / constant),
        2 * spread / np.where(varies, z_spread, np.abs(constant) / np.sqrt(1 + reach)),
    )
    beta = normal_prior(given.beta_prior, "beta_prior", (0.0, 2 * spread / x_spread))
    gamma = normal_prior(given.gamma_prior, "gamma_prior", gamma_default)
    # The paper's IG(½, ½) and IG(1, 1), in units of a tenth of the response's spread.
    unit = (spread / 10) ** 2
    rho = np.array(pair(given.rho_prior, "rho_prior", "lowest, highest"), dtype=object)
    if not all(isinstance(bound, int | float) for bound in rho) or not 0 <= rho[0] < rho[1] <= 1:
        raise InputError(f"rho_prior must be two bounds in order from 0 to 1, not {tuple(rho)}.")

    def theta_scale(value: object, name: str, scales: np.ndarray) -> np.ndarray:
        default = np.sqrt(np.mean(scales**2)) if len(scales) else 1.0
        return np.asarray(positive_number(default if value is None else value, name))

    c_default = (0.0, np.array([10 * np.hypot(1, mean / spread), 10 / spread]))
    parts: tuple[Any, ...] = (
        np.asarray(n_clusters, np.int32),
        np.asarray(positive_number(given.patient_concentration, "patient_concentration")),
        np.asarray(positive_number(given.site_concentration, "site_concentration")),
        Normal(*beta),
        Normal(*gamma),
        theta_scale(given.theta_beta_scale, "theta_beta_scale", beta[1]),
        theta_scale(given.theta_gamma_scale, "theta_gamma_scale", gamma[1]),
        InverseGamma(*inverse_gamma_prior(given.sigma2_prior, "sigma2_prior", (0.5, unit / 2))),
        InverseGamma(
            *inverse_gamma_prior(given.sigma2_spatial_prior, "sigma2_spatial_prior", (1.0, unit))
        ),
        rho.astype(float),
        Normal(*normal_prior(given.c_prior, "c_prior", c_default)),
    )
    return Priors(*parts)
