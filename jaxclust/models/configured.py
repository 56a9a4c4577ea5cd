"""A model that is made from a checked study and keyword settings, and can be remade from them."""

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
        """Numeric arrays, and the rest as a dictionary that JSON can hold."""


StudyT = TypeVar("StudyT", bound=Savable)


class Prepared(NamedTuple):
    """The parts of a model, and its settings with every default filled in."""

    data: Any
    priors: Any
    options: Any
    settings: Any


class Source(NamedTuple):
    study: Any
    given: dict[str, Any]
    settings: Any


class _WithVariants:
    """Lets options select a subclass. As the last base, it leaves the signatures to `__init__`."""

    # The model's own class, and its direct subclass with `exact_components`.
    _variants: ClassVar[tuple[Any, Any] | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        usual: Any = next(base for base in cls.__bases__ if issubclass(base, _WithVariants))
        if vars(cls).get("exact_components") and "kind" not in vars(cls):
            usual._variants = usual, cls

    @classmethod
    def variant_for(cls, given: Mapping[str, Any]) -> type[Self]:
        """The class that these options select: `n_clusters` selects the mixture of that size."""
        if cls._variants is None:
            return cls
        usual, sized = cls._variants
        if given.get("n_clusters") is None:
            return usual if issubclass(cls, sized) else cls
        return cls if issubclass(cls, sized) else sized

    def __new__(cls, *data: Any, **given: Any) -> Self:
        # Pickle and copy pass nothing, and must get the class that they name.
        return object.__new__(cls.variant_for(given) if data or given else cls)


class ConfiguredModel(
    Model[DataT, PriorsT, StateT, OptionsT],
    Generic[DataT, PriorsT, StateT, OptionsT, StudyT],
    _WithVariants,
):
    """Gives a model `settings`, `replace` and its saved form."""

    study_type: ClassVar[Any]
    """The checked input, with `to_saved` and `from_saved`."""

    settings_type: ClassVar[Any]
    """A dataclass of the keyword options and their defaults."""

    @staticmethod
    @abstractmethod
    def prepare(study: StudyT, settings: Any) -> Prepared:
        """Check the settings and lay the study out for the kernel."""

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
        """Every option and prior, with the defaults that the data gave."""
        return _plain(dataclasses.asdict(self.source.settings))

    def replace(self, **changes: object) -> Self:
        """The same data under other options or priors."""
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
    """A copy that JSON can hold."""
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value
