"""The masks that let one formula serve many policies."""

import numpy as np

from core.numerics.masks import Many, entries, where


def test_objects_that_are_merged_again_and_again_do_not_pile_up():
    """A scale merges each policy's place with the one before at every term, which once doubled the list."""
    draw, everyone = np.random.default_rng(0), np.ones(40, bool)
    found, expected = Many(["new"], np.zeros(40, np.intp)), np.full(40, "new", object)
    for term in range(16):
        billed, renews = draw.random((2, 40)) < 0.5
        found = where(renews, where(billed, f"level {term}", found), found)
        expected[renews & billed] = f"level {term}"
        assert [value for _, value in entries(found, everyone)] == expected.tolist()
    assert len(found.values) < 300
