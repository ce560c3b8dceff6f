"""Configs, the deployment command and logs."""

import asyncio
import json
import logging
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from click.testing import CliRunner

from larzeh.cli import cli
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre import Centre
from larzeh.network.centre.agreement import Entry
from larzeh.network.messages import decode, type_of
from larzeh.network.simulator import scatter_stations, write_scenario
from larzeh.service.bus.status import NodeStatus
from larzeh.service.centre import health
from larzeh.service.centre.health import Nodes, Pager
from larzeh.service.config import CentreConfig, NodeConfig, SourceConfig, find_archives, load_config
from larzeh.service.process import JsonFormatter, run_until_stopped
from larzeh.waveforms.stations import read_stations
from tests.support import drills
from tests.support.rig import NATS_SERVER

STATIONS = "network,station,latitude,longitude\nNO,010,35,52\nNO,B,35.1,52\nXX,C,35,52.1\nXX,D,35.2,52\n"
NODE = "name: n\nstations: stations.csv\nsources:\n  - seedlink: localhost\n"
CENTRE = "name: c\nstations: stations.csv\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("stations.csv").write_text(STATIONS)


def larzeh(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)))


@pytest.mark.parametrize(
    ("role", "text", "said"),
    [
        ("node", NODE + "spol_mb: 5", "unknown key 'spol_mb'; did you mean 'spool_mb'?"),
        ("node", NODE + "    bakup: x", "sources[1]: unknown key 'bakup'"),
        ("node", NODE + "    stations: XX.Q", "XX.Q: no such station"),
        ("node", NODE + "spool_mb: -1", "spool_mb"),
        ("node", NODE + "version: 2", "version 2 is newer"),
        ("node", NODE + "bus: {servers: bus.example.org}", "needs TLS and a credential"),
        ("node", NODE + "bus: {servers: 'nats://me:hunter2@localhost'}", "cannot hold a user or password"),
        ("node", NODE + "bus: {ca: stations.csv}", "not a certificate"),
        ("node", NODE + "monitor: {host: 0.0.0.0, port: 1}", "beyond loopback"),
        ("node", NODE + "    channels: Z", "write a channel as HH?"),
        ("node", NODE + "    channels: XX.ABC.00.HHZ", "write a channel as HH?"),
        ("node", NODE + "send: waveforms\narchive: sds", "a gateway keeps no archive"),
        ("node", NODE + "archive: stations.csv", "name a new folder"),
        ("centre", CENTRE + "web: {host: 0.0.0.0}", "beyond loopback"),
        ("centre", CENTRE + "clock: data", "needs drill: true"),
        ("centre", CENTRE + "policy: {min_stations: 5}", "belongs under warning:"),
        ("centre", CENTRE + "warning: {polcy: {}}", "polcy"),
        ("centre", "stations: stations.csv", "name: is missing"),
    ],
)
def test_a_wrong_config_is_refused_with_its_cause(role, text, said):
    Path("config.yaml").write_text(text)
    result = larzeh(role, "config.yaml", "--check")
    assert result.exit_code == 2
    assert said in result.output and "hunter2" not in result.output


def test_a_config_saved_by_notepad_reads_as_a_clean_one():
    Path("clean.yaml").write_text(NODE + "    stations: [NO.010, XX.*]\nspool_mb: 5\n")
    typed = (NODE + "    Stations: NO.010, XX.*\nSpool-MB: '5'\n").replace("\n", "\r\n")
    Path("typed.yaml").write_bytes(typed.encode("utf-16"))
    assert load_config(NodeConfig, Path("typed.yaml")) == load_config(NodeConfig, Path("clean.yaml"))


