"""One sweep of BAREB."""

from __future__ import annotations

from jaxclust.models.bareb import conditionals, crossover, marginal, site_clusters, split_merge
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


def sweep(run: Sweep) -> None:
    data, options = run.model.data, run.model.options
    adapting = run.adapting

    # ν is integrated out from here…
    if options.spatial:
        run("variances", conditionals.update_variances, adapting=adapting)
    factor = marginal.factorise(data, run.state)
    evidence = marginal.gather_evidence(data, run.state, factor)

    def site_moves(run: Sweep) -> None:
        run("coefficients", conditionals.update_coefficients, evidence)
        run("site_labels", site_clusters.update_site_labels, evidence)
        run("site_split_merge", split_merge.split_or_merge, evidence)
        if data.z.shape[1] > 1 and options.site_slots > 1:
            run("site_crossover", crossover.cross_over, evidence)
        if options.repulsive:
            run("site_birth_death", site_clusters.birth_or_death, evidence)

    run.repeat(options.site_rounds, site_moves)
    if options.repulsive:
        run("theta_gamma", conditionals.update_theta_gamma, adapting=adapting)
    if run.state.theta_beta is not None:
        run("theta_beta", conditionals.update_theta_beta, adapting=adapting)
    run("patient_labels", conditionals.update_patient_labels, factor)
    run("weights", conditionals.update_weights)

    # …to here, where it is drawn for the blocks that condition on it.
    if options.spatial:
        run("spatial_effects", conditionals.update_spatial_effects, factor)
        run("sigma2_spatial", conditionals.update_sigma2_spatial)
    run("sigma2", conditionals.update_sigma2)
    if options.missingness:
        run("c", conditionals.update_c, adapting=adapting)
        run("tooth_latents", conditionals.update_tooth_latents)
