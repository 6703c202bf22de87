"""A policy's next renewals with no further claim and with one more. Each figure is an ordinary quote."""

from collections.abc import Iterator

from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.calendar import LAST_DAY
from core.history.periods import PolicyHistory, When
from core.history.terms import EXPOSURE_TOLERANCE
from core.history.timeline import Span, Timeline
from core.history.viewpoint import Viewpoint
from core.rating import futures
from core.rating.engine import Fellows, Rating, quoted_on, rate
from core.rating.notices import listed, notices
from core.rating.quoting import timeline_for
from core.rating.schedule import Schedule
from core.rating.work import check_outlook
from core.rules.premium import difference, premium


class FutureRenewal(Frozen):
    """The coefficient at one renewal, each way."""

    period: When
    model_version: int
    claim_free: float = Field(description="With no further claim.")
    one_more_claim: float = Field(description="With one more claim at fault now, and none after.")


class Outlook(Frozen):
    """A policy's next renewals on unchanged factors, once the running term has been lived to its end."""

    policy_id: str | None
    renewals: list[FutureRenewal]
    base_premium: float | None
    extra_premium: float | None = Field(
        description="What the claim adds to these renewals' rounded premiums. A smaller loss is cheaper to "
        "pay than to claim. Null with no base premium."
    )
    warnings: list[Notice] = Field(description="Those of the first renewal's quote.")


def outlook(
    history: PolicyHistory,
    schedule: Schedule,
    view: Viewpoint,
    years: int,
    policy_id: str | None = None,
    fellows: Fellows | None = None,
    base_premium: float | None = None,
) -> Outlook:
    """Quotes every renewal of the next `years` both ways.

    The extra claim is dated on the last day lived: `as_of`, or the end of the cover if that is earlier. A
    term that has been accepted keeps its bill either way, and the next moves from that.
    """
    stored, view = timeline_for(history, schedule.calendar, view, policy_id, schedule.scale_text)
    calendar, first = stored.calendar, view.day
    begun = [
        at
        for at, x in enumerate(stored.spans)
        if x.exposure > 0 and x.start <= min(view.earned_to, first - 1)
    ]
    if not begun:
        raise InputError(
            "nothing_lived", "No period of this policy has begun, so it cannot have one more claim yet."
        )
    yearly, last = futures.yearly_exposure(stored, begun[-1]), stored.spans[begun[-1]]
    is_time = schedule.for_term(first).quoting.definition.exposure_kind == "time"
    if is_time and (not calendar.dated or abs(yearly - 1) < EXPOSURE_TOLERANCE):
        yearly = 1.0
    stop = calendar.months_on(first, 12 * years)
    count = round(years / futures.term_to_come(stored, first)[1])
    check_outlook(stored, schedule.for_term(first).quoting, view, count, years)

    def renewals(timeline: Timeline) -> Iterator[tuple[Rating, float]]:
        """Each renewal's rating, and what is charged for it."""
        day, risk = first, quoted_on(stored, view).row
        while day < stop and not (calendar.dated and day > LAST_DAY):
            rating = _rated(timeline, schedule, futures.on_the_eve(view, day, risk), fellows)
            (end, length), term = futures.term_to_come(stored, day), stored.on(day)[1]
            if term.start == day and term.bill.accepted:
                yield rating, term.bill.coefficient
                timeline = futures.with_cover(timeline, Span(day, end, yearly * length, risk, bill=term.bill))
            else:
                yield rating, rating.coefficient
                timeline = futures.with_term(timeline, rating, end, yearly * length)
            day = end + 1

    lived = futures.lived_until(stored, view)
    claimed = futures.with_claims(lived, min(view.earned_to, last.end) if calendar.dated else last.start, 1)
    pairs = list(zip(renewals(lived), renewals(claimed), strict=True))
    coming = pairs[0][0][0]
    base = coming.quoted.row.base_premium if base_premium is None else base_premium
    free, more = ([premium(base or 0, pair[way][1]) for pair in pairs] for way in (0, 1))
    return Outlook(
        policy_id=policy_id,
        renewals=[
            FutureRenewal(
                period=calendar.when(rating.view.day),
                model_version=rating.walk.models.version,
                claim_free=claim_free,
                one_more_claim=one_more,
            )
            for (rating, claim_free), (_, one_more) in pairs
        ],
        base_premium=base,
        extra_premium=None if base is None else difference(more, free),
        warnings=listed(*notices(coming)),
    )


def _rated(timeline: Timeline, schedule: Schedule, view: Viewpoint, fellows: Fellows | None) -> Rating:
    models = schedule.for_term(view.day)
    if models.quoting.outcome.is_amount and not models.quoting.contract.scale:
        raise InputError(
            "no_outlook",
            "This model rates amounts, so the effect of a claim depends on its cost. Quote a `history` with "
            "the `amount` in it.",
        )
    rating = rate(timeline, models, view, fellows)
    if rating.problem:
        raise rating.problem
    return rating
