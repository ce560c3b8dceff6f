"""What each destination is told, and how it is put."""

import json
import time
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree

from larzeh.errors import UsageError
from larzeh.network.alerts.cap import NAMESPACE, description, onsite_to_cap, to_cap
from larzeh.network.alerts.destinations import Destination
from larzeh.network.alerts.dispatcher import Dispatcher
from larzeh.network.alerts.notices import fault_notice, onsite_notice
from larzeh.network.messages.alert import Alert, Forecast, Observation
from larzeh.network.messages.station import OnsiteWarning
from larzeh.network.settings import Settings
from larzeh.network.simulator import scatter_stations
from larzeh.network.sinks import AppriseSink, DeliveryError
from larzeh.picks import Sensor
from larzeh.times import NS

SITES = [
    {"name": "Near Town", "latitude": 35.2, "longitude": 52},
    {"name": "Far", "latitude": 38, "longitude": 52},
]
FIRST = Alert("quake", 1, "alert", 5 * NS, 0, 35.0, 52.0, 10.0, 5.0, 4, 3.0, False)
ONSITE = onsite_notice(
    OnsiteWarning(Sensor("XX", "S001", "", "HN"), NS, 2 * NS, 0.006),
    scatter_stations(3, 35, 52, 50),
    "main",
    False,
)


def versions(*magnitudes, apart_s=1.0):
    """One alert's versions. Near Town's intensity equals the magnitude, and Far's is 3 less."""
    for index, magnitude in enumerate(magnitudes):
        kind = "cancel" if magnitude == "cancel" else "update" if index else "alert"
        size = None if kind == "cancel" else magnitude
        sites = tuple(
            Forecast(site["name"], site["latitude"], 52, km, 0, 1.0, size and size - less)
            for site, km, less in zip(SITES, (22, 333), (0, 3), strict=True)
            if kind != "cancel"
        )
        issued_ns = FIRST.issued_ns + round(index * apart_s * NS)
        yield replace(FIRST, version=index + 1, kind=kind, magnitude=size, issued_ns=issued_ns, sites=sites)


class Memory:
    def __init__(self, refused=()):
        self.got, self.refused = [], refused

    def send(self, alert, earlier):
        if alert.version in self.refused:
            raise DeliveryError("refused", final=True)
        self.got.append((alert, [each.version for each in earlier]))

    def story(self):
        return [(alert.version, alert.kind, earlier) for alert, earlier in self.got]


def play(destinations, alerts, notices=()):
    dispatcher = Dispatcher(destinations)
    for alert in alerts:
        dispatcher.send(alert)
    for notice in notices:
        dispatcher.notify(notice)
    dispatcher.close(60)
    return dispatcher


def configured(folder, *entries, **more):
    return Settings.from_mapping(
        {"sites": SITES, "receivers": list(entries), **more}, folder / "s.yaml"
    ).receivers


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def test_a_replay_of_a_real_earthquake_leaves_its_real_cap_files(tmp_path):
    for is_exercise in False, True:
        play(configured(tmp_path, {"type": "cap", "path": "cap"}), [replace(FIRST, exercise=is_exercise)])
    statuses = [cap(path.read_bytes(), "status") for path in (tmp_path / "cap").iterdir()]
    assert sorted(statuses) == [["Actual"], ["Exercise"]]


def cap(message, name):
    return [element.text for element in etree.fromstring(message).iter(f"{{{NAMESPACE}}}{name}")]


def test_cap_starts_with_an_alert_and_then_refers_to_all_that_was_sent(tmp_path):
    entry = {"type": "cap", "path": "cap", "min_magnitude": 5}
    play(configured(tmp_path, entry, sender="alerts@example.org"), versions(4.0, 5.5, 4.5, "cancel"))
    files = [path.read_bytes() for path in sorted((tmp_path / "cap").iterdir())]
    assert [cap(file, "msgType") for file in files] == [["Alert"], ["Update"], ["Cancel"]]
    names = [",".join(cap(file, key)[0] for key in ("sender", "identifier", "sent")) for file in files]
    assert [cap(file, "references") for file in files] == [[], [names[0]], [" ".join(names[:2])]]
    assert names[0] == "alerts@example.org,quake.2,1970-01-01T00:00:06-00:00"


def test_a_plain_name_is_made_unique_and_an_address_is_kept():
    usual, address = (Settings.from_mapping({"name": name}).sender for name in ("main", "eew.example.org"))
    assert usual.startswith("main@") and len(usual) > 20 and address == "eew.example.org"


@given(st.lists(st.sampled_from([None, 4.0, 6.0]), min_size=1, max_size=6), st.sets(st.integers(1, 6)))
def test_whatever_fails_a_destination_hears_one_coherent_story(magnitudes, refused):
    sink = Memory(refused)
    play([Destination("d", sink, min_magnitude=5)], versions(*magnitudes))
    numbers = [version for version, _, _ in sink.story()]
    assert sink.story() == [(n, "update" if i else "alert", numbers[:i]) for i, n in enumerate(numbers)]
    first = magnitudes.index(6.0) + 1 if 6.0 in magnitudes else 99
    assert numbers == [n for n in range(first, len(magnitudes) + 1) if n not in refused]
    known = [alert.magnitude is not None for alert, _ in sink.got]
    assert known == sorted(known)


