"""The mathematics. `import bonusmalus` offers the names that are listed here; the modules are internal."""

# `import bonusmalus` looks for its name in this file, to tell this package from another of the same name.

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from core.errors import BonusMalusError, FitError, InputError
    from core.interface import fit, loss_distribution, renew
    from core.model import Model

__all__ = ["BonusMalusError", "FitError", "InputError", "Model", "fit", "loss_distribution", "renew"]

_HOMES = {"fit": "interface", "loss_distribution": "interface", "renew": "interface", "Model": "model"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that one small module of `core` does not bring in NumPy and Polars.
    if name not in __all__:
        raise AttributeError(f"module 'core' has no attribute {name!r}")
    return getattr(import_module(f"core.{_HOMES.get(name, 'errors')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
