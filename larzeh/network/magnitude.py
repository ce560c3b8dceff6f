"""Magnitude from the peak displacement of the early P wave."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple, Protocol

from larzeh.errors import UsageError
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

    def __post_init__(self) -> None:
        _check(self.window_s, "a", self.a)

    def magnitude(self, displacement_cm: float, epicentral_km: float, depth_km: float) -> float:
        # The relation was made with shallow sources, and falls without limit right above one.
        distance_km = max(math.hypot(epicentral_km, max(depth_km - 15, 0)), 3)
        return self.a * math.log10(displacement_cm) + self.b * math.log10(distance_km) + self.c


@dataclass(frozen=True)
class WuZhao:
    """log10(Pd) = a + b M + c log10(hypocentral km), with the values of Wu and Zhao 2006."""

    a: float = -3.463
    b: float = 0.729
    c: float = -1.374
    window_s: float = 3.0

    def __post_init__(self) -> None:
        _check(self.window_s, "b", self.b)

    def magnitude(self, displacement_cm: float, epicentral_km: float, depth_km: float) -> float:
        distance_km = max(math.hypot(epicentral_km, depth_km), 3)
        return (math.log10(displacement_cm) - self.a - self.c * math.log10(distance_km)) / self.b


def _check(window_s: float, name: str, slope: float) -> None:
    if not (_MIN_WINDOW_S <= window_s <= 4 and slope > 0):
        raise UsageError(
            f"a magnitude relation's window_s must be from 0.5 to 4, and its {name} must be above 0"
        )


class StationMagnitude(NamedTuple):
    value: float
    seen: float
    """The part of the window that has arrived, from 0 to 1."""
    clipped: bool
    highpass_hz: float


def station_magnitude(
    relation: Relation, motions: Iterable[Motion], epicentral_km: float, depth_km: float, s_delay_s: float
) -> StationMagnitude | None:
    """From the station's best sensor: one that has not clipped, and then the one with the widest band."""
    # The S wave is several times larger and would inflate the magnitude.
    steps = round(max(min(relation.window_s, 0.95 * s_delay_s), _MIN_WINDOW_S) / MOTION_STEP_S)
    for motion in sorted(motions, key=lambda m: (m.clipped, m.highpass_hz or 0, m.sensor)):
        peaks_m = motion.displacements_m[: max(steps, 1)]
        clear = peaks_m and peaks_m[-1] > _MIN_SIGNAL_TO_NOISE * abs(motion.noise_m or 0)
        if clear and not motion.spike:
            value = relation.magnitude(100 * peaks_m[-1], epicentral_km, depth_km)
            # No earthquake is that large: the gain is wrong.
            if -5 < value < 10:
                return StationMagnitude(value, len(peaks_m) / steps, motion.clipped, motion.highpass_hz or 0)
    return None


def network_magnitude(nearest_first: Sequence[StationMagnitude]) -> float | None:
    """The median of the best-measured stations, or None with fewer than two: one may have a wrong gain.

    A short window, a narrow band and clipping all read low, so such a station counts only if it reads higher.
    """
    stations = nearest_first[:MAX_STATIONS]
    if len(stations) < 2:
        return None
    enough = 0.75 * sorted(station.seen for station in stations)[-2]

    def flaws(station: StationMagnitude) -> tuple[bool, float, bool]:
        return station.seen < enough, station.highpass_hz, station.clipped

    ranked = sorted(stations, key=lambda station: (flaws(station), -station.value))
    count = max(2, sum(flaws(station) == flaws(ranked[0]) for station in ranked))
    sound, bounds = ([station.value for station in part] for part in (ranked[:count], ranked[count:]))
    floor = median(sound)
    return median(sound + [value for value in bounds if value > floor])
