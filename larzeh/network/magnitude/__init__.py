"""Magnitude relations for the peak displacement of the early P wave: the protocol, and published ones."""

import math
from dataclasses import dataclass
from typing import Protocol

from larzeh.errors import UsageError

ENTRY_POINT_GROUP = "larzeh.magnitudes"
RELATIONS = {
    "kuyuk-allen": "larzeh.network.magnitude:KuyukAllen",
    "wu-zhao": "larzeh.network.magnitude:WuZhao",
}
MIN_WINDOW_S = 0.5


class Relation(Protocol):
    """Turns the peak displacement of the early P wave into a station's magnitude.

    It is made by calling its entry point with the user's parameters as keywords. The event's magnitude is
    the median over stations. The readings of a subclass of `KuyukAllen` or `WuZhao` are instead corrected
    and joined with those of the whole wave train, as theirs are.
    """

    @property
    def window_s(self) -> float:
        """How much of the P wave it takes, up to 4 s."""
        ...

    def magnitude(self, displacement_cm: float, epicentral_km: float, depth_km: float) -> float:
        """Give the magnitude for a peak of the vertical, between 0.075 and 3 Hz."""
        ...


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
    if not (MIN_WINDOW_S <= window_s <= 4 and slope > 0):
        raise UsageError(
            f"a magnitude relation's window_s must be from 0.5 to 4, and its {name} must be above 0"
        )
