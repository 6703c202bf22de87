from tests.service.operations import faults
from tests.service.postgres import Postgres


def test_kills_lose_nothing_and_double_nothing(request, backend, tmp_path):
    if backend == "sqlite":
        figures = faults.run(tmp_path, f"sqlite:///{tmp_path}/test.db", kills=4, seed=10)
    else:
        request.getfixturevalue("postgres")  # skips if there is none
        with Postgres() as own:  # the shared one must not be crashed
            figures = faults.run(tmp_path, own.new_database(), kills=4, seed=10, postgres=own)
    assert set(figures["killed"]) == {"API", "API with worker", "worker", "job process"}
    assert figures["acknowledged_writes"] > 0
