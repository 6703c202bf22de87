"""Premiums and losses are worked out from a workbook's cells alone, as its sheet Method says."""

import math

import numpy as np
import openpyxl
import polars as pl
import pytest
from pytest import approx
from scipy import stats

import core
from core.history.definition import Definition
from core.model import load_model
from service.console.reports import report
from tests.core.tariff.books import COLUMNS, FACTORS, simulated
from tests.service.console.test_exports import Reader

BOOK = simulated(2500, 3).with_columns(fleet=pl.col("policy_id").rank("dense") // 3)
CLAIM_COLUMNS = {"policy_id": "policy_id", "period": "period", "type": "type", "cost": "cost"}
CONSTRAINED = [
    {"factor": "region", "merge": {"urban": ["city", "capital"]}, "hold": {"country": 0.8}},
    {"factor": "driver_age", "form": "bands", "cuts": [30, 35, 50], "monotone": "decreasing"},
]


def listed_claims():
    claims = BOOK[np.repeat(np.arange(len(BOOK)), BOOK["claims"])]
    random, van = np.random.default_rng(0), (claims["vehicle"] == "van").to_numpy()
    kind = np.where(random.random(len(claims)) < 0.4 + 0.2 * van, "glass", "damage")
    cost = stats.burr12.rvs(2, 2, scale=800 + 700 * van, random_state=random)
    lasting = np.exp(random.normal(0, 0.4, 2501))[claims["policy_id"].rank("dense").to_numpy()]
    return claims.select("policy_id", "period", type=pl.Series(kind), cost=pl.Series(cost * lasting))


CLAIMS = listed_claims()


def written(folder, **options):
    columns = COLUMNS | {"base_premium": "base_premium", "group": "fleet"}
    model = core.fit(BOOK, columns, FACTORS, claims=CLAIMS, claim_columns=CLAIM_COLUMNS, **options)
    report.write(report.Dossier("A model", model, None), folder / "model.xlsx")
    return model, Reader(openpyxl.load_workbook(folder / "model.xlsx"))


def coefficient(reader, policy_id):
    """The policy's coefficient for 2023, before the rules."""
    model, own = reader.model, BOOK.filter(policy_id=policy_id)
    grouped = "groups member_variance" in model
    rows = (BOOK.filter(fleet=own["fleet"][0]) if grouped else own).to_dicts()
    coming = own.row(-1, named=True) | {"period": 2023}
    types = reader.sheets.get(
        "Claim types", [(), (None, "Relativities", 1, model.get("groups member_variance", 1))]
    )[1:]
    shared = model["groups group_variance"] / model["groups member_variance"] if grouped else 0
    permanent, persistence = (model.get(f"decay {name}", 1) for name in ("permanent", "persistence"))

    def covariance(first, j, second, k):
        g = [
            1 if grouped or len(types) > 1 else reader.variance(reader.frequency(x)) for x in (first, second)
        ]
        fade = permanent + (1 - permanent) * persistence ** abs(first["period"] - second["period"])
        same = first["policy_id"] == second["policy_id"]
        return types[j][3 + k] * (shared * math.sqrt(g[0] * g[1]) + (1 - shared) * same * min(g) * fade)

    past = [(row, j) for row in rows for j in range(len(types))]
    claims, expected = np.zeros((2, len(past)))
    for place, (row, j) in enumerate(past):
        trend = math.exp(model.get("trend delta", 0) * (row["period"] + 0.5 - model.get("trend origin", 0)))
        expected[place] = model["calibration"] * row["exposure"] * reader.frequency(row, types[j][1]) * trend
        listed = CLAIMS.filter(policy_id=row["policy_id"], period=row["period"])
        listed = listed.filter(pl.col("cost") >= (model.get("counted minimum_cost") or 0))
        claims[place] = sum(types[j][0] in (None, kind) for kind in listed["type"])
    matrix = (
        model["dispersion"] * np.eye(len(past))
        + [[covariance(*x, *y) for y in past] for x in past] * expected
    )
    towards = [[covariance(*x, coming, k) for k in range(len(types))] for x in past]
    by_type = 1 + (claims - expected) @ np.linalg.solve(matrix, towards)
    return np.average(by_type, weights=[reader.frequency(coming, each[1]) for each in types])


@pytest.mark.parametrize(
    "options",
    [
        {"terms": [*CONSTRAINED, {"factor": "vehicle", "shrink": True, "merge": {"big": ["van", "family"]}}]},
        {
            "trend": 0.04,
            "decay": True,
            "variance": "constant",
            "bounds": [0.8, 1.5],
            "rules": {"balance": 1.1},
        },
        {"estimator": "buhlmann_straub", "counted": {"minimum_cost": 400}},
        {"claim_types": True, "groups": True, "costs": True, "terms": CONSTRAINED},
    ],
    ids=lambda options: ", ".join(options),
)
def test_premiums_follow_from_the_workbook_alone(tmp_path, options):
    model, reader = written(tmp_path, **options)
    cells, renewal = reader.model, core.renew(model, BOOK, claims=CLAIMS).sort("coefficient")
    for row in renewal[:: len(renewal) // 8].to_dicts() + renewal.tail(2).to_dicts():
        last = BOOK.filter(policy_id=row["policy_id"]).row(-1, named=True)
        billed = coefficient(reader, row["policy_id"]) * cells.get("balance", 1)
        billed = np.clip(billed, cells["lowest coefficient"] or 0, cells["highest coefficient"])
        assert row["premium"] == approx(billed * last["base_premium"], abs=0.00501)
        assert row["coefficient"] == approx(billed, rel=1e-10)
        if "Cost" in reader.sheets:
            assert row["prior_cost"] == approx(
                cells["cost scale"] * reader.frequency(last, "Cost"), rel=1e-10
            )
            paid = CLAIMS.join(BOOK.filter(policy_id=row["policy_id"]), on=["policy_id", "period"]).to_dicts()
            above = sum(math.log(each["cost"] / reader.frequency(each, "Cost")) for each in paid)
            lasting, noise = cells["cost policy_variance"], cells["cost claim_variance"]
            effect = lasting * (above - len(paid) * lasting / 2) / (len(paid) * lasting + noise)
            assert lasting and row["cost_coefficient"] == approx(math.exp(effect), rel=1e-10)


def test_a_policys_expected_loss_follows_from_the_workbook_alone(tmp_path):
    model, reader = written(tmp_path, losses=True, terms=CONSTRAINED)
    laws, combinations = (
        {row[0]: row[1:] for row in reader.sheets["Cost laws"][1:]},
        reader.sheets["Combinations"][1:],
    )
    assert all(law[3] for law in laws.values()) and any(row[1] for row in combinations)
    assert [law[4:] for law in laws.values()] == list(model.losses.correlation)
    assert reader.model["losses degrees_of_freedom"] == model.losses.degrees_of_freedom
    for last in BOOK.filter(period=2022).unique("vehicle").to_dicts():
        paid = []
        for _, _, kind in combinations:
            c, k, scale, sheet, *_ = laws[kind]
            law = stats.burr12(c, k, scale=scale * reader.frequency(last, sheet))
            paid.append(law.expect(lambda cost: min(cost - 300, 2000), lb=300))
        chances = [
            share * (reader.frequency(last, sheet) if sheet else 1) for share, sheet, _ in combinations
        ]
        accidents = (
            reader.model["calibration"] * reader.frequency(last) * coefficient(reader, last["policy_id"])
        )
        ours = core.loss_distribution(
            model, BOOK, last["policy_id"], claims=CLAIMS, deductible=300, limit=2000
        )
        assert ours.expected_loss == approx(accidents * np.average(paid, weights=chances), rel=1e-3)


def test_the_workbook_has_the_indicated_relativities_and_opens_on_the_mean_frequency(tmp_path):
    model, reader = written(tmp_path, variance="constant", trend=0.25, terms=CONSTRAINED)
    header, *rows = reader.sheets["Relativities"]
    (held,) = (dict(zip(header, row, strict=True)) for row in rows if row[1] == "country")
    assert (held["relativity"], held["standard error"]) == (approx(0.8), None)
    assert held["indicated relativity"] == approx(model.relativities["region=country"].indicated)
    mean, variance = BOOK["claims"].sum() / BOOK["exposure"].sum(), reader.model["sigma2"]
    assert reader.sheets["Risk"][1:] == [("prior frequency", approx(mean))]
    assert reader.sheets["Bonus-malus"][2][:3] == approx(
        (2, *np.array([1, 1 + variance]) / (1 + 1.8 * mean * variance))
    )


@pytest.mark.parametrize("latest", [7, 2030])
def test_the_table_counts_development_back_from_its_own_last_year(tmp_path, latest):
    definition = Definition(
        columns={"claims": "n", "period": "year", "exposure": "pay"}, exposure_kind="volume"
    )
    document = {"variance": "constant", "sigma2": 1, "beta": {"intercept": math.log(0.1)}}
    model = load_model(document | {"development": [0.5, 0.8]}, definition).with_latest(latest)
    report.write(report.Dossier("A model", model, None), tmp_path / "model.xlsx")
    sheets = Reader(openpyxl.load_workbook(tmp_path / "model.xlsx")).sheets
    yearly = 0.1 * dict(sheets["Risk"])["volume a year"]
    claim_free = [row[1] for row in sheets["Bonus-malus"][1:4]]
    assert claim_free == approx([1 / (1 + yearly * shown) for shown in (0.5, 1.3, 2.3)])
