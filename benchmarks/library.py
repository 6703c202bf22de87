"""`core.fit` and `core.renew` beside glum, rustystats and insurance-credibility.

Each peer is handed its input ready made, outside the timing; ours starts from the plain table.
"""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import polars as pl

import core
from benchmarks import books
from benchmarks.books import Book
from benchmarks.measuring import Figure, medians, seconds

_LAST_TRAINED, _RENEWED = 2006, 2007


def _ours(book: Book, **options: Any) -> Callable[[], Any]:
    return partial(core.fit, book.table, book.columns, book.factors, **options)


def _glum(book: Book) -> Callable[[], Any]:
    from glum import GeneralizedLinearRegressor

    levels = {name: "category" for name, kind in book.factors.items() if kind == "categorical"}
    design = book.table.select(list(book.factors)).to_pandas().astype(levels)
    claims = book.table[book.columns["claims"]].to_numpy()
    offset = book.table[book.columns["exposure"]].log().to_numpy()
    regressor = partial(GeneralizedLinearRegressor, family="poisson", alpha=0, drop_first=True)
    return lambda: regressor().fit(design, claims, offset=offset)


def _rustystats(book: Book) -> Callable[[], Any]:
    from rustystats import glm_dict

    terms = {name: {"type": "linear" if kind == "numeric" else kind} for name, kind in book.factors.items()}
    options = {"family": "negbinomial", "theta": "estimate", "exposure": book.columns["exposure"]}
    return lambda: glm_dict(book.columns["claims"], terms, book.table, **options).fit()


def _histories(book: Book) -> list[Any]:
    """Each policy's past, with the tariff's expected claims as exposure: that peer's better setting."""
    from insurance_credibility import ClaimsHistory

    tariff = core.renew(_ours(book, until=_LAST_TRAINED, variance="constant")(), book.table, _RENEWED)
    past = (
        book.table.filter(pl.col("Year") <= _LAST_TRAINED, pl.col("Expo") > 0)
        .sort("Year")
        .join(tariff, left_on="IDpol", right_on="policy_id", maintain_order="left")
        .group_by("IDpol")
        .agg("Year", "NbClaim", expected=pl.col("Expo") * pl.col("prior_frequency"))
    )
    return [ClaimsHistory(name, years, counts, exposures=mu) for name, years, counts, mu in past.iter_rows()]


def fitting() -> Iterator[Figure]:
    for book, of_glum, faster in ((books.fr_panel(), 0.5, 20), (books.be_mtpl(), 1.5, 5)):
        work = f"`core.fit`, {book.name}"
        ours, glum = medians(_ours(book), _glum(book))
        yield Figure(work, ours, "s", "glum, Poisson alone", glum, at_most=of_glum)
        rustystats = statistics.median(seconds(_rustystats(book)) for _ in range(3))
        yield Figure(work, ours, "s", "rustystats, NB2", rustystats, at_most=1 / faster)
    book = books.fr_panel().times(10)
    ours, glum = medians(_ours(book), _glum(book), rounds=3)
    yield Figure(f"`core.fit`, {book.name}", ours, "s", "glum, Poisson alone", glum, at_most=0.33)


def renewing() -> Iterator[Figure]:
    from insurance_credibility import DynamicPoissonGammaModel, StaticCredibilityModel

    book = books.fr_panel()
    histories = _histories(book)
    model, static = _ours(book, until=_LAST_TRAINED)(), StaticCredibilityModel().fit(histories)
    ours, theirs = medians(
        lambda: core.renew(model, book.table, _RENEWED), lambda: static.predict_batch(histories)
    )
    yield Figure("`core.renew`, fr_panel", ours, "s", "insurance-credibility, static", theirs, at_most=1 / 3)
    fading = _ours(book, until=_LAST_TRAINED, decay=True)
    (ours,) = medians(lambda: core.renew(fading(), book.table, _RENEWED), rounds=3)
    theirs = seconds(lambda: DynamicPoissonGammaModel().fit(histories).predict_batch(histories))
    work = "fit and renewal with decay, fr_panel"
    yield Figure(work, ours, "s", "insurance-credibility, dynamic", theirs, at_most=1 / 20)
