"""An earthquake of a catalogue run, and how it is kept in the run's journal."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

from larzeh.archive.jobs.journal import Codec
from larzeh.archive.pick import PICKS
from larzeh.cataloguing.association.origins import Arrival, Origin
from larzeh.picks import Pick, Sensor
from larzeh.seismology.magnitudes import Bound, Reading, Scale, SensorAmplitude
from larzeh.times import to_datetime


class Phase(NamedTuple):
    """A pick as part of an earthquake. `station` is its code in the station file."""

    pick: Pick
    station: str
    arrival: Arrival


class Measurement(NamedTuple):
    """What one station shows of an earthquake's size."""

    event: str
    time_ns: int
    """The earthquake's origin time."""
    station: str
    hypocentral_km: float
    amplitudes: list[SensorAmplitude]
    note: str
    """Why it has no amplitude for ML, or only a bound or an estimate."""


class StationMagnitude(NamedTuple):
    reading: Reading
    amplitude: SensorAmplitude
    note: str


class NetworkMagnitude(NamedTuple):
    type: Scale
    value: float
    scatter: float | None
    stations: int
    bound: Bound | None


@dataclass(frozen=True)
class Earthquake:
    origin: Origin
    phases: list[Phase]
    magnitudes: tuple[NetworkMagnitude, ...] = ()
    """The preferred one comes first, and ML last."""
    station_magnitudes: tuple[StationMagnitude, ...] = ()
    magnitude_note: str = ""
    """Why it has no magnitude, or only a bound or an estimate."""

    @property
    def id(self) -> str:
        digest = hashlib.sha256(ascii(self.phases[0].pick.id).encode()).hexdigest()[:6]
        return f"{to_datetime(self.origin.time_ns):%Y%m%dT%H%M%S}-{digest}"

    @property
    def magnitude(self) -> float | None:
        return self.magnitudes[0].value if self.magnitudes else None


def _encode(earthquake: Earthquake) -> Any:
    return [earthquake.origin, [(PICKS.encode(each.pick), *each[1:]) for each in earthquake.phases]]


def _decode(values: Any) -> Earthquake:
    phases = [Phase(PICKS.decode(pick), station, Arrival(*arrival)) for pick, station, arrival in values[1]]
    return Earthquake(Origin(*values[0]), phases)


EARTHQUAKES = Codec[Earthquake](lambda each: (each.origin.time_ns, each.id), _encode, _decode)
MEASUREMENTS = Codec[Measurement](
    lambda each: (each.time_ns, f"{each.event} {each.station}"),
    list,
    lambda values: Measurement._make(values)._replace(
        amplitudes=[SensorAmplitude(scale, Sensor(*sensor), *rest) for scale, sensor, *rest in values[4]]
    ),
)
