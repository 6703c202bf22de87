"""The solver and the array tools under every fit."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import rosen, rosen_der, rosen_hess

from core.errors import FitError
from core.history.factors import encode, picked
from core.numerics.arrays import all_differ, distinct, joint_codes
from core.numerics.fingerprint import text_hashes
from core.numerics.newton import Evaluation, maximise
from core.numerics.significance import chi_squared


def valley(point):
    return Evaluation(-rosen(point), -rosen_der(point), rosen_hess(point))


@pytest.mark.parametrize("start", [(-1.2, 1.0), (0.0, 3.0), (5.0, -5.0)])
def test_newton_climbs_where_the_objective_is_not_concave(start):
    assert maximise(valley, np.array(start), "xy").point == pytest.approx([1, 1], abs=1e-8)


def test_a_parameter_that_ends_on_a_limit_counts_as_fixed():
    best = maximise(valley, np.zeros(2), "xy", upper=np.array([0.5, np.inf]))
    assert best.point == pytest.approx([0.5, 0.25])
    assert best.covariance == pytest.approx(np.diag([0, 1 / 200]))


def test_a_gradient_that_only_fades_is_no_convergence():
    def fading(point):
        return Evaluation(-np.exp(point[0]), -np.exp(point), np.exp(point)[None])

    with pytest.raises(FitError, match="'x' do not settle"):
        maximise(fading, np.zeros(1), "x")


@given(
    st.lists(st.tuples(st.integers(-3, 3), st.sampled_from([0.0, -0.0, 0.1, 1e300, 5e-324])), max_size=200)
)
def test_rows_get_the_same_number_exactly_when_they_are_equal(rows):
    columns = [np.array([row[0] for row in rows], int), np.array([row[1] for row in rows])]
    chosen, number = distinct(columns, len(rows))
    assert len(chosen) == len(set(rows))
    assert [rows[chosen[place]] for place in number] == rows


@given(st.lists(st.sampled_from([0, 1, 2, 3, 2**40, 2**63, 2**63 + 1, 2**64 - 1]), max_size=7))
def test_a_repeated_hash_is_always_seen(hashes):
    assert all_differ(np.array(hashes, np.uint64)) == (len(set(hashes)) == len(hashes))


def test_codes_too_wide_for_one_word_are_packed_into_several():
    codes = np.random.default_rng(0).integers(2, size=(8, 5000)) * (2**16 - 1)
    packed = joint_codes([(column, 2**16) for column in codes])
    assert len(packed) == 3
    assert len(distinct(packed, 5000)[0]) == 2**8


@given(st.lists(st.text(max_size=20), unique=True, min_size=1, max_size=30))
def test_a_text_has_its_own_hash_whatever_its_neighbours(texts):
    together = text_hashes(pl.Series(texts, dtype=pl.String)).tolist()
    assert together == [text_hashes(pl.Series([text])).item() for text in texts]
    assert len(set(together)) == len(texts)


@pytest.mark.parametrize("run", [1, 7])
@pytest.mark.parametrize("levels", [3, 300])
def test_codes_give_back_their_levels(run, levels):
    texts = [
        f"level {x}" if x else None for x in np.random.default_rng(0).integers(levels, size=5000).repeat(run)
    ]
    coded = encode(pl.Series([*texts, "late"]))
    assert [[*coded.levels, None][code] for code in coded.codes] == [*texts, "late"]


@pytest.mark.parametrize("levels", [3, 255, 256, 257, 70_000])
@pytest.mark.parametrize("unused", [[], ["a"], ["z"]])
def test_an_enum_is_coded_as_its_text_is(levels, unused):
    names = [f"level {x:05}" for x in range(levels)]
    texts = pl.Series(names * 2).shuffle(0)
    wanted = encode(texts)
    for categories in (names + unused, unused + names[::-1]):
        found = encode(texts.cast(pl.Enum(categories)))
        assert (found.levels, found.codes.tolist()) == (wanted.levels, wanted.codes.tolist())


@given(st.lists(st.integers(-2, 9), max_size=30))
def test_small_codes_get_the_same_number_exactly_when_they_are_equal(codes):
    chosen, number = distinct([np.array(codes, int)], len(codes))
    assert len(chosen) == len(set(codes))
    assert [codes[chosen[place]] for place in number] == codes


@given(st.lists(st.integers(0, 5), max_size=6))
def test_picked_cells_come_in_the_order_asked_for(rows):
    assert picked(pl.Series(range(6)), np.array(rows, int)).to_list() == rows


@pytest.mark.parametrize("freedom", [1, 4])
def test_a_p_value_is_halved_on_the_boundary(freedom):
    assert chi_squared(3.2, freedom).p_value == pytest.approx(stats.chi2.sf(3.2, freedom))
    assert chi_squared(3.2, freedom, boundary=True).p_value == pytest.approx(stats.chi2.sf(3.2, freedom) / 2)
