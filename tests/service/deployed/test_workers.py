"""`serve --workers`: several API processes behind one port."""

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.service import examples
from tests.service.harness import until
from tests.service.operations.tools import faults_logged, frozen, gone

ROUTE = "/v1/portfolios/{portfolio}/policies/{policy_id}/bonus-malus"


def samples(server, name):
    families = text_string_to_metric_families(server.api().get("/metrics").text)
    return [sample for family in families for sample in family.samples if sample.name == name]


def processes(server):
    return [psutil.Process(int(each.labels["pid"])) for each in samples(server, "process_cpu_seconds_total")]


def quotes_counted(server):
    counts = samples(server, "bonusmalus_request_seconds_count")
    return sum(each.value for each in counts if each.labels["route"] == ROUTE)


def test_each_process_answers_and_counts_for_all_and_one_that_dies_is_replaced(launch, tmp_path):
    server = launch("serve", "--workers", "2")
    portfolio = examples.small_portfolio(server.api())
    first, second = processes(server)
    for turn, idle in enumerate((first, second), 1):
        with frozen(idle):
            for _ in range(5):
                quote = server.api().coefficient(portfolio, "A")
                assert quote["coefficient"] == pytest.approx(examples.CLAIM_FREE)
            until(lambda turn=turn: quotes_counted(server) == 5 * turn, 5)

    first.kill()
    server.event("api_process_replaced")
    (third,) = until(lambda: set(processes(server)) - {first, second})
    with frozen(second):
        assert quotes_counted(server) == 10
    assert server.stop() == 0
    assert gone(second) and gone(third)
    assert faults_logged(tmp_path) == []


def test_the_processes_end_when_their_parent_is_killed(serve, tmp_path):
    server = serve(f"sqlite:///{tmp_path}/test.db", "--workers", "2", "--no-worker")
    left = processes(server)
    server.kill()
    until(lambda: all(map(gone, left)), 30)
