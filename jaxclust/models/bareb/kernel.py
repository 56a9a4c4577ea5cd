"""One sweep of BAREB."""

from __future__ import annotations

from functools import partial

from jaxclust.models.bareb.sampler import (
    conditionals,
    crossover,
    frailty,
    free_effects,
    marginal,
    regroup,
    site_clusters,
    split_merge,
)
from jaxclust.models.bareb.sampler.gaussian import Factor
from jaxclust.models.bareb.sampler.noise import noise_of
from jaxclust.models.bareb.sampler.state import Options
from jaxclust.models.blocks import Sweep

BLOCKS = (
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
ROBUST_BLOCKS = (
    BLOCKS[0],
    "site_regroup",
    *BLOCKS[1:6],
    "sigma2_site",
    "site_effects",
    *BLOCKS[6:8],
    "sigma2_patient",
    *BLOCKS[8:11],
    "unrounded",
    "patient_scales",
    "df",
    "approximation",
    *BLOCKS[13:],
)


def blocks_of(options: Options) -> tuple[str, ...]:
    return BLOCKS if options.robust is None else ROBUST_BLOCKS


def sweep(run: Sweep) -> None:
    data, options, noise = run.model.data, run.model.options, noise_of(run.model.data)

    # ν is integrated out from here…
    noise.update_marginally(run)
    factor = marginal.factorise(data, run.state)
    if options.alternating:
        run.every_other(partial(_update_clusters, factor))
    else:
        _update_clusters(factor, run)
    noise.update_before_labels(run, factor)
    if options.n_components > 1:
        run("patient_labels", conditionals.update_patient_labels, factor)
        run("weights", conditionals.update_weights)

    # …to here, where it is drawn for the blocks that condition on it.
    if options.spatial or data.loadings is not None:
        run("spatial_effects", conditionals.update_spatial_effects, factor)
    noise.update_given_effects(run)
    if run.state.frailties is not None:
        run("c", frailty.update_tooth_loss)
    elif options.missingness:
        run("c", conditionals.update_c, adapting=run.adapting)
        run("tooth_latents", conditionals.update_tooth_latents)


def _update_clusters(factor: Factor, run: Sweep) -> None:
    """Each patient cluster's coefficients and site clusters, from its members' evidence."""
    model, options, adapting = run.model, run.model.options, run.adapting
    evidence = marginal.gather_evidence(model.data, run.state, factor)
    evidence = of_sites = free_effects.without_common_shifts(model, run.state, evidence)
    overlapping = run.state.site_effects is not None
    if overlapping:
        of_sites = free_effects.about_no_site_effects(model, run.state, evidence)
        if options.repulsive:
            run("site_regroup", regroup.regroup_sites, of_sites)
        evidence = free_effects.without_site_effects(model, run.state, of_sites)
        # Rarely accepted where site clusters overlap, so the rounds go to the cheaper moves.
        run("site_split_merge", split_merge.split_or_merge, evidence)

    def site_moves(run: Sweep) -> None:
        run("coefficients", conditionals.update_coefficients, evidence)
        run("site_labels", site_clusters.update_site_labels, evidence)
        if not overlapping:
            run("site_split_merge", split_merge.split_or_merge, evidence)
        if model.data.z.shape[1] > 1 and options.n_site_components > 1:
            run("site_crossover", crossover.cross_over, evidence)
        if options.repulsive:
            run("site_birth_death", site_clusters.birth_or_death, evidence)

    run.repeat(options.site_rounds, site_moves)
    if overlapping:
        run("sigma2_site", free_effects.update_sigma2_site, of_sites, adapting=adapting)
        run("site_effects", free_effects.update_site_effects, of_sites)
    if options.repulsive:
        run("theta_gamma", conditionals.update_theta_gamma, adapting=adapting)
    if run.state.theta_beta is not None:
        run("theta_beta", conditionals.update_theta_beta, adapting=adapting)
