"""Picks and earthquakes as QuakeML 1.2, written one at a time: ObsPy would hold them all in memory."""

import json
import math
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

from lxml import etree
from lxml.builder import E

from larzeh.picks import Pick, Sensor
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.records import Earthquake, Phase, Revision
from larzeh.times import iso

_ROOT = "{http://quakeml.org/xmlns/quakeml/1.2}quakeml"
_NAMESPACES = {None: "http://quakeml.org/xmlns/bed/1.2", "q": "http://quakeml.org/xmlns/quakeml/1.2"}
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_earthquakes(
    earthquakes: Iterable[Earthquake], file: IO[bytes], provenance: Mapping[str, Any]
) -> None:
    with _event_parameters(file, provenance) as xml:
        for earthquake in earthquakes:
            xml.write(_event(earthquake), pretty_print=True)


def write_unassociated(picks: Iterable[Pick], file: IO[bytes], provenance: Mapping[str, Any]) -> None:
    """QuakeML keeps picks only in events, so one event with no origin holds them all."""
    name = _identifier("unassociated", json.dumps(provenance))
    with _event_parameters(file, provenance) as xml, xml.element("event", publicID=name):
        for pick in picks:
            xml.write(_pick_element(pick), pretty_print=True)
            if pick.amplitude_m_s:
                xml.write(_amplitude(pick, pick.amplitude_m_s), pretty_print=True)


@contextmanager
def _event_parameters(file: IO[bytes], provenance: Mapping[str, Any]) -> Iterator[Any]:
    """An open QuakeML document, to which events are written."""
    run = json.dumps(provenance)
    with etree.xmlfile(file, encoding="utf-8") as xml:
        xml.write_declaration()
        with (
            xml.element(_ROOT, nsmap=_NAMESPACES),
            xml.element("eventParameters", publicID=_identifier("run", run)),
        ):
            xml.write("\n", E.comment(E.text(run)), pretty_print=True)
            yield xml


def _identifier(kind: str, name: str) -> str:
    return f"smi:local/larzeh/{kind}/{uuid.uuid5(uuid.NAMESPACE_URL, _text(name))}"


