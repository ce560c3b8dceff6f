import csv
import json

import pytest
from click.testing import CliRunner

from larzeh import make_catalogue
from larzeh.cli import cli
from larzeh.network.catalogue import Catalogue
from larzeh.seismology.geometry import distance_km
from larzeh.service.config import find_archives
from larzeh.tables.times import parse_time
from larzeh.times import NS
from larzeh.waveforms.reading import find_files, read_packets
from tests.support.rig import wait_until

pytestmark = pytest.mark.slow


def test_real_processes_find_the_pleasant_hill_earthquake_that_a_replay_finds(rig, data):
    rig.fork = None
    recording = data / "recordings" / "pleasant_hill_2019_m4.5"
    waveforms, stations = recording / "waveforms", recording / "stations.xml"
    server = rig.larzeh("seedlink", "seedlink", waveforms, "--port", 0, "--speed", 8, "--wait-for", 2)
    address = server.wait_for("127.0.0.1:").strip()
    rig.deploy(stations, seedlink=[address], nodes={"v3": ["NC.*", "BK.*"]}, standby=True, drill=True)
    rig.edit("v3", sources=[{"seedlink": address, "stations": "NC.*, BK.*", "protocol": 3}])
    rig.start("nats", "main", "standby")
    heard = rig.listen()
    rig.start("v3", "node")

    replay = ["replay", waveforms, "--stations", stations, "--output", rig.folder / "replay", "--chunk", 1]
    CliRunner().invoke(cli, list(map(str, replay)), catch_exceptions=False)
    with (rig.folder / "replay" / "events.csv").open() as file:
        wanted = max(csv.DictReader(file), key=lambda row: float(row["magnitude"] or 0))
    samples = sum(
        len(packet.samples) for path in find_files(waveforms) for packet in read_packets(path, print)
    )
    nodes = rig["v3"], rig["node"]
    wait_until(lambda: sum(node.metric("larzeh_samples_total") for node in nodes) == samples, "all the data")
    assert [json.loads(node.wait_for("source connected"))["protocol"] for node in nodes] == ["3", "4"]

    confirmed = sum(node.metric("larzeh_picks_total", status="confirmed") for node in nodes)
    for centre in ("main", "standby"):
        catalogue = Catalogue(rig.path(centre, "state", "catalogue.sqlite"), readonly=True)
        wait_until(
            lambda c=catalogue: sum(p.status == "confirmed" for p in c.picks()) == confirmed, "the picks"
        )
        origin_ns = parse_time(wanted["time"])
        (event,) = catalogue.events(origin_ns - 10 * NS, origin_ns + 10 * NS)
        place = float(wanted["latitude"]), float(wanted["longitude"])
        assert distance_km(event.latitude, event.longitude, *place) < 3
        assert event.magnitude == pytest.approx(float(wanted["magnitude"]), abs=0.2)
        assert event.time_ns == pytest.approx(origin_ns, abs=NS // 2)
        assert event.stations == int(wanted["stations"])
    # Only the aftershock of 05:35:07, of ML 2.8, may pass the threshold of 3 for a moment.
    assert len({alert["id"] for _, alert in heard if (alert.get("magnitude") or 9) >= 3.5}) == 1
    others = {alert["id"] for _, alert in heard if not alert["id"].startswith("20191015T05350")}
    assert len(others) == 1 and len({alert["id"] for _, alert in heard}) <= 2
    assert all(alert["exercise"] for _, alert in heard)
    # A node for five stations, with ObsPy in memory for the StationXML, is within one station's allowance.
    assert max(node.memory_mb() for node in nodes) < 250

    assert [node.stop() for node in nodes] == [0, 0]
    archives = find_archives(rig.path("main", "centre.yaml"))
    kept, original = (
        make_catalogue(data, stations, rig.folder / name)
        for name, data in (("kept", archives), ("original", waveforms))
    )
    assert len(kept) >= 2 and kept.equals(original)
