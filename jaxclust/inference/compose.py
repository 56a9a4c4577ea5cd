"""The samplers as parts of other JAX programs. Everything follows the caller's precision."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclust.data.settings import integer_in_range
from jaxclust.errors import InputError
from jaxclust.inference.plan import Plan
from jaxclust.inference.program import Span, advance_chain, start_chain
from jaxclust.models.protocol import Model, State
from jaxclust.numerics.imports import late_import
from jaxclust.numerics.rules import own_rules

if TYPE_CHECKING:
    from jaxclust.inference.numpyro_kernel import Kernel, Site

__all__ = ["Samples", "numpyro_kernel", "numpyro_site", "relabel", "sample", "stack"]


class Samples(NamedTuple):
    """The result of `sample`. With `chains`, every array has a leading axis for them.

    Attributes
    ----------
    draws
        The fields of `model.record`, shaped (draws, ...) and not relabelled.
    acceptance
        The acceptance probability of each Metropolis block in the kept sweeps.
    state
        The last state, which holds the proposals as tuned in warm-up.
    failed_block
        The position in `model.blocks` of the first block that left a NaN or +inf, else -1.
        Compiled code cannot raise, so check it.
    """

    draws: dict[str, Array]
    acceptance: dict[str, Array]
    state: State
    failed_block: Array


@own_rules()
def sample(
    key: Array, model: Model, *, warmup: int, draws: int, thin: int = 1, chains: int | None = None
) -> Samples:
    """Warm up and sample, as a pure function that is safe under jit and vmap.

    Parameters
    ----------
    key
        A JAX random key.
    model
        The model to sample. It may be traced.
    warmup, draws, thin
        As for `jaxclust.sample`. They are Python integers, and so static under jit.
    chains
        The number of independent chains, which run under vmap. By default there is one chain, and
        the results have no chain axis.
    """
    _require_model(model)
    plan = Plan(chains=1 if chains is None else chains, warmup=warmup, draws=draws, thin=thin)
    chain = functools.partial(_chain, model, plan.span(0, plan.sweeps), draws=plan.draws)
    return chain(key) if chains is None else jax.vmap(chain)(jax.random.split(key, plan.chains))


@functools.partial(jax.jit, static_argnames="draws")
def _chain(model: Model, span: Span, key: Array, *, draws: int) -> Samples:
    chunk = advance_chain(model, key, start_chain(model, key), span, capacity=draws)
    kept, acceptance = jax.tree.map(lambda rows: rows[:draws], (chunk.draws, chunk.acceptance))
    return Samples(kept, acceptance, chunk.state, chunk.failure[1])


@own_rules()
def relabel(labels: ArrayLike, reference: ArrayLike, n_slots: int) -> tuple[Array, Array]:
    """Permute the labels of each draw so that most items agree with a reference partition.

    This is the ECR algorithm (Papastamoulis and Iliopoulos, 2010), solved as a linear assignment.

    Parameters
    ----------
    labels
        The draws of the labels, shaped (..., items).
    reference
        The reference partition, shaped (items,).
    n_slots
        The number of mixture components: a Python integer above every label of both.

    Returns
    -------
    labels
        The permuted labels, in the same shape.
    order
        The permutations, shaped (..., n_slots). Cluster k was component `order[k]`, so
        `values[order]` relabels one draw of a cluster variable.
    """
    labels, reference = jnp.asarray(labels), jnp.asarray(reference)
    if reference.ndim != 1 or labels.shape[-1:] != reference.shape:
        raise InputError(
            "relabel needs labels shaped (..., items) and a reference shaped (items,), "
            f"not {labels.shape} and {reference.shape}."
        )
    return _relabel(labels, reference, n_slots=integer_in_range(n_slots, "n_slots"))


@functools.partial(jax.jit, static_argnames="n_slots")
def _relabel(labels: Array, reference: Array, *, n_slots: int) -> tuple[Array, Array]:
    assign = late_import("optax.assignment").hungarian_algorithm

    def one_draw(labels: Array) -> tuple[Array, Array]:
        overlap = jnp.zeros((n_slots, n_slots)).at[reference, labels].add(1)
        clusters, components = assign(-overlap)
        # Optax returns the pairs in no particular order.
        order = components[jnp.argsort(clusters)]
        return jnp.argsort(order)[labels].astype(labels.dtype), order

    return jnp.vectorize(one_draw, signature="(items)->(items),(components)")(labels)


@own_rules()
def stack(models: Iterable[Model]) -> Model:
    """Combine models into one whose arrays have a leading axis, as an argument for `jax.vmap`.

    Parameters
    ----------
    models
        Models of one kind. They may differ in the values of their data and priors.

    Raises
    ------
    InputError
        If the models differ in kind, in a static option, or in the shape of an array.
    """
    if isinstance(models, Model) or not (models := list(models)):
        raise InputError("stack needs a list of at least one model.")
    for model in models:
        _require_model(model)
    models = [model.beside(models) for model in models]
    for place, model in enumerate(models):
        if difference := _difference(models[0], model):
            raise InputError(
                f"Models 0 and {place} cannot be stacked: they differ in {difference}. Give them "
                "the same options and shapes, or use jc.sample_many, which takes any models."
            )

    def join(*leaves: ArrayLike) -> Any:
        # NumPy arrays are not converted, so that the call that uses them sets the precision.
        return (jnp if any(isinstance(leaf, Array) for leaf in leaves) else np).stack(leaves)

    data, priors = jax.tree.map(join, *((model.data, model.priors) for model in models))
    return models[0].assemble(data, priors, models[0].options, None)


def _difference(first: Model, other: Model) -> str | None:
    if type(first) is not type(other):
        return f"kind ({first.kind} and {other.kind})"
    if first.options != other.options:
        for name in getattr(first.options, "_fields", ()):
            if (a := getattr(first.options, name)) != (b := getattr(other.options, name)):
                return f"the option {name} ({a!r} and {b!r})"
        return f"their options ({first.options!r} and {other.options!r})"
    ours, theirs = _shapes(first), _shapes(other)
    for name in ours | theirs:
        if (a := ours.get(name, "absent")) != (b := theirs.get(name, "absent")):
            return f"the shape of {name} ({a} and {b})"
    return None if len({*map(jax.tree.structure, (first, other))}) == 1 else "their structure"


def _shapes(model: Model) -> dict[str, tuple[int, ...]]:
    return {
        part + jax.tree_util.keystr(path): np.shape(leaf)
        for part in ("data", "priors")
        for path, leaf in jax.tree.leaves_with_path(getattr(model, part))
    }


def _require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"This needs a model, such as jc.BAREB(...), not {type(model).__name__}.")


def numpyro_kernel(model: Model) -> Kernel:
    """Return the model's sampler as a kernel for `numpyro.infer.MCMC`.

    It adapts during NumPyro's warm-up, and its samples are the fields of `model.record`. The
    extra fields "acceptance" and "failed_block" are as in `Samples`.

    Parameters
    ----------
    model
        The model to sample. It holds its data, so `mcmc.run` takes only a key.
    """
    _require_model(model)
    return late_import("jaxclust.inference.numpyro_kernel").Kernel(model)


def numpyro_site(init: Callable[[Array], State], *, name: str = "clusters") -> Site:
    """Represent a model's whole state as one Gibbs site of a NumPyro model, for `HMCGibbs`.

    Parameters
    ----------
    init
        A function from a key to a chain's first state, such as `model.algorithm().init`.
    name
        The name of the site.

    Returns
    -------
    site
        `site.sample()` gives the state inside the NumPyro model, and adds nothing to its density.
        `site.read(sites)` and `site.write(state)` convert from and to NumPyro's dictionaries.
    """
    if not callable(init):
        raise InputError("numpyro_site needs a function of a key, such as model.algorithm().init.")
    return late_import("jaxclust.inference.numpyro_kernel").Site(init, name)
