"""What is known of a channel's instrument: which way it points, its gain and the shape of its response."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Quantity = Literal["displacement", "velocity", "acceleration"]
DERIVATIVES: dict[Quantity, int] = {"displacement": 0, "velocity": 1, "acceleration": 2}
ALWAYS_NS = 2**63 - 1
MAX_TILT_DEG = 30.0
"""A channel this near the vertical or the horizontal counts as such. Galperin's axes, at 35.3°, do not."""

_LENGTHS_M = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "nm": 1e-9}
_PER_TIME: dict[str, Quantity] = {
    "": "displacement",
    "s": "velocity",
    "s2": "acceleration",
    "s/s": "acceleration",
}
_NAMED_UNITS: dict[str, tuple[Quantity, float]] = {
    "g": ("acceleration", 9.80665),
    "gal": ("acceleration", 0.01),
    "velocity": ("velocity", 1.0),
    "acceleration": ("acceleration", 1.0),
}


@dataclass(frozen=True, slots=True)
class Response:
    """All the stages as analogue poles and zeros in rad/s, scaled to size 1 where the gain is stated."""

    zeros: tuple[complex, ...]
    poles: tuple[complex, ...]
    factor: float = 1.0

    def at(self, frequencies_hz: ArrayLike) -> NDArray[np.complex128]:
        """The complex response, which times the gain gives counts for one unit of ground motion."""
        s: Any = 2j * np.pi * np.asarray(frequencies_hz, dtype=float)
        response = np.full(s.shape, self.factor, dtype=complex)
        for zero in self.zeros:
            response *= s - zero
        for pole in self.poles:
            response /= s - pole
        return response

    def size(self, at_hz: float) -> float:
        """The amplitude at one frequency, or 0 if that is a pole."""
        s = 2j * math.pi * at_hz
        below = math.prod(abs(s - pole) for pole in self.poles)
        return abs(self.factor) * math.prod(abs(s - zero) for zero in self.zeros) / below if below else 0.0

    @classmethod
    def of_seismometer(cls, corner_hz: float, damping: float) -> Response:
        """A damped pendulum's response to velocity, which is 1 well above its corner."""
        root = complex(damping**2 - 1) ** 0.5
        return cls((0j, 0j), tuple(2 * math.pi * corner_hz * (-damping + side * root) for side in (1, -1)))


@dataclass(frozen=True, slots=True)
class Gain:
    """Counts for one m, m/s or m/s², as a positive number. `location` and `channel` may be patterns."""

    counts_per_unit: float
    quantity: Quantity
    location: str = "*"
    channel: str = "*"
    start_ns: int = -ALWAYS_NS
    end_ns: int = ALWAYS_NS
    sign: int = 1
    """-1 if the metadata's gain is negative."""
    response: Response | None = None


@dataclass(frozen=True, slots=True)
class Orientation:
    """Where positive counts point: a dip of -90 is up. `location` and `channel` may be patterns."""

    dip_deg: float | None
    azimuth_deg: float | None
    location: str = "*"
    channel: str = "*"
    start_ns: int = -ALWAYS_NS
    end_ns: int = ALWAYS_NS


class Instrument(NamedTuple):
    """All that is known of one channel at one time."""

    dip_deg: float | None = None
    azimuth_deg: float | None = None
    gain: Gain | None = None
    component: str | None = None
    """Z, N or E, where the orientation settles a channel whose code does not."""
    removed: Literal["sensitivity", "response"] | None = None
    """What a header says has been taken out of the samples, which are then no longer counts."""

    @property
    def sign(self) -> int:
        """-1 if a vertical's positive counts mean down, or a horizontal's gain is negative."""
        points_down = self.dip_deg is not None and self.dip_deg >= 90 - MAX_TILT_DEG
        return (self.gain.sign if self.gain else 1) * (-1 if points_down else 1)


def nearest_component(channel: str, dip_deg: float | None, azimuth_deg: float | None) -> str | None:
    """Z, N or E for a channel whose code ends in none of those, if its orientation tells."""
    if dip_deg is None or channel.strip().upper().endswith(("Z", "N", "E", "R", "T")):
        return None
    if abs(dip_deg) >= 90 - MAX_TILT_DEG:
        return "Z"
    if abs(dip_deg) > MAX_TILT_DEG or azimuth_deg is None:
        return None
    return "E" if 45 < azimuth_deg % 180 <= 135 else "N"


def quantity_of_channel(channel: str) -> Quantity | None:
    """What a SEED channel code says that the instrument measures."""
    instrument = channel[1:2].upper()
    if instrument in ("N", "G"):
        return "acceleration"
    return "velocity" if instrument in ("H", "L", "P") else None


def parse_unit(text: str) -> tuple[Quantity, float] | None:
    """The quantity of ground motion that a unit measures, and its size in SI."""
    text = text.lower().replace("²", "2").replace("sec", "s").translate(str.maketrans("", "", " *^()"))
    text = text.removeprefix("counts/").removeprefix("count/").replace("s-1", "/s").replace("s-2", "/s2")
    length, _, per_time = text.partition("/")
    if length in _LENGTHS_M and per_time in _PER_TIME:
        return _PER_TIME[per_time], _LENGTHS_M[length]
    return _NAMED_UNITS.get(text)
