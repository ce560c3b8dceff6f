"""Earthquakes as agencies list them: in tables, and in the formats that ObsPy reads."""

from __future__ import annotations

import logging
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from larzeh.archive.inputs.pick_tables import event_id, is_deleted
from larzeh.errors import InputError
from larzeh.tables.columns import PLACE, TIME, aliases_of
from larzeh.tables.places import read_place
from larzeh.tables.rows import read_table
from larzeh.tables.text import WrongFileError, peek, read_text
from larzeh.times import iso
from larzeh.waveforms.formats.obspy_formats import matching_format

MAX_BULLETIN_BYTES = 256 << 20
XML_FORMATS = {"QUAKEML": "QuakeML", "SC3ML": "SeisComP XML"}
_TEXT_FORMATS = {
    "NLLOC_HYP": "NonLinLoc",
    "HYPODDPHA": "hypoDD",
    "IMS10BULLETIN": "ISF",
    "GSE2": "GSE2",
    "NORDIC": "Nordic",
    "MCHEDR": "MCHEDR",
    "EVT": "Seismic Handler",
    **{name: name for name in ("NDK", "CMTSOLUTION", "ZMAP", "SCARDEC")},
}
# By default ObsPy drops the picks of an ISF event that does not say which origin they belong to.
_OPTIONS = {"IMS10BULLETIN": {"skip_orphan": False, "origin_specific_to_comments": True}}
_MADE_UP_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_MAGNITUDES = ("magnitude", "mw", "ml", "mlv", "mb", "ms", "md", "mc")
_ALIASES = aliases_of("event event_type evaluation_status") | aliases_of(
    f"{TIME} {PLACE} depth_km {' '.join(_MAGNITUDES)}",
    ["origin", "event", "source", "source_origin", "ev"],
)
_ALIASES["time"] += ["?origin", "?ot", "?dt"]
_HEADERLESS = {  # hypoDD's results.
    r"\d+( -?[\d.]+){9} \d{4}( -?[\d.]+){13}": "id lat lon depth x y z ex ey ez year month day hour minute "
    "second mag nccp nccs nctp ncts rcc rct cid"
}

log = logging.getLogger(__name__)


class ListedEvent(NamedTuple):
    """An earthquake in a catalogue."""

    id: str
    time_ns: int
    latitude: float
    longitude: float
    depth_km: float | None
    magnitude: float | None


class BulletinEvent(NamedTuple):
    """An event as ObsPy gives it, with its preferred origin and its type as the agency wrote it."""

    event: Any
    origin: Any
    type: str
    format: str

    @property
    def magnitude(self) -> float | None:
        size = self.event.preferred_magnitude() or next(iter(self.event.magnitudes), None)
        return None if size is None or size.mag is None else float(size.mag)

    @property
    def id(self) -> str:
        name = str(self.event.resource_id)
        times_ns = [
            each.time.ns for each in ([self.origin] if self.origin else self.event.picks) if each.time
        ]
        # ObsPy makes up another at each reading.
        is_made_up = self.format not in XML_FORMATS and _MADE_UP_ID.search(name)
        return iso(min(times_ns)) if is_made_up and times_ns else name


def read_event_file(path: Path, name: str) -> list[ListedEvent]:
    """The located events of a file of any kind, less those that it marks as not real."""
    if (found := read_with_obspy(path, name)) is None:
        return _from_table(path, name)
    events = [
        ListedEvent(
            each.id, at.time.ns, at.latitude, at.longitude, at.depth and at.depth / 1000, each.magnitude
        )
        for each in found
        if (at := each.origin) and None not in (at.time, at.latitude, at.longitude)
    ]
    if found and not events:
        raise WrongFileError(f"{name}: none of its events has a time and a place; export their origins too")
    return events


