"""From a file to a quote and a bill, with a generated client alone: python walk.py ADDRESS KEY FILE

It prints one policy's coefficient. Each answer must arrive as its own class, or the walk stops.
"""

import csv
import io
import sys
from pathlib import Path
from typing import TypeVar

from bonusmalus_client import AuthenticatedClient, models
from bonusmalus_client.api.bills import (
    accept_quote,
    accept_renewal,
    correct_terms,
    decide_quote,
    explain_quote,
    list_terms,
    read_quote_status,
    read_statement,
    recheck_quotes,
)
from bonusmalus_client.api.events import list_events
from bonusmalus_client.api.evidence import monitor_model, read_diagnostics, report_impact, run_backtest
from bonusmalus_client.api.files import export_history, import_periods
from bonusmalus_client.api.history import cancel_policy, reinstate_policy
from bonusmalus_client.api.jobs import list_jobs, read_job
from bonusmalus_client.api.models import download_report, load_model, read_model, train
from bonusmalus_client.api.portfolios import define_portfolio
from bonusmalus_client.api.quotes import read_coefficient, read_quote, record_quote
from bonusmalus_client.api.renewals import download_result, renew
from bonusmalus_client.api.scales import analyse_scale
from bonusmalus_client.types import File

Kind = TypeVar("Kind")
client = AuthenticatedClient(base_url=sys.argv[1], token=sys.argv[2], raise_on_unexpected_status=True)


def as_a(kind: type[Kind], answer: object) -> Kind:
    assert isinstance(answer, kind), answer
    return answer


def succeeded(answer: Kind | models.Problem | None) -> Kind:
    """It keeps the type that the client declares, so that mypy checks each field that is read."""
    assert answer is not None and not isinstance(answer, models.Problem), answer
    return answer


columns = models.Columns(policy_id="policy", period="year", claims="claims", exposure="exposure")
factors = models.PortfolioRequestFactors.from_dict({"region": "categorical", "age": "numeric"})
succeeded(define_portfolio.sync("motor", client=client, body=models.PortfolioRequest(columns, factors)))

file = File(io.BytesIO(Path(sys.argv[3]).read_bytes()))
imported = succeeded(succeeded(import_periods.sync("motor", client=client, body=file, wait=60)).result)
assert imported.policies == 1000

training = succeeded(train.sync("motor", client=client, body=models.TrainingRequest(), wait=60))
version = succeeded(training.result).model_version
model = succeeded(read_model.sync("motor", version, client=client))

quote = succeeded(read_coefficient.sync("motor", "P3", client=client))
assert abs(1 + sum(period.contribution for period in quote.history) - quote.coefficient) < 1e-12
asked = models.QuoteRequest(policy_id="P3", base_premium=400)
priced = succeeded(record_quote.sync("motor", client=client, body=asked))
assert priced.premium == round(400 * quote.coefficient, 2)
assert read_quote.sync(priced.id, client=client) == priced
assert as_a(models.Problem, read_coefficient.sync("motor", "nobody", client=client)).code == "unknown_policy"

started = succeeded(renew.sync("motor", client=client, body=models.RenewalRequest(period=2024)))
renewal = succeeded(as_a(models.RenewalJob, read_job.sync(started.id, client=client, wait=60)).result)
table = succeeded(download_result.sync(started.id, client=client)).payload.read().decode()
rows = {row["policy_id"]: row for row in csv.DictReader(io.StringIO(table))}
assert (list(rows["P3"]), len(rows), renewal.errors) == (renewal.columns, renewal.policies, 0)
assert abs(float(rows["P3"]["coefficient"]) - quote.coefficient) < 1e-12

# Binary files arrive unharmed.
parquet = download_result.sync(started.id, client=client, format_=models.DownloadResultFormat.PARQUET)
assert succeeded(parquet).payload.read().endswith(b"PAR1")
assert succeeded(export_history.sync("motor", client=client)).payload.read().startswith(b"policy")
workbook = download_report.sync("motor", version, client=client, format_=models.DownloadReportFormat.XLSX)
assert succeeded(workbook).payload.read().startswith(b"PK")

# A model that was read can be loaded, and then changes nothing.
copy = succeeded(
    load_model.sync("motor", client=client, body=models.ModelDocument.from_dict(model.to_dict()))
)
impact = report_impact.sync("motor", copy.version, client=client, body=models.ImpactRequest(), wait=60)
assert succeeded(succeeded(impact).result).total_change == 0

# The other reports are typed too.
assert succeeded(read_diagnostics.sync("motor", version, client=client)).findings[0].code
backtest = run_backtest.sync("motor", client=client, body=models.BacktestRequest(), wait=60)
assert succeeded(succeeded(backtest).result).candidates[0].deviance > 0
watched = monitor_model.sync("motor", version, client=client, body=models.MonitoringRequest(), wait=60)
assert succeeded(succeeded(watched).result).periods[0].actual > 0
analysis = analyse_scale.sync("motor", "french", client=client, body=models.AnalysisRequest(), wait=60)
assert succeeded(succeeded(analysis).result).break_even_frequency
jobs = succeeded(list_jobs.sync(client=client)).items
assert len({type(job) for job in jobs}) == len(jobs) == 7

# From an offer to a bill.
cursor = succeeded(list_events.sync(client=client)).next_cursor
override = models.DecisionRequest(models.DecisionRequestDecision.OVERRIDE, "Loyal", coefficient=0.5)
assert succeeded(decide_quote.sync(priced.id, client=client, body=override)).decisions[0].coefficient == 0.5
term = succeeded(accept_quote.sync(priced.id, client=client, body=models.AcceptanceRequest()))
assert succeeded(list_terms.sync("motor", "P3", client=client)).items[-1].quote_id == term.quote_id
assert succeeded(read_quote_status.sync(priced.id, client=client)).status == "accepted"
assert succeeded(explain_quote.sync(priced.id, client=client)).parts[-1].cause == "decision"
asked_again = models.CorrectionRequest(from_=2024, reason="Checked", dry_run=True)
assert not succeeded(correct_terms.sync("motor", "P3", client=client, body=asked_again)).terms[0].changed
events = succeeded(list_events.sync(client=client, after=cursor)).items
assert [(x.type_, x.data["quote_id"]) for x in events] == [
    ("quote_decided", priced.id),
    ("quote_accepted", priced.id),
]

offers = models.RenewalRequest(period=2024, record=True)
recorded = succeeded(renew.sync("motor", client=client, body=offers, wait=60))
succeeded(cancel_policy.sync("motor", "P4", client=client, body=models.CancellationRequest(from_=2024)))
recheck = recheck_quotes.sync("motor", client=client, body=models.RecheckRequest(2024, 2024), wait=60)
assert succeeded(succeeded(recheck).result).stale == 1
succeeded(reinstate_policy.sync("motor", "P4", client=client, body=models.ReinstatementRequest()))
tacit = accept_renewal.sync(recorded.id, client=client, body=models.RenewalAcceptanceRequest(["P3"]), wait=60)
assert succeeded(succeeded(tacit).result).outcomes["excepted"] == 1
statement = succeeded(read_statement.sync("motor", "P3", client=client))
assert [each.claims for each in statement.history] == [each.claims for each in quote.history]

print(repr(quote.coefficient))
