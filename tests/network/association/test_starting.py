from dataclasses import replace

import numpy as np
import pytest

from larzeh.network.centre import Centre
from larzeh.network.messages.event import Event
from larzeh.network.messages.station import Heartbeat, Motion, Shaking
from larzeh.network.settings import Settings
from larzeh.network.simulator import scatter_stations, truth
from larzeh.picks import Sensor
from larzeh.seismology.geometry import from_plane, to_plane_km
from larzeh.times import NS
from larzeh.waveforms.stations import Station, Stations
from tests.support.association import only_p, p_times_s, run, without_s
from tests.support.drills import (
    MIDDLE,
    START_NS,
    STATIONS,
    at,
    earthquake,
    error_km,
    messages,
    picks,
)


def test_p_alone_is_enough():
    (event,), issued = run(without_s(messages([earthquake()])))
    assert error_km(event, earthquake()) < 3
    assert issued[0].stations == 4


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


def test_a_first_alert_is_not_issued_for_old_news():
    centre = Centre(STATIONS)
    news = centre.handle([message for _, message in messages([earthquake()])], at(600))
    assert [type(message) for message in news] == [Event]
