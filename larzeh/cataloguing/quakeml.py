"""A catalogue as QuakeML 1.2, written one event at a time."""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from lxml.builder import E

from larzeh.archive.outputs.formats import opened
from larzeh.archive.outputs.quakeml import event_parameters, identifier, pick_element, waveform_id
from larzeh.cataloguing.records import Earthquake, Phase
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.times import iso


def write_quakeml(path: Path, earthquakes: Iterable[Earthquake], provenance: Mapping[str, Any]) -> None:
    with opened(path) as file, event_parameters(file, provenance) as xml:
        for earthquake in earthquakes:
            xml.write(_event(earthquake), pretty_print=True)


def _event(earthquake: Earthquake) -> Any:
    name = f"smi:local/larzeh/event/{earthquake.id}"
    return E.event(
        E.preferredOriginID(f"{name}/origin"),
        E.type("earthquake"),
        _origin(earthquake, name),
        *_magnitudes(earthquake, name),
        *(pick_element(phase.pick) for phase in earthquake.phases),
        publicID=name,
    )


def _quantity(tag: str, value: float, error: float | None = None) -> Any:
    return E(tag, E.value(f"{value:.7g}"), *([] if error is None else [E.uncertainty(f"{error:.3g}")]))


def _numbers(**values: float) -> list[Any]:
    return [E(tag, f"{value:.6g}") for tag, value in values.items()]


def _origin(earthquake: Earthquake, name: str) -> Any:
    origin, phases = earthquake.origin, earthquake.phases
    return E.origin(
        E.time(E.value(iso(origin.time_ns)), E.uncertainty(f"{origin.time_error_s:.3f}")),
        _quantity("latitude", origin.latitude),
        _quantity("longitude", origin.longitude),
        _quantity("depth", 1000 * origin.depth_km, 1000 * origin.depth_error_km),
        E.originUncertainty(
            *_numbers(
                minHorizontalUncertainty=1000 * origin.minor_error_km,
                maxHorizontalUncertainty=1000 * origin.major_error_km,
                azimuthMaxHorizontalUncertainty=origin.error_azimuth_deg,
                confidenceLevel=68,
            ),
            E.preferredDescription("uncertainty ellipse"),
        ),
        E.quality(
            *_numbers(
                usedPhaseCount=len(phases),
                usedStationCount=len({phase.station for phase in phases}),
                standardError=origin.rms_s,
                azimuthalGap=origin.gap_deg,
            )
        ),
        E.evaluationMode("automatic"),
        *(_arrival(phase, f"{name}/arrival/{number}") for number, phase in enumerate(phases)),
        publicID=f"{name}/origin",
    )


def _arrival(phase: Phase, name: str) -> Any:
    pick, _, arrival = phase
    return E.arrival(
        E.pickID(identifier("pick", pick.id)),
        E.phase(pick.phase),
        *_numbers(
            timeCorrection=arrival.correction_s,
            azimuth=arrival.azimuth_deg,
            distance=math.degrees(arrival.distance_km / EARTH_RADIUS_KM),
            timeResidual=arrival.residual_s,
            timeWeight=arrival.weight,
        ),
        _quantity("takeoffAngle", arrival.takeoff_deg),
        publicID=name,
    )


def _magnitudes(earthquake: Earthquake, name: str) -> Iterator[Any]:
    if earthquake.magnitude is not None:
        yield E.preferredMagnitudeID(f"{name}/magnitude")
        yield E.magnitude(
            _quantity("mag", round(earthquake.magnitude, 2), earthquake.magnitude_scatter),
            E.type("ML"),
            E.originID(f"{name}/origin"),
            E.stationCount(str(len(earthquake.station_magnitudes))),
            publicID=f"{name}/magnitude",
        )
    picks = {phase.station: phase.pick for phase in earthquake.phases}
    for number, each in enumerate(earthquake.amplitudes):
        yield E.amplitude(
            _quantity("genericAmplitude", each.wood_anderson_m),
            E.type("AML"),
            E.unit("m"),
            E.pickID(identifier("pick", picks[each.station].id)),
            waveform_id(each.sensor),
            *([E.comment(E.text("clipped"))] if each.clipped else []),
            publicID=f"{name}/amplitude/{number}",
        )
        yield E.stationMagnitude(
            E.originID(f"{name}/origin"),
            _quantity("mag", round(each.magnitude, 2)),
            E.type("ML"),
            E.amplitudeID(f"{name}/amplitude/{number}"),
            waveform_id(each.sensor),
            publicID=f"{name}/station-magnitude/{number}",
        )
