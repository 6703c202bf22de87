"""Experience rating on tables in memory, with no server.

frame = bonusmalus.read("export.xlsx")
model = bonusmalus.fit(frame, columns={...}, factors={...}, until=2006)
model.summary()
table = model.renew(frame, period=2007)
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bonusmalus._shadowing import check_packages

check_packages()

_HOMES = {
    "backtest": "bonusmalus._studies",
    "design_scale": "bonusmalus._designing",
    "fit": "bonusmalus._fitting",
    "load": "bonusmalus._fitting",
    "read": "bonusmalus._reading",
    "review": "bonusmalus._studies",
}

if TYPE_CHECKING:
    from bonusmalus._designing import design_scale
    from bonusmalus._fitting import fit, load
    from bonusmalus._reading import read
    from bonusmalus._studies import backtest, review
    from core import BonusMalusError, FitError, InputError, Model, loss_distribution, renew
else:
    # Each name is imported on first use. A type checker does not see this, so it finds a misspelt name.
    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module 'bonusmalus' has no attribute {name!r}")
        return getattr(import_module(_HOMES.get(name, "core")), name)


__all__ = [
    "BonusMalusError",
    "FitError",
    "InputError",
    "Model",
    "backtest",
    "design_scale",
    "fit",
    "load",
    "loss_distribution",
    "read",
    "renew",
    "review",
]


def __dir__() -> list[str]:
    return list(__all__)
