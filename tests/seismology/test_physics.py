import math

import pytest
from obspy.geodetics import gps2dist_azimuth

from larzeh.network.alerts.intensity import intensity
from larzeh.network.association.paths import paths
from larzeh.network.locating import Hypocentre
from larzeh.network.magnitude import KuyukAllen, WuZhao
from larzeh.seismology.geometry import azimuth_deg, distance_km, from_plane, to_plane_km
from larzeh.seismology.travel_times import Layer, TravelTimes
from larzeh.waveforms.stations import Station

CRUST = TravelTimes([Layer(0, 6, 3.5), Layer(30, 8, 4.6)])


def test_distances_and_bearings_agree_with_obspy_across_the_date_line():
    ends = -37.5, 179.2, -38.4, -179.1
    metres, bearing, _ = gps2dist_azimuth(*ends)
    assert distance_km(*ends) == pytest.approx(metres / 1000, rel=0.004)
    assert azimuth_deg(*ends) == pytest.approx(bearing, abs=0.2)
    assert from_plane(*ends[:2], *to_plane_km(*ends)) == pytest.approx(ends[2:])


def test_travel_times_are_those_of_the_direct_wave_and_then_the_head_wave():
    assert CRUST.seconds("S", 40.0, 10) == pytest.approx(math.hypot(40, 10) / 3.5, abs=0.01)
    # The Moho is shorter than the surface above it.
    slowness = (1 - 30 / 6371) / 8
    head_s = 300 * slowness + (2 * 30 - 10) * math.sqrt(1 / 6**2 - (slowness / (1 - 17 / 6371)) ** 2)
    assert CRUST.seconds("P", 300.0, 10) == pytest.approx(head_s, abs=0.01)
    assert CRUST.seconds("P", 0.0, 70) == pytest.approx(30 / 6 + 40 / 8, abs=0.01)


@pytest.mark.parametrize("depth_km", [0, 13.3, 250])
def test_the_associators_paths_are_the_travel_times(depth_km):
    stations = [
        Station("A", -37.5, 179.2, 0),
        Station("B", -38.4, -179.1, 1800),
        Station("C", -20, 170, -900),
    ]
    origin = Hypocentre(100.0, -37.5, 179.2, depth_km, 5)
    for station, away_km, *times_s in zip(stations, *paths(CRUST, origin, stations), strict=True):
        assert away_km == pytest.approx(distance_km(*origin[1:3], station.latitude, station.longitude))
        due_s = [100 + CRUST.seconds(phase, away_km, depth_km, station.elevation_m) for phase in "PS"]
        assert times_s == pytest.approx(due_s, abs=1e-9)


def test_the_relations_give_their_published_values():
    assert KuyukAllen().magnitude(0.1, 30, 8) == pytest.approx(6.20, abs=0.005)
    assert WuZhao().magnitude(0.1, 30, 0) == pytest.approx(6.16, abs=0.005)
    assert intensity(6, 10) == pytest.approx(7.24, abs=0.01)
