"""The interface of a model. Sampling, summaries and saved files use nothing else of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclust.errors import InputError
from jaxclust.models.blocks import Block, Info, Phase, Sweep
from jaxclust.models.command import Command
from jaxclust.models.migrations import Migrations
from jaxclust.numerics.rules import own_rules

if TYPE_CHECKING:
    import pandas as pd

    from jaxclust.models.results import Results

State = Any
"""A model's own named tuple of arrays."""

DataT = TypeVar("DataT")
PriorsT = TypeVar("PriorsT")
StateT = TypeVar("StateT")
PartT = TypeVar("PartT")
OptionsT = TypeVar("OptionsT", bound=Hashable)

MODELS: dict[str, type[Model]] = {}
"""Every model class by its `kind`, so that a saved fit finds its model."""


class Algorithm(NamedTuple, Generic[StateT]):
    """A sampler in BlackJAX's form. Both functions are safe under jit, vmap and scan."""

    init: Callable[..., StateT]
    step: Callable[[Array, StateT], tuple[StateT, Info]]


class _Uncompared:
    """Carries a model's `source` through a pytree, but is ignored when pytrees are compared.

    Models with different ids or column names therefore share a compiled program.
    """

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Uncompared)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        # This is part of a cached program's key, which must not hold a memory address.
        return "<source>"


