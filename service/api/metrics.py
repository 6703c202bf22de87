"""Prometheus metrics. Requests are counted over the processes of one server, and jobs in the database."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector

from service.errors import Unavailable
from service.usecases import upkeep
from service.usecases.context import Service

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5, 30, 60)
_DISKS = (
    ("bonusmalus_disk_free_bytes", "The room on a disk of this machine.", upkeep.free_bytes),
    ("bonusmalus_disk_full", "Whether a disk is full.", upkeep.full_disks),
)
# The variable by which prometheus_client learns, on import, where processes are to pool their counts.
SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"


def mark_of(folder: Path, pid: int | None) -> Path:
    """The file that says that this is one of the server's processes."""
    return folder / f"{pid}.pid"


class _EachProcess:
    """Collects the `process_*` metrics of all the server's processes, with the label `pid`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {}
        for pid in sorted(mark.stem for mark in self._folder.glob("*.pid")):
            for own in ProcessCollector(pid=pid.__str__, registry=None).collect():
                family = families.setdefault(own.name, Metric(own.name, own.documentation, own.type))
                family.samples += [sample._replace(labels={"pid": pid}) for sample in own.samples]
        yield from families.values()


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
            registry=None,
        )
        if folder := os.environ.get(SHARED_FOLDER):
            MultiProcessCollector(self._registry, folder)  # type: ignore[no-untyped-call]
            self._registry.register(_EachProcess(Path(folder)))
        else:
            self._registry.register(self._seconds)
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
        for name, meaning, read in _DISKS:
            disks = GaugeMetricFamily(name, meaning, labels=("place",))
            for place, value in read(self._service).items():
                disks.add_metric((place,), value)
            yield disks

    def text(self) -> bytes:
        return generate_latest(self._registry)
