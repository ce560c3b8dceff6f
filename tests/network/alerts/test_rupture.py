from dataclasses import replace

import numpy as np
import pytest

from larzeh.network.alerts.cap import to_cap
from larzeh.network.alerts.forecast import area, from_line_km, intensities
from larzeh.network.alerts.intensity import rupture_attenuation
from larzeh.network.alerts.shaking.correction import MeasuredPeak
from larzeh.network.alerts.shaking.footprint import PointSource
from larzeh.network.alerts.shaking.rupture import fit_rupture
from larzeh.network.centre import Centre
from larzeh.network.messages import decode, encode
from larzeh.network.messages.alert import Place
from larzeh.network.messages.station import Shaking
from larzeh.network.simulator import scatter_stations
from larzeh.picks import Sensor
from larzeh.seismology.geometry import distance_km, from_plane
from larzeh.seismology.joint_magnitude import CALIBRATION, joint_magnitude
from larzeh.seismology.magnitudes import ScaleReading
from tests.support.drills import MIDDLE, alerts, at, earthquake, intensity_at, messages, play

STATIONS = scatter_stations(40, *MIDDLE, 440)
ENDS = Place(*MIDDLE), Place(*from_plane(*MIDDLE, 120, 120))
SOURCE = PointSource(0, *MIDDLE, 10, 7.5, 5)


def felt(place):
    return float(rupture_attenuation(7.5, from_line_km(ENDS, place.latitude, place.longitude)))


def measured(stations=STATIONS):
    return [MeasuredPeak(each.latitude, each.longitude, felt(each), False, False) for each in stations]


def test_a_line_is_fitted_only_to_a_great_earthquake_in_the_crust():
    rupture = fit_rupture(SOURCE, measured(), 90)
    for end in ENDS:
        assert (
            min(distance_km(end.latitude, end.longitude, e.latitude, e.longitude) for e in rupture.ends) < 60
        )
    assert 50 < rupture.least_km < 170
    for other in SOURCE._replace(magnitude=6), SOURCE._replace(depth_km=120):
        assert fit_rupture(other, measured(), 90) is None


def test_the_line_is_short_while_little_is_known():
    early, few = fit_rupture(SOURCE, measured(), 3), fit_rupture(SOURCE, measured(list(STATIONS)[:1] * 3), 90)
    for rupture in early, few:
        assert all(distance_km(*MIDDLE, end.latitude, end.longitude) < 25 for end in rupture.ends)


def test_a_long_rupture_raises_a_magnitude_that_p_waves_cannot_show():
    blank = [ScaleReading(f"S{n}", "Mpd", 0, 50, 4) for n in range(6)]
    readings = [each._replace(value=CALIBRATION.expected([each], 7.7)[0]) for each in blank]
    assert joint_magnitude(readings).value < 7 < 7.4 < joint_magnitude(readings, least_length_km=150).value


@pytest.fixture(scope="module")
def last():
    sent = messages([earthquake(0, 0, magnitude=8)], 110, STATIONS)
    for station in STATIONS:
        sensor, second = (
            Sensor(*station.code.split("."), "", "HN"),
            14 + distance_km(*MIDDLE, station.latitude, station.longitude) / 3.2,
        )
        sent.append((at(second + 1), Shaking(sensor, at(int(second)), 1.0, 0.1, felt(station))))
    return alerts(play(Centre(STATIONS), sent, 10**9))[-1]


@pytest.mark.slow
def test_the_forecast_follows_the_line(last):
    along, across = from_plane(*MIDDLE, 90, 90), from_plane(*MIDDLE, 90, -90)
    curves_alone = replace(last, observations=())
    assert intensity_at(curves_alone, *along) > intensity_at(curves_alone, *across) + 0.5
    assert intensity_at(last, *along) == pytest.approx(felt(Place(*along)), abs=0.8)
    assert intensity_at(last, 51.5, 0) == 1


@pytest.mark.slow
def test_messages_and_cap_carry_the_line(last):
    assert decode(encode(last)) == last
    assert [set(end) for end in last.to_dict()["rupture"]] == [{"latitude", "longitude"}] * 2
    assert f"{last.rupture[1].latitude},{last.rupture[1].longitude}".encode() in to_cap(last)
    latitudes, longitudes = np.array([(each.latitude, each.longitude) for each in STATIONS]).T
    covered = np.any(
        [distance_km(*circle[:2], latitudes, longitudes) <= circle[2] for circle in area(last, 6)], axis=0
    )
    assert covered[intensities(last, latitudes, longitudes) >= 6].all() and not covered.all()