@pytest.mark.slow
def test_every_part_of_a_deployment_passes_its_own_check():
    options = "--node north=NO.* --node-per-station --gateways --cluster south=XX.*,B --standby"
    assert (
        larzeh(
            "deploy", "stations.csv", "-o", "my net", *options.split(), "--host", "bus.example.org"
        ).exit_code
        == 0
    )
    configs = sorted(Path("my net").glob("*/*.yaml"))
    assert {path.parent.name for path in configs} == {
        *("main", "standby", "south"),
        *(name + suffix for name in ("north", "XX-C", "XX-D") for suffix in ("", "-picker")),
    }
    for path in configs:
        moved = shutil.copytree(path.parent, Path("elsewhere", path.parent.name))
        assert larzeh(path.stem, moved / path.name, "--check").exit_code == 0
    for secret in (*Path("my net").glob("*/key.pem"), *Path("my net").glob("*/operator-token")):
        assert secret.stat().st_mode & 0o077 == 0
    if NATS_SERVER:
        subprocess.run([NATS_SERVER, "-t", "-c", "nats.conf"], cwd="my net/nats", check=True)


def test_a_node_gets_only_its_own_stations_from_station_xml():
    stations = write_scenario("simulated", scatter_stations(4, 35, 52, 50)).stations
    larzeh("deploy", "simulated/stations.xml", "-o", "net", "--node", "one=XX.S002")
    (own,) = read_stations("net/one/stations.xml")
    assert own == read_stations("net/main/stations.xml").at("XX.S002")
    assert own.latitude == pytest.approx(stations.at("XX.S002").latitude) and len(own.gains) == 3


def test_the_bus_listens_on_loopback_unless_given_a_host():
    larzeh("deploy", "stations.csv", "-o", "net")
    assert 'listen: "127.0.0.1:4222"' in Path("net/nats/nats.conf").read_text()


def test_deploying_again_keeps_a_copy_of_what_was_edited_and_of_nothing_else():
    for _ in range(2):
        larzeh("deploy", "stations.csv", "-o", "net")
    edited = []
    for path in map(Path, ("net/nats/nats.conf", "net/main/stations.csv")):
        edited.append(path.read_text() + "# mine\n")
        path.write_text(edited[-1])
    Path("net/main/notes.txt").write_text("never replaced")
    assert larzeh("deploy", "stations.csv", "-o", "net", "--port", "4333").exit_code == 0
    assert ":4333" in Path("net/nats/nats.conf").read_text()
    assert {path.read_text() for path in Path("net/authority/replaced").iterdir()} == set(edited)


def test_deploying_again_adds_a_station_and_keeps_keys_and_edits(caplog):
    larzeh("deploy", "stations.csv", "-o", "net")
    key, config = Path("net/node/key.pem").read_bytes(), Path("net/main/centre.yaml")
    config.write_text(config.read_text() + "standby_s: 9\n")
    Path("stations.csv").write_text(STATIONS + "XX,E,35.3,52\n")
    larzeh("deploy", "stations.csv", "-o", "net")
    assert Path("net/node/key.pem").read_bytes() == key
    assert load_config(CentreConfig, config).standby_s == 9
    assert "larzeh.station.XX.E.*" in Path("net/nats/nats.conf").read_text()
    assert "XX.E" in yaml.safe_load(Path("net/node/node.yaml").read_text())["sources"][0]["stations"]
    assert "main/centre.yaml was edited, so it is kept" in caplog.text


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--node ../up=XX.*", "a name is up to 48"),
        ("--node main=XX.*", "the name main is taken"),
        ("--node a=XX.* --node b=XX.C", "XX.C is in the nodes a and b"),
        ("--cluster a", "NAME=STATIONS"),
        ("--host example.org:4222", "without a port"),
        ("--model nonsense", "no such model"),
        ("-o .", "holds other files"),
    ],
)
def test_a_wrong_deployment_writes_nothing(options, said):
    result = larzeh("deploy", "stations.csv", "-o", "net", *options.split())
    assert (result.exit_code, said in result.output) == (2, True), result.output
    assert [path.name for path in Path().iterdir()] == ["stations.csv"]


