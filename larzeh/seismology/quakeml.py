"""Picks and earthquakes as QuakeML 1.2, written one at a time: ObsPy would hold them all in memory.

Elements are put together as text, which is several times as quick as building a tree of them.
"""

import hashlib
import json
import math
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from html import escape
from typing import IO, Any

from larzeh.picks import Pick, Sensor
from larzeh.seismology.geometry import EARTH_RADIUS_KM
from larzeh.seismology.records import Earthquake, Phase, Revision
from larzeh.times import iso

AGENCY = "larzeh"
"""That of a catalogue that names none."""
_START = """<?xml version='1.0' encoding='utf-8'?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">"""
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_PUBLIC_ID = re.compile(
    r"(smi|quakeml):[^\W_][\w\-.*()~']{2,}/[\w\-.*()~'][\w\-.*()+?~'=,;#/&]{0,200}", re.ASCII
)
_STATUSES = {"automatic": "preliminary", "edited": "reviewed", "withdrawn": "rejected"}


def is_public_id(text: str) -> bool:
    """Whether QuakeML's schema allows it as an id."""
    return bool(_PUBLIC_ID.fullmatch(text))


def event_type(status: str, stated: str) -> str:
    """The type that tells any reader whether there was such an event."""
    return "not existing" if status in ("rejected", "withdrawn") and stated == "earthquake" else stated


def document(provenance: Mapping[str, Any], agency: str | None = None, of: str = "") -> tuple[str, str]:
    """The text before and after the events. `of` sets its id apart from others of the same provenance."""
    run = json.dumps(provenance, default=str)
    name = _identifier("run", run + of)
    start = f'{_START}<eventParameters publicID="{name}">\n{_comment(name, "run", run)}{_creation(agency)}\n'
    return start, "</eventParameters></q:quakeml>\n"


def write_earthquakes(
    histories: Iterable[Sequence[Earthquake]],
    file: IO[bytes],
    provenance: Mapping[str, Any],
    agency: str | None = None,
) -> None:
    start, end = document(provenance, agency)
    file.write(start.encode())
    file.writelines(event(solutions, agency).encode() for solutions in histories)
    file.write(end.encode())


def write_unassociated(picks: Iterable[Pick], file: IO[bytes], provenance: Mapping[str, Any]) -> None:
    """QuakeML keeps picks only in events, so one event with no origin holds them all. Its id is theirs."""
    with tempfile.TemporaryFile() as body:
        for pick in picks:
            body.write(_pick(pick).encode())
            if pick.amplitude_m_s:
                body.write(_peak_velocity(pick, pick.amplitude_m_s).encode())
        body.seek(0)
        digest = hashlib.file_digest(body, "sha256").hexdigest()
        start, end = document(provenance, of=digest)
        file.write(f'{start}<event publicID="{_identifier("unassociated", start)}">\n'.encode())
        body.seek(0)
        shutil.copyfileobj(body, file)
    file.write(f"</event>\n{end}".encode())


def event(solutions: Sequence[Earthquake], agency: str | None = None) -> str:
    """An earthquake with the origins and magnitudes of some of its solutions. The last is the preferred."""
    last = solutions[-1]
    revision, own = _revision(last), f"smi:local/larzeh/event/{_text(last.id)}"
    preferred, picks = (
        f"{own}/{revision.number}",
        {_pick_id(p.pick): p.pick for e in solutions for p in e.phases},
    )
    unsized = ": ".join(filter(None, ["no magnitude", last.magnitude_note]))
    return _element(
        "event",
        _text(revision.public_id) if revision.public_id else own,
        _tags(
            preferredOriginID=f"{preferred}/origin", type=_text(event_type(revision.status, revision.type))
        ),
        _tags(preferredMagnitudeID=f"{preferred}/magnitude")
        if last.magnitudes
        else _comment(own, "size", unsized),
        _creation(agency, revision),
        "\n",
        *(
            part(each, f"{own}/{_revision(each).number}", agency)
            for each in reversed(solutions)
            for part in (_origin, _magnitudes)
        ),
        *map(_pick, picks.values()),
    )


def _revision(earthquake: Earthquake) -> Revision:
    return earthquake.revision or Revision(earthquake.id)


