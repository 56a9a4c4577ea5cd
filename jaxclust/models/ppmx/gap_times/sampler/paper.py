"""The kernel of the gap-time model under the paper's similarities, whose priors are fixed."""

from __future__ import annotations

from jax import Array

from jaxclust.models.blocks import Sweep
from jaxclust.models.ppmx.gap_times.sampler import censoring, conditionals
from jaxclust.models.ppmx.gap_times.sampler.state import GapModel, State
from jaxclust.models.ppmx.similarities import spread

BLOCKS = ("labels", "shapes", "latents", "split_merge", "coefficients", "xi2", "u")


def sweep(run: Sweep) -> None:
    run("labels", conditionals.update_labels)
    run("shapes", conditionals.update_shapes)
    run("latents", conditionals.update_latents)
    if run.model.options.split_merge:
        run("split_merge", conditionals.split_or_merge)
    run("coefficients", censoring.update_coefficients)
    if run.state.xi2.size:
        run("xi2", conditionals.update_xi2)
    run("u", spread.update_u, adapting=run.adapting)


def start(key: Array, model: GapModel, state: State) -> State:
    return state


def conjugate_model(model: GapModel, state: State) -> GapModel:
    return model


def log_joint(model: GapModel, state: State) -> Array:
    return conditionals.log_density(model, state) + spread.log_prior(model, state)
