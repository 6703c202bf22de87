"""Messages in the words of the forms."""

import pytest

from service.console.rendering import HOME
from service.console.wording import LABELS, worded
from tests.service.billing import numbered, store_years
from tests.service.console.pages import console, words
from tests.service.harness import ok


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Leave `rebalance` out.", "Leave “Match the total of claims” out."),
        ("`rules.lookback_years` is 0.", "“Look-back, in years” is 0."),
        ("Take them with `on_error=skip`.", "Take them with “A row with an error: Is skipped”."),
        ('Add `"target": "amount"`.', "Add “What to rate: The amount that they cost”."),
        ("Give a `term_end`.", "Give a term end."),
        ("Use the estimator 'buhlmann_straub'.", "Use the estimator “Bühlmann-Straub”."),
        ("Prefer the variance 'kernel'.", "Prefer the variance “Kernel link”."),
        ("1 pair(s) of types share under 10.", "1 pair of types shares under 10."),
        ("A cap of 3e+06, or 1.5e-05.", "A cap of 3,000,000, or 0.000015."),
        ("From 1 accidents, 11 accidents, 0.1 years.", "From 1 accident, 11 accidents, 0.1 years."),
        ("1 stored claim(s) fall in 3 year(s).", "1 stored claim falls in 3 years."),
        ("1 claim(s) fall outside and do not count.", "1 claim falls outside and does not count."),
        ("1 policies are in 1,001 row(s).", "1 policy is in 1,001 rows."),
        ("The policy's id '1e+06 `x` 1 rows' stays.", "The policy's id '1e+06 `x` 1 rows' stays."),
    ],
)
def test_a_message_is_put_into_the_forms_words(message, shown):
    assert worded(message) == shown


def test_each_label_is_on_a_form():
    pages = "".join(path.read_text().lower() for path in (HOME / "templates").rglob("*.html"))
    assert [label for label in LABELS.values() if label.lower() not in pages] == []


def test_a_refusal_names_its_control_in_the_forms_units(api, visitor):
    portfolio = api.define({"policy_id": "id", "period": "year", "claims": "n"}, {"age": "numeric"})
    train = f"{console(portfolio)}/training-jobs"
    store_years(api, ruled := numbered(api), "A", [0])
    trial = f"{console(ruled)}/models/1/rule-trials"
    for action, fields, control, said in [
        (train, {"term:age": "bands"}, "cuts:age", "Say where the bands of 'age' begin"),
        (train, {"term:age": "", "cuts:age": "50 30"}, "cuts:age", "must rise"),
        (train, {"term:age": "", "cuts:age": "x"}, "cuts:age", "“Bands begin at” is 'x'"),
        (train, {"estimator": "buhlmann_straub", "rebalance": "true"}, "rebalance", "“Match the total"),
        (train, {"development": "0.65"}, "development", "“Development, in %” is '0.65'"),
        (train, {"selected_trend": "400"}, "selected_trend", "less than 100"),
        (trial, {"largest_fall": "150"}, "largest_fall", "“Largest fall, in %” is '150'"),
        (trial, {"lowest": "2"}, "lowest", "“Lowest coefficient” is '2'"),
        (trial, {"lookback_years": "0"}, "lookback_years", "“Look-back, in years” is 0"),
        (trial, {"highest": "2", "scale": "french"}, "highest", "clear “Highest coefficient”"),
    ]:
        message, blamed = visitor.refusal(action, **fields)
        assert (blamed, said in message, "`" in message, "terms." in message) == (
            control,
            True,
            False,
            False,
        ), message


def test_a_power_on_its_bound_is_not_called_fixed(api, visitor, trained):
    model = ok(api.get(f"{trained}/models/1"))
    model |= {"e": -3.0, "clustered_standard_errors": model["clustered_standard_errors"] | {"e": None}}
    portfolio = api.define(**model["definition"])
    ok(api.post(f"{portfolio}/models", json=model))
    assert "Power e −3.000 at its limit" in words(visitor.page(f"{console(portfolio)}/models/1"))
