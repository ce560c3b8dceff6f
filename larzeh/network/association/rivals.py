"""Compares a local source with the other things that make picks line up, by how well each fits.

The rivals are a plane wave from a distant earthquake, a glitch at all stations at once, and faults at several
instruments that start within seconds of each other.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from larzeh.network.association.matching import Matcher, best_of_each_wave
from larzeh.network.association.paths import paths
from larzeh.network.association.relocation import p_amplitudes
from larzeh.network.association.state import OpenArrival, OpenEvent, StationPick
from larzeh.network.association.station_status import StationStatus
from larzeh.network.association.thresholds import Thresholds
from larzeh.network.locating import AMPLITUDE_DECAY, NEAR_FIELD_KM
from larzeh.seismology.geometry import to_plane_km
from larzeh.seismology.likelihoods import depth_prior, fit_plane_wave, log_bell
from larzeh.seismology.travel_times import TravelTimes

_UNKNOWNS = 4
"""An origin can fit this many picks, whatever made them."""
_REFERENCE_MAGNITUDE = 5.0


class Rival(NamedTuple):
    odds: float
    """The log odds of the local source against it."""
    description: str


class _Times(NamedTuple):
    """The event's P picks, and after them the free P picks around it, which a rival may explain too."""

    arrivals: list[OpenArrival]
    places_km: NDArray[Any]
    times_s: NDArray[Any]
    errors_s: list[float]
    width_km: float


