"""Lays out what the stations have said around an earthquake's first picks, in the likelihood's terms."""

import math
from collections.abc import Sequence
from itertools import compress, islice
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.network.association.background import Background
from larzeh.network.association.state import OpenEvent, PickStore, StationPick
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import CLEAR_SNR, SAME_WAVE_S, Thresholds
from larzeh.network.locating.likelihood import PICK, SITE, Observations
from larzeh.seismology.geometry import to_plane_km
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import CRUSTAL_S_KM_S
from larzeh.waveforms.stations import Station

NEIGHBOURS = 24
ANCHORS = 3
"""So many of the first P picks are each tried as the one that sets the origin time."""
_MAX_SITES, _PICKS_A_SITE = 32, 6
_SLOWEST_P_KM_S = 4.5
_LONGEST_S_DELAY_S = 80.0
_WRONG_PHASE = 0.05
_SHAKEN_DETECTION = 0.5
"""The share of its usual picks that a station still makes in another earthquake's waves."""
_ONSET_ERROR_S = 1.0, 6.0
"""How early and how late the shaking at a station with no pick may begin."""
_USUAL_NOISE = -6.0
"""log10 of the noise in m/s², for a network with no gains."""
_LEAST_WEIGHT = 0.3
"""A pick with less cannot add to a source however well it fits."""


class Scene(NamedTuple):
    """Observations, with the station of each site and the pick of each row."""

    seen: Observations
    stations: list[Station]
    picks: list[StationPick]


