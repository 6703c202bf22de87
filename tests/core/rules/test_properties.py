"""What must hold of a bill, whatever the rules and the history."""

import datetime as dt
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.core.rating.books import every_calendar, quote
from tests.core.rules.books import COUNTED, DAY, Draws

# No covariance of these is negative.
monotone = st.sampled_from(["power", "decay", "groups", "lognormal"])
seeds = st.integers(0, 2**31)
LATER = dt.date(2040, 1, 1)


def bill(model, periods, **asked):
    return quote(model, periods, as_of=LATER if model.definition.dated else None, **asked)


def with_claim(draws, periods, **fields):
    """The history with one more claim, in a period that has exposure. None if it has no such period."""
    if not (lived := [place for place, row in enumerate(periods) if row.exposure]):
        return None
    row = periods[place := draws.pick(*lived)]
    details = (*row.claim_details, draws.claim(row.period, row.end, **fields))
    return [
        *periods[:place],
        replace(row, claims=row.claims + 1, claim_details=details),
        *periods[place + 1 :],
    ]


def with_whole_accidents(row):
    """An accident's claims become known together. A replay judges an accident by all that is known today."""
    claims = (
        replace(claim, accident_id=claim.accident_id and f"{row.period} {claim.date} {claim.reported}")
        for claim in row.claim_details
    )
    return replace(row, claim_details=tuple(claims))


@every_calendar
@settings(max_examples=150)
@given(seed=seeds, mode=monotone)
def test_a_counted_claim_never_lowers_the_bill(dated, seed, mode):
    draws = Draws(seed, dated)
    model, periods = draws.model(mode), draws.periods()
    plain = {"type": "Theft", "cost": 9000.0, "fault_share": 1.0, "accident_id": None, "waived": False}
    if worse := with_claim(draws, periods, **plain):
        assert bill(model, worse)["coefficient"] >= bill(model, periods)["coefficient"] - 1e-12


@every_calendar
@settings(max_examples=100)
@given(
    seed=seeds,
    mode=monotone | st.just("claim_types"),
    excuse=st.sampled_from([{"waived": True}, {"fault_share": 0.3}, {"type": "HAIL"}]),
)
def test_a_claim_that_does_not_count_never_changes_it(dated, seed, mode, excuse):
    draws = Draws(seed, dated)
    model, periods = draws.model(mode, counted=COUNTED), draws.periods()
    if same := with_claim(draws, periods, **excuse):
        before, after = (bill(model, each, priced=True) for each in (periods, same))
        assert (after["steps"], after["next_renewal"]) == (before["steps"], before["next_renewal"])
        assert len(after["claims_left_out"]) == len(before["claims_left_out"]) + 1


@every_calendar
@settings(max_examples=100)
@given(seed=seeds, mode=monotone)
def test_no_renewal_breaks_its_limits_unless_the_bounds_force_it(dated, seed, mode):
    draws = Draws(seed, dated)
    model = draws.model(mode, rules={"change_limits": [-0.1, 0.25], "lookback_years": 2}, bounds=[0.95, 1.1])
    periods = draws.periods()
    for row in periods:
        answer = bill(model, periods, period=row.period)
        previous, billed = answer["previous_coefficient"], answer["coefficient"]
        if previous is not None and "coefficient_kept" not in [each["code"] for each in answer["warnings"]]:
            forced = 1.1 if previous * 0.9 > 1.1 else 0.95 if previous * 1.25 < 0.95 else None
            assert billed == forced if forced else previous * 0.9 - 1e-12 <= billed <= previous * 1.25 + 1e-12


@every_calendar
@settings(max_examples=100)
@given(seed=seeds, mode=monotone | st.just("claim_types"))
def test_storing_what_was_replayed_as_billed_gives_the_same_quote(dated, seed, mode):
    draws = Draws(seed, dated)
    model, periods = draws.model(mode), draws.periods(billed=False)
    others = [] if dated else [draws.periods()]  # a member's running period counts on the eve, and not later
    periods, stored = [with_whole_accidents(row) for row in periods if row.exposure], []
    for row in periods:  # each is quoted on its eve, from what is stored by then
        then = quote(
            model, [*stored, row], period=row.period, as_of=row.period - DAY if dated else None, others=others
        )
        stored.append(replace(row, billed_coefficient=then["coefficient"], billed_level=then.get("level")))
    if periods:
        replayed, billed = (bill(model, each, others=others) for each in (periods, stored))
        for name in ("coefficient", "previous_coefficient", "level"):
            assert billed.get(name) == approx(replayed.get(name))
        assert not {"previous_coefficient_replayed", "billed_level_differs"} & {
            x["code"] for x in billed["warnings"]
        }
