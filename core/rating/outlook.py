"""A policy's next renewals with no further claim and with one more. Each figure is an ordinary quote."""

import datetime as dt
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from pydantic import Field

from core.errors import InputError, Notice
from core.frozen import Frozen
from core.history.calendar import in_order, is_before, later, locate
from core.history.periods import Period, PlacedClaim, PolicyHistory, When
from core.history.reading import read_history
from core.history.terms import DAY, is_open, lived_terms, span_exposure
from core.model import Model
from core.rating import single
from core.rating.answers import Quote
from core.rating.case import prepare
from core.risk.base import MembersOf
from core.rules.premium import difference, premium


class FutureRenewal(Frozen):
    """The coefficient at one renewal, each way."""

    period: When
    model_version: int
    claim_free: float = Field(description="With no further claim.")
    one_more_claim: float = Field(description="With one more claim in the last period lived, and none after.")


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


@dataclass(frozen=True)
class _Future:
    """The renewals to come, and what rates them."""

    starts: Sequence[When]
    models: Sequence[tuple[int, Model]]
    source: Period  # lends every future term its factors
    exposure: float  # of a year
    as_of: dt.date | None
    unmatched: Sequence[PlacedClaim]
    others: MembersOf | None

    def quotes(self, lived: Sequence[Period]) -> Iterator[Quote]:
        """Quotes each renewal, with the terms since the first of them lived and free of claims."""
        periods, billed = list(lived), None
        for place, (start, (version, model)) in enumerate(zip(self.starts, self.models, strict=True)):
            # What was billed must outlast a change of model. A scale finds its own way from the claims.
            if place and not model.contract.scale:
                periods[-1].billed_coefficient = billed
            # Every earlier term is earned in full. A period that is stored for the renewal lends its factors.
            as_of = max(self.as_of, start - DAY) if self.as_of and isinstance(start, dt.date) else None
            known = [*periods, self.source] if self.source.period == start else periods
            prepared = prepare(
                model,
                known,
                period=start,
                as_of=as_of,
                look_back=False,
                unmatched=self.unmatched,
                others=self.others,
            )
            quote = single.quote(prepared, None, version)
            following = later(self.starts[0], place + 1)
            periods.append(_claim_free(self.source, self.exposure, start, following))
            billed = quote.coefficient
            yield quote


def _claim_free(like: Period, yearly: float, start: When, following: When) -> Period:
    """A period up to the start of the next, with the risk of another one and no claim."""
    end = following - DAY if isinstance(following, dt.date) else None
    exposure = yearly * span_exposure(start, end) if isinstance(start, dt.date) and end else yearly
    by_type = like.claims_by_type and dict.fromkeys(like.claims_by_type, 0)
    risk = like.factors, end, like.prior_frequency, like.base_premium, like.group, by_type
    return Period(start, exposure, 0, *risk, term_end=end)


def _yearly(lived: Period, model: Model) -> float:
    """The exposure of a whole year like this period."""
    if isinstance(lived.period, dt.date) and lived.end:
        return lived.exposure / span_exposure(lived.period, lived.end)
    return lived.exposure if model.definition.exposure_kind == "volume" else 1.0


def _closed(ordered: list[Period], renewal: When) -> list[Period]:
    """The periods, with an open one cut into the terms that it has had by the renewal."""
    *closed, last = ordered
    if isinstance(renewal, dt.date) and is_open(last.period, last.end):
        return [*closed, *lived_terms(last, renewal)]
    return ordered


def outlook(
    model_for: Callable[[When], tuple[int, Model]],
    history: PolicyHistory,
    years: int,
    *,
    as_of: dt.date | None = None,
    base_premium: float | None = None,
    others: MembersOf | None = None,
    policy_id: str | None = None,
) -> Outlook:
    """Quotes the next `years` renewals both ways. `model_for` gives a term's model, with its version."""
    periods = history.periods
    first = read_history(periods, None, as_of).period
    lived, source = locate(_closed(in_order(periods), first), first) if first is not None else ([], None)
    begun = [
        at
        for at, row in enumerate(lived)
        if row.exposure > 0 and not (as_of and is_before(as_of, row.period))
    ]
    if first is None or source is None or not begun:
        raise InputError(
            "nothing_lived", "No period of this policy has begun, so it cannot have one more claim yet."
        )
    starts = [later(first, year) for year in range(years)]
    models, last = [model_for(start) for start in starts], lived[-1]
    if any(model.outcome.is_amount and not model.contract.scale for _, model in models):
        raise InputError(
            "no_outlook",
            "This model rates amounts, so the effect of a claim depends on its cost. Quote a `history` with "
            "the `amount` in it.",
        )
    exposure = _yearly(lived[begun[-1]], models[0][1])
    if isinstance(first, dt.date) and last.end and last.end + DAY < first and not last.cancelled:
        lived = [*lived, _claim_free(last, exposure, last.end + DAY, first)]
    future = _Future(starts, models, source, exposure, as_of, history.unmatched, others)
    claimed = [
        replace(row, claims=row.claims + 1) if at == begun[-1] else row for at, row in enumerate(lived)
    ]
    pairs = list(zip(future.quotes(lived), future.quotes(claimed), strict=True))
    base = source.base_premium if base_premium is None else base_premium
    return Outlook(
        policy_id=policy_id,
        renewals=[
            FutureRenewal(
                period=start,
                model_version=free.model_version,
                claim_free=free.coefficient,
                one_more_claim=more.coefficient,
            )
            for start, (free, more) in zip(starts, pairs, strict=True)
        ],
        base_premium=base,
        extra_premium=None
        if base is None
        else difference(
            [premium(base, more.coefficient) for _, more in pairs],
            [premium(base, free.coefficient) for free, _ in pairs],
        ),
        warnings=pairs[0][0].warnings,
    )
