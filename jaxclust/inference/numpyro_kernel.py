"""The adapters to NumPyro. `compose` imports this module on first use, as NumPyro loads slowly."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from numpyro.distributions import Distribution, constraints
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxclust.errors import InputError
from jaxclust.models.blocks import Phase
from jaxclust.models.protocol import Model, State
from jaxclust.numerics.rules import own_rules

# A field with more values than this is left out of NumPyro's printed summary.
_MOST_PRINTED = 100


@jax.tree_util.register_pytree_node_class
class Position(dict[str, None]):
    """A wrapper of the model's `state`, whose fields it exposes as attributes and items.

    It is a dictionary because `MCMC.print_summary` then prints only the samples that its keys name.
    """

    def __init__(self, state: State, printed: Iterable[str]) -> None:
        super().__init__(dict.fromkeys(printed))
        self.state = state

    def __getattr__(self, name: str) -> Any:
        if name == "state" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.state, name)

    def __getitem__(self, name: str) -> Any:
        return getattr(self.state, name)

    def tree_flatten(self) -> tuple[tuple[State], tuple[str, ...]]:
        return (self.state,), tuple(self)

    @classmethod
    def tree_unflatten(cls, printed: tuple[str, ...], children: tuple[State]) -> Position:
        return cls(children[0], printed)


class KernelState(NamedTuple):
    """The state of a chain in NumPyro's sampling loop."""

    z: Position
    phase: Phase
    acceptance: dict[str, Array]
    failed_block: Array
    rng_key: Array


class Kernel(MCMCKernel):
    """An MCMC kernel that runs one Gibbs sweep in each of NumPyro's steps."""

    sample_field = "z"

    def __init__(self, model: Model) -> None:
        self._model = model

    @own_rules()
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: object,
        model_args: object,
        model_kwargs: object,
    ) -> KernelState:
        """Start a chain. `init_params` is None, a state, or some of a state's fields by name."""
        if model_args or model_kwargs:
            raise InputError("The model holds its data already: call mcmc.run(key) without any.")
        if isinstance(init_params, Position):
            init_params = init_params.state
        return _each_chain(_start, rng_key)(self._model, num_warmup, (rng_key, init_params))

    @own_rules()
    def sample(self, state: KernelState, model_args: object, model_kwargs: object) -> KernelState:
        return _each_chain(_step, state.rng_key)(self._model, None, state)

    def postprocess_fn(self, model_args: object, model_kwargs: object) -> Callable[[Position], Any]:
        return self._record

    def _record(self, position: Position) -> Mapping[str, Array]:
        return self._model.record(position.state)


def _each_chain(function: Callable[..., KernelState], key: Array) -> Callable[..., KernelState]:
    # With chain_method="vectorized", NumPyro leaves the vmap to the kernel.
    return function if is_prng_key(key) else jax.vmap(function, (None, None, 0))


@jax.jit
def _start(model: Model, warmup: Array, chain: tuple[Array, Any]) -> KernelState:
    key, start_key = jax.random.split(chain[0])
    state = model.algorithm().init({} if chain[1] is None else chain[1], start_key)
    rates = jax.eval_shape(model.transition, key, state)[1].acceptance
    phase = Phase(jnp.int32(0), jnp.int32(warmup))
    recorded = jax.eval_shape(model.record, state)
    of_items = recorded["labels"].shape
    printed = (
        n for n, v in recorded.items() if v.shape[:1] != of_items and v.size <= _MOST_PRINTED
    )
    rates = jax.tree.map(jnp.zeros_like, rates)
    return KernelState(Position(state, printed), phase, rates, jnp.int32(-1), key)


@jax.jit
def _step(model: Model, _: None, chain: KernelState) -> KernelState:
    key, sweep_key = jax.random.split(chain.rng_key)
    state, info = model.transition(sweep_key, chain.z.state, chain.phase)
    phase = chain.phase._replace(iteration=chain.phase.iteration + 1)
    # Keep the first failure, since one during warm-up would otherwise go unnoticed.
    failed = jnp.where(chain.failed_block >= 0, chain.failed_block, info.failed_block)
    return KernelState(Position(state, chain.z), phase, info.acceptance, failed, key)


class _FlatState(Distribution):
    """An improper flat distribution. NumPyro samples it only for a chain's first state."""

    support = constraints.real_vector
    pytree_aux_fields = ("start",)

    def __init__(self, start: Callable[[Array], Array], size: int) -> None:
        self.start = start
        super().__init__(event_shape=(size,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(self.start(key), (*sample_shape, *self.event_shape))

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        return jnp.zeros(jnp.shape(value)[:-1])


class Site:
    """A model's state as one NumPyro site: a vector of floats, which hold the labels exactly."""

    @own_rules()
    def __init__(self, init: Callable[[Array], State], name: str) -> None:
        self.name = name
        init = jax.jit(init)
        self._leaves, self._structure = jax.tree.flatten(jax.eval_shape(init, jax.random.key(0)))
        self._ends = np.cumsum([leaf.size for leaf in self._leaves])
        self._start = jax.jit(lambda key: self.write(init(key))[name])

    def sample(self) -> State:
        """Declare the site in a NumPyro model, and return the present state."""
        packed = numpyro.sample(self.name, _FlatState(self._start, int(self._ends[-1])))
        return self.read({self.name: packed})

    def read(self, sites: Mapping[str, Any]) -> State:
        """Unpack the state in `gibbs_sites`, or the states of all draws in `mcmc.get_samples()`."""
        parts = jnp.split(sites[self.name], self._ends[:-1], axis=-1)
        leaves = [
            lax.convert_element_type(part.reshape(part.shape[:-1] + like.shape), like.dtype)
            for part, like in zip(parts, self._leaves, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def write(self, state: State) -> dict[str, Array]:
        """Pack `state` into the dictionary that a `gibbs_fn` returns."""
        leaves = jax.tree.leaves(state)
        return {self.name: jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])}
