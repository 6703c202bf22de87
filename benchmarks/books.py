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


def read_file(name: str) -> pl.DataFrame:
    if not (path := SHARED / "data" / name).exists():
        raise SystemExit(f"{name} is not in {path.parent}; see docs/contributing.md.")
    return pl.read_csv(path, infer_schema_length=None) if path.suffix == ".csv" else pl.read_parquet(path)


def _read(name: str, columns: dict[str, str], categorical: list[str], numeric: list[str]) -> Book:
    factors = dict.fromkeys(categorical, "categorical") | dict.fromkeys(numeric, "numeric")
    return Book(name, read_file(f"{name}.parquet").select(*columns.values(), *factors), columns, factors)


def fr_panel() -> Book:
    columns = {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"}
    return _read("fr_panel", columns, ["Usage", "VehType", "VehPower"], [])


def be_mtpl() -> Book:
    columns = {"policy_id": "id", "claims": "nclaims", "exposure": "expo"}
    categorical = ["coverage", "sex", "fuel", "use", "fleet"]
    return _read("be_mtpl", columns, categorical, ["ageph", "bm", "power", "agec"])
