"""A fit with merged, held and monotone levels, beside the same fit without, on `be_mtpl`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import core
from benchmarks import books
from benchmarks.measuring import Figure, medians

_AGES = {"factor": "ageph", "form": "bands", "cuts": list(range(25, 81, 5))}
_CONSTRAINTS = [
    {"factor": "coverage", "merge": {"more": ["TPL+", "TPL++"]}},
    {"factor": "fuel", "hold": {"diesel": 1.1}},
    _AGES | {"monotone": "decreasing"},
]


def constraints() -> Iterator[Figure]:
    book = books.be_mtpl()
    table = book.table.with_columns(books.read_file("be_mtpl.parquet")["postcode"])
    three = {name: book.factors[name] for name in ("coverage", "fuel", "ageph")}
    shrunk = [{"factor": "postcode", "shrink": True}]
    cases: list[tuple[str, dict[str, str], list[Any], str]] = [
        ("three factors, constant variance", three, [], "constant"),
        ("all factors, power link", book.factors, [], "power"),
        ("shrunk postcodes, constant variance", three | {"postcode": "categorical"}, shrunk, "constant"),
    ]
    for name, factors, more, variance in cases:
        fit = partial(core.fit, table, book.columns, factors, variance=variance)
        ours, plain = medians(partial(fit, terms=[*_CONSTRAINTS, *more]), partial(fit, terms=[_AGES, *more]))
        yield Figure(f"constrained fit, be_mtpl, {name}", ours, "s", "unconstrained", plain, at_most=3)
