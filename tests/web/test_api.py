import json
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import httpx
import numpy as np
import pytest
from obspy import UTCDateTime
from obspy.clients.fdsn import Client
from obspy.clients.fdsn.header import FDSNNoDataException
from prometheus_client.parser import text_string_to_metric_families

from larzeh.errors import UsageError
from larzeh.service.monitoring import Metrics
from larzeh.web.host.rpc import ORDER_STARTS_WITHIN_S
from larzeh.web.host.supervisor import WebServer
from larzeh.web.routes.operator_schemas import DetailView, NetworkView, WaveformsView
from tests.support.rig import wait_until
from tests.web.conftest import ORIGIN_NS, PATIENCE_S, QUAKE, SIGNED, Drill

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def drill(tmp_path_factory):
    drill = Drill(tmp_path_factory.mktemp("api"))
    drill.play_to(25)
    with drill:
        yield drill


def opening(drill, last_id=None):
    """The versions of the alerts that a new connection to the feed starts with, and the id to resume from."""
    versions, fields = [], {}
    with drill.http.stream("GET", "api/feed", headers={"Last-Event-ID": last_id} if last_id else {}) as reply:
        for line in reply.iter_lines():
            name, _, fields[name] = line.partition(": ")
            if name == "data" and fields["event"] == "status":
                return versions, fields["id"]
            if name == "data":
                versions.append(json.loads(fields["data"])["version"])


def test_the_events_are_a_json_list_with_the_simulated_earthquake(drill):
    (event,) = drill.http.get("api/events").json()
    assert (event["latitude"], event["longitude"]) == pytest.approx(QUAKE[1:3], abs=0.1)
    assert event["magnitude"] == pytest.approx(QUAKE.magnitude, abs=0.7)
    assert event["exercise"] and "Iran" in event["region"]
    assert drill.http.get(f"api/events/{event['id']}").json() == event
    assert drill.http.get("api/events?start=2026-01-02").json() == []


def test_a_browsers_profile_agrees_with_the_centres_forecast(drill):
    (alert,) = drill.http.get("api/alerts?limit=1").json()
    profile = alert["profile"]
    assert len(alert["sites"]) == 2
    for site in alert["sites"]:
        s_s, shaking = (
            np.interp(site["distance_km"], profile["distance_km"], profile[k]) for k in ("s_s", "intensity")
        )
        assert s_s == pytest.approx(UTCDateTime(site["s_arrival"]) - UTCDateTime(alert["time"]), abs=0.1)
        # The profile is for average ground, before the corrections near stations.
        local = sum(abs(each["correction"]) for each in alert["observations"])
        assert shaking == pytest.approx(site["intensity"], abs=0.06 + min(local, 0.2))


def test_the_feed_resumes_after_the_last_alert_seen(drill):
    event_id, versions = drill.alerts[0].id, [alert.version for alert in drill.alerts]
    assert len(versions) > 1
    current, newest_id = opening(drill)
    assert current == versions[-1:]
    assert opening(drill, f"{event_id}/1")[0] == versions[1:]
    assert opening(drill, newest_id)[0] == []
    assert opening(drill, "start")[0] == versions
    assert opening(drill, "never heard of")[0] == current


def test_obspy_reads_the_catalogue(drill, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    client = Client(drill.url, timeout=PATIENCE_S)
    (event,) = client.get_events(starttime=UTCDateTime(2026, 1, 1), minmagnitude=5, includearrivals=True)
    origin = event.preferred_origin()
    assert abs(origin.time - UTCDateTime(ns=ORIGIN_NS)) < 1
    assert len(origin.arrivals) == len(event.picks) >= 8
    assert len(client.get_events(eventid=str(event.resource_id))) == 1
    with pytest.raises(FDSNNoDataException):
        client.get_events(minmagnitude=8)


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("lat=35.7&lon=52.2&maxradius=0.5", 200),
        ("lat=35.7&lon=50&maxradius=0.5", 204),
        ("minlon=170&maxlon=60", 200),
        ("minlon=170&maxlon=-170", 204),
        ("start=1000-01-01&end=9999-01-01", 200),
        ("end=2025-12-31&nodata=404", 404),
        ("offset=2", 204),
        ("minmag=large", 400),
        ("minlat=nan", 400),
        ("nodata=none", 400),
        ("colour=red", 400),
    ],
)
def test_fdsn_queries_select_or_say_what_is_wrong(drill, query, status):
    reply = drill.http.get(f"fdsnws/event/1/query?format=text&{query}")
    assert reply.status_code == status
    if status == 200:
        assert [line.count("|") for line in reply.text.splitlines()] == [12, 12]


