"""The review in the console: constraints on the tariff's table, premiums by segment, and a scale's form."""

import re

import pytest

from tests.service.console.pages import console, form, table, words
from tests.service.harness import ok


@pytest.fixture(scope="module")
def portfolio(api, load, book):
    terms = [{"factor": "driver_age", "form": "bands", "cuts": [30, 50]}]
    api.train(portfolio := load(api, book.head(4000)), terms=terms, rules={"lookback_years": 4})
    return portfolio


def controls(page):
    """The name of each control in the tables of levels, by its label."""
    return {label: name for name, label in re.findall(r'name="([^"]+)"[^>]* aria-label="([^"]+)"', page.text)}


def test_levels_are_merged_held_and_ordered_and_the_premiums_reviewed(api, visitor, portfolio):
    home = console(portfolio)
    page, action = visitor.page(f"{home}/models/1", tab="tariff"), f"{home}/models/1/refits"
    named, vehicles = controls(page), [row[0] for row in table(page, "Levels of vehicle")]
    base = ok(api.get(f"{portfolio}/models/1"))["base_levels"]
    assert base["region"] not in ("city", "capital")
    typed = {
        "Merge as: region city": "urban",
        "Merge as: region capital": "Urban",
        "Hold at: region city": 1.25,
    }
    typed |= {f"Place in the order: vehicle {x}": -at for at, x in enumerate(vehicles)}
    fields = {named[label]: value for label, value in typed.items()}
    fields[f"monotone:{named[f'Hold at: vehicle {vehicles[0]}'].split(':')[1]}"] = "increasing"
    fields[f"monotone:{named['Hold at: driver_age 50+'].split(':')[1]}"] = "decreasing"
    visitor.submit(action, **form(page, action) | fields)
    model = ok(api.get(f"{portfolio}/models/2"))
    terms = {term["factor"]: term for term in model["options"]["terms"]}
    ((name, members),) = terms["region"]["merge"].items()
    assert (sorted(members), terms["region"]["hold"]) == (["capital", "city"], {name: 1.25})
    assert (terms["vehicle"]["order"], terms["driver_age"]["monotone"]) == (vehicles[::-1], "decreasing")
    assert (model["rules"]["lookback_years"], model["active"], model["base_levels"]) == (4, False, base)

    again = form(visitor.page(f"{home}/models/2", tab="tariff"), action := f"{home}/models/2/refits")
    visitor.submit(action, **again)
    assert ok(api.get(f"{portfolio}/models/3"))["beta"] == pytest.approx(model["beta"])

    fields = form(visitor.page(f"{home}/review", proposed=2, reprice="true"), f"{home}/reviews")
    page = visitor.submit(f"{home}/reviews", **fields | {"by": "region"})
    result = ok(api.get(page.url.path.replace("/console/", "/v1/")))["result"]
    assert (result["proposed"], result["reprice"]) == (2, True)
    assert [(row[1], row[4], row[5]) for row in table(page, "By factor")] == [
        (each["level"], f"{each['current']:,.2f}", f"{each['proposed']:,.2f}")
        for each in result["segments"]
        if each["factor"] == "region"
    ]
    assert table(page, "Held levels")[0][4] == "1.250"
    assert "Rate review of" in words(visitor.follow(page, r"Exhibit \(HTML\)"))
    visitor.submit(f"{home}/active-model", **form(page, f"{home}/active-model"))
    assert ok(api.get(f"{portfolio}/active-model"))["schedule"][-1] == {"version": 2, "from": result["first"]}


def test_a_conflict_is_refused_beside_its_control(api, visitor, portfolio):
    home = console(portfolio)
    named = controls(visitor.page(f"{home}/models/1", tab="tariff"))
    base = ok(api.get(f"{portfolio}/models/1"))["base_levels"]["region"]
    city, capital = (named[f"Hold at: region {level}"] for level in ("city", "capital"))
    merged = {each.replace("hold", "merge"): "urban" for each in (city, capital)}
    direction = f"monotone:{city.split(':')[1]}"
    for action, fields, control, said in [
        ("models/1/refits", {city: "0"}, city, "“Hold at” is '0'"),
        ("models/1/refits", merged | {city: 1.1, capital: 1.2}, city, "differ under “Hold at”"),
        ("models/1/refits", {named[f"Hold at: region {base}"]: 2}, named[f"Hold at: region {base}"], "base"),
        ("models/1/refits", {city.replace("hold", "place"): 1}, direction, "which way"),
        (
            "models/1/refits",
            {direction: "increasing"},
            capital.replace("hold", "place"),
            "a place of its own",
        ),
        ("scale-designs", {"name": "x", "fewest_levels": 16}, "fewest_levels", "above “Most levels”"),
        ("scale-designs", {"name": "x", "lowest": 2}, "lowest", "“Lowest coefficient” is '2'"),
    ]:
        message, blamed = visitor.refusal(f"{home}/{action}", **fields)
        assert (blamed, said in message) == (control, True), message
