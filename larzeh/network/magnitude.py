"""Magnitude from the peak displacement of the early P wave."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple, Protocol

from larzeh.network.messages import MOTION_STEP_S, Motion

ENTRY_POINT_GROUP = "larzeh.magnitudes"
RELATIONS = {
    "kuyuk-allen": "larzeh.network.magnitude:KuyukAllen",
    "wu-zhao": "larzeh.network.magnitude:WuZhao",
}
MAX_STATIONS = 20
_MIN_WINDOW_S = 0.5
_MIN_SIGNAL_TO_NOISE = 1.5


class Relation(Protocol):
    """Made by calling its entry point with the user's parameters as keywords."""

    @property
    def window_s(self) -> float:
        """How much of the P wave it takes, up to 4 s."""
        ...

    def magnitude(self, displacement_cm: float, epicentral_km: float, depth_km: float) -> float: ...


@dataclass(frozen=True)
class KuyukAllen:
    """M = a log10(Pd) + b log10(epicentral km) + c, with the global values of Kuyuk and Allen 2013."""

    a: float = 1.23
    b: float = 1.38
    c: float = 5.39
    window_s: float = 4.0

    def magnitude(self, displacement_cm: float, epicentral_km: float, depth_km: float) -> float:
        # The relation has no depth, and falls without limit right above the source.
        distance_km = max(epicentral_km, depth_km / 2, 3)
        return self.a * math.log10(displacement_cm) + self.b * math.log10(distance_km) + self.c


@dataclass(frozen=True)
class WuZhao:
    """log10(Pd) = a + b M + c log10(hypocentral km), with the values of Wu and Zhao 2006."""

    a: float = -3.463
    b: float = 0.729
    c: float = -1.374
    window_s: float = 3.0

    def magnitude(self, displacement_cm: float, epicentral_km: float, depth_km: float) -> float:
        distance_km = max(math.hypot(epicentral_km, depth_km), 3)
        return (math.log10(displacement_cm) - self.a - self.c * math.log10(distance_km)) / self.b


class StationMagnitude(NamedTuple):
    value: float
    seen: float
    """The part of the window that has arrived, from 0 to 1."""
    clipped: bool


def station_magnitude(
    relation: Relation, motions: Iterable[Motion], epicentral_km: float, depth_km: float, s_delay_s: float
) -> StationMagnitude | None:
    """From the station's best sensor: one that has not clipped, and then the one with the widest band."""
    # The S wave is several times larger and would inflate the magnitude.
    steps = round(max(min(relation.window_s, 0.95 * s_delay_s), _MIN_WINDOW_S) / MOTION_STEP_S)
    for motion in sorted(motions, key=lambda m: (m.clipped, m.highpass_hz or 0, m.sensor)):
        peaks_m = motion.displacements_m[: max(steps, 1)]
        if peaks_m and not motion.spike and peaks_m[-1] > _MIN_SIGNAL_TO_NOISE * abs(motion.noise_m or 0):
            value = relation.magnitude(100 * peaks_m[-1], epicentral_km, depth_km)
            # No earthquake is that large: the gain is wrong.
            if -5 < value < 10:
                return StationMagnitude(value, len(peaks_m) / steps, motion.clipped)
    return None


def network_magnitude(nearest_first: Sequence[StationMagnitude]) -> float | None:
    """The median, without short windows and clipped sensors where those only pull it down."""
    stations = nearest_first[:MAX_STATIONS]
    if len(stations) < 2:
        return stations[0].value if stations else None
    enough = 0.75 * sorted(station.seen for station in stations)[-2]
    sound = [station.value for station in stations if station.seen >= enough and not station.clipped]
    if len(sound) < 2:
        return median(station.value for station in stations)
    floor = median(sound)
    bounds = [station.value for station in stations if station.seen < enough or station.clipped]
    return median(sound + [value for value in bounds if value > floor])
