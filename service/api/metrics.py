"""Prometheus metrics. Requests are counted by process; jobs are read from the database."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily

from service.errors import Unavailable
from service.usecases import upkeep
from service.usecases.context import Service

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5, 30, 60)


class Metrics:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._registry = CollectorRegistry()
        self._series: dict[tuple[str, str, int], Any] = {}
        self._seconds = Histogram(
            "bonusmalus_request_seconds",
            "Time to answer a request.",
            ("method", "route", "status"),
            buckets=_BUCKETS,
            registry=self._registry,
        )
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def observe(self, method: str, route: str, status: int, seconds: float) -> None:
        if (series := self._series.get(labels := (method, route, status))) is None:
            series = self._series[labels] = self._seconds.labels(*labels)
        series.observe(seconds)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        jobs = GaugeMetricFamily("bonusmalus_jobs", "Jobs in the database.", labels=("kind", "status"))
        reached = 1
        try:
            for kind, status, count in upkeep.job_counts(self._service):
                jobs.add_metric((kind, status), count)
        except Unavailable:
            reached = 0
        yield jobs
        yield GaugeMetricFamily("bonusmalus_database_up", "Whether the database answers.", reached)

    def text(self) -> bytes:
        return generate_latest(self._registry)