def _identifier(kind: str, name: str) -> str:
    return _hashed(kind, _NOT_XML.sub("\ufffd", name))


@lru_cache(4096)
def _hashed(kind: str, name: str) -> str:
    return f"smi:local/larzeh/{kind}/{uuid.uuid5(uuid.NAMESPACE_URL, name)}"


def _pick_id(pick: Pick) -> str:
    if pick.public_id and is_public_id(pick.public_id):
        return _text(pick.public_id)
    return _identifier("pick", pick.id)


def _text(text: str) -> str:
    """Anything that a user or a file gave goes through this."""
    return escape(_NOT_XML.sub("\ufffd", text))


def _element(tag: str, name: str, *parts: str) -> str:
    return f'<{tag} publicID="{name}">{"".join(parts)}</{tag}>\n'


def _tags(**texts: object) -> str:
    return "".join([f"<{tag}>{text}</{tag}>" for tag, text in texts.items() if text])


def _numbers(**values: float | None) -> str:
    """Those that are known."""
    return "".join(
        [f"<{tag}>{n:.6g}</{tag}>" for tag, n in values.items() if n is not None and math.isfinite(n)]
    )


def _quantity(value: float, error: float | None = None) -> str:
    return f"<value>{value:.9g}</value>{_numbers(uncertainty=error)}" if math.isfinite(value) else ""


def _comment(owner: str, name: str, text: str) -> str:
    """SeisComP keys an object's comments by their ids."""
    return f'<comment id="{owner}/{name}"><text>{_text(text)}</text></comment>' if text else ""


def _creation(agency: str | None, revision: Revision | None = None) -> str:
    about = _tags(agencyID=_text((agency or AGENCY)[:64]))
    if revision:
        author, time = _text(revision.author[:128]), iso(revision.updated_ns)
        about += _tags(author=author, version=revision.number, creationTime=time)
    return _tags(creationInfo=about)


@lru_cache(4096)
def _waveform_id(sensor: Sensor, channel: str) -> str:
    codes = zip(Sensor._fields, (*sensor[:3], channel), strict=True)
    return "<waveformID" + "".join(f' {name}Code="{_text(code)}"' for name, code in codes) + "/>"


def _pick(pick: Pick) -> str:
    name = _pick_id(pick)
    author = pick.author or (f"larzeh {pick.model}" if pick.model else "")
    mode = pick.mode or ("automatic" if pick.model or pick.probability is not None else None)
    return _element(
        "pick",
        name,
        f"<time><value>{iso(pick.time_ns)}</value>{_numbers(uncertainty=pick.uncertainty_s)}</time>",
        _waveform_id(pick.sensor, pick.channel),
        _tags(
            phaseHint=pick.phase,
            polarity=pick.polarity and ("positive" if pick.polarity == "up" else "negative"),
            evaluationMode=mode,
            creationInfo=author and f"<author>{_text(author[:128])}</author>",
        ),
        *(
            _comment(name, key, f"{key}={value:.3f}")
            for key, value in (("probability", pick.probability), ("snr_db", pick.snr_db))
            if value is not None
        ),
    )


def _peak_velocity(pick: Pick, amplitude_m_s: float) -> str:
    about = _tags(genericAmplitude=f"<value>{amplitude_m_s:.4e}</value>", type="PGV", unit="m/s")
    return _element("amplitude", _identifier("amplitude", pick.id), about, _tags(pickID=_pick_id(pick)))


def _evaluation(revision: Revision) -> str:
    return _tags(
        evaluationMode="manual" if revision.source == "analyst" else "automatic",
        evaluationStatus=_STATUSES.get(revision.status, revision.status),
    )


