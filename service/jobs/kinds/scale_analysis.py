"""Analyses a commercial scale against a model, and files each policy's level."""

import io
import uuid

import polars as pl

from core.evidence.scales.analysis import analyse
from core.evidence.scales.book import Book, renew_both_ways
from core.evidence.scales.comparison import policy_changes
from core.rules.scales.scale import load_scale
from service.jobs.attempt import Attempt
from service.jobs.snapshot import snapshot
from service.store.files import Files
from service.usecases import portfolios
from service.usecases.modelling import models
from service.usecases.rating.scales import AnalysisRequest


def _write_part(book: Book, rebasing: float, files: Files, folder: str) -> str:
    content = io.BytesIO()
    policy_changes(book, rebasing).write_parquet(content, compression="lz4")
    files.write(name := f"{folder}/{uuid.uuid4()}.parquet", content.getvalue())
    return name


def run(attempt: Attempt) -> None:
    options = dict(attempt.job.options)
    scale_name, scale = options.pop("scale_name"), load_scale(options.pop("scale"))
    request = AnalysisRequest.model_validate(options)
    _, version, model = models.get(attempt.service, attempt.job.portfolio, request.model_version)
    with snapshot(attempt, attempt.part(0.0, 0.3)) as history:
        as_of = portfolios.resolve_as_of(history.portfolio, request.as_of)
        period = request.period if isinstance(request.period, int) else None
        attempt.progress("rating", 0.3)
        renewal = renew_both_ways(
            scale, model, history.shards, period=period, window=request.window, as_of=as_of
        )
        analysis = analyse(renewal, request.years, attempt.part(0.5, 0.9))
        parts = renewal.books.map(_write_part, analysis.comparison.rebasing, history.files, history.folder)
    attempt.progress("storing", 0.9)
    paths = [history.files.fetch(name, attempt.scratch) for name in parts]
    pl.scan_parquet(paths, glob=False).sink_parquet(table := attempt.scratch / "levels.parquet")
    result = {"scale": scale_name, "model_version": version, "as_of": as_of, **dict(analysis)}
    attempt.succeed(result, attempt.keep(table))
