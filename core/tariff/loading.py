"""Checking a tariff that was fitted elsewhere against a portfolio."""

from core.errors import InputError
from core.history.definition import Definition
from core.tariff.options import unknown_factor
from core.tariff.tariff import Tariff
from core.tariff.terms import (
    INTERCEPT,
    Bands,
    Categorical,
    Discrete,
    Gap,
    Linear,
    Shrunk,
    Term,
    gap_name,
    mains_of,
)
from core.text import as_text, level_key


def invalid_model(detail: str) -> InputError:
    return InputError("invalid_model", f"The model cannot be loaded. {detail}")


def terms_from_names(
    beta: dict[str, float], base_levels: dict[str, str], definition: Definition
) -> tuple[dict[str, float], tuple[Term, ...]]:
    """Gives `beta` with its levels in stored spelling, and the plain terms that its names imply."""
    levels = {factor: [base] for factor, base in base_levels.items()}
    clean = {}
    for name, value in beta.items():
        factor, has_level, level = name.partition("=")
        if name != INTERCEPT:
            if factor not in definition.factors:
                raise unknown_factor(factor, "beta", definition)
            kind = definition.factors[factor]
            if bool(has_level) != (kind == "categorical"):
                form = f"{factor}=<level>" if kind == "categorical" else factor
                raise invalid_model(f"`beta` has {name!r}, but {factor!r} is {kind}: name it {form!r}.")
        if has_level:
            if factor not in levels:
                raise invalid_model(f"`beta` has levels of {factor!r}: name its base level in `base_levels`.")
            level = as_text(level)
            if level_key(level) == level_key(base_levels[factor]):
                if value:
                    raise invalid_model(f"{name!r} is a base level, so its `beta` must be 0, not {value}.")
                continue
            levels[factor].append(level)
            name = f"{factor}={level}"
        clean[name] = value
    for factor in base_levels:
        if factor not in definition.factors:
            raise unknown_factor(factor, "base_levels", definition)
        if definition.factors[factor] != "categorical":
            raise invalid_model(
                f"{factor!r} is numeric, so it has no base level: take it out of `base_levels`."
            )
    terms: list[Term] = [
        Categorical(factor=factor, levels=tuple(sorted(levels[factor])))
        if factor in levels
        else Linear(factor=factor)
        for factor in definition.factors
        if factor in levels or factor in beta
    ]
    return clean, tuple(terms)


def check_terms(tariff: Tariff, definition: Definition, aliased: tuple[str, ...] | None) -> None:
    """Each term fits its factor; and, if the `aliased` columns are known, every other one has its `beta`."""
    mains = mains_of(tariff.terms)
    for factor in tariff.factors:
        if factor not in definition.factors:
            raise unknown_factor(factor, "terms", definition)
        gap = mains.get(gap_name(factor))
        main = gap if isinstance(gap, Gap) else mains.get(factor)
        kind = "categorical" if main is None or isinstance(main, Categorical) else "numeric"
        if (definition.factors[factor] == "categorical") != (kind == "categorical"):
            raise invalid_model(
                f"It takes {factor!r} as {kind}, but here it is {definition.factors[factor]}."
            )
    for term in tariff.terms:
        if isinstance(term, Shrunk):
            _check_once(term.factors, term.levels)
            if any(
                name in mains and not isinstance(mains[name], Categorical | Bands) for name in term.factors
            ):
                raise invalid_model(
                    f"The shrunk term {list(term.factors)} has a numeric factor with no bands."
                )
    for factor, main in mains.items():
        if isinstance(main, Discrete):
            merged = main.merged.items() if isinstance(main, Categorical) else ()
            members = (x for name, levels in merged for x in levels if level_key(x) != level_key(name))
            _check_once((factor,), tuple((level,) for level in (*main.levels, *members)))
        if aliased is not None:
            known = {*tariff.beta, *aliased, f"{factor}={tariff.base_levels.get(factor)}"}
            if absent := [name for name in main.names if name not in known]:
                raise invalid_model(f"`terms` needs {absent[0]!r}, which is not in `beta`: add it.")


def _check_once(factors: tuple[str, ...], rows: tuple[tuple[str, ...], ...]) -> None:
    seen = set()
    for row in rows:
        if (key := tuple(map(level_key, row))) in seen:
            raise invalid_model(
                f"It has the level {' with '.join(row)!r} of {list(factors)} twice: keep one."
            )
        seen.add(key)