class Rivals:
    def __init__(
        self, status: StationStatus, matcher: Matcher, travel: TravelTimes, limits: Thresholds
    ) -> None:
        self._status, self._matcher, self._travel, self._limits = status, matcher, travel, limits

    def strongest(self, event: OpenEvent, silence_odds: float) -> Rival:
        limits = self._limits
        waves = best_of_each_wave(event.arrivals[: 2 * limits.judged_stations])
        times = self._times([arrival for arrival in waves if arrival.phase == "P"])
        # No rival has an S wave, or amplitudes that fall off from one place.
        shared = limits.doubtful_weight * sum(a.odds for a in waves if a.phase == a.pick.message.phase == "S")
        shared += self._decay_odds(event)
        distant = (
            (limits.teleseism_s_km, limits.teleseism_hz, limits.teleseism_odds + self._strength_odds(times)),
            (limits.regional_s_km, limits.regional_hz, limits.regional_odds + self._strength_odds(times)),
        )
        rivals = [self._plane_wave(event, times, *kind) for kind in distant]
        rivals += [self._glitch(times), self._instruments(event, times, silence_odds)]
        odds, description = min(rivals)
        return Rival(odds + shared, description)

    def _times(self, arrivals: list[OpenArrival]) -> _Times:
        first, codes = arrivals[0].pick, {arrival.pick.station.code for arrival in arrivals}
        free = {
            pick.station.code: pick
            for pick in reversed(self._matcher.neighbouring_picks(first))
            if pick.message.phase == "P" and pick.station.code not in codes
        }
        picks = [*(arrival.pick for arrival in arrivals), *free.values()]
        latitude, longitude = np.array([(pick.station.latitude, pick.station.longitude) for pick in picks]).T
        places_km = np.column_stack(to_plane_km(latitude[0], longitude[0], latitude, longitude))
        errors_s = [
            self._matcher.error_s(pick, "P", pick.time_s - first.time_s) + self._matcher.rise_error_s(pick)
            for pick in picks
        ]
        times_s = np.array([pick.time_s - first.time_s for pick in picks])
        return _Times(
            arrivals, places_km, times_s, errors_s, math.hypot(*np.ptp(places_km[: len(codes)], axis=0))
        )

    def _fit_odds(self, residuals_s: Iterable[float], errors_s: Iterable[float]) -> float:
        return sum(
            max(self._matcher.time_odds(*pair), 0) for pair in zip(residuals_s, errors_s, strict=False)
        )

    def _plane_wave(
        self, event: OpenEvent, times: _Times, slowest_s_km: float, usual_hz: float, odds: float
    ) -> Rival:
        limits = self._limits
        # Both are judged with the same errors, so that only the fit counts.
        least_s = limits.plane_error_s + limits.plane_error_s_km * times.width_km
        errors_s = [max(error_s, least_s) for error_s in times.errors_s]
        slowness_s_km, residuals_s = fit_plane_wave(
            times.places_km, times.times_s, least_s, slowest_s_km, len(times.arrivals)
        )
        odds += self._fit_odds((arrival.residual_s for arrival in times.arrivals), errors_s)
        odds += math.log(depth_prior(event.origin.depth_km)) - self._fit_odds(residuals_s.tolist(), errors_s)
        words = f"a distant earthquake: a plane wave at {1 / max(slowness_s_km, 1e-3):.0f} km/s"
        picks = [arrival.pick for arrival in times.arrivals]
        frequency_hz = _median_of_some(pick.motion.frequency_hz for pick in picks if pick.motion)
        if frequency_hz is None:
            return Rival(odds, words)
        away_km = median(paths(self._travel, event.origin, [pick.station for pick in picks]).distance_km)
        larger = (event.magnitude or _REFERENCE_MAGNITUDE) - _REFERENCE_MAGNITUDE
        local_hz = limits.local_hz * math.exp(
            -away_km / limits.local_hz_decay_km - larger / limits.local_hz_decay_magnitudes
        )
        far, near = (
            math.log(max(frequency_hz, 0.01) / hz) / limits.frequency_error for hz in (usual_hz, local_hz)
        )
        odds += _within((far**2 - near**2) / 2, limits.max_feature_odds)
        return Rival(odds, f"{words}, near {frequency_hz:.1f} Hz")

    def _strength_odds(self, times: _Times) -> float:
        motions = (arrival.pick.motion for arrival in times.arrivals)
        peak_m_s2 = _median_of_some(motion.acceleration_m_s2 for motion in motions if motion) or 0
        return self._limits.max_feature_odds * min(peak_m_s2 / self._limits.felt_m_s2, 2)

    def _glitch(self, times: _Times) -> Rival:
        limits = self._limits
        motions = [arrival.pick.motion for arrival in times.arrivals[:_UNKNOWNS]]
        lasts = all(m and m.window_s >= limits.lasting_s and m.snr >= limits.clear_snr for m in motions)
        error_s = limits.lasting_glitch_error_s if lasts else limits.glitch_error_s
        offsets_s = times.times_s - median(times.times_s[: len(times.arrivals)].tolist())
        odds = limits.glitch_odds + self._fit_odds((a.residual_s for a in times.arrivals), times.errors_s)
        odds -= self._fit_odds(offsets_s.tolist(), [error_s] * len(offsets_s))
        return Rival(odds, "a glitch: the stations triggered at the same instant")

    def _instruments(self, event: OpenEvent, times: _Times, silence_odds: float) -> Rival:
        limits = self._limits
        spread_s = max(limits.instrument_spread_s, float(times.times_s[len(times.arrivals) - 1]))
        unrelated_odds = -math.log(spread_s * limits.background_rate_hz)
        odds = limits.instrument_odds + silence_odds
        odds += sum(max(arrival.odds - unrelated_odds, 0) for arrival in times.arrivals[_UNKNOWNS:])
        missing = self._stations_without_s(event)
        words = f"faults at several instruments: {missing} had no S wave, or their neighbours had no P"
        return Rival(odds - limits.missing_s_odds * missing, words)

    def _stations_without_s(self, event: OpenEvent) -> int:
        """Those whose horizontals shook with the P, and no harder when the S was due."""
        limits, with_s = self._limits, event.of_phase("S")
        picks: list[StationPick] = list(islice(event.of_phase("P").values(), limits.young_stations))
        _, p_times, s_times = paths(self._travel, event.origin, [pick.station for pick in picks])
        count = 0
        for pick, p_s, s_s in zip(picks, p_times, s_times, strict=True):
            code, end_s = pick.station.code, s_s + max(limits.s_wait_s, s_s - p_s)
            if code in with_s or self._status.settled_s(code, end_s) is None:
                continue
            early = self._status.shaking.strongest(
                code, pick.time_s, min(pick.time_s + limits.same_wave_s, s_s)
            )
            later = self._status.shaking.strongest(code, pick.time_s, end_s)
            if early and all(report.horizontal and not report.clipped for report in later):
                peaks_m_s = [max(report.velocity_m_s for report in reports) for reports in (early, later)]
                count += peaks_m_s[1] < limits.s_growth * peaks_m_s[0]
        return count

    def _decay_odds(self, event: OpenEvent) -> float:
        """Amplitudes that fall off with distance as the source predicts, against their being all alike."""
        amplitudes = p_amplitudes(event.arrivals, self._status, self._limits)
        if not amplitudes:
            return 0.0
        away_km = paths(self._travel, event.origin, [each.station for each in amplitudes]).distance_km
        spreading = np.log10(np.sqrt(np.square(away_km) + event.origin.depth_km**2 + NEAR_FIELD_KM**2))
        sizes, errors = np.array([each[1:] for each in amplitudes]).T
        decaying, alike = (
            float(log_bell((each - median(each.tolist())) / errors).sum())
            for each in (sizes + AMPLITUDE_DECAY * spreading, sizes)
        )
        return _within(decaying - alike, self._limits.max_decay_odds)


def _median_of_some(values: Iterable[float | None]) -> float | None:
    known: Sequence[float] = [value for value in values if value is not None]
    return median(known) if len(known) > 1 else None


def _within(odds: float, most: float) -> float:
    return min(max(odds, -most), most)
