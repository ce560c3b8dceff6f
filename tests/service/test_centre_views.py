import json

import pytest

from tests.service.conftest import Drill
from tests.support.rig import fetch, wait_until

pytestmark = pytest.mark.slow


def test_an_operator_sees_a_nodes_waveforms_and_a_cancel_reaches_every_centre(rig):
    drill = Drill(rig, origins_s=[20], seconds=50, nodes={}, standby=True)
    rig.edit("standby", web={"port": 0, "token_file": "operator-token"})
    drill.start("nats", "main", "standby", "node")
    url = json.loads(rig["standby"].wait_for("web views listening"))["url"] + "api/operator/"
    token = rig.path("standby", "operator-token").read_text().strip()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

    def ask(path, order=None):
        status, body = fetch(url + path, order and json.dumps(order).encode(), headers)
        return status < 300 and json.loads(body or "true")

    def network_once_known():
        network = ask("network")
        stages = {stage["name"] for stage in network["stages"]} if network else set()
        return {"record filling", "picking", "bus", "locating"} <= stages and network

    drill.play(30, nodes=["node"])
    network = wait_until(network_once_known, "the stages' delays")
    assert {(station["state"], station["node"]) for station in network["stations"]} == {("live", "node")}
    assert {centre["name"]: centre["role"] for centre in network["centres"]}["standby"] == "standby"
    view = wait_until(lambda: (v := ask("waveforms?station=XX.S000")) and v["channels"] and v, "waveforms")
    assert [trace["channel"] for trace in view["channels"]] == ["HNZ", "HNE", "HNN"]
    assert view["curves"] and view["picks"]

    alert_id = wait_until(drill.delivered, "the alert")[0]["id"]
    assert ask(
        "cancel",
        {"event": alert_id, "operator": "Sara", "reason": "a quarry blast", "public_reason": "false"},
    )
    assert ask("mute", {"station": "XX.S003"})
    catalogue = drill.catalogue("main")
    wait_until(lambda: len(catalogue.actions()) == 2 and not catalogue.events(), "the main centre to follow")
    drill.play(50, nodes=["node"])
    drill.assert_every_pick_once()
    wait_until(lambda: "cancel" in [alert["kind"] for alert in drill.delivered()], "the cancel")
    alerts = sorted(drill.delivered(), key=lambda alert: alert["version"])
    assert [alert["reason"] for alert in alerts if alert["kind"] == "cancel"] == ["there was no earthquake"]
    assert "a quarry blast" in [action.reason for action in catalogue.actions()]
    assert alerts[-1]["kind"] == "cancel"

    assert rig["node"].stop() == 0
    drill.start("node")  # It has nothing in memory now.
    section = wait_until(lambda: ask(f"events/{alert_id}"), "the event")["section"]
    assert len(section["traces"]) >= 4
    assert all(sum(value is not None for value in each["values"]) > 500 for each in section["traces"])
    assert rig["standby"].stop() == 0
    assert not rig["standby"].said(token)


def test_with_clusters_an_alerts_id_finds_its_event_and_cancels_it(rig):
    codes = [f"XX.S{number:03}" for number in range(12)]
    drill = Drill(
        rig, origins_s=[20], seconds=50, nodes={}, clusters={"inner": codes[:7], "outer": codes[4:]}
    )
    rig.edit("outer", web={"port": 0, "token_file": "operator-token"})
    drill.start("nats", "inner", "outer", "node")
    url = json.loads(rig["outer"].wait_for("web views listening"))["url"] + "api/"
    token = rig.path("outer", "operator-token").read_text().strip()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    drill.play(45, nodes=["node"])
    alert_id = wait_until(drill.delivered, "the alert")[0]["id"]

    def listed():
        status, body = fetch(url + "operator/events", None, headers)
        return [event for event in json.loads(body) if event["rms_s"] is not None] if status == 200 else []

    (event,) = wait_until(lambda: [each for each in listed() if each["alert_id"] == alert_id], "the event")
    assert event["alert"] in ("alert", "update")
    for any_id in (alert_id, event["id"]):
        assert json.loads(fetch(f"{url}events/{any_id}")[1])["id"] == event["id"]
    assert fetch(url + "operator/cancel", json.dumps({"event": event["id"]}).encode(), headers)[0] == 204
    wait_until(
        lambda: (alert_id, "cancel") in [(a["id"], a["kind"]) for a in drill.delivered()], "the cancel"
    )
