import csv
import json
import subprocess
import sys
from dataclasses import replace

import obspy
import pytest
from click.testing import CliRunner

from larzeh.cli import cli
from larzeh.network.alerts.policy import Policy
from larzeh.network.centre import Centre
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.network.replay import Replay
from larzeh.network.settings import Settings
from larzeh.network.simulator import simulate_packets, truth, write_scenario
from larzeh.pickers.registry import load_picker
from larzeh.tables.times import parse_time
from larzeh.times import NS
from tests.support.drills import START_NS, STATIONS, alerts, at, earthquake, error_km
from tests.support.recordings import node_rounds, noise_network, p_arrivals_ns, read_recording

pytestmark = pytest.mark.slow

FIVE = STATIONS.subset([f"XX.S00{n}" for n in range(5)])
SOURCE = earthquake(5, 0, seconds=12)
PACKETS = simulate_packets(FIVE, [SOURCE], START_NS, 22)
BASE_INSTALL = """
import sys

class NoExtras:
    def find_spec(name, *_):
        if name in "torch seisbench onnx nats fastapi apprise httpx cryptography dask".split():
            raise ModuleNotFoundError(name=name)

sys.meta_path.insert(0, NoExtras)
from larzeh.cli import main
main()
"""


def replayed(packets, speed=None):
    return Replay(packets, FIVE, load_picker()).run(speed)


