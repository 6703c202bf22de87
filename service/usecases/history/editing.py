"""The one transaction in which any live call changes a policy."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from core.errors import InputError, Notice
from core.history.checks import COUNTED, check_one
from core.history.definition import Definition, OnMissing
from core.history.life.record import Life
from core.history.periods import FactorValue, Period, PlacedClaim, When, factor_column, holder
from core.limits import MOST_CLAIMS_WRITTEN, check_claims
from service.errors import Conflict, PreconditionFailed
from service.settings import Settings
from service.store.database import Connection, query_of
from service.store.tables import audit, claims, models
from service.store.tables import policies as stored_policies
from service.store.tables import portfolios as stored_portfolios
from service.usecases import portfolios
from service.usecases.context import Caller, Repeats, Service
from service.usecases.history import policies, sent
from service.usecases.history.settling import settled_policy
from service.usecases.portfolios import Portfolio
from service.usecases.values import factor_values

T = TypeVar("T")


@dataclass(frozen=True)
class Target:
    """The policy that a call writes to, who calls, and the preconditions that they sent."""

    service: Service
    caller: Caller
    portfolio: str
    policy_id: str
    if_match: str | None = None
    create_only: bool = False  # `If-None-Match: *`

    @property
    def lane(self) -> str:
        """Where the call waits for its turn to write, with all that an import to its portfolio holds up."""
        return f"history/{self.portfolio}"


class Tagged(NamedTuple, Generic[T]):
    """The answer to a write, and the policy's ETag after it."""

    answer: T
    tag: str


def check_tag(target: Target, portfolio: Portfolio, life: Life) -> None:
    """Refuses a write whose `If-Match` names no tag that the policy now has."""
    if target.if_match is None:
        return
    # A proxy that compresses makes `"ab"` into `W/"ab"` or `"ab-gzip"`. It is still the policy's digest.
    tags = target.if_match.split(",")
    given = {tag.strip().removeprefix("W/").strip('"').partition("-")[0] for tag in tags}
    current = policies.tag_of(policies.shown(portfolio.definition, target.policy_id, life)).strip('"')
    if not (life.periods or life.claims) or given.isdisjoint({current, "*"}):
        raise PreconditionFailed(
            "stale_etag",
            f"If-Match is {target.if_match[:100]}, but policy {target.policy_id!r} has changed or is not "
            "there. Read it again, and send the write with its new ETag.",
        )


def check_size(settings: Settings, stored: Life, periods: int) -> None:
    """Refuses a write that would take a policy past the most periods that it may have."""
    if periods > max(most := settings.max_periods_per_policy, len(stored.periods)):
        raise InputError(
            "too_many_periods",
            f"A policy may have {most} periods. Delete old ones, or raise BONUSMALUS_MAX_PERIODS_PER_POLICY.",
        )


def as_saved(definition: Definition, life: Life) -> Life:
    """The life with each period counting the claims that it holds, if there is no `claims` column."""
    return life.recounted() if definition.columns.claims is None else life


def changed_periods(stored: Life, life: Life) -> tuple[list[Period], list[Period]]:
    """The periods that a write replaces or removes, and those that it stores, which are checked."""
    old, new = {period.period: period for period in stored.periods}, []
    for period in life.periods:
        if (was := old.get(period.period)) is period or was == period:
            del old[period.period]
        else:
            check_one([COUNTED], period)
            new.append(period)
    return [*old.values()], new


