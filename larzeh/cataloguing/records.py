"""An earthquake of a catalogue run, and how it is kept in the run's journal."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from statistics import median, stdev
from typing import Any, NamedTuple

from larzeh.archive.jobs.journal import Codec
from larzeh.archive.pick import PICKS
from larzeh.cataloguing.association.origins import Arrival, Origin
from larzeh.picks import Pick, Sensor
from larzeh.times import to_datetime

MIN_MAGNITUDE_STATIONS = 2


class Phase(NamedTuple):
    """A pick as part of an earthquake. `station` is its code in the station file."""

    pick: Pick
    station: str
    arrival: Arrival


class StationMagnitude(NamedTuple):
    event: str
    time_ns: int
    """The earthquake's origin time."""
    station: str
    sensor: Sensor
    wood_anderson_m: float
    """The geometric mean of the horizontals' peaks, at a gain of 1."""
    magnitude: float
    clipped: bool


@dataclass(frozen=True)
class Earthquake:
    origin: Origin
    phases: list[Phase]
    amplitudes: tuple[StationMagnitude, ...] = ()

    @property
    def id(self) -> str:
        digest = hashlib.sha256(ascii(self.phases[0].pick.id).encode()).hexdigest()[:6]
        return f"{to_datetime(self.origin.time_ns):%Y%m%dT%H%M%S}-{digest}"

    @property
    def station_magnitudes(self) -> list[float]:
        """Those that count. A clipped station reads low, so it counts only if it reads above the others."""
        sound = [each.magnitude for each in self.amplitudes if not each.clipped]
        floor = median(sound) if sound else -float("inf")
        return sound + [each.magnitude for each in self.amplitudes if each.clipped and each.magnitude > floor]

    @property
    def magnitude(self) -> float | None:
        values = self.station_magnitudes
        return median(values) if len(values) >= MIN_MAGNITUDE_STATIONS else None

    @property
    def magnitude_scatter(self) -> float | None:
        return None if self.magnitude is None else stdev(self.station_magnitudes)


def _encode(earthquake: Earthquake) -> Any:
    return [earthquake.origin, [(PICKS.encode(each.pick), *each[1:]) for each in earthquake.phases]]


def _decode(values: Any) -> Earthquake:
    phases = [Phase(PICKS.decode(pick), station, Arrival(*arrival)) for pick, station, arrival in values[1]]
    return Earthquake(Origin(*values[0]), phases)


EARTHQUAKES = Codec[Earthquake](lambda each: (each.origin.time_ns, each.id), _encode, _decode)
MAGNITUDES = Codec[StationMagnitude](
    lambda each: (each.time_ns, f"{each.event} {each.station}"),
    list,
    lambda values: StationMagnitude._make([*values[:3], Sensor(*values[3]), *values[4:]]),
)