def test_a_cancel_follows_an_alert_that_may_have_arrived():
    sink = Memory(refused=[1])
    play([Destination("d", sink, min_magnitude=5)], versions(6.0, "cancel"))
    assert sink.story() == [(2, "cancel", [1])]


def test_a_centre_that_takes_over_carries_the_story_on():
    sink, (first, second, third) = Memory(), versions(6.0, 6.2, 4.0)
    dispatcher = Dispatcher([Destination("d", sink, min_magnitude=5)])
    dispatcher.note_sent(first, "d")
    dispatcher.send(third)
    dispatcher.send(second)
    dispatcher.close(60)
    assert sink.story() == [(3, "update", [1])]


def test_a_burst_of_updates_is_thinned_and_ends_with_the_last():
    sink, started_s = Memory(), time.monotonic()
    play([Destination("d", sink, max_per_s=5)], versions(*[5 + n / 10 for n in range(10)], apart_s=0.03))
    assert [alert.version for alert, _ in sink.got] == [1, 7, 10]
    assert time.monotonic() - started_s >= 0.12


@pytest.mark.slow
def test_text_messages_correct_downward_too():
    pytest.importorskip("apprise")
    sink = AppriseSink("json://localhost")
    high, near, low = versions(7.3, 7.0, 5.6)
    assert not sink.is_news(near, high) and sink.is_news(low, high)
    assert sink.is_news(replace(near, latitude=36.0), high)
    assert description(low, high).startswith("Corrected from M7.3.")


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ({"sites": "near town", "min_intensity": 5}, [2, 3, 4]),
        ({"sites": ["Far"], "min_intensity": 4}, [3, 4]),
        ({"sites": ["Far"], "min_intensity": 5}, []),
        ({"sites": ["Far"], "within_km": 100}, []),
        ({"sites": ["Far", "Near Town"], "within_km": 100, "min_magnitude": 7}, [3, 4]),
        ({"min_intensity": 11}, []),
        ({"min_intensity": 2}, [1, 2, 3, 4]),
    ],
)
def test_a_destination_chooses_by_place_and_intensity(tmp_path, choice, expected):
    play(configured(tmp_path, {"type": "jsonl", "path": "log", **choice}), versions(4.0, 5.5, 7.2, 4.0))
    assert [line["version"] for line in lines(tmp_path / "log")] == expected
    if expected and choice.get("sites") == ["Far"]:
        assert [site["name"] for site in lines(tmp_path / "log")[0]["sites"]] == ["Far"]


def test_measured_shaking_passes_a_magnitude_threshold_and_sets_the_cap_area():
    shaken = Observation("XX.A", 36.0, 53.0, 7.0, nearby=7.0)
    alert, sink = replace(FIRST, magnitude=None, basis="shaking", observations=(shaken,)), Memory()
    play([Destination("d", sink, min_magnitude=5)], [alert, replace(FIRST, id="no gains", magnitude=None)])
    assert [each.id for each, _ in sink.got] == ["quake"]
    message = to_cap(alert)
    assert (cap(message, "circle"), cap(message, "severity")) == (["36.0000,53.0000 30"], ["Severe"])
    assert cap(message, "headline")[0].startswith("Strong shaking near")


def test_notices_reach_only_those_who_ask_for_them(tmp_path):
    entries = {
        "alerts": {},
        "here": {"send": "onsite", "stations": "s001"},
        "elsewhere": {"send": "onsite", "stations": "XX.S002"},
        "pager": {"send": ["Faults"]},
    }
    destinations = configured(tmp_path, *({"type": "jsonl", "path": n, **e} for n, e in entries.items()))
    play(destinations, [FIRST], [ONSITE, fault_notice(["the bus is not connected"], [], "main", False, 0)])
    got = {name: [line.get("type", "alert") for line in lines(tmp_path / name)] for name in entries}
    assert got == {"alerts": ["alert"], "here": ["onsite"], "elsewhere": [], "pager": ["fault"]}
    assert lines(tmp_path / "here")[0]["station"] == "XX.S001"


def test_an_onsite_warning_is_valid_cap(data):
    schema = etree.XMLSchema(file=str(data / "schemas" / "CAP-v1.2.xsd"))
    schema.assertValid(etree.fromstring(onsite_to_cap(ONSITE)))


def test_a_destination_that_fails_is_a_problem():
    dispatcher = play([Destination("siren", Memory(refused=[1]))], [FIRST])
    assert dispatcher.problems() == ["the last delivery to siren failed (refused)"]


@pytest.mark.parametrize(
    ("entry", "reason"),
    [
        ({"sites": "Neer Town"}, "did you mean 'Near Town'"),
        ({"within_km": 50}, "name them under sites"),
        ({"min_intensity": 20}, "from 1 to 12"),
        ({"send": "gossip"}, "send"),
        ({"min_intensty": 4}, "min_intensty"),
        ({"type": "cap", "send": "faults"}, "cannot carry faults"),
    ],
)
def test_a_wrong_destination_is_named_with_its_file(tmp_path, entry, reason):
    with pytest.raises(UsageError, match=rf"s\.yaml: receivers\[1\].*{reason}"):
        configured(tmp_path, {"type": "jsonl", "path": "log", **entry})
