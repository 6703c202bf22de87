"""A column that is known only after a claim predicts claims perfectly in the past, and never in a quote."""

import math

_SURE = math.log(1e-6)


def shows_hindsight(with_claims: float, without: float, share_claimed: float) -> bool:
    """Tells whether the rows on which a column leaves its usual value have claims too surely for chance.

    It takes how many of those rows have claims, how many have none, and the share of all rows that have.
    """
    if not 0 < share_claimed < 0.7 or without > 0.02 * with_claims:
        return False
    return (with_claims - 5 * without) * math.log(share_claimed) < _SURE
