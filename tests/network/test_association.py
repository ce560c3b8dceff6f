from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from larzeh.network.centre import Centre
from larzeh.network.messages import time_of
from larzeh.network.messages.event import Event
from larzeh.network.messages.station import Heartbeat, Motion, station_of
from larzeh.network.settings import Settings
from larzeh.network.simulator import scatter_stations, truth
from larzeh.picks import Pick
from larzeh.seismology.geometry import to_plane_km
from larzeh.seismology.travel_times import Layer, TravelTimes
from larzeh.times import NS
from tests.support.drills import (
    MIDDLE,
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


def run(sent, stations=STATIONS, chosen=None):
    centre = Centre(stations, chosen)
    news = play(centre, sent)
    return centre.catalogue.events(withdrawn=True)[::-1], alerts(news)


def without_s(sent):
    return [(t, m) for t, m in sent if not (isinstance(m, Pick) and m.phase == "S")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("middle", "width_km", "east_km", "depth_km", "within_km"),
    [
        pytest.param(MIDDLE, 10, 2, 6, 2, id="10 km wide"),
        pytest.param(MIDDLE, 500, 120, 15, 5, id="500 km wide"),
        pytest.param(MIDDLE, 10, 35, 10, 8, id="outside a small network"),
        pytest.param(MIDDLE, 60, 130, 25, 15, id="offshore"),
        pytest.param(MIDDLE, 200, 30, 100, 8, id="deep"),
        pytest.param((-38, 179.95), 80, 20, 10, 3, id="across the date line"),
        pytest.param((89.8, 10), 80, -20, 10, 3, id="at the pole"),
    ],
)
def test_one_set_of_defaults_finds_and_warns_of_an_earthquake(middle, width_km, east_km, depth_km, within_km):
    stations = scatter_stations(9, *middle, width_km)
    source = earthquake(east_km, 0, magnitude=6, depth_km=depth_km, middle=middle)
    arrivals = sorted(truth(source, station) for station in stations)
    (event,), issued = run(messages([source], (arrivals[-1].s_ns - START_NS) / NS + 5, stations), stations)
    assert error_km(event, source) < within_km
    assert event.magnitude == pytest.approx(6, abs=0.3)
    assert abs(event.time_ns - source.time_ns) < 2 * NS
    # Four picks fit a crustal source with one false pick better than a deep one.
    assert issued[0].issued_ns - arrivals[4 if depth_km > 50 else 3].p_ns <= 1.5 * NS
    assert "cancel" not in {alert.kind for alert in issued}


def test_p_alone_is_enough():
    (event,), issued = run(without_s(messages([earthquake()])))
    assert error_km(event, earthquake()) < 3
    assert issued[0].stations == 4


def test_s_picks_fix_the_distance_of_a_source_far_outside():
    stations, source = scatter_stations(6, *MIDDLE, 20), earthquake(0, 140, magnitude=6.5)
    sent = messages([source], 65, stations)
    (rough,), _ = run(without_s(sent), stations)
    (event,), _ = run(sent, stations)
    assert error_km(event, source) < 15 < error_km(rough, source)
    assert event.uncertainty_km < rough.uncertainty_km


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_late_repeated_and_shuffled_messages_make_one_event(seed):
    rng = np.random.default_rng(seed)
    sent = [(t + round(rng.uniform(0, 6) * NS), m) for t, m in messages([earthquake()]) for _ in range(2)]
    (event,), issued = run(sent)
    assert (event.stations, event.status) == (10, "active")
    assert error_km(event, earthquake()) < 3
    assert [alert.version for alert in issued] == list(range(1, len(issued) + 1))


def test_s_waves_that_the_picker_calls_p_still_fix_the_distance():
    stations, source = scatter_stations(8, *MIDDLE, 40), earthquake(150, 0, magnitude=5.5)
    s_times_s = {station: (truth(source, station).s_ns - START_NS) / NS for station in stations}
    (event,), _ = run(without_s(messages([source], 70, stations)) + picks(s_times_s, snr=5), stations)
    assert error_km(event, source) < 15


def test_a_station_a_minute_late_joins_the_same_event():
    sent = [(t + 60 * NS * (station_of(m) == "XX.S001"), m) for t, m in messages([earthquake()])]
    (event,), _ = run(sent)
    assert event.stations == 10


@pytest.mark.slow
def test_two_at_once_stay_two():
    stations = scatter_stations(24, *MIDDLE, 260)
    sources = [earthquake(-75, 0, 10, 5), earthquake(75, 10, 11, 5)]
    events, issued = run(messages(sources, 45, stations), stations)
    assert len(events) == len({alert.id for alert in issued}) == 2
    assert all(error_km(event, source) < 5 for event, source in zip(events, sources, strict=True))


@pytest.mark.slow
def test_an_aftershock_in_the_coda_is_a_new_event():
    events, _ = run(messages([earthquake(), earthquake(12, 8, 22, 4.5)], 50))
    assert [event.magnitude for event in events] == pytest.approx([5.5, 4.5], abs=0.3)


@pytest.mark.slow
def test_a_foreshock_does_not_hide_the_main_shock():
    events, _ = run(messages([earthquake(magnitude=3.5), earthquake(seconds=16, magnitude=6.5)], 45))
    assert [event.magnitude for event in events] == pytest.approx([3.5, 6.5], abs=0.3)


def test_a_wrong_pick_does_not_move_the_epicentre():
    source = earthquake()
    times_s = {station: (truth(source, station).p_ns - START_NS) / NS for station in STATIONS}
    times_s[min(times_s, key=times_s.get)] -= 1.5
    (event,), _ = run(messages([]) + picks(times_s))
    assert error_km(event, source) < 2


def test_the_users_velocity_model_is_used():
    slow = (Layer(0, 4.0, 2.2),)
    source = earthquake(45, 0)
    sent = messages([source], 55, travel=TravelTimes(slow), error_s=0.02)
    (event,), _ = run(sent, chosen=Settings(velocity_model=slow))
    assert error_km(event, source) < 1
    assert event.rms_s < 0.1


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


@pytest.mark.parametrize("width_km", [10, 80, 400])
def test_a_glitch_at_every_station_at_once_is_no_earthquake(width_km, caplog):
    caplog.set_level("INFO")
    stations = scatter_stations(10, *MIDDLE, width_km)
    assert run(messages([], stations=stations) + picks(dict.fromkeys(stations, 15)), stations) == ([], [])
    assert "dropped" in caplog.text


@pytest.mark.parametrize("width_km", [15, 80, 400])
def test_a_teleseism_is_no_local_earthquake(width_km):
    stations, rng = scatter_stations(12, *MIDDLE, width_km), np.random.default_rng(0)
    times_s = {
        station: 30 + 0.06 * to_plane_km(*MIDDLE, station.latitude, station.longitude)[0] + rng.normal(0, 0.2)
        for station in stations
    }
    assert run(messages([], 60, stations) + picks(times_s, frequency_hz=1.0), stations) == ([], [])


def test_a_great_regional_earthquake_is_not_taken_for_a_teleseism():
    source = earthquake(150, 0, magnitude=7.5)
    sent = [
        (t, replace(m, frequency_hz=1.0, acceleration_m_s2=0.05) if isinstance(m, Motion) else m)
        for t, m in without_s(messages([source], 50))
    ]
    events, issued = run(sent)
    assert len(events) == 1
    assert issued[0].stations <= 5


@pytest.mark.slow
def test_a_few_noisy_stations_raise_no_alert():
    noisy = STATIONS.subset(["XX.S000", "XX.S001", "XX.S002", "XX.S003"])
    chatter = [
        item for item in messages([], 600, noisy, false_per_hour=400) if not isinstance(item[1], Heartbeat)
    ]
    assert run(messages([], 600) + chatter)[1] == []


def test_silent_neighbours_refute_four_scattered_picks_and_dead_ones_do_not():
    stations, source = scatter_stations(24, *MIDDLE, 100), earthquake(0, 0)
    outer = sorted(stations, key=lambda station: truth(source, station))[9::4]
    sent = picks({station: (truth(source, station).p_ns - START_NS) / NS for station in outer})
    assert run(sent + messages([], stations=stations), stations) == ([], [])
    assert len(run(sent, stations)[0]) == 1


def test_a_first_alert_is_not_issued_for_old_news():
    centre = Centre(STATIONS)
    news = centre.handle([message for _, message in messages([earthquake()])], at(600))
    assert [type(message) for message in news] == [Event]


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


def test_a_faint_stray_pick_does_not_draw_a_large_earthquakes_first_alert_away():
    stations, source = scatter_stations(15, *MIDDLE, 200), earthquake(250, 0, 20, 7)
    nearest = sorted(stations, key=lambda station: truth(source, station).p_ns)
    stray_s = (truth(source, nearest[0]).p_ns - START_NS) / NS - 4
    _, issued = run(messages([source], 110, stations) + picks({nearest[-1]: stray_s}, 1e-6, 4), stations)
    assert len({alert.id for alert in issued}) == 1 and issued[0].magnitude > 4.5