def between(packets, start_ns, end_ns):
    kept = []
    for packet in packets:
        first, last = (max(int((t - packet.start_ns) * packet.rate_hz // NS), 0) for t in (start_ns, end_ns))
        start = packet.start_ns + round(first * NS / packet.rate_hz)
        if packet.start_ns <= end_ns and packet.last_ns > start_ns:
            kept.append(replace(packet, start_ns=start, samples=packet.samples[first : last + 1]))
    return kept


@pytest.fixture(scope="module")
def played():
    return replayed(PACKETS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_scenario(path := tmp_path_factory.mktemp("scenario"), FIVE, [SOURCE])
    return path


def replay(folder, output, *more, stations="stations.xml"):
    call = [
        "replay",
        folder / "waveforms",
        "--stations",
        folder / stations,
        "-o",
        output,
        "--chunk",
        1,
        *more,
    ]
    return CliRunner().invoke(cli, list(map(str, call)))


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_alert_comes_soon_after_the_fourth_p_and_is_an_exercise(played):
    first = alerts(played)[0]
    assert first.issued_ns - sorted(truth(SOURCE, station).p_ns for station in FIVE)[3] <= 1.5 * NS
    assert error_km(first, SOURCE) < 10
    assert first.exercise


def test_speed_never_changes_the_result(played):
    assert replayed(PACKETS, speed=40) == played


def test_an_alert_uses_no_sample_from_after_it(played):
    first = alerts(played)[0]
    assert alerts(replayed(between(PACKETS, START_NS, first.issued_ns)))[0] == first


def test_a_spike_on_every_channel_raises_nothing():
    packets = simulate_packets(FIVE, [], START_NS, 20)
    for packet in packets:
        packet.samples[1500:1504] += (400_000, -300_000, 200_000, -50_000)
    assert [news for news in replayed(packets) if isinstance(news, Event | Alert)] == []


def test_the_command_needs_no_extra_and_writes_the_known_answer(folder, tmp_path):
    call = ["replay", "waveforms", "--stations", "stations.xml", "--sites", "sites.csv", "--output", tmp_path]
    done = subprocess.run(
        [sys.executable, "-c", BASE_INSTALL, *call], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "ALERT" in done.stdout
    assert "Tehran: S wave in" in done.stdout
    (event,) = rows(tmp_path / "events.csv")
    assert list(event) == ["id", "time", "latitude", "longitude", "depth_km", "magnitude", "stations"]
    assert float(event["latitude"]) == pytest.approx(SOURCE.latitude, abs=0.05)
    assert float(event["magnitude"]) == pytest.approx(SOURCE.magnitude, abs=0.3)
    first = json.loads((tmp_path / "alerts.jsonl").read_text().splitlines()[0])
    assert (first["id"], first["version"], first.keys() >= event.keys()) == (event["id"], 1, True)
    assert at(12) < parse_time(first["issued"]) < at(20)


def test_a_plain_csv_does_for_stations_and_one_left_out_is_reported(folder, tmp_path):
    lines = [f"{s.code[3:]},{s.latitude},{s.longitude}\n" for s in list(FIVE)[:4]]
    (folder / "plain.csv").write_text("station,latitude,longitude\n" + "".join(lines))
    result = replay(folder, tmp_path, stations="plain.csv")
    assert (result.exit_code, "XX.S004" in result.stderr, "no station has a gain" in result.stderr) == (
        1,
        True,
        True,
    )
    assert [(event["stations"], event["magnitude"]) for event in rows(tmp_path / "events.csv")] == [("4", "")]


def test_a_broken_file_is_reported_and_a_second_run_replaces_the_first(folder, tmp_path):
    (broken := tmp_path / "broken.mseed").write_bytes(b"not a record")
    assert replay(folder, tmp_path).exit_code == 0
    first = (tmp_path / "alerts.jsonl").read_text()
    result = replay(folder, tmp_path, broken)
    assert (result.exit_code, "broken.mseed" in result.stderr) == (1, True)
    assert (tmp_path / "alerts.jsonl").read_text() == first != ""


@pytest.mark.parametrize(
    "more", [("--speed", "0"), ("--speed", "fast"), ("--model", "nope"), ("--chunk", "nan")]
)
def test_a_wrong_call_exits_with_2_and_writes_nothing(folder, tmp_path, more):
    assert replay(folder, tmp_path / "out", *more).exit_code == 2
    assert not (tmp_path / "out").exists()


def live(recording, packet_s=None, settings=None):
    """The centre after a recording, and the alerts that it issued."""
    centre, rounds = Centre(recording.stations, settings), node_rounds(recording, load_picker(), packet_s)
    return centre, alerts(news for now_ns, sent in rounds for news in centre.handle(sent, now_ns))


@pytest.mark.parametrize(
    "name",
    [
        "pleasant_hill_2019_m4.5",
        "ridgecrest_2019_m7.1",
        "hawaii_2019_m5.3",
        "guerrero_2020_m5.3_mems",
        "samos_2020_m7.0",
    ],
)
def test_on_full_records_a_real_main_shock_gets_one_timely_alert_of_the_right_size(data, name):
    recording = read_recording(data / "recordings" / name)
    source, fourth_ns = recording.earthquakes[0], p_arrivals_ns(recording)[3]
    end_ns = fourth_ns + 3 * (fourth_ns - source.time_ns) + 20 * NS
    _, issued = live(recording._replace(packets=between(recording.packets, source.time_ns - 25 * NS, end_ns)))
    assert len({alert.id for alert in issued}) == 1 and "cancel" not in {alert.kind for alert in issued}
    assert error_km(issued[-1], source) <= 15
    assert issued[-1].magnitude == pytest.approx(source.magnitude, abs=0.55)
    assert issued[0].issued_ns - fourth_ns <= 4 * NS


@pytest.mark.parametrize("name", ["ridgecrest_2019_m7.1", "hualien_2021_m5.8"])
def test_with_the_associator_switched_off_a_real_main_shock_alerts_by_its_shaking(data, name):
    recording = read_recording(data / "recordings" / name)
    origin_ns = recording.earthquakes[0].time_ns
    packets = between(recording.packets, origin_ns - 25 * NS, origin_ns + 40 * NS)
    settings = Settings(policy=Policy(from_source=False))
    _, issued = live(recording._replace(packets=packets), settings=settings)
    assert len({alert.id for alert in issued}) == 1 and issued[0].issued_ns > origin_ns
    assert {alert.basis for alert in issued} == {"shaking"} and issued[-1].kind != "cancel"


def test_a_digitiser_with_noise_under_one_count_still_alerts(data):
    assert live(read_recording(data / "recordings/hualien_2018_m6.4"))[1]


def test_real_noise_raises_no_alert(data):
    network = noise_network(data / "noise")
    start_ns = min(packet.start_ns for packet in network.packets)
    assert live(network._replace(packets=between(network.packets, start_ns, start_ns + 600 * NS)), 5)[1] == []


@pytest.mark.parametrize("name", ["teleseism", "teleseism_sks_radial"])
def test_a_real_teleseism_raises_no_alert(data, name):
    assert live(read_recording(data / "recordings" / name), 5)[1] == []


def test_full_records_of_numbered_channels_give_the_same_earthquake(folder, tmp_path):
    for path in (folder / "waveforms").iterdir():
        stream = obspy.read(path)
        for trace in stream:
            trace.stats.channel = "HN" + "312"["ZNE".index(trace.stats.channel[2])]
        stream.write(tmp_path / path.name, "MSEED")
    call = [
        "replay",
        *tmp_path.glob("*.mseed"),
        "--stations",
        folder / "stations.xml",
        "--records",
        "-o",
        tmp_path / "out",
    ]
    refused = CliRunner().invoke(cli, list(map(str, call)))
    assert refused.exit_code == 1 and "--components" in refused.stderr
    CliRunner().invoke(cli, [*map(str, call), "--components", "Z=3,N=1,E=2"])
    (event,) = rows(tmp_path / "out/events.csv")
    assert float(event["latitude"]) == pytest.approx(SOURCE.latitude, abs=0.05)
