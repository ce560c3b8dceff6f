"""How often sources occur at each place, depth and size, and what their frequency says of their distance."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from larzeh.network.locating.likelihood import (
    AMPLITUDE_DECAY,
    DEPTH,
    EAST,
    NORTH,
    ODDS,
    RANGE,
    SIZE,
    SLOWNESS,
)
from larzeh.seismology.likelihoods import DEPTH_SPREAD_KM, bell, depth_prior
from larzeh.signal.compiled import compiled

NETWORK_KM2 = 4000.0
"""About what the prior of all local places sums to."""

_DEEP_SHARE, _DEEP_KM = 0.1, 120.0
"""The share of earthquakes that lie in a slab, and their usual depth."""
_RANGE_KM, _OUTSIDE_KM = 15.0, 300.0
"""A source at twice the range must be larger to make the same picks, and is a quarter as common.

Beyond the second distance it is rarer still, since networks are built where their earthquakes are.
"""
_FAINT_LEVEL, _FELT_LEVEL = -4.0, -2.7
"""Harder shaking is rarer in the same way, but for aftershocks. From the second, so are stray picks."""
_LARGE_SIZE, _SIZE_SPREAD = 3.4, 0.45
"""The first seconds of even the greatest earthquakes are seldom larger."""
_LOCAL_HZ, _DISTANT_HZ, _FALLING_KM, _FREQUENCY_ERROR = 5.8, 1.1, 750.0, 0.35
"""A P wave's mean frequency falls from the first to the second, by a factor of e over that distance."""
_FALLING_WITH_SIZE = 0.15


class Expectation(NamedTuple):
    """What is expected of a source, apart from the likelihood."""

    event_odds: float
    distant_odds: float
    frequency_hz: float
    """That of the first P waves, or NaN."""
    lasts: bool
    """Whether they have gone on for seconds as the ground's waves do, which a glitch hardly ever does."""
    swarms: NDArray[Any]
    """Each row holds a recent epicentre's east and north, a radius, and its aftershocks' rate."""


@compiled
def log_rates(sources: Any, extents: Any, frequency_hz: float, swarms: Any, rates: Any) -> None:
    """Add the log of each source's rate, against that of 1 km² under a station, to the odds in `rates`.

    `extents` are volumes in km³, or for distant sources their shares of NETWORK_KM2.
    """
    log_hz = math.log(frequency_hz)
    best_fit = max(_frequency_fit(log_hz, 0.0, 0.0), _frequency_fit(log_hz, 1e4, 0.0))
    for c in range(sources.shape[1]):
        east_km, north_km, depth_km = sources[EAST, c], sources[NORTH, c], sources[DEPTH, c]
        reach_km, rate = math.sqrt(east_km**2 + north_km**2), extents[c]
        rarity = strength_share(sources[SIZE, c], sources[RANGE, c])
        if sources[SLOWNESS, c]:
            rate *= rarity
        else:
            crustal = (1 - _DEEP_SHARE) * depth_prior(depth_km) / (1.64 * DEPTH_SPREAD_KM)
            density = crustal + _DEEP_SHARE / (_DEEP_KM * (1 + depth_km / _DEEP_KM) ** 2)
            density *= rarity / (1 + (reach_km / _OUTSIDE_KM) ** 2)
            for swarm in swarms:
                away = ((east_km - swarm[0]) ** 2 + (north_km - swarm[1]) ** 2) / swarm[2] ** 2
                density += swarm[3] * crustal / (1 + away) ** 3
            rate *= density * _RANGE_KM**2 * math.exp(-2 * math.log(10) * sources[RANGE, c])
        rate *= bell((max(sources[SIZE, c] - _LARGE_SIZE, 0.0) / _SIZE_SPREAD) ** 2) ** 2
        if frequency_hz > 0:
            rate *= _frequency_fit(log_hz, reach_km, sources[SIZE, c]) / best_fit
        rates[c] = sources[ODDS, c] + math.log(rate + 1e-300)


@compiled
def strength_share(size: float, log_km: float) -> float:
    """Give the share of sources that shake their stations at least this hard."""
    excess = min(max(size - AMPLITUDE_DECAY * log_km, _FAINT_LEVEL), _FELT_LEVEL) - _FAINT_LEVEL
    return math.exp(-2 * math.log(10) / AMPLITUDE_DECAY * excess)


@compiled
def _frequency_fit(log_hz: float, reach_km: float, size: float) -> float:
    slower = reach_km / _FALLING_KM + _FALLING_WITH_SIZE * max(size - 2, 0.0)
    expected = max(math.log(_LOCAL_HZ) - slower, math.log(_DISTANT_HZ))
    return bell(((log_hz - expected) / _FREQUENCY_ERROR) ** 2) ** 1.5
