"""The model of Li et al. (2020), and its partially collapsed Gibbs sampler."""

from __future__ import annotations

from jax import Array

from jaxclust.models.bareb.sampler import (
    conditionals,
    crossover,
    density,
    marginal,
    site_clusters,
    split_merge,
    start,
)
from jaxclust.models.bareb.sampler.gaussian import Factor
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.noise import paper as noise
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.blocks import Sweep

BLOCKS: tuple[str, ...] = (
    "variances",
    "coefficients",
    "site_labels",
    "site_split_merge",
    "site_crossover",
    "site_birth_death",
    "theta_gamma",
    "theta_beta",
    "patient_labels",
    "weights",
    "spatial_effects",
    "sigma2_spatial",
    "sigma2",
    "c",
    "tooth_latents",
)


def initial_state(key: Array, model: BAREBModel) -> State:
    return noise.start(model, start.initial_state(key, model))


def log_joint(model: BAREBModel, state: State) -> Array:
    prior = density.log_prior(model, state) + noise.log_prior(model, state)
    return density.log_likelihood(model, state) + prior


def sweep(run: Sweep) -> None:
    data, options = run.model.data, run.model.options

    # The spatial effects are integrated out until they are drawn below.
    if options.spatial:
        run("variances", noise.update_variances, adapting=run.adapting)
    factor = marginal.factorise(data, run.state)
    update_site_clusters(run, marginal.sufficient_statistics(data, run.state, factor))
    update_repulsion(run)
    update_patient_clusters(run, factor)

    if options.spatial:
        run("spatial_effects", conditionals.update_spatial_effects, factor)
        run("sigma2_spatial", noise.update_sigma2_spatial)
    run("sigma2", noise.update_sigma2)
    update_tooth_loss(run)


def update_site_clusters(
    run: Sweep, statistics: SufficientStatistics, *, split: bool = True
) -> None:
    """Run `site_rounds` rounds of the updates of the coefficients and the site clusters."""
    options = run.model.options

    def one_round(run: Sweep) -> None:
        run("coefficients", conditionals.update_coefficients, statistics)
        run("site_labels", site_clusters.update_site_labels, statistics)
        if split:
            run("site_split_merge", split_merge.split_or_merge, statistics)
        if run.model.data.z.shape[1] > 1 and options.n_site_components > 1:
            run("site_crossover", crossover.cross_over, statistics)
        if options.repulsive:
            run("site_birth_death", site_clusters.birth_or_death, statistics)

    run.repeat(options.site_rounds, one_round)


def update_repulsion(run: Sweep) -> None:
    if run.state.theta_gamma is not None:
        run("theta_gamma", conditionals.update_theta_gamma, adapting=run.adapting)
    if run.state.theta_beta is not None:
        run("theta_beta", conditionals.update_theta_beta, adapting=run.adapting)


def update_patient_clusters(run: Sweep, factor: Factor) -> None:
    if run.model.options.n_components > 1:
        run("patient_labels", conditionals.update_patient_labels, factor)
        run("weights", conditionals.update_weights)


def update_tooth_loss(run: Sweep) -> None:
    if run.model.options.missingness:
        run("c", conditionals.update_c, adapting=run.adapting)
        run("tooth_latents", conditionals.update_tooth_latents)
