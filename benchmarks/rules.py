"""What a contract's rules cost in time: a look-back and limits, with every earlier renewal replayed."""

import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

import core
from benchmarks import books
from benchmarks.load import coefficient_requests, load
from benchmarks.measuring import Figure, medians
from benchmarks.one_quote import quoting
from benchmarks.serving import served

_LIMITS = {"change_limits": [-0.1, 0.25]}
_RULES = _LIMITS | {"lookback_years": 5}
_SHORT, _LONG = 50, 500


def _renewals() -> Figure:
    book = books.fr_panel()
    ruled, bare = (core.fit(book.table, book.columns, book.factors, rules=rules) for rules in (_RULES, None))
    ours, theirs = medians(*(partial(core.renew, model, book.table) for model in (ruled, bare)))
    return Figure("`core.renew` with rules, fr_panel", ours, "s", "with none", theirs, at_most=3)


def _stored_quotes() -> Figure:
    book = books.fr_panel()
    ids = book.table["IDpol"].unique().sort().shuffle(seed=1).to_list()
    with served("SQLite") as service:
        service.send(portfolio := service.define(book), service.write(book))
        for options in ({}, {"rules": _RULES}):
            service.job(f"{portfolio}/training-jobs", json=options)
        reads = [
            [f"{x}?model_version={version}" for x in coefficient_requests(portfolio, ids)]
            for version in (1, 2)
        ]
        rates = [[load(service.process.address, service.key, each).rate for each in reads] for _ in range(3)]
    bare, ruled = (1000 / statistics.median(column) for column in zip(*rates, strict=True))
    return Figure("stored quote with rules, fr_panel", ruled, "ms", "with none", bare, at_most=1.5)


def _simulated(policies: int, periods: int) -> pl.DataFrame:
    """A book on its own tariff, where each policy's frequency changes every year."""
    random, size = np.random.default_rng(1), policies * periods
    frequency = random.uniform(0.05, 0.3, size)
    claims = random.poisson(frequency * np.repeat(random.gamma(1, 1, policies), periods))
    policy, year = np.divmod(np.arange(size), periods)
    return pl.DataFrame({"id": policy, "year": 1500 + year, "n": claims, "f": frequency})


def _long_histories() -> Iterator[Figure]:
    columns = {"policy_id": "id", "period": "year", "claims": "n", "prior_frequency": "f"}
    short, long = _simulated(20, _SHORT), _simulated(20, _LONG)
    fit = partial(core.fit, _simulated(5000, 5), columns)
    ruled, limited, bare = fit(rules=_RULES), fit(rules=_LIMITS), fit()
    for name, ready in (
        ("quote", partial(quoting, policy_id="0")),
        ("renewal", partial(partial, core.renew)),
    ):
        ours, theirs = medians(ready(ruled, long), ready(ruled, short), rounds=3)
        work = f"{name} with rules, {_LONG} periods"
        yield Figure(work, ours, "s", f"{_SHORT} periods", theirs, at_most=1.5 * _LONG / _SHORT)
        # With no look-back one quote is itself a cubic solve. Solving each renewal would cost 125 of them.
        ours, theirs = medians(ready(limited, long), ready(bare, long), rounds=3)
        yield Figure(f"{name} with limits alone, {_LONG} periods", ours, "s", "with none", theirs, at_most=10)


def rules() -> Iterator[Figure]:
    yield _renewals()
    yield from _long_histories()
    yield _stored_quotes()
