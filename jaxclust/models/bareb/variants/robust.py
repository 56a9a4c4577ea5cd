"""The robust model: the paper's clusters, with robust noise, site effects and frailties."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxclust.models.bareb.sampler import (
    conditionals,
    density,
    frailty,
    marginal,
    overrelaxation,
    random_effects,
    site_independence,
    split_merge,
    start,
)
from jaxclust.models.bareb.sampler.gaussian import Factor
from jaxclust.models.bareb.sampler.marginal import SufficientStatistics
from jaxclust.models.bareb.sampler.noise import robust as noise
from jaxclust.models.bareb.sampler.state import BAREBModel, State
from jaxclust.models.bareb.variants import paper
from jaxclust.models.blocks import Sweep
from jaxclust.models.protocol import present

BLOCKS: tuple[str, ...] = (
    "variances",
    "site_regroup",
    "coefficients",
    "site_labels",
    "site_split_merge",
    "site_crossover",
    "site_birth_death",
    "sigma2_site",
    "site_effects",
    "theta_gamma",
    "theta_beta",
    "site_means",
    "sigma2_patient",
    "patient_labels",
    "weights",
    "spatial_effects",
    "unrounded",
    "patient_scales",
    "df",
    "approximation",
    "c",
    "tooth_latents",
)

# In the first sweeps of warm-up, the Newton steps of the variances climb towards the mode.
_CLIMBING_SWEEPS = 60
# The number of warm-up sweeps between steps of expectation propagation.
_REFINING_INTERVAL = 5


def initial_state(key: Array, model: BAREBModel) -> State:
    parts = present(model.options.robust)
    state = start.initial_state(key, model, unequal_variances=parts.patient_scale)
    if parts.site_effects:
        state = random_effects.start(state)
    if parts.frailty:
        state = frailty.start(model, state)
    return noise.start(model, state)


def log_joint(model: BAREBModel, state: State) -> Array:
    parts = present(model.options.robust)
    total = density.log_likelihood(model, state) + density.log_prior(model, state)
    total += noise.log_prior(model, state)
    if parts.site_effects:
        total += random_effects.log_prior(model, state)
    if parts.frailty:
        total += frailty.log_prior(model, state)
    if parts.rounded:
        total = jnp.where(noise.within_intervals(model.data, state), total, -jnp.inf)
    return total


def sweep(run: Sweep) -> None:
    data, parts, phase = run.model.data, present(run.model.options.robust), run.phase

    # The spatial effects are integrated out until they are drawn below.
    early = phase is not None and phase.iteration < jnp.minimum(_CLIMBING_SWEEPS, phase.warmup // 2)
    run("variances", noise.update_variances, climbing=early)
    factor = marginal.factorise(data, run.state)
    _update_cluster_parameters(run, factor)
    if data.loadings is not None:
        run("sigma2_patient", noise.update_sigma2_patient, factor, adapting=run.adapting)
    paper.update_patient_clusters(run, factor)

    if run.model.options.spatial or data.loadings is not None:
        run("spatial_effects", conditionals.update_spatial_effects, factor)
    if parts.rounded:
        run("unrounded", noise.update_unrounded)
    if parts.patient_scale:
        run("patient_scales", noise.update_patient_scales)
        run("df", noise.update_df, adapting=run.adapting)
    if run.state.approximation is not None and phase is not None:
        due = phase.adapting & ((phase.warmup - 1 - phase.iteration) % _REFINING_INTERVAL == 0)
        run("approximation", noise.refine_approximation, due=due)
    if parts.frailty:
        run("c", frailty.update_tooth_loss)
    else:
        paper.update_tooth_loss(run)


def _update_cluster_parameters(run: Sweep, factor: Factor) -> None:
    if run.state.site_effects is None:
        paper.update_site_clusters(run, _statistics(run, factor))
        paper.update_repulsion(run)
    elif run.model.options.n_components == 1:
        # These updates cost as much as the rest of a sweep, so half of the sweeps skip them.
        run.every_other(lambda run: _update_site_clusters(_statistics(run, factor), run))
    else:
        # The patients' labels and the clusters' means mix slowly unless both move in every sweep.
        statistics = _statistics(run, factor)
        run.every_other(partial(_update_site_clusters, statistics))
        # What the user holds fixed by skipping these two blocks must not move here.
        if not (run.is_replaced("coefficients") or run.is_replaced("site_effects")):
            run("site_means", overrelaxation.update_site_means, statistics)


def _statistics(run: Sweep, factor: Factor) -> SufficientStatistics:
    model, state = run.model, run.state
    statistics = marginal.sufficient_statistics(model.data, state, factor)
    statistics = random_effects.without_common_shifts(model, state, statistics)
    if state.site_effects is None:
        return statistics
    return random_effects.about_no_site_effects(model, state, statistics)


def _update_site_clusters(statistics: SufficientStatistics, run: Sweep) -> None:
    """Update the coefficients, the site clusters and the site effects."""
    if run.model.options.repulsive:
        run("site_regroup", site_independence.propose_site_clusters, statistics)
    collapsed = random_effects.without_site_effects(run.model, run.state, statistics)
    # Only well-separated site clusters split or merge, so the rounds go to the cheaper moves.
    run("site_split_merge", split_merge.split_or_merge, collapsed)
    paper.update_site_clusters(run, collapsed, split=False)
    run("sigma2_site", random_effects.update_sigma2_site, statistics, adapting=run.adapting)
    run("site_effects", random_effects.update_site_effects, statistics)
    paper.update_repulsion(run)