def test_the_cap_feed_links_to_messages_marked_as_exercises(drill):
    feed = ElementTree.fromstring(drill.http.get("cap/feed.atom").content)
    links = feed.findall("{*}entry/{*}link")
    assert len(links) == len(drill.alerts)
    first = ElementTree.fromstring(drill.http.get(links[-1].get("href")).content)
    assert (first.findtext("{*}status"), first.findtext("{*}msgType")) == ("Exercise", "Alert")


def test_health_metrics_and_openapi(drill):
    assert drill.http.get("health", headers=SIGNED).json() == {"ok": True, "problems": []}
    families = text_string_to_metric_families(drill.http.get("metrics").text)
    assert {f.name: f.samples[0].value for f in families}["larzeh_web_stations_live"] == 8
    paths = drill.http.get("openapi.json").json()["paths"]
    assert {"/api/events", "/api/feed", "/api/operator/cancel", "/fdsnws/event/1/query"} <= paths.keys()
    assert "https://" not in drill.http.get("api/docs").text


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("api/events?start=soon", 400),
        ("api/events?limit=0", 422),
        ("api/events/none", 404),
        ("cap/none/1.xml", 404),
        ("map/3/8/0.svg", 404),
        ("api/operator/waveforms?station=XX.NONE", 404),
    ],
)
def test_a_wrong_request_is_explained(drill, path, status):
    reply = drill.http.get(path, headers=SIGNED)
    assert reply.status_code == status and reply.json()["detail"]


@pytest.mark.parametrize("headers", [{}, {"Host": "quakes.example"}, {"X-Forwarded-For": "192.0.2.1"}])
def test_the_operator_view_always_needs_the_token(drill, headers):
    for path in ("operator", *(f"api/operator/{name}" for name in ("network", "events", "log"))):
        assert drill.http.get(path, headers=headers).status_code == 401
        assert drill.http.get(path, headers=headers | SIGNED).status_code == 200
    assert drill.http.get("api/events", headers=headers).status_code == 200


@pytest.mark.parametrize("headers", [{}, {"Authorization": "Bearer not-the-right-token"}])
def test_an_action_needs_the_token_even_on_loopback(drill, headers):
    before = drill.catalogue.actions()
    for path, order in (("cancel", {"event": drill.alerts[0].id}), ("mute", {"station": "XX.S001"})):
        assert drill.http.post(f"api/operator/{path}", json=order, headers=headers).status_code == 401
    assert drill.catalogue.actions() == before


def test_metrics_name_stations_only_for_the_token(drill, monkeypatch):
    metrics = Metrics()
    metrics.suspects(lambda: {"XX.S001": "flat"})
    metrics.gauge("stations", "Stations", lambda: 8)
    monkeypatch.setattr(drill.view, "metrics", metrics.text, raising=False)
    wait_until(lambda: "XX.S001" in drill.http.get("metrics", headers=SIGNED).text, "the centre's metrics")
    public = drill.http.get("metrics").text
    assert "XX.S001" not in public and "larzeh_stations 8" in public


def test_a_wrong_order_is_refused(drill):
    def cancel(**order):
        return drill.http.post("api/operator/cancel", json=order, headers=SIGNED)

    assert "no such event" in cancel(event="none").json()["detail"]
    assert cancel(event="x" * 20_000).status_code == 413
    for wrong in ({"operator": " "}, {"public_reason": "any words"}):
        assert cancel(event=drill.alerts[0].id, **wrong).status_code == 422


