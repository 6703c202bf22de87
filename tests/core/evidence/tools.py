"""Short ways to fit a table and get the evidence on it."""

import datetime as dt
from functools import cache

import polars as pl

from core.auto.fit import fit_model
from core.evidence.backtests.backtest import BacktestOptions, backtest
from core.evidence.diagnostics.routine import diagnose
from core.history.definition import Definition
from core.history.frames import to_history
from core.history.splitting import split
from core.options import TrainingOptions
from tests.core.tariff.books import COLUMNS, FACTORS, ROLES, real

DATED = {"policy_id": "policy_id", "start": "start", "end": "end", "claims": "claims", "exposure": "exposure"}


def as_json(result):
    return result.model_dump(mode="json")


def dated(frame):
    """Calendar years in place of numbered periods."""
    return frame.with_columns(start=pl.date("period", 1, 1), end=pl.date("period", 12, 31))


def end_of(year):
    return dt.date(year, 12, 31)


def sharded(frame, columns=COLUMNS, factors=FACTORS, parts=None):
    definition = Definition(columns=columns, factors=factors)
    return split(to_history(frame, definition), parts), definition


def trained(frame, columns=COLUMNS, factors=FACTORS, parts=None, **options):
    shards, definition = sharded(frame, columns, factors, parts)
    return fit_model(shards, definition, TrainingOptions(**options)), shards


def diagnosed(*book, **options):
    return as_json(diagnose(*trained(*book, **options)))


@cache
def real_model(name, **options):
    return trained(real(name), *ROLES[name], **options)


@cache
def real_report(name, **options):
    return as_json(diagnose(*real_model(name, **options)))


def scored(frame, columns=COLUMNS, factors=FACTORS, parts=None, **request):
    return as_json(backtest(*sharded(frame, columns, factors, parts), BacktestOptions(**request), fit_model))


def said(result):
    return {finding["code"]: finding["message"] for finding in result["findings"]}


def covers(interval, value):
    return interval["low"] <= value <= interval["high"]


def silent(stage, fraction):
    assert 0 <= fraction <= 1
