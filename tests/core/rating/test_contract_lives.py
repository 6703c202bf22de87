"""The contract of `test_contract.py`, on policies that have had a real life and so are often referred."""

import datetime as dt
import zlib

import numpy as np
import pytest

from core.errors import InputError
from core.rating.renewal import one_step_ahead, published, renew
from tests.core.rating.books import MODES, model_of
from tests.core.rating.lives import DAY, quote, random_lives, tables_of
from tests.core.rating.test_contract import every_mode, flat

RANGES = {"factor_ranges": {"age": (20.0, 70.0)}, "prior_frequency_range": (0.001, 0.05)}
OF_BOTH = {"unmatched_claims", "claims_disagree", "policy_cancelled", "factor_out_of_range"}
OF_BOTH |= {"implausible_period", "extreme_coefficient"}


def compared(mode, dated, seed, *, each_period=False):
    """Holds one random book's table equal to its single quotes, and returns the codes that they warn of."""
    random, lives, codes = np.random.default_rng(seed), random_lives(seed, dated), set()
    model = model_of(mode, dated).model_copy(update=RANGES | {"largest_exposure": [None, 1.0][seed % 3 == 0]})
    history, look_back = tables_of(lives, model.definition, seed), each_period or seed % 2 == 0
    as_of = dt.date(2019, 1, 1) + int(random.integers(2200)) * DAY if dated else None
    year = int(random.choice([2021, 2022, 2023, 2024, 2026, 2040]))
    asked = {"window": (dt.date.min, dt.date(year, 6, 1))} if dated else {"period": year}
    if each_period:
        table = one_step_ahead(model, history, as_of=as_of).drop("exposure", "claims", "prior")
    else:
        table = renew(model, history, as_of=as_of, look_back=look_back, **asked)
    for row in published(table, model).iter_rows(named=True):
        life = lives[row.pop("policy_id")]
        options = {
            "as_of": as_of,
            "look_back": look_back,
            "others": [each for each in lives.values() if each is not life],
        }
        try:
            answer = quote(model, life, period=row["period"], priced=True, **options)
        except InputError as error:
            assert (row["error"], row["refer"]) == (f"{error.code}: {error.detail}", None)
            continue
        shown = flat(answer)
        for name, value in row.items():
            close = pytest.approx(value, rel=1e-10, abs=1e-12) if isinstance(value, float) else value
            assert shown[name] == close, name
        codes |= {each["code"] for each in answer["warnings"] if each["severity"] == "refer"}
    return codes


@every_mode
@pytest.mark.parametrize("mode", MODES)
def test_a_renewal_row_is_the_single_quote_after_any_life(mode, dated):
    for number in range(2):
        compared(mode, dated, zlib.crc32(mode.encode()) + number)


@every_mode
def test_a_table_refers_what_the_single_quote_does_in_the_same_words(dated):
    codes = set().union(*(compared("power", dated, seed, each_period=seed < 8) for seed in range(40)))
    assert codes == OF_BOTH | ({"cover_ended", "maybe_mid_term"} if dated else {"implausible_exposure"})
