"""Real nodes, centres and NATS, with faults in mid-earthquake. P arrives from 2.5 s after an origin."""

import contextlib
import resource
import sys
import time

import pytest
import yaml

from larzeh.service.bus.connection import BUS_ERRORS
from larzeh.times import NS
from tests.service.conftest import START_NS, Drill, Proxy
from tests.support.rig import wait_until

pytestmark = pytest.mark.slow


def test_kill_9_of_a_node_the_centre_and_nats_loses_and_doubles_nothing(rig):
    drill = Drill(rig, origins_s=[20, 120, 180], seconds=215)
    drill.start("nats", "main", "a", "b")

    drill.play(27)
    wait_until(drill.delivered, "the first alert")
    rig["main"].kill()
    drill.play(32)
    drill.start("main")

    drill.play(125)
    rig["a"].kill()
    drill.play(129, nodes=["b"])
    drill.start("a")
    assert '"resumed": 6' in rig["a"].wait_for("source connected")

    drill.play(185)
    rig["nats"].kill()
    drill.play(191)
    assert rig["b"].metric("larzeh_spool_messages") > 0
    rig["b"].kill()  # With picks that only its spool or its feed still has.
    drill.start("nats", "b")
    drill.play(215)

    drill.assert_every_pick_once()
    drill.assert_one_alert_each()
    assert [rig[name].stop() for name in ("a", "b", "main")] == [0, 0, 0]
    drill.assert_archived("a", "b")


def test_links_that_are_cut_or_go_silent_lose_nothing(rig):
    drill = Drill(rig, origins_s=[20, 80], seconds=110)
    bus_a, bus_b, feed_a = Proxy(rig, rig.port), Proxy(rig, rig.port), Proxy(rig, drill.seedlink_port)
    feeds = {"seedlink": feed_a.address, "backup": [f"127.0.0.1:{drill.seedlink_port}"], "idle_timeout_s": 3}
    rig.edit("main", store={"deduplication_s": 0.5})
    rig.edit("a", bus={"servers": [bus_a.address, f"127.0.0.1:{rig.port}"]})
    rig.edit("a", sources=[feeds | {"stations": [station.code for station in drill.stations][::2]}])
    rig.edit("b", bus={"servers": [bus_b.address]})
    drill.start("nats", "main", "a", "b")

    drill.play(24)
    bus_a.state = feed_a.state = "silent"
    drill.play(50, nodes=["b"])
    rig["a"].wait_for(f'"bus connected", "server": "127.0.0.1:{rig.port}"')
    rig["a"].wait_for(f'"source connected", "server": "127.0.0.1:{drill.seedlink_port}"')

    drill.play(84)
    bus_b.deaf = True  # NATS stores the next picks, but the node never hears so, and will send them again.
    drill.play(88)
    bus_b.cut()
    drill.play(110)
    time.sleep(1)
    assert any("the bus is not connected" in problem for problem in rig["b"].problems())
    bus_b.state, bus_b.deaf = "up", False

    drill.assert_every_pick_once()
    drill.assert_one_alert_each()
    wait_until(lambda: rig["b"].metric("larzeh_spool_messages") == 0, "the spool to empty")


