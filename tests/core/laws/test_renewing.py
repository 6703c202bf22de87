"""The five laws of renewing, for dated and numbered periods, with groups, changes and cancellations."""

import json
from dataclasses import replace

from hypothesis import assume

from core.history.life.renewing import history_in
from core.rating.causes import Earlier, explanation
from core.rating.charges import charges
from service.usecases.billing.offers import staleness
from tests.core.laws import contracts, office, stories
from tests.core.laws.dice import law
from tests.core.laws.office import AHEAD, Office
from tests.core.laws.stories import DAY
from tests.core.laws.worlds import close, shown

# One step down for a year and two up for a claim, with both ends out of reach.
LADDER = {"kind": "steps", "coefficients": [0.3 + level / 50 for level in range(60)], "start": 20}
LADDER |= {"claim_free": -1, "first_claim": 1, "further_claims": 2}


def warned(offer):
    return [warning["code"] for warning in json.loads(offer.record.answer)["warnings"]]


@law(examples=12)
def test_an_accepted_quote_is_the_bill(dice):
    own = Office(office.plan(dice))
    for offer in own.renewals():
        if own.book.dated:
            inside = own.offer().inputs.model_copy(update={"period": offer.period + 40 * DAY})
            assert own.offer(inside).figures.coefficient == offer.figures.coefficient
    view = own.world.but(today=own.today).view()
    listed = charges(history_in(own.life), own.world.schedule, view, "A", own.members)[1:]
    assert [(x.term.period, x.coefficient, x.level) for x in listed] == [
        (period, *offer.figures[:2]) for period, offer in own.bills.items()
    ]
    assert not {"billed_level_differs", "correction_due"} & {*warned(own.offer())}


@law(examples=10)
def test_time_alone_makes_no_offer_stale(dice):
    plan = replace(office.plan(dice, years=2), claims=(), cars={})
    own = Office(replace(plan, world=plan.world.but(stories={})))
    own.live_until(plan.days[1] - AHEAD)
    if not own.book.dated:
        own.life = replace(
            own.life, periods=[replace(x, exposure=0.8 * x.exposure) for x in own.life.periods]
        )
    offer, own.life = own.offer(), Office(plan).life
    own.live_until(plan.days[1] - DAY)
    assert staleness(offer, own.life, own.members) is None


@law(examples=24)
def test_each_accident_moves_a_scale_once(dice):
    plan = office.plan(dice, years=6, exposure=dice.pick("left out", "time"))
    rules = {"scale": LADDER} | dice.maybe(2, cutoff_months=2 * plan.world.book.dated)
    world = plan.world.with_models(
        rules=rules, counted={"minimum_fault": 0.25, "per_accident": True}, bounds=None
    )
    plan = replace(plan, world=world, cancelled=None)
    if world.book.counts != "listed" and not world.book.amounts and dice.one_in(2):
        # Each is an accident of its own, which is first a bare count and is listed later.
        alone = {"accident_id": None, "fault_share": 1.0, "waived": False}
        claims = tuple((replace(x, claim=replace(x.claim, **alone)), heard) for x, heard in plan.claims)
        plan = replace(plan, claims=claims, listed_late=True)
    accidents = {
        each.claim.accident_id or each.claim.claim_id
        for each, _ in shown(plan).claims
        if each.claim.fault_share != 0 and not each.claim.waived
    }
    assert Office(plan).played().offer().figures.level == str(20 - 6 + 2 * len(accidents))


def assert_corrected_to(right, own, **how):
    before, terms = own.billed, own.correct(**how)
    assert own.billed == close(right.billed)
    owed = {
        x.period: round(right.billed[x.period, "premium"] - before[x.period, "premium"], 2) for x in terms
    }
    assert {x.period: x.difference for x in terms} == owed
    assert [(x.changed, x.difference) for x in own.correct(**how)] == [(False, 0.0)] * len(terms)
    offer = own.offer()
    assert offer.figures.bills_as(right.offer().figures)
    assert "correction_due" not in warned(offer)


def one_more(dice, plan):
    day = dice.day(plan.days[0], plan.days[0] + 700 * DAY)
    reported = day if plan.world.book.dated else None
    return stories.claim(
        dice, plan.world.book, day, claim_id="more", reported=reported, waived=False, cost=777.0
    )


@law(examples=15)
def test_a_cleared_claim_is_refunded_in_full(dice):
    plan = office.plan(dice)
    wrong = shown(one_more(dice.part(), plan))
    own = Office(plan.with_claim(wrong, wrong.moment)).played()
    own.withdraw("more")
    assert_corrected_to(Office(plan).played(), own)


@law(examples=15)
def test_a_backdated_claim_counts_as_if_it_had_been_known(dice):
    plan = office.plan(dice, late=False)
    missed = shown(one_more(dice.part(), plan))
    if not plan.world.book.dated:  # a numbered period has no `as_of` that says which claims had happened
        assume(all(x.moment.month < 11 for x in (missed, *(claim for claim, _ in plan.claims))))
    own = Office(plan).played()
    own.put(replace(missed, claim=replace(missed.claim, reported=missed.claim.reported and own.today)))
    assert not any(term.difference for term in own.correct())
    assert_corrected_to(Office(plan.with_claim(missed, missed.moment)).played(), own, late_claims=True)


@law(examples=15)
def test_an_explanation_adds_up(dice):
    plan = office.plan(dice)
    own, last = Office(plan), None
    for offer in own.renewals():
        earlier = last and Earlier(last.record.model_version, last.rating.quoted.row)
        why = explanation(offer.rating, earlier)
        parts = {part.cause: part.change for part in why.parts}
        assert why.coefficient == offer.figures.coefficient
        assert why.previous_coefficient + sum(parts.values()) == close(why.coefficient)
        if last:
            assert why.previous_coefficient == last.figures.coefficient
            assert last.record.model_version != offer.record.model_version or parts["model"] == 0
        assert plan.cars or parts["factors"] == 0
        assert plan.claims or plan.world.stories or parts["claims"] == 0
        last = offer


@law(examples=12)
def test_times_part_is_the_quote_had_no_claim_come_since_the_last_bill(dice):
    """Nor any of the group's."""
    plan = office.plan(dice, ("free",), years=3, late=False, dated=True)
    model = contracts.model_document(dice.part(), plan.world.book, bool(plan.world.stories), ("free",))
    world = plan.world.but(models={1: model | {"rules": {}}}, starts={1: None})
    plan, known_to = replace(plan, world=world, cars={}, cancelled=None), plan.days[-2] - AHEAD
    told = {
        x: replace(y, claims=tuple(c for c in y.claims if c.moment <= known_to))
        for x, y in world.stories.items()
    }
    quiet = replace(
        plan, world=world.but(stories=told), claims=tuple(x for x in plan.claims if x[1] <= known_to)
    )
    why = explanation(Office(plan).played().offer().rating)
    wanted = Office(quiet).played().offer().figures.coefficient
    assert why.previous_coefficient + why.parts[0].change == close(wanted)