class Observer:
    def __init__(
        self, picks: PickStore, status: StationStatus, travel: TravelTimes, limits: Thresholds
    ) -> None:
        self._picks, self._status, self._travel, self._limits = picks, status, travel, limits
        self.background = Background(picks, travel, limits)

    def is_usable(self, pick: StationPick) -> bool:
        code, time_s = pick.station.code, pick.time_s
        if pick.message.status == "withdrawn" or pick.is_artefact:
            return False
        # The start of the shaking only stands in for a pick.
        near = self._picks.at(code, time_s - _LONGEST_S_DELAY_S / 2, time_s + 3) if pick.is_onset else ()
        if any(not other.is_onset or other.time_s < time_s for other in near):
            return False
        return self._status.has_sound_picks(code, time_s)

    def around(self, first: StationPick, count: int) -> dict[Station, tuple[float, list[StationPick]]]:
        """Give the nearest stations, with their distances and the picks that may share a P's source."""
        found = {}
        for station, away_km in islice(
            self._status.nearest(first.station.latitude, first.station.longitude), count
        ):
            start_s = first.time_s - SAME_WAVE_S - away_km / _SLOWEST_P_KM_S
            end_s = first.time_s + away_km / CRUSTAL_S_KM_S + _LONGEST_S_DELAY_S
            found[station] = (
                away_km,
                list(filter(self.is_usable, self._picks.at(station.code, start_s, end_s))),
            )
        return found

    def scene(
        self,
        firsts: Sequence[StationPick],
        nearby: dict[Station, tuple[float, list[StationPick]]],
        others: Sequence[OpenEvent],
        rupture_s: float,
    ) -> Scene:
        """`others` are the earthquakes whose waves may have made these picks."""
        first, anchors, stations = firsts[0], firsts[:ANCHORS], list(nearby)
        away_km = np.array([km for km, _ in nearby.values()])
        is_shaken = self.background.is_shaken(
            stations, first.time_s + away_km / (2 * _SLOWEST_P_KM_S), others
        )
        storm_hz = self.background.storm_hz(list(compress(stations[: NEIGHBOURS // 2], ~is_shaken)), firsts)
        every = [(site, pick, km) for site, (km, own) in enumerate(nearby.values()) for pick in own]
        rates_hz = self.background.rates_hz([pick for _, pick, _ in every], others, storm_hz).tolist()
        rows: dict[int, list[tuple[StationPick, tuple[float, float]]]] = {}
        for (site, pick, km), rate_hz in zip(every, rates_hz, strict=True):
            as_p, as_s = _label_chances(pick)
            as_p *= could_share(first, pick, km)
            is_wanted = max(as_p, as_s) > _LEAST_WEIGHT * rate_hz and len(rows.get(site, ())) < _PICKS_A_SITE
            if is_wanted or pick in anchors:
                rows.setdefault(site, []).append((pick, (as_p / rate_hz, as_s / rate_hz)))
        places = [rows[site][0][0].station if site in rows else each for site, each in enumerate(nearby)]
        chosen = [(site, *row) for site, own in rows.items() for row in own]
        measured = [pick for _, pick, (as_p, _) in chosen if as_p and pick.snr and not math.isnan(pick.level)]
        noise = (
            median(pick.level - math.log10(pick.snr or 1) for pick in measured) if measured else _USUAL_NOISE
        )
        picks = np.array([self._row(*row, anchors, noise) for row in chosen], PICK)
        sensors = self._travel.sensors([[each.elevation_m] for each in places])
        sites = self._sites(first, places, away_km, is_shaken)
        errors = float(self._limits.p_model_error), float(self._limits.s_model_error)
        seen = Observations(sites, sensors, picks, noise + math.log10(CLEAR_SNR), float(rupture_s), errors)
        return Scene(seen, places, [pick for _, pick, _ in chosen])

    def _sites(
        self,
        first: StationPick,
        places: Sequence[Station],
        away_km: NDArray[Any],
        is_shaken: NDArray[Any],
    ) -> NDArray[Any]:
        sites, limits = np.empty(len(places), SITE), self._limits
        latitudes, longitudes = np.array([(each.latitude, each.longitude) for each in places]).T
        sites["east"], sites["north"] = to_plane_km(
            first.station.latitude, first.station.longitude, latitudes, longitudes
        )
        sites["span_km"] = np.maximum(away_km, away_km[min(3, len(places) - 1)] / 2)
        settled = (self._status.settled_s(each.code, first.time_s - SAME_WAVE_S) for each in places)
        sites["until_s"] = [-1e9 if until_s is None else until_s - first.time_s for until_s in settled]
        sites["detection"] = limits.detection * np.where(is_shaken, _SHAKEN_DETECTION, 1)
        return sites

    def _row(
        self,
        site: int,
        pick: StationPick,
        weights: tuple[float, float],
        anchors: Sequence[StationPick],
        noise: float,
    ) -> tuple[Any, ...]:
        limits, stated_s = self._limits, pick.message.uncertainty_s or 0.0
        early_s, late_s = _ONSET_ERROR_S if pick.is_onset else (pick.rise_s, 0.0)
        snr_level = noise + math.log10(max(pick.snr or CLEAR_SNR, 1))
        level, error = pick.level, pick.level_error
        if math.isnan(level) or not self._status.is_usable(pick.station.code):
            level, error = snr_level, 2 * error if pick.snr else 100
        errors_s = max(limits.p_error_s, stated_s), max(limits.s_error_s, stated_s)
        time_s = pick.time_s - anchors[0].time_s
        return site, pick in anchors, time_s, early_s, late_s, level, error, snr_level, errors_s, weights


def could_share(first: StationPick, pick: StationPick, away_km: float) -> bool:
    """Whether two picks that far apart could be one earthquake's P waves."""
    return abs(pick.time_s - first.time_s) < 3 * SAME_WAVE_S + away_km / _SLOWEST_P_KM_S


def thinned(scene: Scene) -> Scene:
    """Keep the nearest sites, and of the others an even share of those that have picks."""
    seen, near = scene.seen, _MAX_SITES // 2
    if len(scene.stations) <= _MAX_SITES:
        return scene
    heard = np.unique(seen.picks["site"][seen.picks["site"] >= near])
    far = heard[np.linspace(0, len(heard) - 1, min(near, len(heard))).astype(int)]
    wanted = [*seen.picks["site"][seen.picks["is_anchor"] > 0], *far, *range(_MAX_SITES)]
    kept = np.sort(list(dict.fromkeys(wanted))[: _MAX_SITES + 2])
    rows = np.flatnonzero(np.isin(seen.picks["site"], kept))
    picks = seen.picks[rows]
    picks["site"] = kept.searchsorted(picks["site"])
    seen = seen._replace(sites=seen.sites[kept], sensors=seen.sensors[kept], picks=picks)
    return Scene(seen, [scene.stations[site] for site in kept], [scene.picks[row] for row in rows])


def _label_chances(pick: StationPick) -> tuple[float, float]:
    """Give the chance that a P wave, and that an S wave, is picked like this."""
    if pick.is_onset:
        return 0.5, 0.3
    if pick.message.phase == "S":
        return _WRONG_PHASE / 5, 1.0
    # An S seldom stands far above the P's coda.
    return 1.0, 2 * _WRONG_PHASE / (1 + ((pick.snr or 0) / 15) ** 2)