def test_a_secret_never_reaches_the_log():
    record = logging.makeLogRecord(
        {"msg": "refused %s", "args": ("hunter2",), "cause": OSError("a\nhunter2")}
    )
    line = JsonFormatter("n", ["hunter2"]).format(record)
    assert "hunter2" not in line and "\n" not in line
    assert json.loads(line)["message"] == "refused [hidden]"


def test_a_broken_link_that_nobody_awaits_is_logged_without_a_traceback(caplog):
    async def serve(_):
        for error in (BrokenPipeError("gone"), KeyError("a bug")):
            asyncio.get_running_loop().call_exception_handler(
                {"message": "never retrieved", "exception": error}
            )

    run_until_stopped(serve)
    assert [bool(each.exc_info) for each in caplog.records if each.levelno >= logging.WARNING] == [
        False,
        True,
    ]


def test_the_examples_in_the_docs_are_accepted():
    docs = Path(__file__).parents[2] / "docs"
    examples = re.findall(r"```json\n(.*?)```", (docs / "reference" / "bus.md").read_text("utf-8"), re.DOTALL)
    pick, motion, *_, alert, _ = decoded = [decode(example.encode()) for example in examples]
    assert list(map(type_of, decoded)) == [
        "pick",
        "motion",
        "shaking",
        "heartbeat",
        "onsite",
        "alert",
        "action",
    ]
    assert motion.pick_id == pick.id
    assert Entry.decode(examples[5].encode()).arrivals == (("XX.S001", pick.time_ns),)
    assert alert.sites[0].name == "Tehran"

    (config,) = re.findall(
        r"```yaml\n(.*?)```", (docs / "guides" / "operating.md").read_text("utf-8"), re.DOTALL
    )
    Path("node.yaml").write_text(config)
    for name in ("stations.xml", "ca.pem", "certificate.pem", "key.pem"):
        Path(name).touch()
    assert load_config(NodeConfig, Path("node.yaml")).sources[0].backup == ["192.0.2.9:18000"]


def test_a_settings_file_and_ports_need_no_edited_config_and_a_station_is_one_command():
    Path("sites.csv").write_text("name,latitude,longitude\nTown,35.1,52.1\n")
    Path("settings.yaml").write_text(
        "sites: sites.csv\npolicy: {min_magnitude: 4}\nreceivers: [{type: jsonl, path: a.jsonl}]\n"
    )
    assert (
        larzeh(
            "deploy", "stations.csv", "-o", "net", "--settings", "settings.yaml", "--web-port", 8123
        ).exit_code
        == 0
    )
    Path("more.csv").write_text("network,station,latitude,longitude\nXX,E,35.3,52\n")
    assert "Changed: main, nats, node." in larzeh("deploy", "more.csv", "-o", "net", "--add").stdout
    assert "Nothing has changed." in larzeh("deploy", "-o", "net", "--add").stdout
    path = shutil.copytree("net/main", Path("elsewhere")) / "centre.yaml"
    config = load_config(CentreConfig, path)
    settings = config.settings(path)
    assert (config.web.port, settings.policy.min_magnitude, settings.sites[0].name) == (8123, 4, "Town")
    assert len(read_stations(config.stations)) == 5


def test_the_check_fails_on_a_missing_certificate_and_warns_of_expired_gains():
    write_scenario("simulated", scatter_stations(4, 35, 52, 50))
    text = Path("simulated/stations.xml").read_text()
    Path("old.xml").write_text(text.replace("<Channel ", '<Channel endDate="2020-01-01T00:00:00Z" '))
    larzeh("deploy", "old.xml", "-o", "net")
    checked = larzeh("deploy", "-o", "net", "--check")
    assert checked.exit_code == 0 and "have expired" in checked.output
    Path("net/node/certificate.pem").unlink()
    for call in (("deploy", "-o", "net"), ("node", "net/node/node.yaml")):
        checked = larzeh(*call, "--check")
        assert checked.exit_code == 2 and "certificate.pem" in checked.output


