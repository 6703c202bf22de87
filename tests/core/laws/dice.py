"""Random choices that Hypothesis can shrink, and the decorator that makes a test of a law.

A book takes thousands of choices, which Hypothesis would be slow to draw one by one. So it draws blocks of
bytes, and a choice reads one of them. It shrinks bytes towards 0, so the plainest value always comes first.
"""

import datetime as dt
import os
import random

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

_SIZE = 24
_TIMES = float(os.environ.get("BONUSMALUS_TEST_LAWS", "1"))  # multiplies each law's number of examples


class Dice:
    """Makes choices from the blocks of bytes that `more` gives."""

    def __init__(self, more):
        self._more, self._bytes = more, []

    @classmethod
    def seeded(cls, seed):
        """Dice that do not shrink, for what only fills a book."""
        source = random.Random(seed)
        return cls(lambda: source.randbytes(_SIZE))

    def part(self):
        """Dice for one term, claim or model, which can then shrink without disturbing the others."""
        return Dice(self._more)

    def below(self, count):
        self._bytes = self._bytes or list(self._more())
        byte = self._bytes.pop(0)
        return byte % count if count <= 64 else (byte + 256 * self.below(64)) % count

    def pick(self, *values):
        return values[self.below(len(values))]

    def one_in(self, count):
        return self.below(count) == count - 1

    def maybe(self, count, **fields):
        """These fields once in so many times, and else none."""
        return fields if self.one_in(count) else {}

    def day(self, first, last):
        """A day from `first` to `last`, and often one of those two."""
        days = (last - first).days
        return first + dt.timedelta(self.pick(0, days, *[self.below(days + 1)] * 4))

    def shuffled(self, values):
        left = list(values)
        return [left.pop(self.below(len(left))) for _ in range(len(left))]


def law(examples):
    """Makes a test of a function that takes `Dice`."""

    def decorate(check):
        @settings(
            max_examples=round(examples * _TIMES),
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        )
        @given(st.data())
        def test(data):
            # With `data.draw`, most examples would be the one before with a single block copied.
            check(Dice(lambda: data.conjecture_data.draw_bytes(_SIZE, _SIZE)))

        test.__doc__, test.check = check.__doc__, check
        return test

    return decorate
