"""The training form offers every option of a training, and only those that the portfolio can use."""

from typing import get_args

import numpy as np
import polars as pl
from pydantic import BaseModel

from core.history.definition import Definition
from core.history.timing import LateClaims
from core.options import check_options
from core.risk.catalogue import Estimator
from core.rules.counted import Counted
from core.rules.options import Rules
from core.tariff.options import TermOption
from core.variance.catalogue import Variance
from service.console.pages.training import request_of
from service.console.routing import Fields, Visit
from service.jobs.kinds.training import TrainingRequest
from tests.service.console.pages import console, form, offers, words
from tests.service.harness import ok

# Each has its reason. Any other option must have a field.
ABSENT = {
    "latest_period": "It is taken from the data.",
    "late_claims.days": "A table of delays is too long for a form, which has them estimated.",
    "late_claims.reported": "Likewise.",
    "terms.merge": "It is a table over a factor's levels, so it is on a model's Tariff tab.",
    "terms.hold": "Likewise.",
    "terms.order": "Likewise.",
    "terms.monotone": "It goes with `order` and `hold`.",
}
PARTS = {"terms": TermOption, "counted": Counted, "rules": Rules, "late_claims": LateClaims}
RICH = {
    "columns": {
        "policy_id": "id",
        "start": "from",
        "end": "to",
        "claims": "n",
        "group": "g",
        "amount": "sum",
    },
    "factors": {"use": "categorical", "town": "categorical", "age": "numeric"},
    "claim_columns": {"policy_id": "id", "date": "day", "type": "type", "cost": "cost"},
}
RICH_ROW = "id,from,to,n,g,sum,use,town,age\nA,2023-01-01,2023-12-31,0,G,0,car,X,40\n"
PLAIN = {"columns": {"claims": "n", "prior_frequency": "f"}}
TYPED = {
    "until": "2023-06-30",
    "as_of": "2023-06-30",
    "lowest": "0.5",
    "highest": "3",
    "development": "65 86",
}
TOGETHER = {"interaction": [("interaction", "use")], "cap": [("target", "amount")]}
TOGETHER["entry"] = TOGETHER["given_scale"] = [("scale", "french")]
TOGETHER["shrink"] = [("interaction", "use"), ("interaction", "town")]


def offered(api, visitor, definition, row):
    api.upload(portfolio := api.define(**definition), row)
    return offers(visitor.page(home := console(portfolio)), f"{home}/training-jobs")


def requests(fields):
    """What the form asks for when each field in turn is given each of its values, or a typed one."""
    for name, values in fields.items():
        for value in set(values) - {""} or {TYPED.get(name, "1")}:
            beside = TOGETHER.get(name, [])
            if name.startswith("cuts:") or value == "bands":
                beside = [("term:age", "bands"), ("cuts:age", "30")]
            if (name, value) not in TOGETHER["interaction"]:
                yield request_of(Visit(None, None, Fields([*beside, (name, value)])))


def options_in(request):
    found = set(request.model_fields_set)
    for name in PARTS:
        parts = request.terms if name == "terms" else [getattr(request, name)]
        found |= {
            f"{name}.{x}" for part in parts if isinstance(part, BaseModel) for x in part.model_fields_set
        }
    return found


def test_every_option_is_offered_or_listed_as_absent(api, visitor):
    asked = list(requests(offered(api, visitor, RICH, RICH_ROW)))
    numbered = offered(api, visitor, {"columns": {"claims": "n", "period": "year"}}, "n,year\n0,2024\n")
    of_years = requests({"development": numbered["development"]})
    known = {f"{name}.{field}" for name, part in PARTS.items() for field in part.model_fields}
    known |= TrainingRequest.model_fields.keys()
    assert known - set().union(*map(options_in, [*asked, *of_years])) == set(ABSENT)
    assert {each.variance for each in asked} == set(get_args(Variance))
    assert {each.estimator for each in asked} == set(get_args(Estimator))
    assert {term.form for each in asked for term in each.terms} == {None, "linear", "fractional", "bands"}
    for each in asked:
        check_options(each, Definition(**RICH))


def test_nothing_is_offered_that_the_portfolio_would_refuse(api, visitor):
    asked = list(requests(offered(api, visitor, PLAIN, "n,f\n0,0.1\n")))
    assert len(asked) > 10
    for each in asked:
        check_options(each, Definition(**PLAIN))


def test_the_form_as_it_stands_takes_a_skewed_factors_logarithm_and_the_rest_reaches_the_model(api, visitor):
    random = np.random.default_rng(2)
    size, use = random.lognormal(0, 1.5, 1500), random.choice(["car", "van"], 1500, p=[0.8, 0.2])
    claims = random.poisson(0.3 * size**0.5 * random.gamma(2, 0.5, 1500))
    portfolio = api.define({"claims": "claims"}, {"size": "numeric", "use": "categorical"})
    api.upload(portfolio, pl.DataFrame({"claims": claims, "size": size, "use": use}))
    action = f"{console(portfolio)}/training-jobs"
    typed = {"base:use": "van", "lookback_years": "4", "largest_rise": "30", "activate": "false"}
    page = visitor.submit(action, **form(visitor.page(console(portfolio)), action) | typed)
    model = ok(api.get(f"{portfolio}/models/1"))
    assert [term["powers"] for term in model["terms"] if term["kind"] == "fractional"] == [[0]]
    assert (model["base_levels"], model["active"]) == ({"use": "van"}, False)
    assert (model["rules"]["lookback_years"], model["rules"]["change_limits"]) == (4, [None, 0.3])
    assert "This model can be used" in words(page)
