"""Laws 4 and 5: later days change nothing, and a claim never helps."""

from dataclasses import replace

from hypothesis import assume

from core.errors import InputError
from tests.core.laws import stories, worlds
from tests.core.laws.dice import law
from tests.core.laws.stories import DAY
from tests.core.laws.worlds import close, figures, shown


def known_before(story, day):
    """The story without the claims that would bring an earlier accident to light on this day or later."""
    earlier = {each.claim.accident_id for each in story.claims if each.moment < day} - {None}
    known = [x for x in story.claims if (x.claim.reported or x.moment) < day]
    new = [x for x in story.claims if x.moment >= day and x.claim.accident_id not in earlier]
    return replace(story, claims=(*known, *new))


@law(examples=200)
def test_later_days_change_nothing(dice):
    """The exceptions are `late_claims`, and an earlier claim that comes to light."""
    world = worlds.world(dice).with_models(late_claims=None)
    story = world.stories["A"]
    terms = story.closed(world.today).terms
    renewals = [x.last + DAY for x in terms if not any(y.start <= x.last < y.last for y in terms)]
    day = shown(dice.pick(*reversed(renewals)))
    story = replace(story, risks={since: risk for since, risk in story.risks.items() if since != day})
    if not story.terms[-1].open and day > max(term.last for term in terms):
        story = replace(story, terms=(*story.terms, stories.Term(day, story.last_day_from(day))))
    told = {name: known_before(each, day) for name, each in (world.stories | {"A": story}).items()}
    for name, each in told.items():
        if (term := each.term_on(day)) and term.rate:
            claim = stories.claim(
                dice.part(), world.book, dice.day(day, min(term.covered_to, day + 99 * DAY))
            )
            told[name] = replace(each, claims=(*each.claims, shown(claim)))
    later = world.but(stories=told, today=shown(day + dice.pick(0, 1, 50, 400, 900) * DAY))
    begun = {name: each.before(day) for name, each in told.items() if each.terms[0].start < day}
    on_the_eve = later.but(stories=begun, today=day - DAY, hides=dice.one_in(2))
    found, wanted = figures(later.quote(day)), figures(on_the_eve.quote(day))
    if begun["A"].last_day_from(day) != story.last_day_from(day):
        # A trend is taken at the middle of the quoted term, which turned out longer or shorter.
        wanted |= {name: value for name, value in found.items() if name.startswith("posterior")}
    assert found == close(wanted)


def may_weigh_negatively(document):
    """Types can give a claim a negative weight, and so can a group whose members' risks are not alike."""
    return "claim_types" in document or (
        "groups" in document and bool(document.keys() & {"decay", "link_scale"})
    )


def assert_no_dearer(cheap, dear, day):
    low, high = cheap.quote(day), dear.quote(day)
    if not (isinstance(low, InputError) or isinstance(high, InputError)):
        assert low.coefficient <= high.coefficient + 1e-9
        assert low.unbounded_coefficient <= high.unbounded_coefficient + 1e-9


def one_more(dice, book, story, day):
    """A new accident, or a further claim of one. That must not move the accident's date or its report."""
    old = dice.pick(None, *story.claims)
    if old and old.claim.accident_id and dice.one_in(2):
        times = {
            (x.claim.date, x.claim.reported)
            for x in story.claims
            if x.claim.accident_id == old.claim.accident_id
        }
        if len(times) == 1:
            shared = {name: getattr(old.claim, name) for name in ("date", "reported", "accident_id")}
            return stories.claim(dice, book, old.moment, **shared)
    return stories.claim(dice, book, day)


@law(examples=200)
def test_a_claim_never_helps_and_waiving_an_accident_never_hurts(dice):
    world = worlds.world(dice, tidy=False)
    steady = {
        version: {x: value for x, value in each.items() if x not in ("claim_types", "decay", "link_scale")}
        for version, each in world.models.items()
        if may_weigh_negatively(each)
    }
    world, name = world.but(models=world.models | steady), dice.pick("A", *world.stories)
    story, book = world.stories[name], world.book
    assume(moment := stories.day_of_cover(dice, story.terms, world.today))
    claim = shown(one_more(dice.part(), book, story, moment))
    chosen, claims = shown(dice.pick(*story.claims, claim)), (*story.claims, claim)
    waived = tuple(
        replace(x, claim=replace(x.claim, waived=True))
        if x is chosen or (chosen.claim.accident_id and x.claim.accident_id == chosen.claim.accident_id)
        else x
        for x in claims
    )
    worse, forgiven = (
        world.but(stories=world.stories | {name: replace(story, claims=each)}) for each in (claims, waived)
    )
    for day in None, shown(worlds.some_day(dice, book, world.stories["A"])):
        assert_no_dearer(world, worse, day)
        assert_no_dearer(forgiven, worse, day)
