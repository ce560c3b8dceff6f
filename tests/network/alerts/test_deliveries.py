import base64
import hmac
import json
import queue
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from lxml import etree

from larzeh.network.alerts.cap import NAMESPACE, to_cap
from larzeh.network.alerts.destinations import Destination
from larzeh.network.alerts.dispatcher import Dispatcher
from larzeh.network.messages.alert import Alert, Forecast
from larzeh.network.settings import Settings
from larzeh.network.sinks import AppriseSink, DeliveryError, Webhook
from tests.support.drills import at

SECRET = "a secret of enough length"
SITE = Forecast("Fish & <Chips>", 35.7, 51.4, 80.0, at(33), 18.0, 4.2)
ALERT = Alert(
    "quake", 1, "alert", at(15.25), at(10), 35.0, 52.1, 10.0, 5.5, 4, 3.0, False, "My centre", sites=(SITE,)
)
UPDATE = replace(ALERT, version=2, kind="update", issued_ns=at(17), previous_issued_ns=ALERT.issued_ns)
CANCEL = replace(
    UPDATE, version=3, kind="cancel", magnitude=None, exercise=True, reason="a <blast>", sites=()
)


@pytest.fixture
def server():
    """A receiver that answers with its `statuses` in turn, and then with 200."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.server.requests.append((self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(self.server.statuses.pop(0) if self.server.statuses else 200)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.requests, running.statuses, running.url = [], [], f"http://127.0.0.1:{running.server_port}/"
        threading.Thread(target=running.serve_forever, args=(0.02,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture(autouse=True)
def _no_waits(monkeypatch):
    monkeypatch.setattr("larzeh.network.alerts.dispatcher.RETRY_WAITS_S", (0, 0, 0))


def deliver(receivers, *alerts):
    deliveries = []
    dispatcher = Dispatcher(receivers, deliveries.append)
    for alert in alerts:
        dispatcher.send(alert)
    dispatcher.close(60)
    return [(delivery.state, delivery.attempts) for delivery in deliveries]


def cap_text(alert, name):
    return etree.fromstring(to_cap(alert)).findtext(f".//{{{NAMESPACE}}}{name}")


@pytest.mark.parametrize("alert", [ALERT, UPDATE, CANCEL])
def test_cap_validates_against_the_oasis_schema(data, alert):
    etree.XMLSchema(file=str(data / "schemas" / "CAP-v1.2.xsd")).assertValid(etree.fromstring(to_cap(alert)))


def test_cap_updates_refer_to_the_version_before_and_exercises_say_so():
    earlier = [cap_text(ALERT, name) for name in ("sender", "identifier", "sent")]
    assert cap_text(UPDATE, "references").split(",") == earlier
    assert earlier[2] == "2026-01-01T00:00:15-00:00"
    assert (cap_text(ALERT, "status"), cap_text(CANCEL, "status")) == ("Actual", "Exercise")
    assert "Fish & <Chips>: S wave in 18.0 s, intensity IV" in cap_text(ALERT, "description")


def test_a_webhook_is_signed_and_tried_again_under_the_same_id(server):
    server.statuses = [503, 429]
    assert deliver([Destination("hook", Webhook(server.url, SECRET, timeout_s=60))], ALERT) == [
        ("delivered", 3)
    ]
    for headers, body in server.requests:
        signed = f"quake-1.{headers['webhook-timestamp']}.".encode() + body
        digest = base64.b64encode(hmac.digest(SECRET.encode(), signed, "sha256")).decode()
        assert (headers["webhook-id"], headers["webhook-signature"]) == ("quake-1", f"v1,{digest}")
        assert json.loads(body)["issued"] == "2026-01-01T00:00:15.250000Z"


@pytest.mark.parametrize(("status", "attempts"), [(404, 1), (302, 1), (500, 4)])
def test_a_refusal_is_final_and_a_redirect_is_not_followed(server, status, attempts):
    server.statuses = [status] * 9
    assert deliver([Destination("hook", Webhook(server.url, SECRET, timeout_s=60))], ALERT) == [
        ("failed", attempts)
    ]
    assert len(server.requests) == attempts


def test_a_stuck_receiver_delays_no_other():
    release, done = threading.Event(), queue.Queue()
    stuck, quick = (
        type("Sink", (), {"send": send})() for send in (lambda *_: release.wait(), lambda *_: None)
    )
    dispatcher = Dispatcher([Destination("stuck", stuck), Destination("quick", quick)], done.put)
    dispatcher.send(ALERT)
    dispatcher.send(UPDATE)
    assert [done.get(timeout=60).receiver for _ in range(2)] == ["quick", "quick"]
    release.set()
    dispatcher.close()


@pytest.mark.parametrize("asked", [False, True])
def test_an_exercise_reaches_a_real_receiver_only_when_asked_to(server, tmp_path, asked):
    hook = {"type": "webhook", "url": server.url, "secret": SECRET} | ({"exercises": "yes"} if asked else {})
    files = [{"type": "jsonl", "path": "log.jsonl"}, {"type": "cap", "path": "cap"}]
    settings = Settings.from_mapping({"receivers": [hook, *files]}, tmp_path / "settings.yaml")
    deliver(settings.receivers, replace(ALERT, exercise=True))
    assert bool(server.requests) == asked
    assert json.loads((tmp_path / "log.jsonl").read_text())["exercise"] is True
    assert b"EXERCISE" in (tmp_path / "cap" / "quake.1.exercise.xml").read_bytes()


def test_a_receiver_with_a_floor_hears_the_cancel_of_what_it_was_told_and_nothing_else(server):
    receiver = Destination("hook", Webhook(server.url, SECRET, timeout_s=60), min_magnitude=5, exercises=True)
    deliver([receiver], replace(ALERT, id="small", magnitude=4), ALERT, CANCEL)
    assert [headers["webhook-id"] for headers, _ in server.requests] == ["quake-1", "quake-3"]


def test_people_get_the_alert_and_only_large_updates_through_apprise(server):
    pytest.importorskip("apprise")
    sink = AppriseSink(server.url.replace("http", "json") + "?rto=60")
    deliver([Destination("chat", sink)], ALERT, UPDATE, replace(UPDATE, version=3, magnitude=6.4))
    titles = [json.loads(body)["title"] for _, body in server.requests]
    assert titles == ["Earthquake M5.5 at 35.00, 52.10", "Update: Earthquake M6.4 at 35.00, 52.10"]


@pytest.mark.slow
def test_each_number_is_served_at_once_and_a_refused_one_costs_the_others_nothing(tmp_path):
    pytest.importorskip("apprise")
    numbers, texts = [f"+1555010010{n}" for n in range(4)], []
    together = threading.Barrier(len(numbers))

    class Gateway(BaseHTTPRequestHandler):
        def do_POST(self):
            asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["params"]
            texts.append((asked["to"], asked["message"]))
            if len(texts) <= len(numbers):
                together.wait(20)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"result": {"status": "%s"}}' % (b"error" if "0102" in asked["to"] else b"ok"))

    with ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as gateway:
        threading.Thread(target=gateway.serve_forever, args=(0.02,), daemon=True).start()
        url = f"smseagle://token@127.0.0.1:{gateway.server_port}/{'/'.join(numbers)}?rto=60"
        settings = Settings.from_mapping({"receivers": [{"type": "apprise", "name": "sms", "url": url}]})
        ended, retried = [], []
        dispatcher = Dispatcher(settings.receivers, ended.append, retried.append)
        dispatcher.send(ALERT)
        dispatcher.send(replace(UPDATE, magnitude=6.4, sites=(SITE,) * 10))
        dispatcher.close(60)
        gateway.shutdown()
    assert not together.broken
    for number in (numbers[0], numbers[1], numbers[3]):
        first, update = (text[:160] for to, text in texts if to == number)
        assert first.startswith("Earthquake M5.5") and update.startswith("Update: Earthquake M6.4")
        assert all(words in update for words in ("from M5.5", "S wave in", "intensity IV", "00:00:10 UTC"))
    assert {each.receiver for each in retried} == {"sms/3 (...0102)"}
    assert [(each.version, each.state) for each in ended if each.receiver.startswith("sms/3")][-1] == (
        2,
        "failed",
    )


def test_a_retried_text_shows_as_such_and_counts_down_from_when_it_goes(monkeypatch):
    monkeypatch.setattr("larzeh.network.alerts.dispatcher.RETRY_WAITS_S", (0.2,))
    seconds, retried, problems = [], [], []

    class Flaky:
        counts_down = True

        def send(self, alert):
            seconds.append(alert.sites[0].seconds)
            problems.extend(dispatcher.problems())
            if len(seconds) == 1:
                raise DeliveryError("busy")

    dispatcher = Dispatcher([Destination("sms", Flaky())], on_retry=retried.append)
    dispatcher.send(ALERT)
    dispatcher.close(60)
    assert [(each.state, each.attempts, each.detail) for each in retried] == [("retrying", 1, "busy")]
    assert problems == ["the last delivery to sms is being retried (busy)"] and not dispatcher.problems()
    assert seconds[1] <= seconds[0] - 0.2 <= SITE.seconds - 0.2
