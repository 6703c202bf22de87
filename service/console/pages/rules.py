"""These pages try rules on a model, and save those that were tried as a variant."""

from typing import Self

from fastapi import Response
from pydantic import JsonValue

from core.errors import InputError
from core.frozen import Frozen
from core.rules.options import Rules
from core.rules.scales.scale import FRENCH
from service.api.access import ADMIN, stands_for
from service.api.routing import ModelVersion, PortfolioName
from service.console.charts import outcome_charts
from service.console.pages.portfolios import PORTFOLIO, described
from service.console.routing import CurrentVisit, Uuid, Visit, page_router
from service.jobs import watching
from service.jobs.kinds import rule_trial, variant
from service.usecases.jobs import Job
from service.usecases.modelling import models
from service.usecases.modelling.rules import RulesRequest
from service.usecases.rating import scales
from service.usecases.values import Paging

router = page_router()
_OWN_SCALE = "/"  # the copy that the model holds; no scale can have this name
_NO_HIGHEST = 1e6


class Design(Frozen):
    """The fields of the form in which rules are designed. Its limits are in percent."""

    lookback_years: int | None = None
    cutoff_months: int | None = None
    largest_fall: float | None = None
    largest_rise: float | None = None
    lowest: float | None = None
    highest: float | None = None
    balance: bool = False
    scale: str | None = None

    @classmethod
    def of(
        cls, rules: Rules | None, bounds: tuple[float, float] | None, scale_name: str | None = None
    ) -> Self:
        """Fills the form from rules and bounds."""
        rules = rules or Rules()
        fall, rise = (None if end is None else abs(100 * end) for end in rules.change_limits or (None, None))
        lowest, highest = bounds or (0, _NO_HIGHEST)
        return cls(
            lookback_years=rules.lookback_years,
            cutoff_months=rules.cutoff_months,
            largest_fall=fall,
            largest_rise=rise,
            lowest=lowest or None,
            highest=None if highest == _NO_HIGHEST else highest,
            balance=bool(rules.balance),
            scale=scale_name or (rules.scale and ("french" if rules.scale == FRENCH else _OWN_SCALE)),
        )

    def request(self, own: Rules | None) -> RulesRequest:
        """What the form asks for, on a model whose rules are `own`."""
        rules: dict[str, JsonValue] = self.model_dump(
            include={"lookback_years", "cutoff_months", "balance", "scale"}, exclude_defaults=True
        )
        if self.scale == _OWN_SCALE:
            rules["scale"] = own.model_dump(mode="json")["scale"] if own else None
        fall, rise = self.largest_fall, self.largest_rise
        if (fall, rise) != (None, None):
            rules["change_limits"] = [fall and round(-abs(fall) / 100, 12), rise and round(rise / 100, 12)]
        bounds = self.lowest or 0.0, _NO_HIGHEST if self.highest is None else self.highest
        unbounded = (self.lowest, self.highest) == (None, None)
        return RulesRequest.model_validate({"rules": rules or None, "bounds": None if unbounded else bounds})


def scale_choices(visit: Visit, portfolio: str, design: Design) -> list[tuple[str, str]]:
    """The choices of the form's scale, as values and labels."""
    named = [(each.name, each.name) for each in scales.listed(visit.service, portfolio, Paging()).items]
    own = [(_OWN_SCALE, "This model's own")] if design.scale == _OWN_SCALE else []
    return [("", "None"), *own, *named]


def trial_page(visit: Visit, job: Job) -> Response:
    """Shows what the rules of a finished trial would do, above the form with those rules in it."""
    order = rule_trial.RuleTrialOrder.model_validate(job.options)
    design = Design.of(order.rules, order.bounds, order.scale_name)
    return visit.show(
        "results/rule_trial.html",
        job=job,
        portfolio=described(visit, job.portfolio),
        result=watching.result_of(job),
        version=order.model_version,
        design=design,
        scale_choices=scale_choices(visit, job.portfolio, design),
        charts=outcome_charts,
    )


@router.post(PORTFOLIO + "/models/{version}/rule-trials", dependencies=[ADMIN, stands_for("try_rules")])
def try_rules(visit: CurrentVisit, portfolio: PortfolioName, version: ModelVersion) -> Response:
    asked = visit.given(Design).request(models.get(visit.service, portfolio, version)[2].rules)
    return visit.watch(rule_trial.KIND.submit(visit.service, visit.caller, portfolio, version, asked))


@router.post("/console/jobs/{job_id}/variants", dependencies=[ADMIN, stands_for("make_variant")])
def save_variant(visit: CurrentVisit, job_id: Uuid) -> Response:
    job = watching.get(visit.service, visit.caller, job_id)
    if job.kind != rule_trial.KIND.name:
        raise InputError("not_a_trial", f"Job {job_id} tried no rules. Try them on a model's page first.")
    tried = rule_trial.RuleTrialOrder.model_validate(job.options)
    asked = variant.VariantRequest(rules=tried.rules, bounds=tried.bounds, as_of=tried.as_of)
    return visit.watch(
        variant.KIND.submit(visit.service, visit.caller, job.portfolio, tried.model_version, asked)
    )
