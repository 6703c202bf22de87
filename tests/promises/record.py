"""Records what a release answers, through its command, its API, its settings and `import core`.

    git worktree add ../release 6d3ccbc && make -C ../release .venv/.runtime
    .venv/bin/python -m tests.promises.record ../release/.venv

That commit is release 1. Its files are never changed, so this script writes only those that are missing. For
a later release, point `books.RELEASE` at a new folder.
"""

import json
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

from tests.promises import library, questions, surface
from tests.promises.books import AS_OF, CASES, DEFINITIONS, RELEASE, claims_file, history_file, write_books
from tests.promises.comparing import arithmetic
from tests.service import harness
from tests.service.harness import ok


def _keep(name, text):
    if not (RELEASE / name).exists():
        (RELEASE / name).write_text(text, "utf-8")


def _keep_answers(name, answers):
    lines = (json.dumps(pair, separators=(",", ":")) + "\n" for pair in answers.items())
    _keep(f"answers/{name}.jsonl", "".join(lines))


def _run_in(venv, module, given=None):
    """The JSON that a module prints as a script. `-I` keeps this checkout's code out of its path."""
    command = [venv / "bin" / "python", "-I", module.__file__]
    return json.loads(subprocess.check_output(command, input=json.dumps(given, default=str), text=True))


@contextmanager
def _serving(folder):
    server = harness.serve(folder, f"sqlite:///{folder}/recorded.db")
    try:
        with server.api() as api:
            yield api
    finally:
        server.stop()


def record_answers(venv, folder):
    asked = [(DEFINITIONS[b], options, history_file(b), claims_file(b)) for b, options in CASES.values()]
    with _serving(folder) as api:
        _keep("openapi.json", json.dumps(ok(api.get("/openapi.json")), separators=(",", ":")) + "\n")
        for book in DEFINITIONS:
            _keep_answers(book, questions.set_up(api, book) | questions.backtest(api, book))
        for case, answers in zip(CASES, _run_in(venv, library, asked), strict=True):
            answers |= questions.quotes(api, case, answers["fit"]) | questions.jobs(api, case, answers["fit"])
            _keep_answers(case, answers | questions.train(api, case))
    _keep_answers("platform", {"arithmetic": arithmetic()})


def record_database(folder):
    """A database with a job of every kind, and what the release read back from it.

    The history is deleted to keep it small: tests/service/operations/format_1 has a database with one.
    """
    with _serving(folder) as api:
        case, path = "dated_decay", "/v1/portfolios/dated"
        questions.set_up(api, "dated")
        document = questions.train(api, case)["fit training"]
        quote = questions.quotes(api, case, document)["priced"]
        questions.jobs(api, case, document, record=False)
        api.succeeded(api.post(f"{path}/backtests", json={"as_of": AS_OF}))
        ok(api.delete(f"{path}/history"))
        paths = ["/v1/jobs", "/v1/audit", path, f"/v1/quotes/{quote['id']}/recomputation"]
        paths += [f"{path}/{rest}" for rest in ("quotes", "scales", "activations", "models/2/diagnostics")]
        paths += [f"/v1/jobs/{job['id']}" for job in ok(api.get("/v1/jobs"))["items"]]
        _keep_answers("database", {each: ok(api.get(each)) for each in paths})
    with closing(sqlite3.connect(folder / "recorded.db")) as connection:
        _keep("database.sql", "\n".join(connection.iterdump()) + "\n")


def main(venv):
    harness.COMMAND = str(venv / "bin" / "bonusmalus")
    for name in "books", "answers":
        (RELEASE / name).mkdir(parents=True, exist_ok=True)
    if not history_file("motor").exists():
        write_books()
    if not (RELEASE / "answers" / "platform.jsonl").exists():
        with tempfile.TemporaryDirectory() as folder:
            record_answers(venv, Path(folder))
    if not (RELEASE / "database.sql").exists():
        with tempfile.TemporaryDirectory() as folder:
            record_database(Path(folder))
    with tempfile.TemporaryDirectory() as folder:
        _keep_answers("command", questions.command(Path(folder)))
    _keep_answers("surface", _run_in(venv, surface))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