def test_gateways_and_stations_with_wrong_clocks(rig):
    shifts_s = {"S001": (time.time_ns() - START_NS) // NS + 86400, "S002": -3600}
    drill = Drill(rig, origins_s=[20], seconds=50, shifts_s=shifts_s, nodes={}, gateways=True)
    drill.start("nats", "main", "node", "node-picker")
    drill.play(25, nodes=["node-picker"])
    rig["nats"].kill()
    drill.play(30, nodes=["node"])
    drill.start("nats")
    drill.play(50, nodes=["node-picker"])

    drill.assert_every_pick_once(but=["S001"])
    drill.assert_one_alert_each()
    (event,) = drill.catalogue().events()
    assert (event.latitude, event.longitude) == pytest.approx((35.68, 52.1), abs=0.1)
    assert "data from the future at XX.S001; check the clocks" in rig["node"].problems()


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's files with prlimit")
@pytest.mark.parametrize("gateways", [False, True])
def test_alerts_go_out_while_no_process_can_write_to_disk(rig, gateways):
    drill = Drill(rig, origins_s=[20], seconds=50, nodes={}, standby=True, gateways=gateways)
    nodes = ["node", "node-picker"] if gateways else ["node"]
    source = yaml.safe_load(rig.path("node", "node.yaml").read_text())["sources"][0]
    rig.edit("node", sources=[source | {"idle_timeout_s": 600}])  # The end of the data is no fault here.
    drill.start("nats", "main", "standby", *nodes)
    heard = rig.listen()
    drill.play(15, nodes)
    wait_until(lambda: rig["standby"].metric("larzeh_centres_alive") == 2, "the centres to meet")
    for process in rig.processes.values():
        resource.prlimit(process.popen.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    drill.play(50, nodes)

    wait_until(lambda: heard, "an alert")
    wait_until(lambda: "the spool cannot be written" in str(rig["node"].problems()), "the node to say so")
    wait_until(
        lambda: "the catalogue cannot be written" in str(rig["main"].problems()), "the centre to say so"
    )
    wait_until(lambda: "the archive cannot be written" in str(rig[nodes[-1]].problems()), "the archive")
    assert rig["nats"].said("file too large")

    for process in rig.processes.values():
        resource.prlimit(process.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    rig["nats"].kill()
    drill.start("nats")
    wait_until(lambda: rig["node"].metric("larzeh_spool_messages") == 0, "what was refused to be stored")
    wait_until(lambda: not any(rig[name].problems() for name in ("main", "standby")), "health", 40)
    drill.assert_every_pick_once()
    assert len({alert["id"] for _, alert in heard}) == 1
    assert [alert["version"] for _, alert in heard] == list(range(1, len(heard) + 1))
    assert rig[nodes[-1]].stop() == 0
    drill.assert_archived(nodes[-1])


def test_clusters_give_one_alert_and_the_standby_takes_over(rig):
    codes = [f"XX.S{number:03}" for number in range(12)]
    clusters = {"inner": codes[:7], "outer": codes[3:]}
    drill = Drill(rig, origins_s=[20, 80], seconds=110, nodes={}, clusters=clusters, standby=True)
    drill.start("nats", "main", "standby", "inner", "outer", "node")
    heard = rig.listen()
    drill.play(75, nodes=["node"])
    for name in ("main", "standby", "inner", "outer"):
        catalogue = drill.catalogue(name)
        wait_until(catalogue.events, f"{name} to declare the earthquake itself")
    wait_until(drill.delivered, "the first alert")
    rig["main"].kill()
    rig["inner"].kill()
    drill.play(110, nodes=["node"])

    drill.assert_every_pick_once("standby")
    drill.assert_one_alert_each("standby")
    on_bus = [(alert["id"], alert["version"]) for _, alert in heard]
    assert len(on_bus) == len(set(on_bus)) >= 2
    assert drill.delivered()[-1]["magnitude"] == pytest.approx(5.5, abs=0.5)


def test_a_restarted_node_warns_from_live_data_while_its_backlog_waits(rig):
    drill = Drill(rig, origins_s=[60, 200], seconds=240, nodes={})
    link = Proxy(rig, drill.seedlink_port)
    rig.edit("node", sources=[{"seedlink": link.address}])
    drill.start("nats", "main", "node")
    drill.play(40, nodes=["node"])
    rig["node"].stop()
    drill.play(130, nodes=[])

    link.held = rb"DATA \w|TIME "
    drill.start("node")
    drill.play(215, nodes=["node"])
    wait_until(drill.delivered, "the live earthquake's alert")
    assert rig["node"].metric("larzeh_backlog_stations") == len(drill.stations)
    assert all(pick.time_ns > drill.quakes[1].time_ns for pick in drill.catalogue().picks())

    link.held = None
    drill.play(240, nodes=["node"])
    drill.assert_every_pick_once()
    wait_until(lambda: len(drill.catalogue().events()) == 2, "the missed earthquake")
    assert len({alert["id"] for alert in drill.delivered()}) == 1


def test_three_bus_servers_lose_nothing_when_their_leader_is_killed(rig):
    drill = Drill(rig, origins_s=[20, 80], seconds=110, bus_servers=3)
    servers = sorted(path.name for path in rig.folder.glob("deployment/nats*"))
    drill.start(*servers)
    drill.start("main", "a", "b")
    drill.play(24)
    client = rig.connect("main")

    async def leader():
        # The centre can make the stream only once the cluster has held its first election.
        with contextlib.suppress(*BUS_ERRORS):
            return (await client.jetstream().stream_info("LARZEH_PICKS")).cluster.leader

    rig[wait_until(lambda: rig.run(leader()), "the stream to have a leader")].kill()
    drill.play(110)
    drill.assert_every_pick_once()
    drill.assert_one_alert_each()


def test_an_alert_goes_out_while_the_bus_server_that_all_parts_use_is_frozen(rig):
    drill = Drill(rig, origins_s=[20], seconds=50, bus_servers=3)
    drill.start("nats-1", "nats-2", "nats-3")
    drill.start("main", "a", "b")
    drill.play(22)
    (server,) = {rig.server_of(name) for name in ("main", "a", "b")}
    assert not drill.delivered()

    server.freeze()
    drill.play(30)
    wait_until(drill.delivered, "the first alert")
    server.thaw()
    drill.play(50)

    drill.assert_every_pick_once()
    drill.assert_one_alert_each()
