"""A bounded load on loopback, from wrk."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Load:
    rate: float
    median_ms: float
    p99_ms: float


def load(address: str, key: str, requests: Iterable[str], connections: int = 16, seconds: int = 5) -> Load:
    """`requests` are lines of "METHOD PATH BODY". Any that is refused voids the figure."""
    if shutil.which("wrk") is None:
        raise SystemExit("This benchmark needs wrk: install the package of that name.")
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("\n".join(requests))
        file.flush()
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "20s"]
        command += ["-H", f"Authorization: Bearer {key}", "-s", str(Path(__file__).with_name("requests.lua"))]
        output = subprocess.run(
            [*command, address, "--", file.name], capture_output=True, text=True, check=True
        ).stdout
    figures = json.loads(output.splitlines()[-1])
    if figures.pop("errors"):
        raise SystemExit(f"Some requests failed, so the figure is void:\n{output}")
    return Load(**figures)


def coefficient_requests(portfolio: str, ids: Iterable[str]) -> list[str]:
    return [f"GET {portfolio}/policies/{policy}/bonus-malus" for policy in ids]
