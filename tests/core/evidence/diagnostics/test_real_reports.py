"""The diagnostics of real portfolios, against answers computed with R."""

import numpy as np
import pytest
from pytest import approx

from core.evidence.diagnostics.observed import observe, poisson_summary
from core.evidence.diagnostics.residuals import standardised
from core.evidence.diagnostics.zero_inflation import zero_inflation
from tests.core.evidence.tools import real_model, real_report, said
from tests.core.tariff.books import ROLES
from tests.shared import reference


@pytest.mark.parametrize("name", ROLES)
def test_the_decomposition_matches_r(name):
    wanted, found = reference("values.json")[name]["decomposition"], real_report(name)["decomposition"]
    assert {key: found[key] for key in wanted} == approx(wanted, rel=1e-6)


@pytest.mark.parametrize("name", ROLES)
def test_standardised_residuals_match_r(name):
    rows = observe(*real_model(name))
    _, deviance = rows.map(standardised, poisson_summary(rows)[1])[0]
    wanted = reference("values.json")[name]["poisson"]["standardized_deviance_residuals_first_5"]
    assert deviance[:5] == approx(wanted, abs=1e-6)


def test_zero_inflation_matches_r():
    model, shards = real_model("be_mtpl")
    found, wanted = zero_inflation(model, observe(model, shards), 5), reference("values.json")["be_mtpl"]
    assert found.zero_probability == approx(wanted["zero_inflated"]["zero_probability"], abs=1e-3)
    assert found.log_likelihood == approx(wanted["zero_inflated"]["log_likelihood"], abs=0.01)
    assert found.shares[0] == approx(real_report("be_mtpl")["counts"]["observed"][0], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "code"),
    [("fr_panel", "link_is_real"), ("be_mtpl", "link_not_shown"), ("wi_property", "link_not_shown")],
)
def test_the_findings_say_where_the_link_is_real(name, code):
    assert {each for each in said(real_report(name)) if each.startswith("link")} == {code}


def test_the_link_is_tested_with_the_clustered_error_where_the_plain_one_would_find_it():
    tests = real_report("wi_property")["tests"]
    assert tests["link"]["standard_error"] == approx(0.2179, abs=1e-4)
    assert tests["link"]["likelihood_ratio_p_value"] < 0.001 < 0.05 < tests["link"]["p_value"]
    assert tests["likelihood_ratios_are_approximate"]


def test_the_correlogram_of_the_french_panel_falls():
    report = real_report("fr_panel", until=2006)
    assert np.round(report["correlogram"]["correlation"], 2).tolist() == [
        1.03,
        0.99,
        0.91,
        0.89,
        0.84,
        0.72,
        0.64,
    ]
    assert "1.03 at a lag of 1 and 0.64 at 7 years" in said(report)["claims_fade"]


def test_the_findings_point_to_what_an_actuary_should_mend():
    book = real_report("fr_panel")["coefficients"]
    assert (book["share_below_half"], book["share_above_three_and_a_half"]) == approx((0.19, 0.03), abs=0.01)
    assert "`bounds`" in said(real_report("fr_panel"))["wide_coefficients"]
    assert "5,266 claims where there are 6,255" in said(real_report("wi_property"))["level_differs"]
    assert "'ageph'" in " ".join(finding["message"] for finding in real_report("be_mtpl")["findings"])


def test_a_correlogram_above_1_is_marked_and_said_to_be_no_correlation():
    report = real_report("wi_property")
    lags, messages = report["correlogram"], {each["code"]: each["message"] for each in report["findings"]}
    assert max(lags["correlation"]) > 1.5
    assert lags["in_range"] == [each <= 1 for each in lags["correlation"]]
    assert "no correlation" in messages["correlation_out_of_range"]
    assert "is no correlation" in said(real_report("fr_panel"))["claims_fade"]
