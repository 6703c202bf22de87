"""The base of frozen values that keep a lookup table beside their fields."""

from typing import Any, Self

from core.frozen import Frozen


class Caching(Frozen):
    """Copies and pickles leave cached properties behind, so a changed copy never reads a stale one."""

    def _fields(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in type(self).model_fields}

    def __copy__(self) -> Self:
        copy = super().__copy__()
        object.__setattr__(copy, "__dict__", copy._fields())
        return copy

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return super(Caching, self.__copy__()).__deepcopy__(memo)

    def __getstate__(self) -> dict[Any, Any]:
        return super().__getstate__() | {"__dict__": self._fields()}
