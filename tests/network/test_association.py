from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from larzeh.network.centre import Centre
from larzeh.network.messages import time_of
from larzeh.network.messages.event import Event
from larzeh.network.messages.station import Heartbeat, Motion, Shaking, station_of
from larzeh.network.settings import Settings
from larzeh.network.simulator import scatter_stations, truth
from larzeh.pickers.registry import load_picker
from larzeh.picks import Pick, Sensor, station_code
from larzeh.seismology.geometry import from_plane, to_plane_km
from larzeh.seismology.travel_times import Layer, TravelTimes
from larzeh.times import NS
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.stations import Station, Stations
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
from tests.support.recordings import node_rounds, read_recording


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
    # These messages hold only P, and right above a source the S wave ends that after a second.
    assert event.magnitude == pytest.approx(6, abs=0.5 if (width_km, east_km) == (10, 2) else 0.3)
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
    assert error_km(event, source) < 15
    assert 2 * event.uncertainty_km < rough.uncertainty_km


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


def p_times_s(source, stations):
    return {station: (truth(source, station).p_ns - START_NS) / NS for station in stations}


def in_a_row(north_km, easts_km, name="R"):
    return [Station(f"XX.{name}{n}", *from_plane(*MIDDLE, east, north_km)) for n, east in enumerate(easts_km)]


def only_p(sent):
    return [(t, m) for t, m in without_s(sent) if not isinstance(m, Heartbeat)]


@pytest.mark.parametrize("side", [1, -1])
def test_silent_stations_tell_a_source_from_its_mirror_image(side):
    row, quiet = in_a_row(0, (0, 15, -20, 35)), in_a_row(-15 * side, (-10, 0, 10), "Q")
    sent = only_p(messages([earthquake(0, 20 * side)], 20, Stations(row)))
    _, issued = run(sent + messages([], 18, Stations(quiet)), Stations(row + quiet))
    assert side * (issued[0].latitude - MIDDLE[0]) > 0.05


def test_while_two_places_fit_the_radius_holds_both():
    stations = Stations(in_a_row(0, (0, 25, -30, 60, -70)))
    (event,), _ = run(messages([earthquake(0, 70)], 45, stations), stations)
    assert max(error_km(event, earthquake(0, north_km)) for north_km in (70, -70)) < 2 * event.uncertainty_km


def test_a_magnitude_is_less_sure_while_the_distance_is():
    stations = scatter_stations(6, *MIDDLE, 20)
    sent = messages([earthquake(0, 140, magnitude=5)], 65, stations)
    (rough,), (known,) = (run(each, stations)[0] for each in (without_s(sent), sent))
    assert rough.magnitude_uncertainty > known.magnitude_uncertainty + 0.05
    assert rough.magnitude < known.magnitude


@pytest.mark.slow
@pytest.mark.parametrize("depth_km", [300, 600])
def test_a_source_deep_in_a_slab_is_found_there(depth_km):
    stations = scatter_stations(16, *MIDDLE, 400)
    (event,), _ = run(messages([earthquake(magnitude=7, depth_km=depth_km)], 150, stations), stations)
    assert event.depth_km == pytest.approx(depth_km, abs=50)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_storm_of_weak_picks_at_neighbours_raises_no_alert(seed):
    stations, rng = scatter_stations(30, *MIDDLE, 160), np.random.default_rng(seed)
    sent = messages([], 130, stations)
    for station in list(stations)[:10]:
        for time_s, snr in rng.uniform((5, 2), (125, 9), (6, 2)):
            sent += picks({station: time_s}, 1e-6 * snr, snr)
    assert run(sent, stations)[1] == []


def test_stations_that_keep_making_stray_picks_count_for_less():
    times_s = dict(sorted(p_times_s(earthquake(seconds=200), STATIONS).items(), key=lambda item: item[1])[:4])
    rng = np.random.default_rng(0)
    strays = [
        item for station in times_s for time_s in rng.uniform(0, 170, 25) for item in picks({station: time_s})
    ]
    for before, count in ([], 1), (strays, 0):
        events, _ = run([(at(210), message) for _, message in before + picks(times_s)])
        assert sum(event.time_ns > at(190) for event in events) == count


def test_waves_that_last_are_no_glitch_though_they_reach_a_ring_of_stations_together():
    bearings = np.radians([0, 70, 150, 210, 290])
    ring = Stations(
        Station(f"XX.R{n}", *from_plane(*MIDDLE, 30 * np.sin(b), 30 * np.cos(b)))
        for n, b in enumerate(bearings)
    )
    sent = only_p(messages([earthquake(0, 0)], 25, ring, error_s=0.08))
    brief = [(at(16), m) for _, m in sent if getattr(m, "window_s", 0) < 1]
    assert (len(run(brief, ring)[0]), len(run([(at(20), m) for _, m in sent], ring)[0])) == (0, 1)


def test_shaking_stands_in_for_the_picks_that_stations_missed():
    source = earthquake(magnitude=6)
    times_s = sorted(p_times_s(source, STATIONS).items(), key=lambda item: item[1])[:6]
    sent = picks(dict(times_s[:3]))
    shaking = [
        (
            at(time_s + 1),
            Shaking(Sensor(*station.code.split("."), "", "HN"), at(int(time_s)), 0.05, 1e-4, 1.0),
        )
        for station, time_s in times_s[3:]
    ]
    assert run(sent)[0] == []
    (event,), _ = run(sent + shaking)
    assert event.stations == 3 and error_km(event, source) < 15


def test_strong_signals_that_stay_as_simple_as_an_instruments_make_no_earthquake():
    sent = picks(dict(sorted(p_times_s(earthquake(), STATIONS).items(), key=lambda item: item[1])[:5]))
    whole = [(at(20), message) for _, message in sent]
    assert len(run(whole)[0]) == 1
    assert run([(t, replace(m, undecided=True) if isinstance(m, Motion) else m) for t, m in whole])[0] == []


def test_faint_picks_make_an_event_only_where_an_earthquake_has_just_been():
    times_s = sorted(p_times_s(earthquake(seconds=150), STATIONS).items(), key=lambda item: item[1])
    faint = picks(dict(times_s[:4]), 1e-6, 2)
    noisy = Settings.from_mapping({"association": {"false_picks_per_hour": 100}})
    assert run(faint, chosen=noisy)[0] == []
    assert len(run(messages([earthquake(magnitude=6)]) + faint, chosen=noisy)[0]) == 2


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
