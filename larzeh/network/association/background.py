"""How often a pick like this would come with no new earthquake: from noise, storms and known wave trains."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from larzeh.network.association.paths import paths
from larzeh.network.association.state import OpenEvent, PickStore, StationPick
from larzeh.network.association.thresholds import CLEAR_SNR, SAME_WAVE_S, Thresholds
from larzeh.network.locating.likelihood import AMPLITUDE_DECAY, NEAR_FIELD_KM
from larzeh.seismology.likelihoods import PEAK_DENSITY, bell, density
from larzeh.seismology.travel_times import TravelTimes
from larzeh.seismology.wave_trains import CRUSTAL_P_KM_S, CRUSTAL_S_KM_S, FADING_S
from larzeh.signal.compiled import compiled
from larzeh.waveforms.stations import Station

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
        _add_waves(np.zeros(0), np.zeros((5, 0)), np.zeros((3, 0)), *[0.0] * 7)

    def rates_hz(
        self, picks: Sequence[StationPick], others: Sequence[OpenEvent], storm_hz: float = 0.0
    ) -> NDArray[Any]:
        rates_hz = np.array([self._stray_hz(pick, storm_hz) for pick in picks])
        if not others or not picks:
            return rates_hz
        rows = [(p.time_s, p.message.phase == "S", p.snr or 0, p.level, _doubt(p)) for p in picks]
        table, stations = np.array(rows).T.copy(), [pick.station for pick in picks]
        errors = self._limits.p_error_s, self._limits.p_model_error
        for other in others:
            origin, found = other.origin, np.array(paths(self._travel, other.origin, stations))
            source = origin.time_s, origin.depth_km, origin.uncertainty_km, other.size, other.lasts_s
            _add_waves(rates_hz, table, found, *map(float, (*source, *errors)))
        return rates_hz * [1 + math.exp(pick.event_odds) * (pick.event in others) for pick in picks]

    def is_shaken(
        self, stations: Sequence[Station], times_s: NDArray[Any], others: Sequence[OpenEvent]
    ) -> Any:
        """Say which stations lie in another earthquake's waves at those times, and so may miss a P."""
        shaken = np.zeros(len(stations), bool)
        for other in others:
            _, p_s, s_s = np.array(paths(self._travel, other.origin, stations))
            shaken |= (p_s - FADING_S < times_s) & (times_s < _coda_end_s(p_s, s_s, other.lasts_s))
        return shaken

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

    def _stray_hz(self, pick: StationPick, storm_hz: float) -> float:
        motion, snr = pick.motion, pick.snr or CLEAR_SNR
        share = _STRONG_STRAYS if pick.is_onset else max(math.sqrt(CLEAR_SNR / snr), _STRONG_STRAYS)
        rate_hz = self._limits.false_picks_per_hour / 3600 * share
        same_s = _STORM_ONSET_S if pick.is_onset else SAME_WAVE_S
        near = self._picks.at(pick.station.code, pick.time_s - _STORM_MEMORY_S, pick.time_s + _STORM_MEMORY_S)
        for other in near:
            if other.event is None and _is_like(other, pick, snr):
                apart_s = abs(other.time_s - pick.time_s)
                share = _EARLIER_STRAY if other.time_s < pick.time_s else _LATER_STRAY
                rate_hz += share / (_STORM_ONSET_S + apart_s) if apart_s > same_s else 0
        is_simple = motion and motion.undecided and snr >= _WAVE_SNR and motion.window_s >= SAME_WAVE_S
        return rate_hz + storm_hz / (1 + (snr / _WAVE_SNR) ** 4) + _SIMPLE_HZ * bool(is_simple)


def _is_like(other: StationPick, pick: StationPick, snr: float) -> bool:
    """Whether `other` is of the same kind, and at least half as strong."""
    is_same_kind = (other.message.phase, other.is_onset) == (pick.message.phase, pick.is_onset)
    return is_same_kind and 2 * (other.snr or snr) > snr


def _doubt(pick: StationPick) -> float:
    """A picker is seldom sure of a pick that is only a rise in another earthquake's waves."""
    return max(2 * (1 - (pick.message.probability or 0.5)), 0.1)


@register_jitable
def _coda_end_s(p_s: Any, s_s: Any, lasts_s: float) -> Any:
    return s_s + np.maximum(FADING_S + _CODA_RUPTURES * lasts_s, s_s - p_s)


@compiled
def _add_waves(
    rates_hz: Any,
    picks: Any,
    waves: Any,
    origin_s: float,
    depth_km: float,
    radius_km: float,
    size: float,
    lasts_s: float,
    error_s: float,
    model_error: float,
) -> None:
    """Add the rate of the picks that one earthquake makes: its P, its rupture's waves, and its coda."""
    for j in range(len(rates_hz)):
        time_s, is_s, snr, level = picks[0, j], picks[1, j], picks[2, j], picks[3, j]
        ray_km, p_s, s_s = math.hypot(waves[0, j], depth_km), waves[1, j], waves[2, j]
        p_error_s = error_s + model_error * (p_s - origin_s) + min(radius_km, 60.0) / (4 * CRUSTAL_P_KM_S)
        excess = level + AMPLITUDE_DECAY * math.log10(math.hypot(ray_km, NEAR_FIELD_KM)) - size
        as_large = bell((excess / 0.6) ** 2) if excess > 0 else 1.0
        rates_hz[j] += _OWN_P * as_large * density(time_s - p_s, p_error_s)
        as_strong = picks[4, j] / (1 + (snr / _WAVE_SNR) ** 2)
        rates_hz[j] += _OWN_P * _OTHER_LABEL * as_strong * density(time_s - s_s, 2 * p_error_s)
        for wave, (due_s, crustal_km_s) in enumerate(((p_s, CRUSTAL_P_KM_S), (s_s, CRUSTAL_S_KM_S))):
            end_s = max(due_s, origin_s + ray_km / crustal_km_s) + 1.5 * lasts_s
            outside_s, edge_s = max(due_s - time_s, time_s - end_s, 0.0), (1 + wave) * p_error_s
            rate_hz = (_WAVE_PICKS + _WAVE_HZ * 1.5 * lasts_s) / (end_s - due_s + edge_s / PEAK_DENSITY)
            label = 1.0 if wave == is_s else _OTHER_LABEL
            rates_hz[j] += rate_hz * label * as_strong * bell((outside_s / edge_s) ** 2)
        if p_s < time_s < _coda_end_s(p_s, s_s, lasts_s):
            rates_hz[j] += _CODA_HZ * picks[4, j] * (0.5 if is_s else 1 / (1 + (snr / CLEAR_SNR) ** 2))
