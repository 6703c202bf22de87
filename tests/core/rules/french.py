"""A second French scale, to check the product's against."""

import numpy as np


def simulate_french(frequency, years, faults, rng):
    """The French rules in whole hundredths, written apart from the product's. Yields each year's levels."""
    level = np.full(len(frequency), 100)
    clean_run, at_floor = np.zeros_like(level), np.zeros_like(level)
    for _ in range(years):
        full, shared = (rng.poisson(frequency * share) for share in faults)
        hit = full + shared > 0
        first_is_full = rng.random(len(level)) * (full + shared) < full
        full = full - (hit & (at_floor >= 3) & first_is_full)
        shared = shared - (hit & (at_floor >= 3) & ~first_is_full)
        clean_run = np.where(hit, 0, clean_run + 1)
        at_floor = np.where(~hit & (level == 50), at_floor + 1, 0)
        raised = np.minimum(level * 1.25**full * 1.125**shared, 350).astype(int)  # exact in binary
        level = np.where(hit, raised, np.clip(level * 95 // 100, 50, np.where(clean_run >= 2, 100, 350)))
        yield level
