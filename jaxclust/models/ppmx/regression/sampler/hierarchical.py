"""The kernel of the default regression, `similarity="model"`, whose priors are learned.

`update_labels` and `update_cutpoints` integrate out an ordinal response's latent values, and
`update_latents` must follow them. `update_hierarchy` integrates out the empty components.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxclust.models.blocks import Moved, Sweep
from jaxclust.models.ppmx.regression.sampler import conditionals, ordinal
from jaxclust.models.ppmx.regression.sampler.state import Imputed, RegressionModel, State
from jaxclust.models.ppmx.sampler import hierarchy, masking, missing, partition, split_merge
from jaxclust.models.ppmx.sampler.variant import on_conjugate_model
from jaxclust.models.ppmx.similarities import marginal
from jaxclust.models.protocol import present
from jaxclust.numerics.dense import product
from jaxclust.numerics.fusion import fused

BLOCKS = ("hierarchy", "split_merge", "parameters", "labels", "cutpoints", "latents", "u")
# A split or merge costs as much as a few rounds of the other blocks.
_FEWEST_ROUNDS = 2
# The label change rate at which a sweep gets all its rounds, and the number of sweeps over which
# that rate is averaged.
_FULL_CHANGE_RATE, _MEMORY = 0.1, 50


def sweep(run: Sweep) -> None:
    run("hierarchy", update_hierarchy)
    if run.model.options.split_merge:
        move = on_conjugate_model(conditionals.split_or_merge, conjugate_model)
        run("split_merge", move, settling=split_merge.settling(run))
    _repeat_rounds(run)
    run("u", marginal.update_u, adapting=run.adapting)


def _repeat_rounds(run: Sweep) -> None:
    """Run the Gibbs rounds. More of them help only if labels often change, as warm-up measures."""
    before, rate = run.state.labels, run.state.unrest
    most = max(partition.rounds_for(len(before)), _FEWEST_ROUNDS)
    if rate is None or most == _FEWEST_ROUNDS:
        return run.repeat(most, _gibbs_round)
    enough = jnp.maximum((most * rate / _FULL_CHANGE_RATE).astype(jnp.int32), _FEWEST_ROUNDS)
    run.repeat(most, _gibbs_round, enough=enough)
    changed = jnp.mean(run.state.labels != before, dtype=rate.dtype, where=run.model.mask)
    step = jnp.where(run.adapting, (changed - rate) / _MEMORY, 0)
    run.state = run.state._replace(unrest=rate + step)


def _gibbs_round(run: Sweep) -> None:
    latent = run.state.latent
    run("parameters", on_conjugate_model(conditionals.update_parameters, conjugate_model))
    run("labels", update_labels)
    if latent is not None and latent.log_steps.size:
        run("cutpoints", update_cutpoints, adapting=run.adapting)
    if latent is not None or run.state.imputed is not None:
        run("latents", update_latents)


def start(key: Array, model: RegressionModel, state: State) -> State:
    data, priors = model.data, model.priors
    if priors.log_steps is not None:
        latent = ordinal.start(data.y, priors.log_steps)
        state = state._replace(latent=latent, sigma2=jnp.ones_like(state.sigma2))
    shared = hierarchy.Hierarchy.start(present(priors.hyperprior))
    imputed = None if data.incomplete is None else Imputed(0 * data.incomplete.spread)
    return state._replace(hierarchy=shared, imputed=imputed, unrest=jnp.zeros_like(state.log_u))


def record(state: State) -> dict[str, Array]:
    kept = {f"shared_{name}": value for name, value in present(state.hierarchy)._asdict().items()}
    if state.latent is not None:
        kept["cutpoints"] = ordinal.cutpoints(state.latent.log_steps)
    return kept


def conjugate_model(model: RegressionModel, state: State) -> RegressionModel:
    """The regression given the hyperparameters, any latent response and the missing values."""
    data, priors, shared = model.data, model.priors, present(state.hierarchy)
    if state.latent is not None:
        data = data._replace(y=state.latent.values)
    if state.imputed is not None:
        added = _offsets(model, state) @ present(priors.incomplete_columns)
        data = data._replace(design=data.design + added)
    priors = priors._replace(
        beta_mean=priors.beta_mean + jnp.sum(priors.beta_root * shared.mean, axis=1),
        beta_root=priors.beta_root * jnp.sqrt(shared.spread),
        sigma2=priors.sigma2._replace(scale=shared.scale),
    )
    return model.assemble(data, priors, model.options, None)


def log_joint(model: RegressionModel, state: State) -> Array:
    priors, latent, gaussian = model.priors, state.latent, state.latent is None
    total = conditionals.log_density(conjugate_model(model, state), state, with_variances=gaussian)
    total += hierarchy.log_prior(present(priors.hyperprior), present(state.hierarchy), gaussian)
    if latent is not None:
        lower, upper = ordinal.bounds(model.data.y, latent.log_steps)
        inside = jnp.all((lower <= latent.values) & (latent.values <= upper), where=model.mask)
        total += jnp.where(
            inside, present(priors.log_steps).log_density(latent.log_steps), -jnp.inf
        )
    if (incomplete := model.data.incomplete) is not None:
        total += missing.log_prior(incomplete.priors, _offsets(model, state)).sum(where=model.mask)
    return total + marginal.log_prior(model, state)


@fused
def update_hierarchy(key: Array, model: RegressionModel, state: State) -> State:
    """Draw the hyperparameters of the clusters' regressions."""
    assert state.hierarchy is not None
    standard = product(present(model.priors.to_standard), state.beta - model.priors.beta_mean)
    clusters = standard, state.sigma2, masking.occupied(model, state.labels)
    shared = hierarchy.update(key, present(model.priors.hyperprior), state.hierarchy, *clusters)
    if state.latent is not None:
        shared = shared._replace(scale=state.hierarchy.scale)
    return state._replace(hierarchy=shared)


