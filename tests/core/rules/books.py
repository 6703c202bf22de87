"""Random rules, and random histories that have what rules read: billed values, late reports and accidents."""

import datetime as dt
from dataclasses import replace

import numpy as np

from core.history.periods import Claim, Period
from core.model import load_model
from tests.core.rating.books import model_of

DAY = dt.timedelta(days=1)
STEPS = {"kind": "steps", "coefficients": [0.5, 0.6, 0.8, 1.0, 1.3, 2.0], "start": 3}
STEPS |= {"claim_free": -1, "first_claim": 2, "further_claims": 1}
COUNTED = {"minimum_fault": 0.4, "exclude_types": ["hail"], "minimum_cost": 500, "per_accident": True}


class Draws:
    def __init__(self, seed, dated):
        self.random, self.dated = np.random.default_rng(seed), dated

    def pick(self, *values):
        return values[self.random.integers(len(values))]

    def model(self, mode, **fixed):
        """The parameters of a mode, under random rules, which always have limits or a scale."""
        rules = {
            "lookback_years": self.pick(None, 1, 2, 5),
            "cutoff_months": self.pick(None, 2, 12) if self.dated else None,
        }
        if self.random.random() < 0.35:
            chosen = {"rules": rules | {"scale": self.pick("french", STEPS)}, "bounds": None}
        else:
            rules["balance"] = self.pick(None, 0.9, 1.1)
            rules["change_limits"] = self.pick([-0.1, 0.25], [None, 0.3], [-0.05, None], [0, 0])
            chosen = {"rules": rules, "bounds": self.pick(None, [0.85, 1.4])}
        chosen["counted"] = self.pick(None, COUNTED, {"minimum_cost": 500})
        bare = model_of(mode, self.dated)
        return load_model(bare.model_dump() | chosen | fixed, bare.definition)

    def claim(self, start, end, **fixed):
        date = None if end is None else self.pick(None, start, end, start + (end - start) // 2)
        fields = {
            "claim_id": f"C{self.random.integers(10**9)}",
            "date": date,
            "type": self.pick("Glass", "Theft", "Theft", "Hail", None),
            "cost": self.pick(None, 300.0, 9000.0),
            "fault_share": self.pick(None, 1.0, 1.0, 0.5, 0.0),
            "reported": date and self.pick(None, date, date + 100 * DAY, date + 500 * DAY),
            "accident_id": self.pick(None, None, "X", "Y"),
            "waived": self.pick(False, False, False, True),
        }
        return Claim(**fields | fixed)

    def periods(self, *, billed=True):
        """One policy, with gaps, short terms and changes."""
        rows, start = [], dt.date(2016, 1, 1) + self.pick(0, 59, 59, 200) * DAY if self.dated else 2015
        term_end = end = None
        for _ in range(self.random.integers(1, 8)):
            if not rows or self.random.random() < 0.3:
                use = self.pick("car", "van")
                factors, group = (
                    {"use": use, "age": self.pick(20.0, 45.0), "town": "A"},
                    self.pick("F", "G", None),
                )
            exposure = self.pick(1.0, 1.0, 1.0, 0.4, 0.0)
            if self.dated:
                if term_end and start <= term_end:
                    end = term_end
                else:
                    end = start + self.pick(364, 364, 364, 181, 90, 730) * DAY
                    term_end = self.pick(None, None, max(end, start + 364 * DAY))
                exposure = ((end - start).days + 1) / 365 * bool(exposure)
            listed = tuple(self.claim(start, end) for _ in range(self.pick(0, 0, 1, 3) if exposure else 0))
            count = len(listed) + (self.pick(0, 0, 1) if exposure else 0)
            row = Period(start, exposure, count, factors, end, None, 420.0, group, None, listed)
            bill = self.pick(None, None, None, 0.8, 1.3) if billed else None
            rows.append(replace(row, term_end=term_end, billed_coefficient=bill))
            start = end + self.pick(1, 1, 1, 1, 400) * DAY if self.dated else start + self.pick(1, 1, 1, 3)
            if term_end and end < term_end < start:
                term_end = None
        return rows
