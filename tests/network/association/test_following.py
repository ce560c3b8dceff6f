from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from larzeh.network.centre import Centre
from larzeh.network.messages import time_of
from larzeh.network.messages.station import Heartbeat, Motion, station_of
from larzeh.network.simulator import truth
from larzeh.pickers.registry import load_picker
from larzeh.picks import Pick, station_code
from larzeh.times import NS
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.stations import Stations
from tests.support.association import p_times_s, run
from tests.support.drills import (
    START_NS,
    STATIONS,
    alerts,
    at,
    earthquake,
    error_km,
    messages,
    picks,
    play,
)
from tests.support.recordings import node_rounds, read_recording


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_late_repeated_and_shuffled_messages_make_one_event(seed):
    rng = np.random.default_rng(seed)
    sent = [(t + round(rng.uniform(0, 6) * NS), m) for t, m in messages([earthquake()]) for _ in range(2)]
    (event,), issued = run(sent)
    assert (event.stations, event.status) == (10, "active")
    assert error_km(event, earthquake()) < 3
    assert [alert.version for alert in issued] == list(range(1, len(issued) + 1))


def test_a_station_a_minute_late_joins_the_same_event():
    sent = [(t + 60 * NS * (station_of(m) == "XX.S001"), m) for t, m in messages([earthquake()])]
    (event,), _ = run(sent)
    assert event.stations == 10


def test_a_faint_foreshock_does_not_take_over_the_main_shocks_picks(data):
    recording = read_recording(data / "recordings/ridgecrest_2019_m6.4")
    heard = "TOW2 JRC2 DTP B921 B916 CLC MPM SRT WCS2 WRC2 B918 WBS"
    stations = Stations(each for each in recording.stations if each.code.partition(".")[2] in heard.split())
    origin_ns = recording.earthquakes[0].time_ns
    packets = trimmed(recording.packets, origin_ns - 60 * NS, origin_ns + 20 * NS)
    packets = [each for each in packets if station_code(each) in stations]
    centre, rounds = Centre(stations), node_rounds(recording._replace(packets=packets), load_picker())
    issued = alerts(news for now_ns, sent in rounds for news in centre.handle(sent, now_ns))
    assert len({alert.id for alert in issued}) == 1 and "cancel" not in {alert.kind for alert in issued}


def test_a_withdrawn_pick_cancels_the_alert_that_rested_on_it():
    source = earthquake()
    nearest = sorted(STATIONS, key=lambda station: truth(source, station))[:4]
    sent = picks({station: (truth(source, station).p_ns - START_NS) / NS for station in nearest})
    gone = {station.code for station in nearest[:2]}
    sent = [(t, m) for t, m in sent if not (isinstance(m, Pick) and m.status == "confirmed")]
    sent += [
        (at(18), replace(m, status="withdrawn"))
        for _, m in sent
        if isinstance(m, Pick) and station_of(m) in gone
    ]
    (event,), issued = run(sent + messages([], 25, STATIONS.subset([station.code for station in nearest])))
    assert (event.status, issued[0].kind, issued[-1].kind) == ("withdrawn", "alert", "cancel")


@pytest.mark.slow
def test_later_parts_of_a_great_rupture_are_its_own():
    later = picks(p_times_s(earthquake(25, 10, seconds=18), STATIONS), 3e-3, 6)
    for magnitude, count in (7.5, 1), (3.5, 2):
        assert len(run(messages([earthquake(magnitude=magnitude)]) + later)[0]) == count


@pytest.mark.slow
def test_the_last_solutions_do_not_depend_on_how_often_the_centre_is_called():
    sent = messages([earthquake(), earthquake(12, 8, 32, 4.5)], 130)
    found = []
    for tick_ns in NS // 50, 5 * NS, 200 * NS:
        play(centre := Centre(STATIONS), sent, tick_ns)
        found.append(centre.catalogue.events())
    for events in found[1:]:
        for event, expected in zip(events, found[0], strict=True):
            assert error_km(event, expected) < 0.5 and event.stations == expected.stations
            assert event.magnitude == pytest.approx(expected.magnitude, abs=0.05)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(8, 25), st.sampled_from([3, 30, 2040]), st.booleans())
def test_the_last_solution_does_not_depend_on_the_order_or_lateness_of_the_data(
    seed, from_s, outage_s, shuffled
):
    sent, rng = messages([earthquake()], 45), np.random.default_rng(seed)
    (expected,), _ = run(sent + [(at(50 + second), sent[-1][1]) for second in range(3)])
    late = [(max(t, at(from_s + outage_s)) if t > at(from_s) else t, m) for t, m in sent]
    late = [(t + round(shuffled * rng.uniform(0, 5) * NS), m) for t, m in late]
    (event,), _ = run(late + [(at(80 + outage_s + second), sent[-1][1]) for second in range(3)])
    assert error_km(event, expected) < 0.5 and abs(event.time_ns - expected.time_ns) < NS / 10
    assert (event.depth_km, event.magnitude) == pytest.approx(
        (expected.depth_km, expected.magnitude), abs=0.5
    )


@pytest.mark.slow
def test_a_clock_that_is_always_off_is_named_and_left_out_until_it_is_right():
    sources = [earthquake(seconds=10 + 100 * n) for n in range(6)]

    def late(message):
        is_off = (
            station_of(message) == "XX.S004"
            and not isinstance(message, Heartbeat)
            and time_of(message) < at(400)
        )
        name = "time_ns" if isinstance(message, Pick) else "onset_ns"
        if is_off and isinstance(message, Motion):
            *start, time_ns = message.pick_id.split(".")
            message = replace(message, pick_id=".".join([*start, str(int(time_ns) + 3 * NS)]))
        return replace(message, **{name: getattr(message, name) + 3 * NS}) if is_off else message

    centre, sent = Centre(STATIONS), [(t + 3 * NS, late(m)) for t, m in messages(sources, 600)]
    faults = []
    for span_s in ((0, 400), (400, 610)):
        play(centre, [item for item in sent if at(span_s[0]) <= item[0] < at(span_s[1])], NS)
        faults.append({row["code"]: row["fault"] for row in centre.station_status() if row["fault"]})
    assert faults == [{"XX.S004": "clock"}, {}]
