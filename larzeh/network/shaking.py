"""What a site should expect of an earthquake."""

import math
from typing import NamedTuple

from larzeh.network.geometry import distance_km
from larzeh.network.messages import Event, Forecast
from larzeh.network.travel import TravelTimes
from larzeh.times import NS


class Site(NamedTuple):
    name: str
    latitude: float
    longitude: float


def intensity(magnitude: float, hypocentral_km: float) -> float:
    """Modified Mercalli intensity in active crust, with no site term (Allen, Wald and Worden 2012)."""
    near_field_km = -0.209 + 2.042 * math.exp(magnitude - 5)
    value = 2.085 + 1.428 * magnitude - 1.402 * math.log(max(math.hypot(hypocentral_km, near_field_km), 1))
    if hypocentral_km > 50:
        value += 0.078 * math.log(hypocentral_km / 50)
    return min(max(value, 1.0), 12.0)


def forecast(site: Site, event: Event, travel: TravelTimes, now_ns: int) -> Forecast:
    away_km = float(distance_km(event.latitude, event.longitude, site.latitude, site.longitude))
    arrival_ns = event.time_ns + round(float(travel.seconds("S", away_km, event.depth_km)) * 1000) * 10**6
    expected = None
    if event.magnitude is not None:
        expected = round(intensity(event.magnitude, math.hypot(away_km, event.depth_km)), 1)
    return Forecast(*site, round(away_km, 1), arrival_ns, round((arrival_ns - now_ns) / NS, 1), expected)