def _offsets(model: RegressionModel, state: State) -> Array:
    return present(model.data.incomplete).spread * present(state.imputed).residual


def _with_offsets(model: RegressionModel, state: State, offsets: Array) -> State:
    spread = present(model.data.incomplete).spread
    return state._replace(imputed=Imputed(offsets / jnp.where(spread > 0, spread, 1)))


def _slopes(model: RegressionModel, state: State) -> Array:
    """Each component's coefficients of the incomplete columns."""
    return jnp.sum(state.beta[:, None] * present(model.priors.incomplete_columns), axis=-1)


def _own_moments(design: Array, state: State) -> tuple[Array, Array]:
    return jnp.sum(design * state.beta[state.labels], axis=1), state.sigma2[state.labels]


@fused
def update_labels(key: Array, model: RegressionModel, state: State) -> State:
    """Draw all labels at once, and then the missing covariates, which that integrates out."""
    data, columns = model.data, model.data.design.T

    def response(components: Array) -> missing.Density:
        mean, variance = state.beta[components] @ columns, state.sigma2[components, None]
        return ordinal.response_density(data.y, state.latent, mean, variance)

    if data.incomplete is None:
        zero = jnp.zeros((), columns.dtype)
        return marginal.draw_labels(key, model, state, lambda some: response(some)(zero, zero))
    keys, priors, slopes = jax.random.split(key, 3), data.incomplete.priors, _slopes(model, state)
    choice = missing.choose(keys[0], priors, _offsets(model, state))
    summed = missing.alternatives(priors, choice)

    def log_likelihood(components: Array) -> Array:
        return missing.log_likelihoods(summed, slopes[components], response(components))

    state = marginal.draw_labels(keys[1], model, state, log_likelihood)
    own = slopes[state.labels], *_own_moments(data.design, state)
    offsets, latent = ordinal.draw_with_missing(keys[2], data.y, state.latent, priors, choice, *own)
    return _with_offsets(model, state._replace(latent=latent), offsets)


def update_cutpoints(
    key: Array, model: RegressionModel, state: State, *, adapting: Array | bool = False
) -> Moved:
    """A random walk on the steps between an ordinal response's cutpoints."""
    moments = _own_moments(conjugate_model(model, state).data.design, state)
    given = model.data.y, present(model.priors.log_steps), present(state.latent), moments
    latent, rate = ordinal.walk_cutpoints(key, *given, adapting, model.mask)
    return Moved(state._replace(latent=latent), rate)


def update_latents(key: Array, model: RegressionModel, state: State) -> State:
    """Draw an ordinal response's latent values, and then the missing covariates."""
    keys, y = jax.random.split(key), model.data.y
    if state.latent is not None:
        moments = _own_moments(conjugate_model(model, state).data.design, state)
        latent = ordinal.draw_values(keys[0], y, state.latent, *moments)
        state, y = state._replace(latent=latent), latent.values
    if model.data.incomplete is None:
        return state
    mean, variance = _own_moments(model.data.design, state)
    given = _offsets(model, state), _slopes(model, state)[state.labels], y - mean, variance
    offsets = fused(missing.redraw)(keys[1], model.data.incomplete.priors, *given)
    return _with_offsets(model, state, offsets)
