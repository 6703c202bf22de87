"""Records what a release answers, through its command, its API, its settings and `import core`.

    git worktree add ../release 48fefed && make -C ../release .venv/.runtime
    .venv/bin/python -m tests.promises.record 2 ../release/.venv

That commit is release 2, and 6d3ccbc is release 1. A release's files are never changed, so this script
writes only those that are missing.
"""

import hashlib
import json
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

from tests.promises import library, surface
from tests.promises.comparing import arithmetic
from tests.promises.recordings import folder_of
from tests.promises.releases import RELEASES
from tests.service import harness
from tests.service.harness import ok


def _keep(file, text):
    if not file.exists():
        file.write_text(text, "utf-8")


def _keep_answers(release, name, answers):
    lines = (json.dumps(pair, separators=(",", ":")) + "\n" for pair in answers.items())
    _keep(folder_of(release) / "answers" / f"{name}.jsonl", "".join(lines))


def _run_in(venv, module, given=None):
    """The JSON that a module prints as a script. `-I` keeps this checkout's code out of its path."""
    command = [venv / "bin" / "python", "-I", module.__file__]
    return json.loads(subprocess.check_output(command, input=json.dumps(given, default=str), text=True))


@contextmanager
def _serving(folder, key=None):
    server = harness.serve(folder, f"sqlite:///{folder}/recorded.db")
    try:
        with server.api(key) as api:
            yield api
    finally:
        server.stop()


def record_answers(release, venv, folder):
    books, questions = RELEASES[release]
    with _serving(folder) as api:
        document = json.dumps(ok(api.get("/openapi.json")), separators=(",", ":"))
        _keep(folder_of(release) / "openapi.json", document + "\n")
        for book in books.DEFINITIONS:
            _keep_answers(release, book, questions.set_up(api, book) | questions.backtest(api, book))
            for file, text in questions.exports(api, book).items() if release > 1 else ():
                _keep(file, text)
        fitted = _run_in(venv, library, [books.library_arguments(case) for case in books.CASES])
        for case, answers in zip(books.CASES, fitted, strict=True):
            answers |= questions.quotes(api, case, answers["fit"]) | questions.jobs(api, case, answers["fit"])
            answers |= questions.train(api, case) if case in questions.TRAINED else {}
            _keep_answers(release, case, answers)
        for book in books.DEFINITIONS if release > 1 else ():
            _keep_answers(release, f"{book}_story", questions.story(api, book))
    _keep_answers(release, "platform", {"arithmetic": arithmetic()})


def record_database(release, folder):
    """A database, what the release read back from it, and what it worked out from it."""
    questions = RELEASES[release].questions
    with _serving(folder) as api:
        paths = questions.fill_database(api)
    with closing(sqlite3.connect(folder / "recorded.db")) as connection:
        connection.create_function("sha256", 1, lambda text: hashlib.sha256(text.encode()).hexdigest())
        with connection:
            connection.execute("UPDATE api_keys SET digest = sha256(name)")
        dump = "\n".join(connection.iterdump()) + "\n"
    with _serving(folder, next(iter(questions.KEYS), None)) as api:
        _keep_answers(release, "database", {path: ok(api.get(path)) for path in paths})
        if release > 1:
            _keep_answers(release, "database_in_use", questions.use_database(api))
    _keep(folder_of(release) / "database.sql", dump)


def main(release, venv):
    harness.COMMAND = str(venv / "bin" / "bonusmalus")
    (books, questions), kept = RELEASES[release], folder_of(release)
    for name in "books", "answers":
        (kept / name).mkdir(parents=True, exist_ok=True)
    if not any((kept / "books").iterdir()):
        books.write_books()
    if not (kept / "answers" / "platform.jsonl").exists():
        with tempfile.TemporaryDirectory() as folder:
            record_answers(release, venv, Path(folder))
    if not (kept / "database.sql").exists():
        with tempfile.TemporaryDirectory() as folder:
            record_database(release, Path(folder))
    with tempfile.TemporaryDirectory() as folder:
        _keep_answers(release, "command", questions.command(Path(folder)))
    _keep_answers(release, "surface", _run_in(venv, surface))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]).absolute())