def test_a_cancel_that_waited_too_long_is_never_carried_out(drill):
    order = {"event": drill.alerts[0].id}
    with ThreadPoolExecutor(1) as pool:
        with drill.catalogue.lock:
            reply = pool.submit(drill.http.post, "api/operator/cancel", json=order, headers=SIGNED)
            time.sleep(ORDER_STARTS_WITHIN_S + 2)
        assert reply.result().status_code == 503
    assert drill.catalogue.actions() == [] and drill.alerts[-1].kind != "cancel"


def test_the_documented_answers_are_the_ones_that_come(drill):
    for path, model in (
        ("network", NetworkView),
        ("waveforms?station=XX.S000", WaveformsView),
        (f"events/{drill.alerts[0].id}", DetailView),
    ):
        model.model_validate(drill.http.get(f"api/operator/{path}", headers=SIGNED).json())
    paths = drill.http.get("openapi.json").json()["paths"]
    for path in [each for each in paths if each.startswith("/api/operator/") and "get" in paths[each]]:
        answers = paths[path]["get"]["responses"]
        assert "401" in answers and "$ref" in str(answers["200"])
    assert "404" in paths["/api/events/{event_id}"]["get"]["responses"]
    assert "400" in paths["/api/events"]["get"]["responses"]
    assert "$ref" in str(paths["/health"]["get"]["responses"]["200"])
    (follow,) = [each for each in paths["/api/feed"]["get"]["parameters"] if each["name"] == "follow"]
    assert [example["value"] for example in follow["examples"].values()] == ["false"]


def test_too_few_stations_is_never_shown_as_calm(drill):
    def mute(muted):
        for number in range(6):
            order = {"station": f"XX.S{number:03}", "muted": muted, "operator": "Sara"}
            drill.http.post("api/operator/mute", json=order, headers=SIGNED).raise_for_status()

    mute(True)
    wait_until(lambda: not drill.http.get("api/status").json()["ok"], "the network to be down")
    public, signed = (drill.http.get("health", headers=headers) for headers in ({}, SIGNED))
    assert (public.status_code, public.json()) == (503, {"ok": False})
    assert signed.status_code == 503 and "stations" in signed.json()["problems"][0]
    mute(False)
    wait_until(lambda: drill.http.get("api/status").json()["ok"], "the network to be up")
    actions = drill.http.get("api/operator/log", headers=SIGNED).json()["actions"]
    assert [(a["kind"], a["operator"]) for a in actions] == [("unmute", "Sara")] * 6 + [("mute", "Sara")] * 6


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs POSIX signals")
def test_a_frozen_web_process_holds_up_no_alert_and_a_dead_one_is_replaced(drill):
    drill.web.wait_until_ready()
    os.kill(pid := drill.web.pid, signal.SIGSTOP)
    for _ in range(5000):  # Far more than the pipe holds.
        drill.web.publish(drill.alerts[-1])
    os.kill(pid, signal.SIGKILL)
    with httpx.Client(timeout=PATIENCE_S, trust_env=False) as fresh:
        wait_until(lambda: drill.web.pid != pid, "a new process")
        assert len(fresh.get(drill.url + "api/alerts").json()) == len(drill.alerts)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"host": "0.0.0.0"}, "LARZEH_WEB_TOKEN"),
        ({"token": "short"}, "at least 12"),
        ({"tiles": "tiles.example"}, "not a tile address"),
    ],
)
def test_unsafe_settings_are_refused_before_anything_listens(tmp_path, monkeypatch, options, remedy):
    monkeypatch.delenv("LARZEH_WEB_TOKEN", raising=False)
    with pytest.raises(UsageError, match=remedy):
        WebServer(None, catalogue=tmp_path / "catalogue.sqlite", **options)


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(UsageError, match=f"port {port}.*choose another"):
            WebServer(None, catalogue=tmp_path / "catalogue.sqlite", port=port).__enter__()
