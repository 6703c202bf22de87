"""These pages try rules on a model, and save those that were tried as a variant."""

from contextlib import suppress

from fastapi import Response

from core.errors import InputError
from service.api.access import ADMIN, stands_for
from service.api.routing import ModelVersion, PortfolioName
from service.console.charts import outcome_charts
from service.console.pages.design import Design, design_form
from service.console.pages.portfolios import PORTFOLIO, described
from service.console.routing import CurrentVisit, Uuid, Visit, page_router
from service.errors import NotFound
from service.jobs import watching
from service.jobs.kinds import rule_trial, variant
from service.usecases.jobs import Job
from service.usecases.modelling import models
from service.usecases.modelling.rules import RulesRequest

router = page_router()


def _saved(visit: Visit, trial: Job) -> dict[str, int | None]:
    """The stored variant that has the trial's rules, or else the latest made of its model since it ran."""
    wanted = watching.JobFilter(portfolio=trial.portfolio, kind=variant.KIND.name, status="succeeded")
    since = None
    for job in watching.listed(visit.service, visit.caller, wanted).items:
        if job.result and job.options.get("variant_of") == trial.options["model_version"]:
            same = all(job.options.get(name) == trial.options.get(name) for name in ("rules", "bounds"))
            if same or (since is None and job.created_at > trial.created_at):
                with suppress(NotFound):  # it has been deleted since
                    since = models.get(visit.service, trial.portfolio, job.result["model_version"])[1]
                    if same:
                        return {"saved": since, "saved_since": None}
    return {"saved": None, "saved_since": since}


def _design_of(order: rule_trial.RuleTrialOrder) -> Design:
    return Design.of(order.rules, order.bounds, order.scale_name)


def trial_page(visit: Visit, job: Job) -> Response:
    """Shows what the rules of a finished trial would do, above the form with those rules in it."""
    order = rule_trial.RuleTrialOrder.model_validate(job.options)
    return visit.show(
        "results/rule_trial.html",
        job=job,
        portfolio=described(visit, job.portfolio),
        result=watching.result_of(job),
        version=order.model_version,
        charts=outcome_charts,
        **_saved(visit, job),
        **design_form(visit, job.portfolio, _design_of(order)),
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
    chosen: RulesRequest = tried
    if "scale" in visit.fields and (design := visit.given(Design)) != _design_of(tried):
        chosen = design.request(tried.rules)  # what is saved is what the form shows
    asked = variant.VariantRequest(rules=chosen.rules, bounds=chosen.bounds, as_of=tried.as_of)
    return visit.watch(
        variant.KIND.submit(visit.service, visit.caller, job.portfolio, tried.model_version, asked)
    )
