"""What a model provides, so that sampling, summaries and files need to know nothing else."""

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


class _Passenger:
    """Carries the user's names through a pytree without making two models differ in type."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Passenger)

    def __hash__(self) -> int:
        return 0


class Model(Migrations, ABC, Generic[DataT, PriorsT, StateT, OptionsT]):
    """Data and priors, as an immutable pytree. It is generic in the types of its parts.

    Attributes
    ----------
    data, priors
        Pytrees of arrays: the leaves. Changing their values compiles nothing anew.
    options
        Hashable settings that shape the compiled program.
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
    """What is clustered, in the singular: "patient", "subject"."""

    blocks: ClassVar[tuple[str, ...]]
    """The names of the blocks of one sweep, in order."""

    cluster_variables: ClassVar[tuple[str, ...]] = ()
    """The recorded variables whose first axis runs over cluster slots; relabelling permutes it."""

    item_variables: ClassVar[tuple[str, ...]] = ("labels", "log_likelihood")
    """The recorded variables whose first axis runs over the items; padding is cut off it."""

    fixed_clusters: ClassVar[bool] = False
    """Whether the user chose the number of clusters, so that an empty one is worth a warning."""

    latent_classes: ClassVar[bool] = False
    """Whether components that are all in use are reported, even if no item clearly prefers one."""

    exact_components: ClassVar[bool] = False
    """Whether the clusters are the model's `n_slots` components, which are then never pooled."""

    fit_type: ClassVar[Any] = None
    """The subclass of `Fit` that has the model's own methods and plots, if there is one."""

    command: ClassVar[Command | None] = None
    """The model's flags, if it is on the command line."""

    corrects_draws: bool = False
    """Whether `Results.derived` has anything to save."""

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
        """Make a model from its parts, without any check."""
        model = object.__new__(cls)
        Model.__init__(model, data, priors, options, source)
        return model

    def _flatten(self) -> tuple[tuple[DataT, PriorsT], tuple[OptionsT, _Passenger]]:
        return (self.data, self.priors), (self.options, _Passenger(self.source))

    @classmethod
    def _unflatten(cls, static: tuple[OptionsT, _Passenger], parts: tuple[DataT, PriorsT]) -> Self:
        # A traced program serves many data sets, so it must not hand back the first one's names.
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(parts))
        return cls.assemble(*parts, static[0], None if traced else static[1].value)

    @own_rules()
    def as_jax(self) -> Self:
        """The same model with JAX arrays, in the caller's precision."""
        return jax.tree.map(jnp.asarray, self)

    def algorithm(self, *, blocks: Mapping[str, Block | None] | None = None) -> Algorithm[StateT]:
        """The sampler as pure `init(key)` and `step(key, state)` functions.

        `init(position, key)`, as BlackJAX calls it, starts from a state or from a dictionary of
        some of its fields, and draws the rest.

        Parameters
        ----------
        blocks
            Replacements by name (see `model.blocks`): a function `(key, model, state) -> state`,
            or None to hold that block fixed.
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
        """One sweep. It is exact without a `phase`, and once the phase is past warm-up."""
        model = self.as_jax()
        run = Sweep(key, model, state, self.blocks, blocks or {}, phase)
        model.sweep(run)
        return run.finish()

    def slots_to_keep(self, labels: np.ndarray) -> int:
        """How many leading slots of the cluster variables to store, for draws with these labels.

        A model that answers with fewer than `n_slots` must record zeros in its empty slots.
        """
        return self.n_slots

    def is_crowded(self, states: Mapping[str, np.ndarray]) -> bool:
        """Whether these chains' states (by field) call for more slots. Asked during warm-up."""
        return False

    def with_more_room(self) -> Self:
        """The model with which crowded chains start again."""
        raise NotImplementedError(f"{self.kind} cannot grow.")

    def variants(self, changes: Sequence[Mapping[str, Any]]) -> list[Self]:
        """The same data under each set of options, for `sweep`."""
        raise NotImplementedError(f"{self.kind} has no options to sweep over.")

    def joined_duplicates(
        self, draws: Mapping[str, np.ndarray], pools: np.ndarray, components: np.ndarray
    ) -> np.ndarray:
        """The partition `components`, with those of a pool joined if they predict the same."""
        return components

    def with_common_slopes(self) -> Self | None:
        """The model whose clusters share all slopes, if this one's have some of their own."""
        return None

    @classmethod
    def on_one_program(cls, models: Sequence[Self]) -> list[Self]:
        """Variants for short-lived fits, changed so that they share a compilation if they can."""
        return list(models)

    @property
    def sampling_units(self) -> np.ndarray | None:
        """A number for each item, if some were sampled together and must share a fold."""
        return None

    @property
    def mask(self) -> Any:
        """True for each item that counts, or None if all do.

        An item that does not count affects no update, start, prior or summary. Its label is any
        valid one, and its log likelihood is recorded as 0.
        """
        return getattr(self.data, "mask", None)

    def padded(self, n_items: int) -> Self:
        """The same posterior for the kernel, with masked items appended up to `n_items`.

        Models of different sizes then share a program. `ids` stay as they are. A model that cannot
        be padded returns itself.
        """
        return self

    def subset(self, positions: np.ndarray) -> Self:
        """The same priors, options and encodings on the items at `positions`, in that order.

        Subsets with equally many items should have equal shapes, so that they share a program.
        """
        raise NotImplementedError(f"{self.kind} has no method subset(positions).")

    @abstractmethod
    def initial_state(self, key: Array) -> StateT:
        """A random starting point."""

    @abstractmethod
    def sweep(self, run: Sweep) -> None:
        """Call `run` once for each block."""

    @abstractmethod
    def log_joint(self, state: StateT) -> Array:
        """The log density of the data and the state, up to a constant."""

    @abstractmethod
    def record(self, state: StateT) -> dict[str, Array]:
        """What is kept of one draw.

        It holds "labels" (the cluster slot of each item), "log_likelihood" (one value for each
        item) and the model's parameters.
        """

    @property
    @abstractmethod
    def ids(self) -> pd.Index:
        """The user's name for each clustered item."""

    @property
    @abstractmethod
    def n_slots(self) -> int:
        """The number of cluster slots in use: every label is below it. A fit drops the rest."""

    @abstractmethod
    def results(self, draws: Mapping[str, np.ndarray], partition: np.ndarray) -> Results:
        """Interpret relabelled draws in the user's terms."""

    @abstractmethod
    def to_saved(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The model as numeric arrays and a dictionary that JSON can hold."""

    @classmethod
    @abstractmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> Self:
        """The inverse of `to_saved`."""


def _start_at(state: State, position: object) -> State:
    """`state` with the fields that `position` gives, and no weak type to compile twice for."""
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


def compact_labels(labels: Array, n_slots: int) -> Array:
    """Labels in the smallest type that holds them, for `Model.record`."""
    return labels.astype(jnp.int8 if n_slots <= 127 else jnp.int16)


def present(part: PartT | None) -> PartT:
    """An optional part of a model or its state, for an update that cannot do without it."""
    if part is None:
        raise InputError(
            "This update needs a part that the model was built without. "
            "model.blocks names the updates that apply to it."
        )
    return part


def occupied(model: Model, labels: Array) -> Array:
    """A mask over `model.options.n_components`: those that hold an item that counts."""
    members = labels[:, None] == jnp.arange(model.options.n_components)
    return jnp.any(members if model.mask is None else members & model.mask[:, None], axis=0)


def field_name(path: jax.tree_util.KeyPath) -> str:
    """The dotted name under which a leaf of a state is saved."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def without_padding(model: Model, states: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The fields of chains' states of `model.padded(...)`, cut to the shapes of `model`'s own."""
    shapes = jax.eval_shape(model.algorithm().init, jax.random.key(0))
    return {
        field_name(path): states[field_name(path)][(slice(None), *map(slice, leaf.shape))]
        for path, leaf in jax.tree.leaves_with_path(shapes)
    }


def counted_items(model: Model) -> np.ndarray:
    """`Model.mask` as an array, even if all items count."""
    mask = model.mask
    return np.ones(len(model.ids), bool) if mask is None else np.asarray(mask, bool)
