"""The console's page for a policy shows what was sent live."""

from tests.service.console.pages import Visitor, console, table
from tests.service.harness import ok
from tests.service.life.book import motor, new_business


def test_the_page_shows_the_term_what_was_billed_and_each_claim(server, api):
    portfolio = motor(api)
    policy = new_business(api, portfolio, billed_coefficient=0.95)
    waived = {"date": "2024-06-10", "reported": "2024-07-01", "accident_id": "X9", "waived": True}
    ok(api.put(f"{policy}/claims/C1", json=waived))
    ok(api.put(f"{policy}/claims/C2", json={"date": "2024-11-05", "cost": 900}))
    ok(api.post(f"{policy}/cancellation", json={"from": "2024-10-01"}))
    with Visitor(server.address) as visitor:
        page = visitor.page(f"{console(portfolio)}/policy", id="A")
    (period,) = table(page, "History")
    assert period[0] == "2024-03-01 cancelled" and {"2024-09-30", "2025-02-28", "0.95"} < set(period)
    assert table(page, "Claims") == [
        ["C1 waived", "2024-03-01", "2024-06-10", "2024-07-01", "–", "X9"],
        ["C2", "none", "2024-11-05", "–", "900", "–"],
    ]
