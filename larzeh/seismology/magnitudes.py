"""Magnitudes from the peaks of the whole wave train, as centres and catalogues both read them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Literal, NamedTuple

from larzeh.picks import Sensor
from larzeh.seismology.conversion import is_short_period

Scale = Literal["Mpd", "ML", "Mj"]
Bound = Literal["lower", "upper"]

WOOD_ANDERSON_GAIN = 2080.0
MAX_DISTANCE_KM = 600.0
"""No station further from the epicentre is read."""
MAX_STATIONS = 16
"""The nearest stations have the clearest waves, and depend least on the crust's absorption."""
LARGER_OVER_MEAN = 1.15
"""The usual ratio of the larger horizontal's peak to the geometric mean of both."""
NOISE_S = 3.0
"""For how long before a wave the noise under its Wood-Anderson peak is read."""
DISPLACEMENT_SPREADING = 1.73
ATTENUATION_RANGES = {"*": (-10.0, 10.0)}
PERIOD_FIT = -1.52, 0.075, 0.255
"""The terms of `wood_anderson_of_velocity_m`, which `benchmarks.catalogue.magnitudes` fits."""

# A Wood-Anderson seismometer draws no more than this for a unit of velocity.
_MAX_RATIO_S = 0.09
_HORIZONTAL_OVER_VERTICAL = 1.4
# The formula for Mj takes both horizontals together, which is about this much more than the larger one.
_BOTH_HORIZONTALS = 1.25
# How far a peak must stand above the noise, or above the coda before it. Long periods vary more.
_CLEARANCE = {"ML": 2.0, "Mj": 3.0}
_FULL_BAND_HZ = 80.0


@dataclass(frozen=True)
class Attenuation:
    """ML = log10(mm) + spreading log10(R / 100) + absorption (R - 100) + base, for R in hypocentral km.

    The defaults are those of Hutton and Boore (1987) for southern California.
    """

    spreading: float = 1.110
    absorption: float = 0.00189
    base: float = 3.0

    def magnitude(self, wood_anderson_m: float, hypocentral_km: float) -> float:
        """Give ML for the peak that a Wood-Anderson seismometer with a gain of 1 shows."""
        away_km = max(hypocentral_km, 1.0)
        size = math.log10(1000 * WOOD_ANDERSON_GAIN * wood_anderson_m)
        return (
            size + self.spreading * math.log10(away_km / 100) + self.absorption * (away_km - 100) + self.base
        )


def displacement_magnitude(displacement_m: float, hypocentral_km: float) -> float:
    """Give the Japan Meteorological Agency's classic magnitude, for displacement at periods up to 6 s."""
    size = math.log10(1e6 * _BOTH_HORIZONTALS * displacement_m)
    return size + DISPLACEMENT_SPREADING * math.log10(max(hypocentral_km, 1.0)) - 0.83


def wood_anderson_of_velocity_m(velocity_m_s: float, hypocentral_km: float) -> float:
    """Estimate ML's amplitude from the peak ground velocity, whose period grows with size and distance."""
    level, by_size, by_distance = PERIOD_FIT
    ratio_s = 10**level * (velocity_m_s / 1e-4) ** by_size * (max(hypocentral_km, 1) / 30) ** by_distance
    return velocity_m_s * min(ratio_s, _MAX_RATIO_S)


class ScaleReading(NamedTuple):
    """What a published relation makes of one station's peak, before any correction."""

    station: str
    scale: Scale
    value: float
    hypocentral_km: float
    seen_s: float
    """For how long the wave has been heard: P from its onset, and S from when its peak could first come."""
    bound: Bound | None = None
    """Lower if the sensor clipped or the strongest waves were missed, and upper if others may hide them."""
    highpass_hz: float = 0.0
    depth_km: float = 0.0


class Swing(NamedTuple):
    """One component's peak, and that of the noise or the coda under it."""

    metres: float
    noise_m: float


class SensorAmplitude(NamedTuple):
    """A sensor's peak on one scale."""

    scale: Scale
    sensor: Sensor
    rate_hz: float
    metres: float
    seen_s: float
    bound: Bound | None

    def reading(
        self, station: str, hypocentral_km: float, attenuation: Attenuation, term: float
    ) -> ScaleReading:
        if self.scale == "ML":
            value = attenuation.magnitude(self.metres, hypocentral_km) + term
        else:
            value = displacement_magnitude(self.metres, hypocentral_km)
        return ScaleReading(station, self.scale, value, hypocentral_km, self.seen_s, self.bound)


def horizontal_m(scale: Scale, swings: Sequence[Swing], is_vertical: bool) -> tuple[float, bool]:
    """Give the geometric mean of the horizontals' peaks for ML, or the larger for Mj, and if it is clear.

    Noise adds its power to a peak's. A peak that is not clear of it is given as it is.
    """
    clear_m = [math.sqrt(m * m - noise * noise) for m, noise in swings if m > _CLEARANCE[scale] * noise]
    peaks_m = clear_m or [each.metres for each in swings]
    metres = math.prod(peaks_m) ** (1 / len(peaks_m)) if scale == "ML" else max(peaks_m)
    return metres * (_HORIZONTAL_OVER_VERTICAL if is_vertical else 1), bool(clear_m)


def best_amplitudes(found: Sequence[SensorAmplitude]) -> list[SensorAmplitude]:
    """Choose, on each scale, the one of a station's sensors that tells most.

    A slower stream loses the high frequencies, and a slower copy of a clipped one only hides its flat tops.
    """

    def instrument(each: SensorAmplitude) -> tuple[object, ...]:
        _, _, location, channel = each.sensor
        return each.scale, location, channel[1:], is_short_period(channel + "Z")

    def merit(each: SensorAmplitude) -> tuple[float, ...]:
        if each.bound:
            return (1, each.metres) if each.bound == "lower" else (0, -each.metres)
        return 2, min(each.rate_hz, _FULL_BAND_HZ), each.seen_s, each.metres

    fastest = {instrument(each): each for each in sorted(found, key=lambda each: each.rate_hz)}
    return list({each.scale: each for each in sorted(fastest.values(), key=merit)}.values())


def counted(readings: Sequence[ScaleReading]) -> list[ScaleReading]:
    """Give the readings whose median is a scale's magnitude: the sure ones, and bounds that they break."""
    sure, lower, upper = ([r for r in readings if r.bound == bound] for bound in (None, "lower", "upper"))
    if not sure:
        return max(lower, upper, key=len)
    middle = median(each.value for each in sure)
    return sure + [each for each in lower if each.value > middle] + [e for e in upper if e.value < middle]
