"""A model's keyword options, declared once with their types and defaults.

A typed dictionary declares them, since that is what type checkers accept for `**options`. The
dataclass that the model's `prepare` reads is derived from it::

    class MyOptions(TypedDict, total=False):
        n_clusters: int                                # the default is None
        concentration: Annotated[float, Default(1.0)]

    class MySettings(BaseSettings, options=MyOptions): ...
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, Self, get_type_hints


@dataclasses.dataclass(frozen=True, eq=False)
class Default:
    """The default value of an option, as metadata of its `Annotated` type."""

    value: object


@dataclasses.dataclass(frozen=True)
class BaseSettings:
    """A frozen, keyword-only dataclass with a field for each key of the class argument `options`.

    A subclass may add properties, further fields, and other defaults.
    """

    def __init_subclass__(cls, options: type) -> None:
        inherited, fields = cls.names(), {}
        for name, hint in get_type_hints(options, include_extras=True).items():
            if name in vars(cls):
                fields[name] = hint
            elif name not in inherited:
                marks = [m for m in getattr(hint, "__metadata__", ()) if isinstance(m, Default)]
                setattr(cls, name, marks[0].value if marks else None)
                fields[name] = hint
        cls.__annotations__ = fields | cls.__annotations__
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    @classmethod
    def names(cls) -> list[str]:
        """Return the names of the options."""
        return [field.name for field in dataclasses.fields(cls)]

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some options changed."""
        return dataclasses.replace(self, **changes)

    # The values are unchecked until `prepare` has read them, so they have no static type.
    if TYPE_CHECKING:

        def __init__(self, **options: Any) -> None: ...

        def __getattr__(self, name: str) -> Any: ...
