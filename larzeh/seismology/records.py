"""An earthquake's record: its origin, its picks and its magnitudes. A number that is not known is NaN."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

from larzeh.picks import Pick
from larzeh.seismology.magnitudes import Bound, ScaleReading, SensorAmplitude
from larzeh.times import to_datetime

Status = Literal["automatic", "edited", "confirmed", "rejected", "withdrawn"]
"""An analyst rejects an earthquake. It is withdrawn when a centre or a run no longer finds it."""
STANDING = "automatic", "edited", "confirmed"
Source = Literal["centre", "run", "bulletin", "analyst"]
"""Whose solution it is. A bulletin's is one that a run made of imported manual picks."""
NOISE = "not existing"
"""QuakeML's type for an event that was none."""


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
    depth_fixed: bool = False
    """Whether an analyst set the depth."""


class Phase(NamedTuple):
    """A pick as part of an earthquake. `station` is its code in the station file."""

    pick: Pick
    station: str
    arrival: Arrival

    @property
    def fitted(self) -> Pick:
        """The pick as the phase that it was fitted as."""
        return replace(self.pick, phase=self.arrival.phase or self.pick.phase)  # type: ignore[arg-type]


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
    """What a catalogue adds to each of an earthquake's solutions. `number` is 0 until it is first stored."""

    id: str
    number: int = 0
    updated_ns: int = 0
    status: Status = "automatic"
    type: str = "earthquake"
    """QuakeML's word."""
    source: Source = "run"
    author: str = "larzeh"
    note: str = ""
    run: int | None = None
    """The catalogue run whose model and corrections it rests on."""
    public_id: str | None = None
    """Its id in QuakeML, if it came with one."""
    stations: int = 0
    """A centre's count, which may leave out some that have picks."""
    serial: int | None = None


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

    def revised(self, **changes: Any) -> Self:
        return replace(self, revision=(self.revision or Revision(self.id))._replace(**changes))

    @property
    def magnitude(self) -> float | None:
        return self.magnitudes[0].value if self.magnitudes else None