class Model(Migrations, ABC, Generic[DataT, PriorsT, StateT, OptionsT]):
    """A model's data and priors, as an immutable pytree.

    The class is generic in the types of its data, priors, state and options.

    Attributes
    ----------
    data, priors
        Pytrees of arrays, which are the model's leaves. New values need no recompilation.
    options
        Hashable settings that are static in the compiled program.
    source
        The input in the user's terms (ids, column names, encodings). It is None under a JAX
        transformation, so kernels must not read it.

    Examples
    --------
    >>> model = jc.PPMx.from_frame(jc.PPMx.simulate(n=30).frame, response="y", covariates=["x1"])
    >>> state = model.algorithm().init(jax.random.key(0))
    >>> model.record(state)["labels"].shape
    (30,)
    """

    kind: ClassVar[str]
    """The name of the model in saved files."""

    item_dim: ClassVar[str] = "item"
    """The name of what is clustered, in the singular: "patient", "subject"."""

    blocks: ClassVar[tuple[str, ...]]
    """The names of the blocks of one sweep, in order."""

    cluster_variables: ClassVar[tuple[str, ...]] = ()
    """The recorded variables whose first axis runs over the components, and is relabelled."""

    item_variables: ClassVar[tuple[str, ...]] = ("labels", "log_likelihood")
    """The recorded variables whose first axis runs over the items; padding is cut off it."""

    fixed_clusters: ClassVar[bool] = False
    """True if the user chose the number of clusters. An empty cluster then gives a warning."""

    latent_classes: ClassVar[bool] = False
    """True to report every occupied component as a cluster, even if the classes overlap."""

    exact_components: ClassVar[bool] = False
    """True if the clusters are the model's `n_slots` components, which are then never pooled."""

    fit_type: ClassVar[Any] = None
    """The subclass of `Fit` that has the model's own methods and plots, if there is one."""

    command: ClassVar[Command | None] = None
    """The model's flags, if it is on the command line."""

    corrects_draws: bool = False
    """True if `Results.derived` returns adjusted draws, which a saved fit must hold."""

    data: DataT
    priors: PriorsT
    options: OptionsT
    source: Any

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        # Users call these inside their own programs, whose JAX settings may be stricter.
        for name in {"initial_state", "log_joint", "record"} & set(vars(cls)):
            setattr(cls, name, own_rules()(getattr(cls, name)))
        if "kind" in vars(cls):
            MODELS[cls.kind] = cls

    def __init__(self, data: DataT, priors: PriorsT, options: OptionsT, source: object) -> None:
        vars(self).update(data=data, priors=priors, options=options, source=source)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A model is immutable: use model.replace({name}=...) for a new one.")

    @classmethod
    def assemble(cls, data: DataT, priors: PriorsT, options: OptionsT, source: object) -> Self:
        """Make a model from its parts, without any check.

        Parameters
        ----------
        data, priors, options, source
            The attributes of the new model.
        """
        model = object.__new__(cls)
        Model.__init__(model, data, priors, options, source)
        return model

    def _flatten(self) -> tuple[tuple[DataT, PriorsT], tuple[OptionsT, _Uncompared]]:
        return (self.data, self.priors), (self.options, _Uncompared(self.source))

    @classmethod
    def _unflatten(cls, static: tuple[OptionsT, _Uncompared], parts: tuple[DataT, PriorsT]) -> Self:
        # A traced program serves many data sets, so it must not hand back the first one's names.
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(parts))
        return cls.assemble(*parts, static[0], None if traced else static[1].value)

    @own_rules()
    def as_jax(self) -> Self:
        """Return the same model with JAX arrays, in the caller's precision."""
        return jax.tree.map(jnp.asarray, self)

    def algorithm(self, *, blocks: Mapping[str, Block | None] | None = None) -> Algorithm[StateT]:
        """Return the sampler as the pure functions `init(key)` and `step(key, state)`.

        `init(position, key)`, as BlackJAX calls it, starts from a state or from a dictionary of
        some of its fields, and draws the other fields.

        Parameters
        ----------
        blocks
            Replacements for the blocks that `model.blocks` names. Each is a function
            `(key, model, state) -> state`, or None to skip that block.
        """
        unknown = sorted(set(blocks or ()) - set(self.blocks))
        if unknown:
            raise InputError(f"{self.kind} has no block {unknown[0]!r}; it has {self.blocks}.")

        @own_rules()
        def init(key: Any, rng_key: Array | None = None) -> StateT:
            # BlackJAX calls init(position, rng_key).
            position, key = ({}, key) if rng_key is None else (key, rng_key)
            return _start_at(self.as_jax().initial_state(key), position)

        def step(key: Array, state: StateT) -> tuple[StateT, Info]:
            return self.transition(key, state, blocks=blocks)

        return Algorithm(init, step)

    @own_rules()
    def transition(
        self,
        key: Array,
        state: StateT,
        phase: Phase | None = None,
        *,
        blocks: Mapping[str, Block | None] | None = None,
    ) -> tuple[StateT, Info]:
        """Run one Gibbs sweep, and return the new state and its `Info`.

        Parameters
        ----------
        key, state
            A JAX random key, and the current state.
        phase
            The sweep's position in its run. Proposals adapt during warm-up. After warm-up, or
            without a phase, the sweep leaves the posterior invariant.
        blocks
            Replacements for blocks, as in `algorithm`.
        """
        model = self.as_jax()
        run = Sweep(key, model, state, self.blocks, blocks or {}, phase)
        model.sweep(run)
        return run.finish()

    def slots_to_keep(self, labels: np.ndarray) -> int:
        """Return how many leading components of the cluster variables to store.

        A model that returns fewer than `n_slots` must record zeros for its empty components.

        Parameters
        ----------
        labels
            The labels of the draws that are about to be stored.
        """
        return self.n_slots

    def is_crowded(self, states: Mapping[str, np.ndarray]) -> bool:
        """Return whether the chains need more components. This is checked during warm-up.

        Parameters
        ----------
        states
            The chains' current states by field, each with a leading axis over the chains.
        """
        return False

    def with_more_room(self) -> Self:
        """Return the model with more components, with which the chains restart if `is_crowded`."""
        raise NotImplementedError(f"{self.kind} cannot add components.")

    def variants(self, changes: Sequence[Mapping[str, Any]]) -> list[Self]:
        """Return a model of the same data for each set of options, for `jaxclust.sweep`.

        Parameters
        ----------
        changes
            For each new model, the options that differ from this one's.
        """
        raise NotImplementedError(f"{self.kind} has no options to sweep over.")

    def joined_duplicates(
        self, draws: Mapping[str, np.ndarray], pools: np.ndarray, components: np.ndarray
    ) -> np.ndarray:
        """Return the partition `components`, after merging components that predict the same.

        Parameters
        ----------
        draws
            The recorded draws, shaped (chain, draw, ...).
        pools
            A coarser partition. Only components within one of its clusters may be merged.
        components
            The label of each item that counts, in a partition by mixture component.
        """
        return components

    def with_common_slopes(self) -> Self | None:
        """Return the model whose clusters share all slopes, or None if they already do."""
        return None

    @classmethod
    def on_one_program(cls, models: Sequence[Self]) -> list[Self]:
        """Pad models so that they share one compiled program, if they can.

        Parameters
        ----------
        models
            The result of `variants`. The padded models serve only the short fits to folds.
        """
        return list(models)

    @property
    def sampling_units(self) -> np.ndarray | None:
        """Each item's primary sampling unit, or None. The items of a unit share a fold."""
        return None

    @property
    def mask(self) -> Any:
        """A boolean for each item that says whether it counts, or None if all do.

        A masked item affects no update, starting point, prior or summary. Its label is any valid
        one, and its log likelihood is recorded as 0.
        """
        return getattr(self.data, "mask", None)

    def padded(self, n_items: int) -> Self:
        """Append masked items, which leaves the posterior and the `ids` unchanged.

        Models of different sizes then share a compiled program. A model that cannot be padded
        returns itself.

        Parameters
        ----------
        n_items
            The number of items after padding.
        """
        return self

    def subset(self, positions: np.ndarray) -> Self:
        """Return the model of some items, with the same priors, options and encodings.

        Subsets with equally many items should have equal shapes, so that they share a compiled
        program.

        Parameters
        ----------
        positions
            The distinct positions in `ids` of the items to keep, in their new order.
        """
        raise NotImplementedError(f"{self.kind} has no method subset(positions).")

    @abstractmethod
    def initial_state(self, key: Array) -> StateT:
        """Draw a starting state with the random `key`."""

    @abstractmethod
    def sweep(self, run: Sweep) -> None:
        """Define one Gibbs sweep, by calling `run(name, block)` for each of `blocks`."""

    @abstractmethod
    def log_joint(self, state: StateT) -> Array:
        """Return the joint log density of the data and `state`, up to a constant."""

    @abstractmethod
    def record(self, state: StateT) -> dict[str, Array]:
        """Return the variables that a fit stores for `state`.

        They are "labels" (each item's mixture component), "log_likelihood" (one value for each
        item) and the model's parameters.
        """

    @property
    @abstractmethod
    def ids(self) -> pd.Index:
        """The user's name for each clustered item."""

    @property
    @abstractmethod
    def n_slots(self) -> int:
        """The number of mixture components, without padding. Every label is below it."""

    @abstractmethod
    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> Results:
        """Return the `Results` that express the draws in the user's terms.

        Parameters
        ----------
        draws
            The relabelled draws, shaped (chain, draw, ...).
        partition
            The estimated cluster of each item.
        """

    @abstractmethod
    def to_saved(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Return the model as numeric arrays and a dictionary that JSON can hold."""

    @classmethod
    @abstractmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> Self:
        """Rebuild a model from the `arrays` and `settings` that `to_saved` returned."""


def _start_at(state: State, position: object) -> State:
    """Overwrite the fields that `position` gives. Weak types are cast, to avoid recompilation."""
    given = position._asdict() if isinstance(position, type(state)) else position
    if not isinstance(given, Mapping) or not set(given) <= set(state._fields):
        raise InputError(
            f"A position is a state, or a dictionary of some of its fields {state._fields}."
        )

    def checked(path: jax.tree_util.KeyPath, drawn: Array, value: Array) -> Array:
        if (value := jnp.asarray(value)).shape != drawn.shape:
            name = "position" + jax.tree_util.keystr(path)
            raise InputError(f"{name} must have the shape {drawn.shape}, not {value.shape}.")
        return jax.lax.convert_element_type(value, drawn.dtype)

    return jax.tree.map_with_path(checked, state, state._replace(**given))


def compact_labels(labels: Array, n_components: int) -> Array:
    """Cast labels to the smallest integer type that holds them, for `Model.record`."""
    return labels.astype(jnp.int8 if n_components <= 127 else jnp.int16)


def present(part: PartT | None) -> PartT:
    """Return an optional part of a model or its state, and raise an InputError if it is None."""
    if part is None:
        raise InputError(
            "This update needs a part that the model was built without. "
            "model.blocks names the updates that apply to it."
        )
    return part


def occupied(model: Model, labels: Array) -> Array:
    """Return a boolean for each component that says whether it holds an unmasked item."""
    members = labels[:, None] == jnp.arange(model.options.n_components)
    return jnp.any(members if model.mask is None else members & model.mask[:, None], axis=0)


def field_name(path: jax.tree_util.KeyPath) -> str:
    """Return the dotted name under which a leaf of a state is saved."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def without_padding(model: Model, states: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Cut the chains' states of `model.padded(...)` to the shapes of `model`'s own states."""
    shapes = jax.eval_shape(model.algorithm().init, jax.random.key(0))
    return {
        field_name(path): states[field_name(path)][(slice(None), *map(slice, leaf.shape))]
        for path, leaf in jax.tree.leaves_with_path(shapes)
    }


def counted_items(model: Model) -> np.ndarray:
    """Return `Model.mask` as an array, even if all items count."""
    mask = model.mask
    return np.ones(len(model.ids), bool) if mask is None else np.asarray(mask, bool)
