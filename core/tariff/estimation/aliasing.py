"""A column of the tariff is aliased if it only repeats earlier ones. This module finds such columns."""

import numpy as np

from core.errors import Notice
from core.numerics.arrays import Floats
from core.tariff.terms import INTERCEPT

# The share of a column's square that earlier columns leave unexplained. Rounding alone leaves about 1e-13.
_NOTHING_NEW = 1e-10


def aliased_columns(gram: Floats, names: list[str]) -> dict[str, list[str]]:
    """Map each column that earlier ones span to the columns that it repeats."""
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 0, scale, 1.0)
    gram = gram / np.outer(scale, scale)
    try:
        if (np.diag(np.linalg.cholesky(gram)) ** 2 > _NOTHING_NEW).all():
            return {}
    except np.linalg.LinAlgError:
        pass
    inverse = np.zeros_like(gram)  # of the Cholesky factor of the kept columns
    kept: list[int] = []
    found = {}
    for column, name in enumerate(names):
        known = inverse[: len(kept), : len(kept)]
        projection = known @ gram[kept, column]
        weights, rest = projection @ known, gram[column, column] - projection @ projection
        if rest > _NOTHING_NEW:
            inverse[len(kept), : len(kept) + 1] = np.append(-weights, 1.0) / np.sqrt(rest)
            kept.append(column)
        else:
            found[name] = [names[kept[i]] for i in np.flatnonzero(np.abs(weights) > 1e-6)] or [INTERCEPT]
    return found


def aliased_warning(name: str, repeats: list[str]) -> Notice:
    listed = ", ".join(map(repr, repeats[:10])) + (", …" if len(repeats) > 10 else "")
    return Notice(
        code="aliased_column",
        message=f"{name!r} repeats {listed} in the training data, so it is left out of the tariff.",
    )
