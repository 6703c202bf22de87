"""Every real book of periods, with the roles that a user would give its columns."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import polars as pl

from benchmarks.books import read_file
from core.history.definition import Definition


class Defined(NamedTuple):
    """A table of periods, with its portfolio's definition."""

    table: pl.DataFrame
    definition: Definition


def _book(
    table: pl.DataFrame, levels: Sequence[str] = (), numbers: Sequence[str] = (), **columns: Any
) -> Defined:
    factors = dict.fromkeys(levels, "categorical") | dict.fromkeys(numbers, "numeric")
    kind = columns.pop("exposure_kind", "time")
    roles = {"columns": columns, "factors": factors, "exposure_kind": kind}
    return Defined(table.drop_nulls(list(factors)) if factors else table, Definition.model_validate(roles))


def fr_panel() -> Defined:
    roles = {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"}
    return _book(read_file("fr_panel.parquet"), ["Usage", "VehType", "VehPower"], [], **roles)


def wi_property() -> Defined:
    numbers = ["LnCoverage", "lnDeduct", "TypeCity", "TypeCounty", "TypeMisc", "TypeSchool", "TypeTown"]
    return _book(
        read_file("wi_property.csv"), [], numbers, policy_id="PolicyNum", period="Year", claims="Freq"
    )


def au_simulated() -> Defined:
    table = read_file("au_simulated.parquet")
    return _book(table, ["DrivAge", "VehValue"], policy_id="IDpol", period="Period", claims="ClaimNb")


def fr_fleets() -> Defined:
    table = read_file("fr_fleets.parquet").filter(~pl.col("LicNb").is_in([51817, 60172]))  # they overlap
    roles = {"start": "BeginDate", "end": "EndDate", "claims": "ClaimNb", "exposure": "Exposure"}
    levels = ["VehiclAge", "Area", "VehiclPower", "FleetSizeCateg"]
    return _book(table, levels, [], policy_id=["PolicyID", "LicNb"], group="PolicyID", **roles)


def be_2016() -> Defined:
    roles = {
        "policy_id": "insurance_contract",
        "period": "policy_year",
        "claims": "number_of_liability_claims",
    }
    table = read_file("be_2016.parquet").unique([roles["policy_id"], roles["period"]], keep="none")
    numbers = ["vehicle_age", "policy_holder_age", "vehicle_power", "catalog_value"]
    return _book(table, ["vehicle_brand"], numbers, exposure="exposure", **roles)


def be_mtpl() -> Defined:
    levels, numbers = (
        ["coverage", "sex", "fuel", "use", "fleet", "postcode"],
        ["ageph", "bm", "power", "agec"],
    )
    return _book(
        read_file("be_mtpl.parquet"), levels, numbers, policy_id="id", claims="nclaims", exposure="expo"
    )


def fr_covers() -> Defined:
    table = read_file("fr_covers.parquet").unique("IDpol", keep="first", maintain_order=True)
    levels, numbers = ["DrivGender", "VehGas", "Region"], ["DrivAge", "VehAge", "BonusMalus"]
    return _book(table, levels, numbers, policy_id="IDpol", period="Year", claims="TPL")


def se_motorcycle() -> Defined:
    table = read_file("se_motorcycle.parquet").filter(pl.col("Exposure") > 0)
    levels = ["Gender", "Area", "RiskClass", "BonusClass"]
    return _book(table, levels, ["OwnerAge", "VehAge"], claims="ClaimNb", exposure="Exposure")


def us_mines() -> Defined:
    """The exposure is in years of 2,000 hours worked."""
    table = read_file("us_mines.parquet").with_columns(worked=pl.col("EMP_HRS_TOTAL") / 2000)
    levels = ["COMMODITY", "TYPE_OF_MINE", "MINE_STATUS"]
    numbers = ["AVG_EMP_TOTAL", "SEAM_HEIGHT", "PCT_HRS_UNDERGROUND", "PCT_HRS_OFFICE"]
    roles = {"period": "YEAR", "claims": "NUM_INJURIES", "exposure": "worked", "exposure_kind": "volume"}
    return _book(table, levels, numbers, **roles)


def us_workers() -> Defined:
    table = read_file("us_workers.csv").filter(pl.col("PR") > 0)
    return _book(table, policy_id="CL", period="YR", amount="LOSS", exposure="PR", exposure_kind="volume")


def hachemeister() -> Defined:
    roles = {"policy_id": "state", "period": "quarter", "amount": "amount", "exposure": "weight"}
    return _book(read_file("hachemeister.csv"), [], [], exposure_kind="volume", **roles)


def norberg() -> Defined:
    return _book(read_file("norberg.csv"), policy_id="risk", period="year", claims="claims")


_PANELS = (fr_panel, wi_property, au_simulated, fr_fleets, be_2016, us_workers, hachemeister, norberg)
BOOKS: dict[str, Callable[[], Defined]] = {
    book.__name__: book for book in (*_PANELS, be_mtpl, fr_covers, se_motorcycle, us_mines)
}
