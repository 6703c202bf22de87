"""The webhook, against a receiver on loopback that fails at first."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import groupby, pairwise
from types import SimpleNamespace

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from service.jobs.webhook import pause_after
from tests.service import examples
from tests.service.harness import ok, until
from tests.service.operations.tools import faults_logged, feed

SECRET = "whsec_" + base64.b64encode(b"thirty-two bytes that sign posts").decode()
HANG_UP = None


@pytest.fixture
def receiver():
    """It keeps each request in `posts`, and answers with each of `answers`, and then with 204."""
    state = SimpleNamespace(posts=[], answers=[])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            status = state.answers.pop(0) if state.answers else 204
            post = {"path": self.path, "headers": dict(self.headers), "body": body, "at": time.monotonic()}
            state.posts.append(SimpleNamespace(**post, status=status))
            if status is not HANG_UP:
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        url = f"http://127.0.0.1:{server.server_port}/hook?from=rating"
        state.settings = {"webhook_url": url, "webhook_secret": SECRET}
        yield state
        server.shutdown()


def activate(api, times):
    portfolio = api.define(examples.COLUMNS, examples.FACTORS)
    for _ in range(times):
        ok(api.post(f"{portfolio}/models?activate=true", json=examples.PARAMETERS))


def taken(receiver):
    return [json.loads(post.body) for post in receiver.posts if post.status == 204]


def test_two_workers_send_each_event_once_in_order_and_signed_after_the_receiver_has_failed(
    launch, receiver, tmp_path
):
    receiver.answers += [500, 307, HANG_UP]
    server, worker = (launch(name, lease_seconds=60, **receiver.settings) for name in ("serve", "worker"))
    worker.event("working")
    activate(api := server.api(), 5)
    until(lambda: len(taken(receiver)) >= 5)
    posts = receiver.posts
    assert (worker.stop(), len(posts)) == (0, 8)
    events = feed(api)[0]
    assert [Webhook(SECRET).verify(post.body, post.headers) for post in posts] == events[:1] * 3 + events
    assert [int(post.headers["webhook-id"]) for post in posts[3:]] == [each["id"] for each in events]
    assert {post.path for post in posts} == {"/hook?from=rating"}
    pauses = [later.at - earlier.at for earlier, later in pairwise(posts[:4])]
    assert all(pause >= least for pause, least in zip(pauses, (0.5, 1, 2), strict=True))
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(posts[0].body.replace(b":1}", b":2}"), posts[0].headers)
    log = server.log + worker.log
    assert (log.count("webhook_failed"), faults_logged(tmp_path)) == (3, [])
    assert "/hook" not in log and SECRET not in log


def test_another_worker_goes_on_from_where_a_killed_one_stopped(launch, receiver):
    receiver.answers += [204, *[503] * 100]
    api = launch("serve", "--no-worker").api()
    activate(api, 3)
    first = launch("worker", lease_seconds=1, **receiver.settings)
    until(lambda: any(post.status == 503 for post in receiver.posts))
    first.kill()
    receiver.answers.clear()
    launch("worker", **receiver.settings)
    events = feed(api)[0]
    until(lambda: events[-1] in taken(receiver))
    assert [event for event, _ in groupby(taken(receiver))] == events


def test_pauses_double_up_to_five_minutes():
    assert [pause_after(failures) for failures in (1, 2, 3, 10, 11, 10**6)] == [0.5, 1, 2, 256, 300, 300]
