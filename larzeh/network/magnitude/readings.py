"""Turns a station's ground motion into readings on three magnitude scales."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from larzeh.network.magnitude import MIN_WINDOW_S, Relation
from larzeh.network.messages.station import MOTION_STEP_S, Motion, Shaking
from larzeh.seismology.magnitudes import (
    LARGER_OVER_MEAN,
    NOISE_S,
    Attenuation,
    Bound,
    Scale,
    ScaleReading,
    SensorAmplitude,
    Swing,
    best_amplitudes,
    horizontal_m,
)
from larzeh.times import NS
from larzeh.waveforms.stations import Station

# A reading outside this range comes from a wrong gain, since no earthquake is that large or small.
_POSSIBLE = -5.0, 10.0
_P_CLEARANCE = 1.5
_NOISE_PEAK = 1.25
"""The noise's peak in NOISE_S, over that of a usual second."""
_BEFORE_P_S = 6
_EARLY_S = 1
# A report does not give its sensor's rate, but SEED's band codes tell the slow ones.
_USUAL_RATES_HZ = {"M": 5.0, "B": 20.0, "S": 50.0}


class TrainTimes(NamedTuple):
    """An earthquake's times at one station, in seconds since 1970."""

    p_s: float
    peak_s: float
    """By when a small earthquake's strongest waves have come."""
    end_s: float
    quiet_s: float
    """Up to when the station would have reported any shaking."""


def p_reading(
    station: str,
    relation: Relation,
    motions: Iterable[Motion],
    epicentral_km: float,
    depth_km: float,
    s_delay_s: float,
) -> ScaleReading | None:
    """Read the station's best sensor: one that has not clipped, and then the one with the widest band."""
    # The S wave is several times larger and would inflate the magnitude.
    steps = round(max(min(relation.window_s, 0.95 * s_delay_s), MIN_WINDOW_S) / MOTION_STEP_S)
    for motion in sorted(motions, key=lambda m: (m.clipped, m.highpass_hz or 0, m.sensor)):
        peaks_m = motion.displacements_m[: max(steps, 1)]
        is_clear = peaks_m and peaks_m[-1] > _P_CLEARANCE * abs(motion.noise_m or 0)
        if is_clear and not motion.spike and not motion.artefact:
            peak_m = peaks_m[-1] - abs(motion.noise_m or 0) / 2
            value = relation.magnitude(100 * peak_m, epicentral_km, depth_km)
            if _POSSIBLE[0] < value < _POSSIBLE[1]:
                away_km, seen_s = math.hypot(epicentral_km, depth_km), len(peaks_m) * MOTION_STEP_S
                bound: Bound | None = "lower" if motion.clipped else None
                return ScaleReading(
                    station, "Mpd", value, away_km, seen_s, bound, motion.highpass_hz or 0, depth_km
                )
    return None


def train_readings(
    station: Station,
    sensors: Iterable[Mapping[int, Shaking]],
    hypocentral_km: float,
    span: TrainTimes,
    attenuation: Attenuation,
) -> list[ScaleReading]:
    """Read both scales of the whole wave train, each from the sensor that tells most."""
    readings = (
        each.reading(station.code, hypocentral_km, attenuation, station.magnitude_term or 0)
        for each in best_amplitudes([found for seconds in sensors for found in _amplitudes(seconds, span)])
    )
    return [each for each in readings if _POSSIBLE[0] < each.value < _POSSIBLE[1]]


def _amplitudes(seconds: Mapping[int, Shaking], span: TrainTimes) -> Iterator[SensorAmplitude]:
    first, last = math.floor(span.p_s) - _EARLY_S, math.floor(span.end_s)
    reports = [seconds[second] for second in range(first, last) if second in seconds]
    sound = [report for report in reports if report.fault is None]
    if not sound:
        return
    before = [seconds[second] for second in range(first - _BEFORE_P_S, first) if second in seconds]
    whole_s = max((each.start_ns / NS + 1 for each in reports if each.coverage == 1), default=span.p_s)
    seen_s = min(max(whole_s, span.quiet_s), last) - span.peak_s
    hardest_m_s = max(report.velocity_m_s for report in sound)
    is_bound = seen_s < 0 or any(each.clipped or each.velocity_m_s > hardest_m_s for each in reports)
    peak, sensor = max(sound, key=lambda report: report.wood_anderson_m), sound[0].sensor
    # A coda fades, so only its last seconds lie under the peak.
    coda_m = [report.wood_anderson_m for report in before if report.start_ns >= (first - NOISE_S) * NS]
    noise_m = max([_NOISE_PEAK * sound[0].wood_anderson_noise_m, *coda_m])
    if peak.wood_anderson_horizontals_m and not is_bound:
        pairs_m = [pair for report in sound if (pair := report.wood_anderson_horizontals_m)]
        drawn = [Swing(max(column), noise_m) for column in zip(*pairs_m, strict=True)]
    else:
        # An older node gives only the larger horizontal, and in an unfinished wave the other may lag.
        share = 1 / LARGER_OVER_MEAN if peak.horizontal else 1
        drawn = [Swing(share * peak.wood_anderson_m, share * noise_m)]
    widest = max(sound, key=lambda report: report.displacement_m)
    noise_m = max([sound[0].displacement_noise_m, *(report.displacement_m for report in before)])
    scales: dict[Scale, tuple[list[Swing], Shaking]] = {
        "ML": (drawn, peak),
        "Mj": ([Swing(widest.displacement_m, noise_m)], widest),
    }
    for scale, (swings, report) in scales.items():
        metres, is_clear = horizontal_m(scale, swings, not report.horizontal)
        bound: Bound | None = "lower" if is_bound else None if is_clear else "upper"
        if is_clear or (scale == "ML" and bound == "upper" and metres):
            rate_hz = _USUAL_RATES_HZ.get(sensor.channel[:1], math.inf)
            yield SensorAmplitude(scale, sensor, rate_hz, metres, max(seen_s, 0), bound)
