"""How often a pick like this would come with no new earthquake: from noise, storms and known wave trains."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from larzeh.network.association.paths import path_table
from larzeh.network.association.state import OpenEvent, PickStore, StationPick
from larzeh.network.association.thresholds import CLEAR_SNR, SAME_WAVE_S, Thresholds
from larzeh.network.locating.likelihood import AMPLITUDE_DECAY, NEAR_FIELD_KM
from larzeh.seismology.likelihoods import PEAK_DENSITY, bell, density
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import CRUSTAL_P_KM_S, CRUSTAL_S_KM_S, FADING_S
from larzeh.signal.compiled import compiled
from larzeh.waveforms.stations import Station

_TIME, _COLUMNS = 0, 5
"""Of a table of picks' rows."""
_STORM_MEMORY_S, _STORM_ONSET_S = 300.0, 20.0
"""Each stray pick raises its station's rate, as an earthquake does that of its aftershocks."""
_EARLIER_STRAY, _LATER_STRAY = 0.5, 0.1
"""A later one counts for less, as it may be the pick's own aftermath."""
_STRONG_STRAYS = 0.08
"""The least share of stray picks that are as strong as any P, or as felt shaking."""
_SIMPLE_HZ = 0.3
"""The rate of strong signals that stay as simple as an instrument's. Their causes are often shared."""
_WAVE_PICKS, _WAVE_HZ, _WAVE_SNR = 1.5, 0.4, 10.0
"""A wave makes so many picks, and more at that rate while the rupture lasts. Half are under that SNR."""
_OTHER_LABEL = 0.3
_CODA_HZ, _CODA_RUPTURES = 0.04, 35.0
_OWN_P = 4.0
"""The odds that an earthquake's P is picked."""


class Background:
    def __init__(self, picks: PickStore, travel: TravelTimes, limits: Thresholds) -> None:
        self._picks, self._travel, self._limits = picks, travel, limits
        # Compiling must not wait for the first earthquake.
        rates_hz, table = np.zeros(0), np.zeros((0, _COLUMNS))
        _add_strays(rates_hz, table, table, np.zeros((0, 2), int))
        _add_waves(rates_hz, table, rates_hz, np.zeros(0, int), np.zeros((0, 3, 0)), table, 0.0, 0.0)

    def rates_hz(
        self, picks: Sequence[StationPick], others: Sequence[OpenEvent], storm_hz: float = 0.0
    ) -> NDArray[Any]:
        rates_hz = np.array([self._usual_hz(pick, storm_hz) for pick in picks])
        if not picks:
            return rates_hz
        table = _table(picks)
        stations, sites = _stations_of(picks)
        span_s = table[:, _TIME].min() - _STORM_MEMORY_S, table[:, _TIME].max() + _STORM_MEMORY_S
        strays, spans = self._strays(stations, *map(float, span_s))
        _add_strays(rates_hz, table, strays, spans[sites])
        if not others:
            return rates_hz
        waves = path_table(self._travel, [each.origin for each in others], stations)
        sources = [
            (e.origin.time_s, e.origin.depth_km, e.origin.uncertainty_km, e.size, e.lasts_s) for e in others
        ]
        errors = float(self._limits.p_error_s), float(self._limits.p_model_error)
        doubts, rivals = np.array([_doubt(pick) for pick in picks]), set(others)
        _add_waves(rates_hz, table, doubts, sites, waves, np.array(sources, float), *errors)
        return rates_hz * [1 + math.exp(pick.event_odds) if pick.event in rivals else 1 for pick in picks]

    def is_shaken(
        self, stations: Sequence[Station], times_s: NDArray[Any], others: Sequence[OpenEvent]
    ) -> Any:
        """Say which stations lie in another earthquake's waves at those times, and so may miss a P."""
        if not others:
            return np.zeros(len(stations), bool)
        _, p_s, s_s = path_table(self._travel, [each.origin for each in others], stations).swapaxes(0, 1)
        end_s = _coda_end_s(p_s, s_s, np.array([each.lasts_s for each in others]))
        return ((p_s - FADING_S < times_s[:, None]) & (times_s[:, None] < end_s)).any(axis=1)

    def storm_hz(self, stations: Sequence[Station], firsts: Sequence[StationPick]) -> float:
        """Give the rate of weak picks at each of some neighbours, from those beside or before these picks.

        A storm starts at many stations together, long before any one of them shows it.
        """
        own = {pick.station.code: pick.time_s for pick in firsts}
        span_s = firsts[0].time_s - _STORM_ONSET_S, max(own.values()) + SAME_WAVE_S
        strays = sum(
            pick.message.phase == "P" and (pick.snr or 0) < _WAVE_SNR and not (pick.event or pick.is_onset)
            for station in stations
            for pick in self._picks.at(station.code, *span_s)
            if pick.time_s < own.get(station.code, math.inf) - SAME_WAVE_S
        )
        return strays / (max(len(stations), 1) * _STORM_ONSET_S / 2)

    def _usual_hz(self, pick: StationPick, storm_hz: float) -> float:
        motion, snr = pick.motion, pick.snr or CLEAR_SNR
        share = _STRONG_STRAYS if pick.is_onset else max(math.sqrt(CLEAR_SNR / snr), _STRONG_STRAYS)
        rate_hz = self._limits.false_picks_per_hour / 3600 * share + storm_hz / (1 + (snr / _WAVE_SNR) ** 4)
        is_simple = motion and motion.undecided and snr >= _WAVE_SNR and motion.window_s >= SAME_WAVE_S
        return rate_hz + _SIMPLE_HZ if is_simple else rate_hz

    def _strays(self, stations: Sequence[Station], from_s: float, to_s: float) -> tuple[Any, Any]:
        """Give a table of the picks that no earthquake holds, and the span of each station's rows."""
        strays: list[StationPick] = []
        stops = []
        for station in stations:
            strays += [pick for pick in self._picks.at(station.code, from_s, to_s) if pick.event is None]
            stops.append(len(strays))
        return _table(strays), np.array([*zip([0, *stops], stops, strict=False)])


