"""The real portfolios, as `core.fit` takes them."""

from functools import cache

import numpy as np
import polars as pl

import core
from tests.shared import data_file

PANEL = {
    "columns": {"policy_id": "IDpol", "period": "Year", "claims": "NbClaim", "exposure": "Expo"},
    "factors": dict.fromkeys(["Usage", "VehType", "VehPower"], "categorical"),
}


@cache
def table(name):
    return pl.read_parquet(data_file(name))


def deviance(model):
    """Poisson, on the French panel's last year."""
    frame = table("fr_panel.parquet")
    rows = core.renew(model, frame, 2007).join(frame.filter(Year=2007), left_on="policy_id", right_on="IDpol")
    claims, expected = rows["NbClaim"].to_numpy(), (rows["posterior_frequency"] * rows["Expo"]).to_numpy()
    return 2 * (claims * np.log(np.maximum(claims, 1) / expected) - claims + expected).sum()
