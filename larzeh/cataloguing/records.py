"""What the stages of a catalogue run keep in their journals."""

from __future__ import annotations

from typing import Any, NamedTuple

from larzeh.archive.jobs.journal import PICKS, Codec
from larzeh.picks import Sensor
from larzeh.seismology.magnitudes import SensorAmplitude
from larzeh.seismology.records import Arrival, Earthquake, Origin, Phase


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
