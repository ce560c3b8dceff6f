"""A user's package adds a picker, a locator, a magnitude relation and a sink through entry points."""

import json
import sys
from pathlib import Path

import pytest

PACKAGE = '''
import numpy as np

from larzeh import Pick
from larzeh.network.locating import Hypocentre


class Loud:
    """Picks a sensor's first sample that passes a level."""

    name, rate_hz, warm_up_s, delay_s = "loud", 100.0, 0.0, 0.0

    def __init__(self, level):
        self.level, self.done = float(level), set()

    def feed(self, blocks):
        picks = []
        for block in blocks:
            loud = np.flatnonzero(np.abs(block.samples[0]) > self.level)
            if len(loud) and block.sensor not in self.done:
                self.done.add(block.sensor)
                time_ns = block.start_ns + int(loud[0]) * 10**7
                picks.append(Pick(block.sensor, "P", time_ns, time_ns, self.name))
        return picks

    def flush(self, sensor):
        self.done.discard(sensor)
        return []


class Known:
    """Puts every earthquake where the simulated one is."""

    def __init__(self, travel, depth_km=5.0):
        self.depth_km = depth_km

    def locate(self, readings, silences):
        first = readings[0]
        assert first.phase == "P" and first.sigma_s > 0 and first.time_s > 0 and first.station.latitude > 35
        assert all(silence.until_s > 0 and silence.station.longitude > 51 for silence in silences)
        return Hypocentre(1767225615.0, 35.68, 52.2, self.depth_km, 2.0)


class Constant:
    window_s = 3.0

    def __init__(self, value=1.0):
        self.value = value

    def magnitude(self, displacement_cm, epicentral_km, depth_km):
        assert displacement_cm > 0 and epicentral_km >= 0 and depth_km >= 0
        return self.value


class Siren:
    sounded = []

    def __init__(self, tone):
        self.tone = tone

    def send(self, alert):
        self.sounded.append((self.tone, alert))
'''
ENTRY_POINTS = """
[larzeh.pickers]
loud = users_package:Loud
[larzeh.locators]
known = users_package:Known
[larzeh.magnitudes]
constant = users_package:Constant
[larzeh.sinks]
siren = users_package:Siren
"""
REPLAY = "replay network/waveforms --stations network/stations.xml --settings mine.yaml --chunk 1 -o out"


@pytest.fixture(autouse=True)
def installed(stored, monkeypatch):
    record = stored / "site/users_package-1.0.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: users-package\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(ENTRY_POINTS)
    (stored / "site/users_package.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(stored / "site")
    yield
    sys.modules.pop("users_package", None)


def first_alert(command, settings):
    Path("mine.yaml").write_text(settings)
    command(REPLAY)
    alerts = map(json.loads, Path("out/alerts.jsonl").read_text().splitlines())
    return next(alert for alert in alerts if alert["basis"] != "shaking")


def test_a_picker_is_found_by_name_and_gets_its_parameters(command, table):
    command("pick network/waveforms --model loud --set level=500 --output loud.csv")
    picks = table("loud.csv")
    assert {(row["station"], row["model"]) for row in picks} == {(f"S00{n}", "loud") for n in range(6)}
    assert all("2026-01-01T00:00:17" < row["time"] < "2026-01-01T00:00:27" for row in picks)


def test_a_locator_places_the_alert(command):
    alert = first_alert(command, "locator: {name: known, depth_km: 10.5}")
    assert (alert["latitude"], alert["longitude"], alert["depth_km"]) == (35.68, 52.2, 10.5)


@pytest.mark.slow
def test_a_magnitude_relation_sizes_the_alert(command):
    assert first_alert(command, "magnitude: {name: constant, value: 5.25}")["magnitude"] == 5.25


@pytest.mark.slow
def test_a_sink_gets_its_options_and_the_alert(command):
    alert = first_alert(command, "receivers: [{type: siren, tone: high, exercises: true}]")
    tone, sounded = sys.modules["users_package"].Siren.sounded[0]
    assert (tone, sounded.id, sounded.kind) == ("high", alert["id"], "alert")


@pytest.mark.parametrize(
    ("settings", "named"),
    [("locator: knwon", "known"), ("magnitude: x", "constant"), ("receivers: [{type: siren}]", "tone")],
)
def test_a_wrong_name_or_option_lists_the_plug_ins_own(command, settings, named):
    Path("mine.yaml").write_text(settings)
    assert named in command(REPLAY, status=2).output
