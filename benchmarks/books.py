"""The real portfolios that the benchmarks read in place."""

from dataclasses import dataclass, replace

import polars as pl

from tests.shared import SHARED


@dataclass(frozen=True)
class Book:
    name: str
    table: pl.DataFrame
    columns: dict[str, str]
    factors: dict[str, str]

    def times(self, copies: int) -> "Book":
        """The same rows several times over, with fresh ids."""
        policy = pl.col(self.columns["policy_id"]).cast(pl.String)
        parts = (self.table.with_columns(policy + f"-{copy}") for copy in range(copies))
        return replace(self, name=f"{self.name} × {copies}", table=pl.concat(parts, rechunk=True))


def _read(name: str, columns: dict[str, str], categorical: list[str], numeric: list[str]) -> Book:
    if not (path := SHARED / "data" / f"{name}.parquet").exists():
        raise SystemExit(f"{path.name} is not in {path.parent}; see docs/contributing.md.")
    factors = dict.fromkeys(categorical, "categorical") | dict.fromkeys(numeric, "numeric")
    return Book(name, pl.read_parquet(path, columns=[*columns.values(), *factors]), columns, factors)


def fr_panel() -> Book:
    columns = {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"}
    return _read("fr_panel", columns, ["Usage", "VehType", "VehPower"], [])


def be_mtpl() -> Book:
    columns = {"policy_id": "id", "claims": "nclaims", "exposure": "expo"}
    categorical = ["coverage", "sex", "fuel", "use", "fleet"]
    return _read("be_mtpl", columns, categorical, ["ageph", "bm", "power", "agec"])
