"""The base classes of every value that is read from JSON, stored as JSON or sent as JSON."""

from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, SerializerFunctionWrapHandler, create_model, model_serializer


class Frozen(BaseModel):
    """A value that is checked when it is made, and never changes."""

    # Validators are built on first use, which keeps start-up short.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


_Model = TypeVar("_Model", bound=Frozen)


def with_fields(fields: Mapping[str, Any]) -> Callable[[type[_Model]], type[_Model]]:
    """Gives a class those of these fields, each a type and its `Field`, that it does not spell out itself."""

    def extend(base: type[_Model]) -> type[_Model]:
        added = {name: field for name, field in fields.items() if name not in base.model_fields}
        return create_model(
            base.__name__, __base__=base, __doc__=base.__doc__, __module__=base.__module__, **added
        )

    return extend


class Sparse(Frozen):
    """A result with optional parts. A field that was never given is left out of its JSON."""

    # With a return annotation, pydantic would publish that in place of the fields' schema.
    @model_serializer(mode="wrap")
    def _given_fields(self, serialize: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        given = self.model_fields_set
        return {name: value for name, value in serialize(self).items() if name in given}


class Caching(Frozen):
    """A value with cached properties. Copies and pickles drop them, so a changed copy reads no stale one."""

    def _fields(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in type(self).model_fields}

    def __copy__(self) -> Self:
        copy = super().__copy__()
        object.__setattr__(copy, "__dict__", copy._fields())
        return copy

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return super(Caching, self.__copy__()).__deepcopy__(memo)

    def __eq__(self, other: object) -> bool:
        # Pydantic would first compare what is cached too, and a cached array has no single answer.
        return self is other or super(Caching, self.__copy__()).__eq__(other)

    def __getstate__(self) -> dict[Any, Any]:
        return super().__getstate__() | {"__dict__": self._fields()}
