"""`bonusmalus fit`, run as a user would."""

import json
import os
import shlex
import subprocess

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from tests.core.training.simulated import amounts
from tests.service import harness
from tests.service.harness import ok

ROLES = (
    "--claims claims --exposure exposure --policy-id policy_id --period period --base-premium base_premium"
)
FACTORS = "--factor region --factor vehicle=categorical --factor driver_age"
WRITTEN = ["coefficients.csv", "model.json", "report.html", "report.xlsx"]


def fit(folder, flags, file="book.csv"):
    return harness.run(folder, f"sqlite:///{folder}/unused.db", "fit", file, "--out", "out", *flags.split())


def test_it_gives_the_model_and_the_renewal_that_the_service_does(api, load, book, tmp_path):
    book.rename({"driver_age": "Driver Age"}).write_csv(
        tmp_path / "book.csv", separator=";", decimal_comma=True
    )
    term = {"factor": "region", "merge": {"urban": ["city", "capital"]}, "hold": {"urban": 1.25}}
    options = {"decay": True, "terms": [term], "trend": 0.04}
    typed = json.dumps(options, separators=(",", ":"))
    done = fit(tmp_path, f"{ROLES} {FACTORS} --bounds 0.6 2 --until 2023 --options {typed}")
    assert done.returncode == 0, done.stderr
    assert "driver_age (numeric)" in done.stdout and "With 2023 held out" in done.stdout
    assert "urban stands for city, capital" in (tmp_path / "out/report.html").read_text()
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == WRITTEN
    assert not (tmp_path / "unused.db").exists()

    portfolio = load(api)
    served = api.train(portfolio, bounds=[0.6, 2], until=2023, **options)
    model = json.loads((tmp_path / "out/model.json").read_text())
    assert model["beta"] == approx(served["beta"]) and model["fingerprint"] == served["fingerprint"]
    assert f"{served['a']:.3g}" in (tmp_path / "out/report.html").read_text()
    _, renewal = api.renew(
        portfolio, model_version=ok(api.post(f"{portfolio}/models", json=model))["version"]
    )
    columns = ["policy_id", "period", "coefficient", "posterior_frequency", "premium"]
    written = pl.read_csv(tmp_path / "out/coefficients.csv")
    assert_frame_equal(written[columns], renewal[columns].sort("policy_id"), rel_tol=1e-12)


def test_bad_rows_are_listed_and_nothing_is_written_unless_they_are_skipped(book, tmp_path):
    book.with_columns(book["claims"].clone().scatter(3, -1)).write_csv(tmp_path / "book.csv")
    done = fit(tmp_path, ROLES)
    assert done.returncode == 1 and "row 5:" in done.stderr and "--on-error skip" in done.stderr
    assert not (tmp_path / "out").exists()
    done = fit(tmp_path, f"{ROLES} --on-error skip")
    assert f"{book.height - 1:,} rows" in done.stdout and "1 row(s) were skipped" in done.stderr
    assert "1 row was skipped" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--claims claim", "'claims'"),
        ("--claims claims --factor region=number", "'categorical', 'numeric' or 'age'"),
        ("--claims claims --variance cubic", "'cubic'"),
        ("--claims claims --options decay", "Give JSON"),
        ("--claims claims --as-of 2024-01-01", "Leave out --as-of"),
        ("--claims claims --out book.csv/out", "Cannot write"),
    ],
)
def test_a_mistake_is_named(book, tmp_path, flags, said):
    book.head(500).write_csv(tmp_path / "book.csv")
    done = fit(tmp_path, flags)
    assert done.returncode == 1 and said in done.stderr and "Traceback" not in done.stderr


def test_a_terminal_sees_progress_through_a_dated_file(book, tmp_path):
    pty = pytest.importorskip("pty")
    dates = {"from": pl.date(pl.col("period"), 1, 1), "to": pl.date(pl.col("period"), 12, 31)}
    book.with_columns(**dates).write_parquet(tmp_path / "book")
    flags = "--claims claims --policy-id policy_id --start from --end to --as-of 2023-06-30"
    ours, theirs = pty.openpty()
    command = [harness.COMMAND, "fit", "book", "--out", "out", *flags.split()]
    shown = b""
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=theirs, stderr=theirs, env={"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        with os.fdopen(ours, "rb", buffering=0) as terminal:
            while b"Wrote " not in shown:
                shown += terminal.read(4096)
            assert process.wait(60) == 0
    assert b"writing the report" in shown and b"80%" in shown
    assert pl.read_csv(tmp_path / "out/coefficients.csv")["period"].unique().to_list() == ["2024-01-01"]


def test_with_no_roles_it_prints_the_proposal_and_stops_at_a_question_whose_answer_it_takes(book, tmp_path):
    book.write_csv(tmp_path / "book.csv")
    done = fit(tmp_path, "")
    assert done.returncode == 0, done.stderr
    assert "--policy-id policy_id --period period --claims claims --exposure exposure" in done.stdout
    assert json.loads((tmp_path / "out/model.json").read_text())["options"]["logarithms"]

    book.head(900).with_columns(claims_b=book["claims"].head(900).reverse()).write_csv(tmp_path / "book.csv")
    asked = fit(tmp_path, "")
    assert asked.returncode == 1 and "Which column counts the claims?" in asked.stderr
    answer = shlex.split(asked.stderr.split("  claims_b:\n")[1].splitlines()[0])
    done = harness.run(tmp_path, "sqlite://", "fit", "book.csv", "--out", "out", *answer)
    assert done.returncode == 0, done.stderr
    columns = json.loads((tmp_path / "out/model.json").read_text())["definition"]["columns"]
    assert (columns["claims"], columns["policy_id"]) == ("claims_b", "policy_id")


def test_amounts_are_written_as_rates(tmp_path):
    rows = amounts(30)[0]
    idle = rows.head(2).with_columns(pl.col("payroll", "amount") * 0, year=pl.col("year") - 20)
    pl.concat([idle, rows]).write_csv(tmp_path / "book.csv")
    done = fit(
        tmp_path, "--policy-id policy --period year --amount amount --exposure payroll --exposure-kind volume"
    )
    assert "an amount of" in done.stdout, done.stderr
    assert f"{rows.height} rows" in done.stdout and "2 more row(s) have no exposure" in done.stdout
    table = pl.read_csv(tmp_path / "out/coefficients.csv")
    assert (table["posterior_rate"].count(), table["posterior_frequency"].count()) == (30, 0)
