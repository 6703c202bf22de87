"""Which model rates which term."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from pydantic import TypeAdapter

from core.errors import BonusMalusError, InputError
from core.history.calendar import NEVER, Calendar, calendar_of
from core.history.periods import When
from core.history.timeline import Term
from core.model import Model
from core.numerics.masks import Mask, Value, Whole, anywhere, each, either, not_, where
from core.rating.entries import Entries, scales_ahead, switched, version_for
from core.rules.billed_scale import BilledScale
from core.rules.scales.scale import Scale


@lru_cache(maxsize=256)
def _scale_from(text: str | None) -> Scale | None:
    return None if text is None else TypeAdapter[Scale](Scale).validate_json(text)


def too_early(start: When, first: When | None, kind: type[BonusMalusError]) -> BonusMalusError:
    """The refusal of a term that starts before the `first` day of any model."""
    return kind(
        "no_active_model",
        f"No model rates a term that starts in {start}, since the first is active from {first}. "
        "Activate one for earlier terms, or give `model_version`.",
    )


class OnDemand(dict[int, Model]):
    """Models by version, each read when it is first needed."""

    def __init__(self, read: Callable[[int], Model]) -> None:
        self._read = read

    def __missing__(self, version: int) -> Model:
        self[version] = model = self._read(version)
        return model


@dataclass(frozen=True)
class Schedule:
    """A portfolio's models by version, and the first day of the terms that each of them rates."""

    models: Mapping[int, Model]
    entries: Entries
    named: int | None = None  # the version that a request asks for, in place of the scheduled one
    rated_the_past: bool = True  # false for a history that came with the request
    refusal: type[BonusMalusError] = InputError  # of a term that no model rates
    _chosen: dict[int | None, "Models"] = field(default_factory=dict, compare=False, init=False)

    @classmethod
    def of(cls, model: Model, version: int = 0) -> "Schedule":
        """The schedule in which one model rates every term. One that is not stored has the version 0."""
        return cls({version: model}, ((-NEVER, version),))

    def with_latest(self, period: int) -> "Schedule":
        """The same schedule for data whose latest period is this one; see `Model.with_latest`."""
        return replace(self, models=OnDemand(lambda version: self.models[version].with_latest(period)))

    @cached_property
    def calendar(self) -> Calendar:
        return calendar_of(self.models[self.entries[0][1] if self.named is None else self.named].definition)

    @cached_property
    def varies(self) -> bool:
        """Whether the model of a term depends on its start."""
        return any(first_day > -NEVER for first_day, _ in self.entries)

    def version_for(self, start: Whole) -> Whole:
        """The version that is scheduled for a term which starts on this day, or −1 if there is none."""
        return version_for(self.entries, start)

    def for_term(self, start: int) -> "Models":
        """The models of a quote for the term that starts on this day."""
        if (scheduled := self.version_for(start)) not in self._chosen:
            if (version := scheduled if self.named is None else self.named) < 0:
                when = self.calendar.when
                raise too_early(when(start), when(self.entries[0][0]), self.refusal)
            follows = version == scheduled and self.rated_the_past and len(self.entries) > 1
            self._chosen[scheduled] = Models(
                self.models[version], version, self, follows, version == scheduled
            )
        return self._chosen[scheduled]

    def versions_between(self, first: When, last: When) -> list[int]:
        """The models of a renewal in order of time: one, unless its window spans a switch."""
        low, high = map(self.calendar.day, (first, last))
        starts = low, *(day for day, _ in self.entries if low < day <= high)
        return list(dict.fromkeys(self.for_term(day).version for day in starts))

    def switched(self, model: Model, version: int, start: When) -> "Schedule":
        """The schedule as it would be if this model rated every term from `start` on."""
        entries = switched(self.entries, self.calendar.day(start), version)
        return replace(self, models={**self.models, version: model}, entries=entries, named=None)

    @cached_property
    def scales_ahead(self) -> Entries:
        """The entries that say whose scale a level is on, if that was not stored with it."""
        return scales_ahead(self.entries, self.scale_text)

    def scale_text(self, version: int) -> str | None:
        """The scale of a model as JSON, which is how a billed level says where it belongs."""
        scale = self.models[version].contract.scale
        return scale.text if scale else None


@dataclass(frozen=True)
class Models:
    """The models of one quote: that of the quoted term, and those that replay unbilled earlier ones."""

    quoting: Model
    version: int
    schedule: Schedule
    follows_schedule: bool  # if not, the quoting model replays every term
    is_scheduled: bool = True  # false if the request names another model than the term's

    @cached_property
    def any_scale(self) -> bool:
        """Whether a scale has a part in the quote."""
        earlier = [
            self.schedule.models[version] for _, version in self.schedule.entries * self.follows_schedule
        ]
        return any(model.contract.scale for model in (self.quoting, *earlier))

    def replaying(self, term: Term) -> list[tuple[int, Mask]]:
        """Each version that replays this term under the schedule, and for which policies."""
        own = self.schedule.version_for(term.start)
        own = where((own >= 0) & not_(term.external), own, self.version)
        versions = dict.fromkeys((self.version, *(version for _, version in self.schedule.entries)))
        return [(version, own == version) for version in versions if anywhere(own == version)]

    def billed_under(self, term: Term) -> Value:
        """The scale, with any limits, that was in force for a term. None if it had none, or is external.

        A request that names a model with limits beside its scale takes those to have been in force.
        """
        own = self.schedule.version_for(term.start)
        if not self.is_scheduled and (scale := self.quoting.contract.scale) and scale.limits:
            own = self.version
        return each(self._scale_of, where(term.external, -1, own))

    def _scale_of(self, version: int) -> BilledScale | None:
        return None if version < 0 else self.schedule.models[version].contract.scale

    def scale_of_level(self, term: Term) -> Value:
        """The scale of a term's billed level: as stored, or the next one scheduled, or the quote's."""
        version = version_for(self.schedule.scales_ahead, term.start)
        text = each(self.schedule.scale_text, where(version < 0, self.version, version))
        return each(_scale_from, either(term.bill.scale, text))