@dataclass
class Edit:
    """A policy that nobody else can change until the transaction ends. `life` is what is stored."""

    target: Target
    connection: Connection
    portfolio: Portfolio
    life: Life
    _spellings: dict[tuple[str, str], str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._audited = self.life  # as the trail last knew it

    @property
    def counts_stored_claims(self) -> bool:
        """Whether the portfolio has no `claims` column, so that a period counts the claims that it holds."""
        return self.portfolio.definition.columns.claims is None

    @property
    def tag(self) -> str:
        return policies.tag_of(policies.shown(self.portfolio.definition, self.target.policy_id, self.life))

    def check_new(self, what: str, stored: object) -> None:
        """Refuses a PUT that was only to create, if anything is `stored` in its place."""
        if stored and self.target.create_only:
            raise PreconditionFailed(
                "already_exists",
                f"If-None-Match is *, but {what} is there already. Read it, and leave that header out to "
                "replace it.",
            )

    def check_size(self, periods: int) -> None:
        check_size(self.target.service.settings, self.life, periods)

    def existing(self) -> Life:
        """What is stored, for a call that needs a policy with a period."""
        if not self.life.periods:
            raise policies.unknown_policy(self.portfolio, self.target.policy_id)
        return self.life

    def spelling(self, column: str, level: str) -> str:
        """The portfolio's one spelling of a level."""
        if (column, level) not in self._spellings:
            found = stored_portfolios.spelling(self.connection, self.portfolio, column, level)
            self._spellings[column, level] = found
        return self._spellings[column, level]

    def storable(
        self, factors: Mapping[str, FactorValue], start: When, on_missing: OnMissing
    ) -> dict[str, FactorValue]:
        """The factors with each level as the portfolio spells it. A new gap needs `on_missing`."""
        kinds, found = self.portfolio.definition.factors, dict(factors)
        for name, value in factors.items():
            if kinds[name] == "categorical":
                found[name] = self.spelling(factor_column(name), str(value))
            elif value is None and on_missing != "keep":
                stored = holder(self.life.periods, start)  # what was read may be sent back
                if stored is None or stored.factors[name] is not None:
                    raise InputError(
                        "not_a_number",
                        f'The factor {name!r} is null. Give its value, or send "on_missing": "keep" to store '
                        "a gap, which training gives a relativity of its own.",
                    )
        return found

    def period(self, request: sent.PeriodRequest, start: When) -> Period:
        """A request's period, with all that a stored one must have, and spelt as it will be stored."""
        definition = self.portfolio.definition
        if self.counts_stored_claims:
            request = request.model_copy(update={"claims": 0, "claims_by_type": None})
        period = sent.to_period(definition, start, request)
        if definition.columns.prior_frequency and period.prior_frequency is None:
            raise InputError(
                "missing_prior_frequency", "This portfolio has its own tariff: give `prior_frequency`."
            )
        policies.refuse_foreign_roles(definition, amount=period.amount)
        factors = self.storable(
            factor_values(definition, request.factors, whole=True), start, request.on_missing
        )
        old = self.life.starting(start)
        return replace(period, factors=factors, changed=old.changed if old else None)

    def spelt(self, placed: PlacedClaim) -> PlacedClaim:
        """The claim with its type as the portfolio spells it. A count column's name is spelt already."""
        if placed.claim.type is None or self.portfolio.definition.type_columns:
            return placed
        kind = self.spelling("type", placed.claim.type)
        return (
            placed if kind == placed.claim.type else replace(placed, claim=replace(placed.claim, type=kind))
        )

    def save_cover(self, life: Life, given: Mapping[When, Collection[str]] | None = None) -> list[Notice]:
        """Saves a write of periods with its terms settled. `given` has the fields that each was sent with."""
        self.check_size(len(life.periods))
        scales = partial(models.scales_scheduled, self.connection, self.portfolio)
        definition = self.portfolio.definition
        periods, warnings = settled_policy(life.periods, self.life.periods, given or {}, definition, scales)
        self.save(replace(life, periods=periods))
        return warnings

    def save(self, life: Life) -> None:
        """Writes what differs from the stored policy, and reads it back into `life`."""
        life = as_saved(self.portfolio.definition, life)
        self._save_periods(life)
        self._save_claims(life)
        where = query_of(self.connection), self.portfolio, self.target.policy_id
        if life.claims is self.life.claims:  # which may be thousands, and every other writer is waiting
            self.life = Life(stored_policies.periods_alone(*where), life.claims)
        else:
            unchanged = {name: each for name, each in life.by_id.items() if each is self.life.claim(name)}
            self.life = Life(*stored_policies.read_again(*where, unchanged))

    def _save_periods(self, life: Life) -> None:
        where = self.connection, self.portfolio, self.target.policy_id
        old, new = changed_periods(self.life, life)
        stored_policies.put_periods(self.connection, self.portfolio, {self.target.policy_id: new})
        for start in {period.period for period in old} - {period.period for period in new}:
            stored_policies.delete_period(*where, start)

    def _save_claims(self, life: Life) -> None:
        where, old = (self.connection, self.portfolio, self.target.policy_id), self.life
        if life.claims is old.claims:
            return
        remedy = "Withdraw old ones, or send claims in files."
        check_claims(len(life.claims), MOST_CLAIMS_WRITTEN, "With this write the policy", remedy)
        claims.delete_named(*where, old.by_id.keys() - life.by_id.keys())
        new = [claim for claim_id, claim in life.by_id.items() if claim != old.claim(claim_id)]
        if Counter(life.nameless) != Counter(old.nameless):
            claims.delete_nameless(*where)
            new += life.nameless
        if taken := claims.put(*where, new):
            raise Conflict(
                "claim_of_another_policy",
                f"The claim {taken[0]!r} belongs to policy {taken[1]!r}. Withdraw it there first, or use "
                "another id.",
            )

    def audit(self, action: str, **detail: Any) -> None:
        """Adds the write to the trail, with the periods and claims that it changed, before and after."""
        target = self.target
        detail |= policies.differences(self.portfolio.definition, target.policy_id, self._audited, self.life)
        self._audited = self.life
        audit.add(self.connection, target.caller.name, action, target.portfolio, target.policy_id, **detail)


def begun(connection: Connection, target: Target, deleting: bool = False) -> Edit:
    """Locks and reads the policy, within the caller's transaction."""
    portfolio = portfolios.locked(connection, target.portfolio, target.policy_id)
    where = query_of(connection), portfolio, target.policy_id
    if deleting and not target.if_match and stored_policies.count_claims(*where) > MOST_CLAIMS_WRITTEN:
        return Edit(target, connection, portfolio, Life())  # too large to read, or to copy to the trail
    return Edit(target, connection, portfolio, policies.life_of(*where, MOST_CLAIMS_WRITTEN))


@contextmanager
def editing(target: Target, *, deleting: bool = False) -> Iterator[Edit]:
    """Locks and reads the policy, and checks `If-Match`. All that follows commits whole or not at all."""
    with target.service.database.write(lane=target.lane) as connection:
        edit = begun(connection, target, deleting)
        check_tag(target, edit.portfolio, edit.life)
        yield edit


def edited_once(target: Target, write: Callable[[Edit], None]) -> Edit:
    """Makes a write as `editing` would, unless its `Idempotency-Key` has made it already."""
    with target.service.database.write(lane=target.lane) as connection:
        repeats = Repeats(connection, [target.caller])
        edit = begun(connection, target)

        def make() -> str:
            check_tag(target, edit.portfolio, edit.life)  # a repeat comes with the tag that it made stale
            write(edit)
            return ""

        repeats.once(target.caller, make)
        repeats.store()
    return edit


def fields_cleared(what: str, names: Sequence[str]) -> list[Notice]:
    """Warns of the fields that had a value, and that a PUT has left with none."""
    message = (
        f"The {what} had a value for {', '.join(f'`{name}`' for name in names)}, which this PUT cleared. To "
        "keep the fields that you do not send, use PATCH."
    )
    return [Notice(code="fields_cleared", message=message)] if names else []