def _origin(earthquake: Earthquake, name: str, agency: str | None) -> str:
    origin, phases, revision = earthquake.origin, earthquake.phases, _revision(earthquake)
    is_circle, is_open = (
        math.isnan(origin.error_azimuth_deg),
        not (origin.depth_constrained or origin.depth_fixed),
    )
    uncertainty = _numbers(
        horizontalUncertainty=1000 * origin.major_error_km if is_circle else None,
        minHorizontalUncertainty=1000 * origin.minor_error_km,
        maxHorizontalUncertainty=1000 * origin.major_error_km,
        azimuthMaxHorizontalUncertainty=origin.error_azimuth_deg,
        confidenceLevel=68,
    ) + _tags(preferredDescription="horizontal uncertainty" if is_circle else "uncertainty ellipse")
    quality = _numbers(
        usedPhaseCount=len(phases) or None,
        usedStationCount=revision.stations or len({phase.station for phase in phases}),
        standardError=origin.rms_s,
        azimuthalGap=origin.gap_deg,
    )
    return _element(
        "origin",
        f"{name}/origin",
        _tags(
            time=f"<value>{iso(origin.time_ns)}</value>{_numbers(uncertainty=origin.time_error_s)}",
            latitude=_quantity(origin.latitude),
            longitude=_quantity(origin.longitude),
            depth=_quantity(
                1000 * origin.depth_km, None if origin.depth_fixed else 1000 * origin.depth_error_km
            ),
            depthType="operator assigned" if origin.depth_fixed else "other" if is_open else "from location",
            originUncertainty=uncertainty,
            quality=quality,
        ),
        _comment(name, "depth", "the picks do not constrain the depth" * is_open),
        _comment(name, "note", revision.note),
        _evaluation(revision),
        _creation(agency, revision),
        "\n",
        *(_arrival(phase, f"{name}/arrival/{number}") for number, phase in enumerate(phases)),
    )


def _arrival(phase: Phase, name: str) -> str:
    pick, _, arrival = phase
    return _element(
        "arrival",
        name,
        f"<pickID>{_pick_id(pick)}</pickID><phase>{arrival.phase or pick.phase}{arrival.branch}</phase>",
        _numbers(
            timeCorrection=arrival.correction_s,
            azimuth=arrival.azimuth_deg,
            distance=math.degrees(arrival.distance_km / EARTH_RADIUS_KM),
            timeResidual=arrival.residual_s,
            timeWeight=arrival.weight,
        ),
        _tags(takeoffAngle=_quantity(arrival.takeoff_deg)),
    )


def _magnitudes(earthquake: Earthquake, name: str, agency: str | None) -> str:
    revision, parts = _revision(earthquake), []
    for rank, size in enumerate(earthquake.magnitudes):
        own = f"{name}/magnitude" + f"/{_text(size.type)}" * rank
        about = _tags(
            mag=_quantity(round(size.value, 2), size.scatter),
            type=_text(size.type),
            originID=f"{name}/origin",
            stationCount=size.stations,
        )
        remarks = _remarks(own, size.bound, "" if rank else earthquake.magnitude_note)
        parts.append(
            _element("magnitude", own, about, _evaluation(revision), _creation(agency, revision), remarks)
        )
    return "".join([*parts, *_station_magnitudes(earthquake, name)]) if parts else ""


def _station_magnitudes(earthquake: Earthquake, name: str) -> Iterator[str]:
    picks = {phase.station: phase.pick for phase in earthquake.phases}
    for number, (reading, amplitude, note) in enumerate(earthquake.station_magnitudes):
        if (pick := picks.get(reading.station)) is None:
            continue
        # An amplitude is that of both horizontals, so it names the sensor and no one channel.
        sensor, own, scale = (amplitude or pick).sensor, f"{name}/amplitude/{number}", _text(reading.scale)
        where = _waveform_id(sensor, sensor.channel)
        if amplitude:
            peak = _quantity(amplitude.metres)
            about = _tags(genericAmplitude=peak, type=f"A{scale}", unit="m", pickID=_pick_id(pick))
            yield _element(
                "amplitude", own, about, where, _remarks(own, reading.bound, note * (scale == "ML"))
            )
        size = _quantity(round(reading.value, 2))
        about = _tags(originID=f"{name}/origin", mag=size, type=scale, amplitudeID=amplitude and own)
        yield _element("stationMagnitude", f"{name}/station-magnitude/{number}", about, where)


def _remarks(owner: str, bound: str | None, note: str) -> str:
    return _comment(owner, "note", ": ".join(filter(None, [bound and f"{bound} bound", note])))