def test_a_running_catalogue_is_backed_up_and_pruned_and_a_closed_one_is_a_single_file():
    centre = Centre(drills.STATIONS, catalogue=Catalogue("live.sqlite"))
    drills.play(centre, drills.messages([drills.earthquake()], 60, false_per_hour=40))
    alerts, picks = centre.catalogue.alerts(), centre.catalogue.picks()
    assert larzeh("backup", "live.sqlite", "-o", "copy.sqlite").exit_code == 0
    assert larzeh("prune", "live.sqlite", "--keep-days", 0.001).exit_code == 0
    (event,) = centre.catalogue.events()
    assert len(centre.catalogue.arrivals(event.id)) == len(centre.catalogue.picks()) < len(picks)
    centre.catalogue.close()
    for path in ("copy.sqlite", shutil.copy("live.sqlite", "alone.sqlite")):
        assert Catalogue(path, readonly=True).alerts() == alerts
    assert Catalogue("copy.sqlite", readonly=True).picks() == picks


def test_operators_are_paged_once_for_a_lasting_fault_and_told_when_it_has_gone():
    pager = Pager("main", False, after_s=30)
    down = {second: ["the bus is not connected"] for second in (*range(5, 15), *range(40, 100))}
    paged = [s for s in range(200) for notice in pager.review(down.get(s, []), s) if notice.type == "fault"]
    assert paged == [70, 129]


def test_selectors_become_what_seedlink_matches():
    spelled = {"hh": "HH?", "HH*": "HH?", "H*": "H??", "*Z": "??Z", "00.HH?": "00HH?", "00HH": "00HH?"}
    spelled |= {".HHZ": "--HHZ", "--.HN": "--HN?", "??HHZ.D": "HHZ", "*.HH?": "HH?", "!LH": "!LH?"}
    spelled |= {"H_H_Z": "HHZ", "!L": "!???.L", "D": "???"}
    spelled |= {same: same for same in ("HHZ", "10HN1", "AAHH?", "--HHZ", "!LOG.L", "*_H_H_?", "00_B_H_Z.2D")}
    assert SourceConfig(seedlink="localhost", channels=list(spelled)).channels == list(spelled.values())


def test_a_deployments_centre_finds_the_archives_of_the_nodes_that_pick():
    assert larzeh("deploy", "stations.csv", "-o", "net", "--gateways", "--archive-days", 3).exit_code == 0
    archive = load_config(NodeConfig, Path("net/node-picker/node.yaml")).archive
    assert (archive.days, archive.gb) == (3, 20) and not load_config(
        NodeConfig, Path("net/node/node.yaml")
    ).archive
    assert find_archives(Path("net/main/centre.yaml")) == []
    archive.folder.mkdir()
    assert find_archives(Path("net/main/centre.yaml")) == [archive.folder.resolve()]


def test_stations_are_not_live_once_their_node_is_silent_though_a_drills_clock_stands_still(monkeypatch):
    clock, nodes = SimpleNamespace(), Nodes()
    monkeypatch.setattr(health, "time", clock)

    def live_at(now_s, heard_until_ns=0):
        clock.monotonic = lambda: now_s
        rows = [{"code": code, "live": True, "heard_until_ns": heard_until_ns} for code in ("XX.C", "XX.D")]
        return [row["live"] for row in nodes.with_silence(rows)]

    assert live_at(100) == [True, True]
    nodes.hear(
        "c",
        NodeStatus(v=1, send="picks", stations=["XX.C"], spool_depth=0, dropped=0, problems=[], stages={}),
    )
    assert [live_at(109), live_at(111), live_at(161)] == [[True, True], [False, True], [False, False]]
    assert live_at(162, heard_until_ns=1) == [True, True]  # Another node has taken it over.
