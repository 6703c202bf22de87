import numpy as np
import polars as pl
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from core.history.periods import History
from core.history.splitting import split
from core.numerics.shards import in_memory, local_shards, one_blas_thread, total, view

ROWS = st.lists(st.tuples(st.sampled_from("abcdefghij"), st.none() | st.sampled_from("VWXYZ")), max_size=25)


@given(ROWS, st.integers(1, 5), st.booleans(), st.booleans())
def test_a_shard_holds_whole_policies_and_groups_with_their_claims(rows, parts, grouped, ordered):
    periods = pl.DataFrame(rows, {"policy_id": pl.String, "group": pl.String}, orient="row").with_row_index()
    periods = periods.sort("policy_id") if ordered else periods
    periods = periods if grouped else periods.drop("group")
    shards = split(History(periods, periods.select("policy_id", "index")), parts).map(lambda shard: shard)
    assert pl.concat(shard.periods for shard in shards).sort("index").equals(periods.sort("index"))
    assert all(sorted(shard.claims["index"]) == sorted(shard.periods["index"]) for shard in shards)
    for name in {"policy_id", "group"} & set(periods.columns):
        apart = sum(shard.periods[name].drop_nulls().n_unique() for shard in shards)
        assert apart == periods[name].drop_nulls().n_unique()


def test_derived_shards_are_kept_and_a_view_is_computed_in_each_pass():
    loads = []
    shards = local_shards([lambda x=x: loads.append(x) or x for x in range(5)])
    for make, wanted in ((shards.derive, 5), (lambda *how: view(shards, *how), 10)):
        loads.clear()
        squares = make(pow, 2)
        assert squares.map(float) == squares.map(abs) == [0, 1, 4, 9, 16]
        assert len(loads) == wanted


def test_results_add_up_part_by_part():
    count, vector = total(in_memory([1, 2, 3]).map(lambda x: (x, np.array([1, x * x]))))
    assert (count, vector.tolist()) == (6, [3, 14])


def test_the_callers_blas_threads_are_given_back():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]]

    with threadpool_limits(2, "blas"):  # the tests run with one
        before = threads()
        with one_blas_thread:
            with one_blas_thread:
                pass
            assert threads() == [1] * len(before)
        assert threads() == before == [2] * len(before)