def _from_table(path: Path, name: str) -> list[ListedEvent]:
    required = ["time|hour", "latitude", "longitude"]
    table = read_table(path, required, _ALIASES, name=name, headerless=_HEADERLESS)
    if table.unknown.keys() & {"phase", "phase_type"} and "origin" not in table.typed.get("time", "").lower():
        raise WrongFileError(f"{name}: lists picks, with no origin_time; give a list of their events")
    sizes = [each for each in _MAGNITUDES if each in table.columns]
    lacking = {"depth_km": "the events have no depths"}
    if not sizes:
        lacking["magnitude"] = "the events have no magnitudes"
    if any(re.search("id|no|num|index|name|code", name) for name in table.unknown):
        lacking["event"] = "the events have no ids"
    if not lacking.keys() <= table.columns.keys():
        table.warn_of_unknown(**lacking)
    return [
        ListedEvent(
            event_id(row, "event"),
            row.time_ns("time"),
            *read_place(row),
            row.number("depth_km", -10, 1000) if row.has("depth_km") else None,
            # Programs write -9.9, -99 or 99 for a magnitude that they do not know.
            next((size for each in sizes if row.has(each) and abs(size := row.number(each)) < 9.85), None),
        )
        for row in table
        if not is_deleted(row.text("event_type"), row.text("evaluation_status"))
    ]


def read_with_obspy(path: Path, name: str) -> list[BulletinEvent] | None:
    """The events of a file that ObsPy knows, less those that it marks as not real. None for any other."""
    head = peek(path).lstrip("\n")
    with tempfile.TemporaryDirectory(prefix="larzeh-") as folder:
        # ObsPy's readers count columns in bytes, and take no UTF-16, so they get a plain copy.
        copy = Path(folder) / "bulletin"
        copy.write_bytes(head.encode("ascii", "replace"))
        if head.lstrip().startswith("<") and "<html" not in head[:500].lower():
            kind = "SC3ML" if "<seiscomp" in head else "QUAKEML"
        elif not (kind := (head and matching_format(copy, "event", _TEXT_FORMATS)) or ""):
            return None
        if path.stat().st_size > MAX_BULLETIN_BYTES:
            limit = f"{MAX_BULLETIN_BYTES >> 20} MiB"
            raise InputError(f"{name}: larger than the {limit} that a bulletin may be; split it")
        found = _parsed(read_text(path, MAX_BULLETIN_BYTES, name), copy, name, kind)
    # NonLinLoc rejects a location, where an agency rejects the event.
    real = [
        each
        for each in found
        if not is_deleted(each.type, kind in XML_FORMATS and each.origin and each.origin.evaluation_status)
    ]
    if count := len(found) - len(real):
        log.warning(
            "%s: left out %d events that it marks as not existing, rejected or duplicate", name, count
        )
    return real


def _parsed(text: str, copy: Path, name: str, kind: str) -> list[BulletinEvent]:
    import obspy

    try:
        is_xml = kind in XML_FORMATS
        content, types = _plain_xml(text) if is_xml else (text.lstrip("\n").encode("ascii", "replace"), [])
        copy.write_bytes(content)
        with warnings.catch_warnings(action="ignore"):
            events = obspy.read_events(str(copy), kind, check_compression=False, **_OPTIONS.get(kind, {}))
        return [
            BulletinEvent(
                event, event.preferred_origin() or next(iter(event.origins), None), word or "", kind
            )
            for event, word in zip(events, types or [each.event_type for each in events], strict=True)
        ]
    except Exception as error:  # ObsPy's readers share no narrower base.
        cause = " ".join(str(error).replace(str(copy), name).split())[:200] or type(error).__name__
        title = (_TEXT_FORMATS | XML_FORMATS)[kind]
        raise InputError(f"{name}: damaged, or not {title} ({cause}); export it again") from error


def _plain_xml(text: str) -> tuple[bytes, list[str]]:
    """The document less its events' types, and those. ObsPy drops an event whose type it does not know."""
    from lxml import etree

    body = re.sub(r"^\s*(<\?xml.*?\?>)?", "", text, count=1)
    root, types = etree.fromstring(body.encode(), etree.XMLParser(resolve_entities=False)), []
    for event in root.iterfind("*/{*}event"):
        types.append(event.findtext("{*}type", "").strip().lower().replace("_", " "))
        for element in event.findall("{*}type"):
            event.remove(element)
    # SeisComP's mark of an arrival that was switched off would be lost, with its weight.
    for used in root.iterfind("*/*/{*}arrival/{*}timeUsed"):
        if used.text in ("false", "0"):
            arrival, used.text = used.getparent(), "true"
            etree.strip_elements(arrival, "{*}weight")
            etree.SubElement(arrival, used.tag.replace("timeUsed", "weight")).text = "0"
    return etree.tostring(root), types
