"""The base class of models that are built from checked input (a study) and keyword options."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from jaxclust.data.pairing import align_option
from jaxclust.data.settings import refuse_unknown
from jaxclust.errors import InputError
from jaxclust.models.migrations import upgrade_saved
from jaxclust.models.protocol import DataT, Model, OptionsT, PriorsT, StateT


class Savable(Protocol):
    def to_saved(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Return numeric arrays, and everything else as a dictionary that JSON can hold."""


StudyT = TypeVar("StudyT", bound=Savable)


class Prepared(NamedTuple):
    """The parts of a model, and its settings with every default filled in."""

    data: Any
    priors: Any
    options: Any
    settings: Any


class Source(NamedTuple):
    """A model's checked input, the options that the user gave, and all of its settings."""

    study: Any
    given: dict[str, Any]
    settings: Any


class _WithVariants:
    """Lets the options select a subclass.

    It is the last base class, so that `inspect.signature` shows `__init__` and not `__new__`.
    """

    # The model's own class, and its direct subclass with `exact_components`.
    _variants: ClassVar[tuple[Any, Any] | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        base: Any = next(one for one in cls.__bases__ if issubclass(one, _WithVariants))
        if vars(cls).get("exact_components") and "kind" not in vars(cls):
            base._variants = base, cls

    @classmethod
    def variant_for(cls, given: Mapping[str, Any]) -> type[Self]:
        """Return the class that the options `given` select. `n_clusters` may select a subclass."""
        if cls._variants is None:
            return cls
        base, fixed_size = cls._variants
        if given.get("n_clusters") is None:
            return base if issubclass(cls, fixed_size) else cls
        return cls if issubclass(cls, fixed_size) else fixed_size

    def __new__(cls, *data: Any, **given: Any) -> Self:
        # Pickle and copy pass nothing, and must get the class that they name.
        return object.__new__(cls.variant_for(given) if data or given else cls)


class ConfiguredModel(
    Model[DataT, PriorsT, StateT, OptionsT],
    Generic[DataT, PriorsT, StateT, OptionsT, StudyT],
    _WithVariants,
):
    """A model that keeps its input and options, and so has `settings`, `replace` and saving."""

    study_type: ClassVar[Any]
    """The class of the checked input, with `to_saved` and `from_saved`."""

    settings_type: ClassVar[Any]
    """A dataclass of the keyword options and their defaults, such as a `BaseSettings`."""

    @staticmethod
    @abstractmethod
    def prepare(study: StudyT, settings: Any) -> Prepared:
        """Check the options, and build the arrays and priors that the sampler reads.

        Parameters
        ----------
        study
            The checked input, an instance of `study_type`.
        settings
            The user's options, an instance of `settings_type`.
        """

    def _configure(self, study: StudyT, given: Mapping[str, Any]) -> None:
        known = [field.name for field in dataclasses.fields(self.settings_type)]
        if "n_clusters" not in known and given.get("n_clusters", 0) is None:
            given = {name: value for name, value in given.items() if name != "n_clusters"}
        refuse_unknown(given, known, self.kind)
        labels = getattr(study, "option_labels", {})
        given = {n: align_option(v, labels[n], n) if n in labels else v for n, v in given.items()}
        data, priors, options, settings = self.prepare(study, self.settings_type(**given))
        Model.__init__(self, data, priors, options, Source(study, _plain(dict(given)), settings))

    @classmethod
    def _from_study(cls, study: StudyT, given: Mapping[str, Any]) -> Self:
        model = object.__new__(cls.variant_for(given))
        model._configure(study, given)
        return model

    @property
    def study(self) -> StudyT:
        """The checked input."""
        if self.source is None:
            raise InputError(
                "This model has passed through a JAX transformation, which drops its ids and "
                "column names. Use the model that you made from the data."
            )
        return self.source.study

    @property
    def settings(self) -> dict[str, Any]:
        """Every option and prior, including the defaults that were chosen from the data."""
        return _plain(dataclasses.asdict(self.source.settings))

    def replace(self, **changes: object) -> Self:
        """Return a model of the same data with other options or priors.

        Parameters
        ----------
        **changes
            Any of the model's keyword options. The options given earlier are kept.
        """
        return self._from_study(self.study, {**self.source.given, **changes})

    def variants(self, changes: Sequence[Mapping[str, Any]]) -> list[Self]:
        models = [self.replace(**change) for change in changes]
        if not all(model.fixed_clusters for model in models):
            return models
        # Padded to the most clusters, they all share one compiled program.
        most = max(model.n_slots for model in models)
        return [model.replace(max_clusters=most) for model in models]

    def to_saved(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays, study = self.study.to_saved()
        return arrays, {"study": study, "given": self.source.given, "settings": self.settings}

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> Self:
        study = cls.study_type.from_saved(arrays, settings["study"])
        settings = upgrade_saved(cls, study, settings)
        # The filled-in settings keep a saved model the same, should a default ever change.
        model = cls._from_study(study, settings["settings"])
        source = model.source._replace(given=dict(settings["given"]))
        return model.assemble(model.data, model.priors, model.options, source)

    def __repr__(self) -> str:
        if self.source is None:
            return f"<{self.kind} model>"
        given = "".join(f", {name}={value!r}" for name, value in self.source.given.items())
        return f"<{self.kind} model of {len(self.ids):,} {self.item_dim}s{given}>"


def _plain(value: Any) -> Any:
    """Return a copy made of the types that JSON can hold."""
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value
