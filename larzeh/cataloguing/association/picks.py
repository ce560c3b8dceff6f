"""A span's picks as arrays, with how unlikely each is to fall near a predicted time by chance."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.cataloguing.association.network import Indices, Network
from larzeh.seismology.least_squares import Floats

Integers = NDArray[np.int64]

US = 1_000_000
# A key orders picks by phase and station, and then by time. Whole numbers keep every result the same
# wherever the span starts.
_CHANNEL_US = 1 << 42
_STRENGTH_STEPS = 1000
_MAX_WIDENING = 3
# A station with no other pick nearby is taken to have had one weak pick in the longest window.
_PRIOR_PICKS = 0.3
# A station with no pick for this long either side may have no data, so its silence says nothing.
ACTIVITY_S = 300


class PickArrays(NamedTuple):
    """Picks in time order."""

    time_us: Integers
    station: Indices
    wave: Indices
    """Its position among the network's waves: even for P and odd for S."""
    probability: Floats
    sigma_s: Floats
    is_stated: NDArray[np.bool_]
    """Whether that error is the pick's own, and not the usual one."""


class PickPool:
    """The picks that no earthquake has taken yet. A channel is one wave at one station."""

    def __init__(self, picks: PickArrays, network: Network) -> None:
        self.picks, self._windows_s = picks, network.thresholds.background_windows_s
        self.channel = picks.wave * len(network) + picks.station
        self._first_channels = len(network) * np.c_[[*range(network.named_waves), 0, 1]]
        widening = np.clip(network.calibration.pick_variance, 1, _MAX_WIDENING**2) ** 0.5
        least_s = np.where(picks.is_stated, network.least_error_s[picks.wave % 2], widening * picks.sigma_s)
        self.sigma_s = np.maximum(picks.sigma_s, least_s)
        """The errors that the search allows for."""
        self.is_free = np.ones(len(picks.time_us), bool)
        self.coda_rate = np.zeros(len(picks.time_us))
        """Picks a second that the earthquakes found so far are expected to cause at each pick's time."""
        self._start_us = int(picks.time_us[0]) - _CHANNEL_US // 2
        self._all_keys = self._keys(self.channel, picks.time_us)
        self._order = np.argsort(self._all_keys, kind="stable")
        station_keys = self._keys(picks.station, picks.time_us)
        self._by_station = np.argsort(station_keys, kind="stable")
        self._station_keys = station_keys[self._by_station]
        self.refresh()

    def refresh(self) -> None:
        """Work out the free picks' `odds_s`: the mean wait for a chance pick, by this one's strength."""
        self._free = self._order[self.is_free[self._order]]
        keys = self._free_keys = self._all_keys[self._free]
        self._borders = (keys[:-1] + keys[1:]) // 2
        strength = np.ceil(self.picks.probability[self._free] * _STRENGTH_STEPS).astype(np.int64)
        totals = np.append(0, np.cumsum(strength))
        rate = np.zeros(len(keys))
        for window_s in self._windows_s:
            first, stop = (keys.searchsorted(keys + round(side * window_s * US)) for side in (-1, 1))
            rate = np.maximum(rate, (totals[stop] - totals[first] - strength) / (2 * window_s))
        rate = rate / _STRENGTH_STEPS + _PRIOR_PICKS / (2 * max(self._windows_s))
        self.odds_s = np.zeros(len(self.is_free))
        self.odds_s[self._free] = strength / _STRENGTH_STEPS / (rate + self.coda_rate[self._free])

    def nearest(self, stations: Indices, time_us: Integers) -> tuple[Indices, Floats]:
        """The free pick nearest to each time of shape (earthquakes, waves, stations), and its residual.

        Where a channel has none, it is another channel's, with a residual of weeks.
        """
        keys = self._keys(stations[:, None] + self._first_channels[: time_us.shape[1]], time_us)
        place = self._borders.searchsorted(keys)
        return self._free[place], (self._free_keys[place] - keys) / US

    def activity(self, stations: Indices, time_us: Integers) -> Indices:
        """How many picks, free or not, each station has in the minutes around a time."""
        first, stop = self._station_range(stations, time_us, ACTIVITY_S * US)
        return stop - first

    def around(self, stations: Indices, time_us: Integers, reach_us: Integers) -> tuple[Indices, Indices]:
        """Pairs of a time's position in these flat arrays, and a pick of any wave within reach of it."""
        owner, place = ranges(*self._station_range(stations, time_us, reach_us))
        return owner, self._by_station[place]

    def _station_range(
        self, stations: Indices, time_us: Integers, reach_us: Integers | int
    ) -> tuple[Indices, Indices]:
        keys = self._keys(stations, time_us)
        return self._station_keys.searchsorted(keys - reach_us), self._station_keys.searchsorted(
            keys + reach_us
        )

    def _keys(self, groups: Indices, time_us: Integers) -> Integers:
        return groups * _CHANNEL_US + (time_us - self._start_us)


def ranges(first: Indices, stop: Indices) -> tuple[Indices, Indices]:
    """Every number of every range, after the position of its range."""
    counts = stop - first
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - first)[owner]


def microseconds(seconds: Floats) -> Integers:
    return np.rint(seconds * US).astype(np.int64)
