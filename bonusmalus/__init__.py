"""Experience rating on tables in memory, with no server.

model = bonusmalus.fit(frame, columns={...}, factors={...}, until=2006)
table = bonusmalus.renew(model, frame, period=2007)
"""

from typing import TYPE_CHECKING

from bonusmalus._shadowing import check_packages

check_packages()

import core as _core  # noqa: E402

if TYPE_CHECKING:
    from core import BonusMalusError, FitError, InputError, Model, fit, loss_distribution, renew
else:
    # `core` imports each name on first use. A type checker does not see this, so it finds a misspelt name.
    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module 'bonusmalus' has no attribute {name!r}")
        return getattr(_core, name)


__all__ = ["BonusMalusError", "FitError", "InputError", "Model", "fit", "loss_distribution", "renew"]


def __dir__() -> list[str]:
    return list(_core.__all__)