def _table(picks: Sequence[StationPick]) -> NDArray[Any]:
    values = chain.from_iterable([pick.row for pick in picks])
    return np.fromiter(values, float, _COLUMNS * len(picks)).reshape(-1, _COLUMNS)


def _stations_of(picks: Sequence[StationPick]) -> tuple[list[Station], NDArray[Any]]:
    """Give each station once, and the place of each pick's among them."""
    stations = {id(pick.station): pick.station for pick in picks}
    places = {key: place for place, key in enumerate(stations)}
    return list(stations.values()), np.array([places[id(pick.station)] for pick in picks])


def _doubt(pick: StationPick) -> float:
    """A picker is seldom sure of a pick that is only a rise in another earthquake's waves."""
    return max(2 * (1 - (pick.message.probability or 0.5)), 0.1)


@register_jitable
def _coda_end_s(p_s: Any, s_s: Any, lasts_s: Any) -> Any:
    return s_s + np.maximum(FADING_S + _CODA_RUPTURES * lasts_s, s_s - p_s)


@compiled
def _add_strays(rates_hz: Any, picks: Any, strays: Any, spans: Any) -> None:
    """Add for each stray at a pick's station that is of the same kind, and at least half as strong."""
    for j in range(len(rates_hz)):
        time_s, is_s, is_onset, snr, _ = picks[j]
        snr, same_s = snr or CLEAR_SNR, _STORM_ONSET_S if is_onset else SAME_WAVE_S
        for its_s, its_is_s, its_is_onset, its_snr, _ in strays[spans[j, 0] : spans[j, 1]]:
            is_like = its_is_s == is_s and its_is_onset == is_onset and 2 * (its_snr or snr) > snr
            if is_like and same_s < abs(its_s - time_s) < _STORM_MEMORY_S:
                share = _EARLIER_STRAY if its_s < time_s else _LATER_STRAY
                rates_hz[j] += share / (_STORM_ONSET_S + abs(its_s - time_s))


@compiled
def _add_waves(
    rates_hz: Any,
    picks: Any,
    doubts: Any,
    sites: Any,
    waves: Any,
    sources: Any,
    error_s: float,
    model_error: float,
) -> None:
    """Add the rate of the picks that each earthquake makes: its P, its rupture's waves, and its coda."""
    for j, c in np.ndindex(len(picks), len(sources)):
        time_s, is_s, _, snr, level = picks[j]
        origin_s, depth_km, radius_km, size, lasts_s = sources[c]
        away_km, p_s, s_s = waves[sites[j], :, c]
        ray_km = math.hypot(away_km, depth_km)
        p_error_s = error_s + model_error * (p_s - origin_s) + min(radius_km, 60.0) / (4 * CRUSTAL_P_KM_S)
        excess = level + AMPLITUDE_DECAY * math.log10(math.hypot(ray_km, NEAR_FIELD_KM)) - size
        as_large = bell((excess / 0.6) ** 2) if excess > 0 else 1.0
        rates_hz[j] += _OWN_P * as_large * density(time_s - p_s, p_error_s)
        as_strong = doubts[j] / (1 + (snr / _WAVE_SNR) ** 2)
        rates_hz[j] += _OWN_P * _OTHER_LABEL * as_strong * density(time_s - s_s, 2 * p_error_s)
        for wave, (due_s, crustal_km_s) in enumerate(((p_s, CRUSTAL_P_KM_S), (s_s, CRUSTAL_S_KM_S))):
            end_s = max(due_s, origin_s + ray_km / crustal_km_s) + 1.5 * lasts_s
            outside_s, edge_s = max(due_s - time_s, time_s - end_s, 0.0), (1 + wave) * p_error_s
            rate_hz = (_WAVE_PICKS + _WAVE_HZ * 1.5 * lasts_s) / (end_s - due_s + edge_s / PEAK_DENSITY)
            label = 1.0 if wave == is_s else _OTHER_LABEL
            rates_hz[j] += rate_hz * label * as_strong * bell((outside_s / edge_s) ** 2)
        if p_s < time_s < _coda_end_s(p_s, s_s, lasts_s):
            rates_hz[j] += _CODA_HZ * doubts[j] * (0.5 if is_s else 1 / (1 + (snr / CLEAR_SNR) ** 2))
