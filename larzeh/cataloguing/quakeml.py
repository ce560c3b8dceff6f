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
    return E(tag, E.value(f"{value:.9g}"), *([] if error is None else [E.uncertainty(f"{error:.3g}")]))


def _numbers(**values: float) -> list[Any]:
    return [E(tag, f"{value:.6g}") for tag, value in values.items()]


def _origin(earthquake: Earthquake, name: str) -> Any:
    origin, phases = earthquake.origin, earthquake.phases
    return E.origin(
        E.time(E.value(iso(origin.time_ns)), E.uncertainty(f"{origin.time_error_s:.3f}")),
        _quantity("latitude", origin.latitude),
        _quantity("longitude", origin.longitude),
        _quantity("depth", 1000 * origin.depth_km, 1000 * origin.depth_error_km),
        E.depthType("from location" if origin.depth_constrained else "other"),
        *([] if origin.depth_constrained else [E.comment(E.text("the picks do not constrain the depth"))]),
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
        E.phase(pick.phase + arrival.branch),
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
    if not earthquake.magnitudes:
        yield E.comment(E.text(f"no magnitude: {earthquake.magnitude_note}"))
        return
    yield E.preferredMagnitudeID(f"{name}/magnitude")
    for rank, size in enumerate(earthquake.magnitudes):
        yield E.magnitude(
            _quantity("mag", round(size.value, 2), size.scatter),
            E.type(size.type),
            E.originID(f"{name}/origin"),
            E.stationCount(str(size.stations)),
            *_remarks(size.bound, "" if rank else earthquake.magnitude_note),
            publicID=f"{name}/magnitude" + f"/{size.type}" * rank,
        )
    picks = {phase.station: phase.pick for phase in earthquake.phases}
    for number, (reading, amplitude, note) in enumerate(earthquake.station_magnitudes):
        yield E.amplitude(
            _quantity("genericAmplitude", amplitude.metres),
            E.type(f"A{reading.scale}"),
            E.unit("m"),
            E.pickID(identifier("pick", picks[reading.station].id)),
            waveform_id(amplitude.sensor),
            *_remarks(reading.bound, note if reading.scale == "ML" else ""),
            publicID=f"{name}/amplitude/{number}",
        )
        yield E.stationMagnitude(
            E.originID(f"{name}/origin"),
            _quantity("mag", round(reading.value, 2)),
            E.type(reading.scale),
            E.amplitudeID(f"{name}/amplitude/{number}"),
            waveform_id(amplitude.sensor),
            publicID=f"{name}/station-magnitude/{number}",
        )


def _remarks(bound: str | None, note: str) -> list[Any]:
    text = ": ".join(filter(None, [bound and f"{bound} bound", note]))
    return [E.comment(E.text(text))] if text else []
