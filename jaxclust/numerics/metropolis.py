"""Metropolis steps on BlackJAX, with proposals that are learnt in warm-up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxclust.numerics import random
from jaxclust.numerics.dense import Gaussian, product
from jaxclust.numerics.imports import late_import

Position = Float[Array, " size"]

_DEGREES_OF_FREEDOM = 6


class Averaging(NamedTuple):
    """The state of BlackJAX's dual averaging, in a type that does not need BlackJAX imported."""

    log_x: Array
    log_x_avg: Array
    step: Array
    avg_error: Array
    mu: Array


class Tuning(NamedTuple):
    """What warm-up has learnt about one block: its location, its shape and a step size."""

    mean: Position
    covariance: Float[Array, "size size"]
    step_size: Float[Array, ""]
    averaging: Averaging


def dual_averaging() -> tuple[Callable[..., Any], ...]:
    """BlackJAX's functions `init`, `update` and `final`."""
    return late_import("blackjax.optimizers.dual_averaging").dual_averaging()


def initial_averaging(step_size: Array) -> Averaging:
    """The initial state of dual averaging (Hoffman and Gelman, 2014), centred on this step size."""
    averaging = dual_averaging()[0](step_size)._replace(mu=jnp.log(step_size))
    return Averaging(*(jnp.asarray(value, step_size.dtype) for value in averaging))


def initial_tuning(mean: Position, scale: Position | float) -> Tuning:
    """The initial proposal, from a rough posterior mean and standard deviation."""
    step_size = jnp.asarray(2.4 / len(mean) ** 0.5, mean.dtype)
    averaging = initial_averaging(step_size)
    return Tuning(mean, jnp.diag(jnp.ones_like(mean) * scale**2), step_size, averaging)


def _learn(tuning: Tuning, position: Position, acceptance: Array) -> Tuning:
    # A draw's weight grows as the fourth power of its time, so the start is forgotten.
    weight = 5 / (tuning.averaging.step + 25)
    offset = position - tuning.mean
    covariance = (1 - weight) * (tuning.covariance + weight * offset[:, None] * offset)
    target = 0.44 if len(position) == 1 else 0.3
    averaging = Averaging(*dual_averaging()[1](tuning.averaging, target - acceptance))
    averaging = averaging._replace(log_x=jnp.clip(averaging.log_x, -6.0, 3.0))
    return Tuning(
        tuning.mean + weight * offset, covariance, jnp.exp(averaging.log_x_avg), averaging
    )


def adaptive_step(
    key: Array,
    position: Position,
    log_density: Callable[[Position], Array],
    tuning: Tuning,
    *,
    adapting: Array | bool = False,
    jump: bool = False,
) -> tuple[Position, Tuning, Array]:
    """An adaptive random-walk Metropolis step (Haario, Saksman and Tamminen, 2001).

    With `jump`, a Metropolis-Hastings step with a Student t independence proposal follows. It gives
    nearly independent draws if the posterior is close to normal, and the random walk keeps the
    chain moving if it is not.

    Returns the position, the tuning (changed only while `adapting`) and the acceptance
    probability of the random walk.
    """
    random_walk, size = late_import("blackjax.mcmc.random_walk"), len(position)
    # Inflating the diagonal keeps the covariance positive definite after a very short warm-up.
    covariance = tuning.covariance * (1 + 1e-4 * jnp.eye(size, dtype=position.dtype))
    shape = Gaussian.from_information(covariance, jnp.zeros_like(position))
    whiten = jax.vmap(shape.transform)(jnp.eye(size, dtype=position.dtype))
    step_size = jnp.where(adapting, jnp.exp(tuning.averaging.log_x), tuning.step_size)

    def step(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        key, number = inputs
        jumping = number == 2

        def propose(key: Array, start: Position) -> Position:
            noise = random.normal(key, (size + _DEGREES_OF_FREEDOM,))
            offset = product(shape.root.T, noise[:size])
            jumped = tuning.mean + offset * lax.rsqrt(jnp.mean(noise[size:] ** 2))
            return jnp.where(jumping, jumped, start + (number == 1) * step_size * offset)

        def log_proposal(_: Any, end: Any) -> Array:
            squares = jnp.sum(product(whiten, end.position - tuning.mean) ** 2)
            tail = jnp.log1p(squares / _DEGREES_OF_FREEDOM)
            return jnp.where(jumping, -0.5 * (_DEGREES_OF_FREEDOM + size) * tail, 0)

        state, info = random_walk.build_rmh()(key, state, log_density, propose, log_proposal)
        return state, info.acceptance_rate

    # Other blocks have moved since the last call, so the density must be computed anew. Step 0
    # does that by proposing to stay, which spares compiling the density a second time.
    start = random_walk.RWState(position, jnp.full((), -jnp.inf, position.dtype))
    steps = 3 if jump else 2
    end, acceptance = lax.scan(step, start, (jax.random.split(key, steps), jnp.arange(steps)))
    learnt = _learn(tuning, end.position, acceptance[1])
    return end.position, select(adapting, learnt, tuning), acceptance[1]


def independence_step(
    key: Array, position: Any, proposal: Any, log_weight: Callable[[Any], Array]
) -> tuple[Any, Array]:
    """An independence Metropolis-Hastings step; `log_weight` is log(target / proposal density)."""
    random_walk = late_import("blackjax.mcmc.random_walk")
    start = random_walk.init(position, log_weight)
    end, info = random_walk.build_irmh()(key, start, log_weight, lambda _: proposal)
    return end.position, info.acceptance_rate


def walk_each(
    key: Array, positions: Array, steps: Array, log_density: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Random-walk Metropolis steps for independent positions, with their densities batched.

    `steps` has one more leading axis than `positions`, and is symmetric about 0. `log_density`
    gives one value for each position. Returns the positions and every acceptance probability.
    """
    shape = jax.eval_shape(log_density, positions).shape

    def accept(key: Array, current: Any, proposal: Any) -> tuple[Any, Array]:
        return independence_step(key, current, proposal, lambda end: end[1])

    each: Callable[..., Any] = accept
    for _ in shape:
        each = jax.vmap(each)

    def walk(current: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[Any, Array]:
        moved = current[0] + inputs[1]
        return each(inputs[0], current, (moved, log_density(moved)))

    # As in `adaptive_step`, the first step stays where it is, to compute the density there.
    steps = jnp.concatenate([jnp.zeros_like(steps[:1]), steps])
    start = positions, jnp.full(shape, -jnp.inf, positions.dtype)
    (positions, _), rates = lax.scan(
        walk, start, (jax.random.split(key, (len(steps), *shape)), steps)
    )
    return positions, rates[1:]


def acceptance_probability(log_ratio: Array) -> Array:
    """min(1, ratio), and 0 for a ratio that is NaN."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def select(condition: Array | bool, chosen: Any, otherwise: Any) -> Any:
    """Apply `jnp.where` to the leaves of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
