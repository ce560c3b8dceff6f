"""Turns a station's ground motion into readings on three magnitude scales."""

import math
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from larzeh.network.magnitude import MIN_WINDOW_S, Relation
from larzeh.network.messages.station import MOTION_STEP_S, Motion, Shaking
from larzeh.seismology.magnitudes import Attenuation, displacement_magnitude
from larzeh.times import NS

Scale = Literal["Mpd", "ML", "Mj"]

# A reading outside this range comes from a wrong gain, since no earthquake is that large or small.
_POSSIBLE = -5.0, 10.0
# How far a peak must stand above the noise, or above the coda before it.
_P_CLEARANCE, _WOOD_ANDERSON_CLEARANCE, _DISPLACEMENT_CLEARANCE = 1.5, 2.5, 3.0
_HORIZONTAL_OVER_VERTICAL = 1.5
_BEFORE_P_S = 6
_EARLY_S = 1
_HUTTON_BOORE = Attenuation()


class Reading(NamedTuple):
    """What a published relation makes of one station's peak, before any correction."""

    station: str
    scale: Scale
    value: float
    hypocentral_km: float
    seen_s: float
    """For how long the wave has been heard: P from its onset, and S from when its peak could first come."""
    is_lower_bound: bool = False
    """The true peak may be higher: the sensor clipped, or the strongest waves are still to come."""
    highpass_hz: float = 0.0


class Span(NamedTuple):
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
) -> Reading | None:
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
                return Reading(
                    station, "Mpd", value, away_km, seen_s, motion.clipped, motion.highpass_hz or 0
                )
    return None


def train_readings(
    station: str, sensors: Iterable[Mapping[int, Shaking]], hypocentral_km: float, span: Span
) -> list[Reading]:
    """Read both scales of the whole wave train, each from the sensor that tells most."""
    found = [
        reading
        for seconds in sensors
        for reading in _sensor_readings(station, seconds, hypocentral_km, span)
        if _POSSIBLE[0] < reading.value < _POSSIBLE[1]
    ]
    found.sort(key=lambda each: (not each.is_lower_bound, each.value if each.is_lower_bound else each.seen_s))
    return list({reading.scale: reading for reading in found}.values())


def _sensor_readings(
    station: str, seconds: Mapping[int, Shaking], away_km: float, span: Span
) -> list[Reading]:
    first, last = math.floor(span.p_s) - _EARLY_S, math.floor(span.end_s)
    reports = [seconds[second] for second in range(first, last) if second in seconds]
    sound = [report for report in reports if report.fault is None]
    if not sound:
        return []
    before = [seconds[second] for second in range(first - _BEFORE_P_S, first) if second in seconds]
    whole_s = max((each.start_ns / NS + 1 for each in reports if each.coverage == 1), default=span.p_s)
    seen_s = min(max(whole_s, span.quiet_s), last) - span.peak_s
    hardest_m_s = max(report.velocity_m_s for report in sound)
    is_bound = seen_s < 0 or any(each.clipped or each.velocity_m_s > hardest_m_s for each in reports)
    found = []
    peak = max(sound, key=lambda report: report.wood_anderson_m)
    noise_m = max([sound[0].wood_anderson_noise_m, *(report.wood_anderson_m for report in before)])
    if peak.wood_anderson_m > _WOOD_ANDERSON_CLEARANCE * noise_m:
        value = _HUTTON_BOORE.magnitude(_as_horizontal(peak.wood_anderson_m, peak), away_km)
        found.append(Reading(station, "ML", value, away_km, max(seen_s, 0), is_bound))
    peak = max(sound, key=lambda report: report.displacement_m)
    noise_m = max([sound[0].displacement_noise_m, *(report.displacement_m for report in before)])
    if peak.displacement_m > _DISPLACEMENT_CLEARANCE * noise_m:
        value = displacement_magnitude(_as_horizontal(peak.displacement_m, peak), away_km)
        found.append(Reading(station, "Mj", value, away_km, max(seen_s, 0), is_bound))
    return found


def _as_horizontal(peak_m: float, report: Shaking) -> float:
    return peak_m if report.horizontal else _HORIZONTAL_OVER_VERTICAL * peak_m
