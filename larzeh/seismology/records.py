"""An earthquake's record: its origin, its picks and its magnitudes. A number that is not known is NaN."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

from larzeh.picks import Pick
from larzeh.seismology.magnitudes import Bound, ScaleReading, SensorAmplitude
from larzeh.times import to_datetime


class Arrival(NamedTuple):
    pick: int
    """Its position among the picks."""
    residual_s: float
    correction_s: float
    weight: float
    """From 0 to 1, the highest of its earthquake."""
    distance_km: float
    azimuth_deg: float
    takeoff_deg: float
    """From straight down."""
    branch: str = ""
    """g, b or n, if it was not fitted as whichever wave comes first."""
    phase: str = ""
    """What it was fitted as, where that need not be what the picker took it for."""


class Origin(NamedTuple):
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float
    """Below sea level."""
    major_error_km: float
    minor_error_km: float
    error_azimuth_deg: float
    """The 68% ellipse of the epicentre."""
    depth_error_km: float
    time_error_s: float
    rms_s: float
    gap_deg: float
    score: float
    depth_constrained: bool = True
    """False if the depth owes more to where earthquakes usually are than to the picks."""


class Phase(NamedTuple):
    """A pick as part of an earthquake. `station` is its code in the station file."""

    pick: Pick
    station: str
    arrival: Arrival


class StationMagnitude(NamedTuple):
    reading: ScaleReading
    amplitude: SensorAmplitude | None
    note: str


class NetworkMagnitude(NamedTuple):
    type: str
    value: float
    scatter: float | None
    stations: int
    bound: Bound | None


class Revision(NamedTuple):
    """What a centre adds to an earthquake, of which it gives one solution after another."""

    id: str
    number: int
    updated_ns: int
    stations: int
    is_withdrawn: bool


@dataclass(frozen=True)
class Earthquake:
    origin: Origin
    phases: list[Phase]
    magnitudes: tuple[NetworkMagnitude, ...] = ()
    """The preferred one comes first, and ML last."""
    station_magnitudes: tuple[StationMagnitude, ...] = ()
    magnitude_note: str = ""
    """Why it has no magnitude, or only a bound or an estimate."""
    revision: Revision | None = None

    @property
    def id(self) -> str:
        if self.revision:
            return self.revision.id
        digest = hashlib.sha256(ascii(self.phases[0].pick.id).encode()).hexdigest()[:6]
        return f"{to_datetime(self.origin.time_ns):%Y%m%dT%H%M%S}-{digest}"

    @property
    def magnitude(self) -> float | None:
        return self.magnitudes[0].value if self.magnitudes else None