def _text(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def _waveform_id(sensor: Sensor) -> Any:
    names = ("networkCode", "stationCode", "locationCode", "channelCode")
    return E.waveformID(dict(zip(names, map(_text, sensor), strict=True)))


def _pick_element(pick: Pick) -> Any:
    uncertainty = [] if pick.uncertainty_s is None else [E.uncertainty(f"{pick.uncertainty_s:.3f}")]
    element = E.pick(
        E.time(E.value(iso(pick.time_ns)), *uncertainty),
        _waveform_id(pick.sensor),
        E.phaseHint(pick.phase),
        E.evaluationMode("automatic"),
        E.creationInfo(E.author(_text(f"larzeh {pick.model}")[:128])),
        publicID=_identifier("pick", pick.id),
    )
    if pick.polarity:
        element.append(E.polarity("positive" if pick.polarity == "up" else "negative"))
    for name in ("probability", "snr_db"):
        if (value := getattr(pick, name)) is not None:
            element.append(E.comment(E.text(f"{name}={value:.3f}"), id=f"{element.get('publicID')}/{name}"))
    return element


def _amplitude(pick: Pick, amplitude_m_s: float) -> Any:
    return E.amplitude(
        E.genericAmplitude(E.value(f"{amplitude_m_s:.4e}")),
        E.type("PGV"),
        E.unit("m/s"),
        E.pickID(_identifier("pick", pick.id)),
        publicID=_identifier("amplitude", pick.id),
    )


def _event(earthquake: Earthquake) -> Any:
    name = f"smi:local/larzeh/event/{earthquake.id}"
    revision = earthquake.revision
    solution = f"{name}/{revision.number}" if revision else name
    return E.event(
        E.preferredOriginID(f"{solution}/origin"),
        E.type("not existing" if revision and revision.status == "withdrawn" else "earthquake"),
        _origin(earthquake, solution),
        *_magnitudes(earthquake, solution),
        *(_pick_element(phase.pick) for phase in earthquake.phases),
        publicID=name,
    )


def _quantity(tag: str, value: float, error: float | None = None) -> Any:
    return E(tag, E.value(f"{value:.9g}"), *_numbers(uncertainty=error))


def _numbers(**values: float | None) -> list[Any]:
    """Those that are known."""
    return [E(tag, f"{each:.6g}") for tag, each in values.items() if each is not None and math.isfinite(each)]


def _origin(earthquake: Earthquake, name: str) -> Any:
    origin, phases, revision = earthquake.origin, earthquake.phases, earthquake.revision
    is_circle = math.isnan(origin.error_azimuth_deg)
    return E.origin(
        E.time(E.value(iso(origin.time_ns)), *_numbers(uncertainty=origin.time_error_s)),
        _quantity("latitude", origin.latitude),
        _quantity("longitude", origin.longitude),
        _quantity("depth", 1000 * origin.depth_km, 1000 * origin.depth_error_km),
        E.depthType("from location" if origin.depth_constrained else "other"),
        *([] if origin.depth_constrained else [E.comment(E.text("the picks do not constrain the depth"))]),
        E.originUncertainty(
            *_numbers(
                horizontalUncertainty=1000 * origin.major_error_km if is_circle else None,
                minHorizontalUncertainty=1000 * origin.minor_error_km,
                maxHorizontalUncertainty=1000 * origin.major_error_km,
                azimuthMaxHorizontalUncertainty=origin.error_azimuth_deg,
                confidenceLevel=68,
            ),
            E.preferredDescription("horizontal uncertainty" if is_circle else "uncertainty ellipse"),
        ),
        E.quality(
            *_numbers(
                usedPhaseCount=len(phases) or None,
                usedStationCount=(revision and revision.stations) or len({phase.station for phase in phases}),
                standardError=origin.rms_s,
                azimuthalGap=origin.gap_deg,
            )
        ),
        E.evaluationMode("automatic"),
        *([_creation(revision)] if revision else []),
        *(_arrival(phase, f"{name}/arrival/{number}") for number, phase in enumerate(phases)),
        publicID=f"{name}/origin",
    )


def _creation(revision: Revision) -> Any:
    return E.creationInfo(
        E.author("larzeh"), E.version(str(revision.number)), E.creationTime(iso(revision.updated_ns))
    )


def _arrival(phase: Phase, name: str) -> Any:
    pick, _, arrival = phase
    return E.arrival(
        E.pickID(_identifier("pick", pick.id)),
        E.phase((arrival.phase or pick.phase) + arrival.branch),
        *_numbers(
            timeCorrection=arrival.correction_s,
            azimuth=arrival.azimuth_deg,
            distance=math.degrees(arrival.distance_km / EARTH_RADIUS_KM),
            timeResidual=arrival.residual_s,
            timeWeight=arrival.weight,
        ),
        *([] if math.isnan(arrival.takeoff_deg) else [_quantity("takeoffAngle", arrival.takeoff_deg)]),
        publicID=name,
    )


def _magnitudes(earthquake: Earthquake, name: str) -> Iterator[Any]:
    if not earthquake.magnitudes:
        yield E.comment(E.text(": ".join(filter(None, ["no magnitude", earthquake.magnitude_note]))))
        return
    yield E.preferredMagnitudeID(f"{name}/magnitude")
    for rank, size in enumerate(earthquake.magnitudes):
        yield E.magnitude(
            _quantity("mag", round(size.value, 2), size.scatter),
            E.type(size.type),
            E.originID(f"{name}/origin"),
            *_numbers(stationCount=size.stations or None),
            E.evaluationMode("automatic"),
            *_remarks(size.bound, "" if rank else earthquake.magnitude_note),
            publicID=f"{name}/magnitude" + f"/{size.type}" * rank,
        )
    picks = {phase.station: phase.pick for phase in earthquake.phases}
    for number, (reading, amplitude, note) in enumerate(earthquake.station_magnitudes):
        pick, amplitude_id = picks[reading.station], f"{name}/amplitude/{number}"
        if amplitude:
            yield E.amplitude(
                _quantity("genericAmplitude", amplitude.metres),
                E.type(f"A{reading.scale}"),
                E.unit("m"),
                E.pickID(_identifier("pick", pick.id)),
                _waveform_id(amplitude.sensor),
                *_remarks(reading.bound, note if reading.scale == "ML" else ""),
                publicID=amplitude_id,
            )
        yield E.stationMagnitude(
            E.originID(f"{name}/origin"),
            _quantity("mag", round(reading.value, 2)),
            E.type(reading.scale),
            *([E.amplitudeID(amplitude_id)] if amplitude else []),
            _waveform_id((amplitude or pick).sensor),
            publicID=f"{name}/station-magnitude/{number}",
        )


def _remarks(bound: str | None, note: str) -> list[Any]:
    text = ": ".join(filter(None, [bound and f"{bound} bound", note]))
    return [E.comment(E.text(text))] if text else []
