import pytest

from larzeh.network.settings import Settings
from larzeh.network.simulator import scatter_stations, truth
from larzeh.seismology.geometry import from_plane
from larzeh.seismology.travel_times import Layer, TravelTimes
from larzeh.times import NS
from larzeh.waveforms.stations import Station, Stations
from tests.support.association import only_p, run, without_s
from tests.support.drills import (
    MIDDLE,
    START_NS,
    STATIONS,
    earthquake,
    error_km,
    messages,
    picks,
)


def in_a_row(north_km, easts_km, name="R"):
    return [Station(f"XX.{name}{n}", *from_plane(*MIDDLE, east, north_km)) for n, east in enumerate(easts_km)]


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


def test_s_picks_fix_the_distance_of_a_source_far_outside():
    stations, source = scatter_stations(6, *MIDDLE, 20), earthquake(0, 140, magnitude=6.5)
    sent = messages([source], 65, stations)
    (rough,), _ = run(without_s(sent), stations)
    (event,), _ = run(sent, stations)
    assert error_km(event, source) < 15
    assert 2 * event.uncertainty_km < rough.uncertainty_km


def test_s_waves_that_the_picker_calls_p_still_fix_the_distance():
    stations, source = scatter_stations(8, *MIDDLE, 40), earthquake(150, 0, magnitude=5.5)
    s_times_s = {station: (truth(source, station).s_ns - START_NS) / NS for station in stations}
    (event,), _ = run(without_s(messages([source], 70, stations)) + picks(s_times_s, snr=5), stations)
    assert error_km(event, source) < 15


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


def test_a_faint_stray_pick_does_not_draw_a_large_earthquakes_first_alert_away():
    stations, source = scatter_stations(15, *MIDDLE, 200), earthquake(250, 0, 20, 7)
    nearest = sorted(stations, key=lambda station: truth(source, station).p_ns)
    stray_s = (truth(source, nearest[0]).p_ns - START_NS) / NS - 4
    _, issued = run(messages([source], 110, stations) + picks({nearest[-1]: stray_s}, 1e-6, 4), stations)
    assert len({alert.id for alert in issued}) == 1 and issued[0].magnitude > 4.5
