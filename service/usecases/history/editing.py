"""The one transaction in which any live call changes a policy."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from core.errors import InputError
from core.history.definition import OnMissing
from core.history.life.record import Life
from core.history.periods import FactorValue, Period, PlacedClaim, When, factor_column, holder
from service.errors import Conflict, PreconditionFailed
from service.store.database import Connection, query_of
from service.store.tables import audit, claims
from service.store.tables import policies as stored_policies
from service.store.tables import portfolios as stored_portfolios
from service.usecases import portfolios
from service.usecases.context import Caller, Service
from service.usecases.history import policies
from service.usecases.portfolios import Portfolio

T = TypeVar("T")


@dataclass(frozen=True)
class Target:
    """The policy that a call writes to, who calls, and the `If-Match` that they sent."""

    service: Service
    caller: Caller
    portfolio: str
    policy_id: str
    if_match: str | None = None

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
    given = {tag.strip().strip('"') for tag in target.if_match.split(",")}
    current = policies.tag_of(policies.shown(portfolio.definition, target.policy_id, life)).strip('"')
    if not (life.periods or life.claims) or given.isdisjoint({current, "*"}):
        raise PreconditionFailed(
            "stale_etag",
            f"If-Match is {target.if_match[:100]}, but policy {target.policy_id!r} has changed or is not "
            "there. Read it again, and send the write with its new ETag.",
        )


@dataclass
class Edit:
    """A policy that nobody else can change until the transaction ends. `life` is what is stored."""

    target: Target
    connection: Connection
    portfolio: Portfolio
    life: Life
    _spellings: dict[tuple[str, str], str] = field(default_factory=dict)

    @property
    def counts_stored_claims(self) -> bool:
        """Whether the portfolio has no `claims` column, so that a period counts the claims that it holds."""
        return self.portfolio.definition.columns.claims is None

    @property
    def tag(self) -> str:
        return policies.tag_of(policies.shown(self.portfolio.definition, self.target.policy_id, self.life))

    @cached_property
    def claim_types(self) -> set[tuple[str | None, str | None]]:
        """The id and type of each claim that was stored when the edit began."""
        return {(each.claim.claim_id, each.claim.type) for each in self.life.claims}

    def check_size(self, periods: int) -> None:
        most = self.target.service.settings.max_periods_per_policy
        if periods > max(most, len(self.life.periods)):
            raise InputError(
                "too_many_periods",
                f"A policy may have {most} periods. Delete old ones, or raise "
                "BONUSMALUS_MAX_PERIODS_PER_POLICY.",
            )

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

    def period(self, sent: policies.PeriodRequest, start: When) -> Period:
        """A request's period, checked, and spelt as it will be stored."""
        definition = self.portfolio.definition
        policies.refuse_foreign_roles(definition, base_premium=sent.base_premium, group=sent.group)
        fields = sent.model_copy(update={"claims": 0}) if self.counts_stored_claims else sent
        period = policies.to_period(definition, start, fields, whole=True)
        factors = self.storable(period.factors, start, sent.on_missing)
        return replace(period, factors=factors, base_premium=sent.base_premium, group=sent.group)

    def save(self, life: Life) -> None:
        """Writes what differs from the stored policy, and reads it back into `life`."""
        self.check_size(len(life.periods))
        life = life.recounted() if self.counts_stored_claims else life
        self._save_periods(life)
        self._save_claims(life)
        self.life = policies.life_of(query_of(self.connection), self.portfolio, self.target.policy_id)

    def _save_periods(self, life: Life) -> None:
        where = self.connection, self.portfolio, self.target.policy_id
        before = {period.period: period for period in self.life.periods}
        for period in life.periods:
            if period == before.pop(period.period, None):
                continue
            if period.claims and not period.exposure:
                raise InputError(
                    "claims_without_exposure",
                    f"{period.claims} claim(s) fall in period {period.period}, whose exposure is 0. Give its "
                    "exposure: the time observed so far.",
                )
            stored_policies.put_period(*where, period)
        for start in before:
            stored_policies.delete_period(*where, start)

    def _save_claims(self, life: Life) -> None:
        where = self.connection, self.portfolio, self.target.policy_id
        (named, nameless), (old_named, old_nameless) = _by_id(life), _by_id(self.life)
        for claim_id in old_named.keys() - named.keys():
            claims.delete_named(*where, claim_id)
        for claim_id, claim in named.items():
            if claim != old_named.get(claim_id) and not claims.put(*where, claim):
                other = claims.find(self.connection, self.portfolio, claim_id)
                raise Conflict(
                    "claim_of_another_policy",
                    f"The claim {claim_id!r} belongs to policy {other and other.policy_id!r}. Withdraw it "
                    "there first, or use another id.",
                )
        if Counter(nameless) != Counter(old_nameless):
            claims.delete_named(*where, None)
            for claim in nameless:
                claims.put(*where, claim)

    def audit(self, action: str, **detail: Any) -> None:
        target = self.target
        audit.add(self.connection, target.caller.name, action, target.portfolio, target.policy_id, **detail)


def _by_id(life: Life) -> tuple[dict[str, PlacedClaim], list[PlacedClaim]]:
    """The claims that have an id, and those that have none."""
    named = {each.claim.claim_id: each for each in life.claims if each.claim.claim_id is not None}
    return named, [each for each in life.claims if each.claim.claim_id is None]


@contextmanager
def editing(target: Target) -> Iterator[Edit]:
    """Locks and reads the policy, and checks `If-Match`. All that follows commits whole or not at all."""
    with target.service.database.write(lane=target.lane) as connection:
        portfolio = portfolios.locked(connection, target.portfolio, target.policy_id)
        life = policies.life_of(query_of(connection), portfolio, target.policy_id)
        check_tag(target, portfolio, life)
        yield Edit(target, connection, portfolio, life)
