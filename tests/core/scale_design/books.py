"""Simulated books whose frequencies follow a scale of steps."""

import numpy as np
import polars as pl

COLUMNS = {role: role for role in ("policy_id", "period", "claims", "exposure")}
FACTORS = {"zone": "categorical"}
FREQUENCY = {"country": 0.15, "town": 0.3, "city": 0.5}
TRUE = [round(1.35 ** (level - 3), 2) for level in range(7)]  # entered at level 3, with two steps a claim


def following(coefficients=TRUE, policies=4000, years=6, seed=0, entry=3, steps=2):
    """A book from 2019 on, in which a policy claims its zone's frequency times its level's coefficient."""
    random = np.random.default_rng(seed)
    zone = random.choice(list(FREQUENCY), policies, p=[0.5, 0.3, 0.2])
    frequency, level, tables = np.vectorize(FREQUENCY.get)(zone), np.full(policies, entry), []
    for year in range(2019, 2019 + years):
        claims = random.poisson(frequency * np.take(coefficients, level))
        fields = {
            "policy_id": np.arange(policies).astype(str),
            "zone": zone,
            "claims": claims,
            "level": level,
        }
        tables.append(pl.DataFrame(fields).with_columns(period=year, exposure=1.0))
        level = np.clip(level + np.where(claims > 0, steps * claims, -1), 0, len(coefficients) - 1)
    return pl.concat(tables).sort("policy_id", "period")
