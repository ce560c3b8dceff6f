"""StationXML, dataless SEED, SeisComP XML and RESP, read by ObsPy and reduced to what Larzeh uses."""

from __future__ import annotations

import io
import logging
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from larzeh.errors import InputError
from larzeh.tables.text import peek, read_text
from larzeh.waveforms.instruments import ALWAYS_NS, Gain, Orientation
from larzeh.waveforms.stations.lookup import SensorPosition, Station, plain_location, sensor_elevation_m
from larzeh.waveforms.stations.responses import gain_of

MAX_INVENTORY_BYTES = 256 << 20
_XML_ROOTS = {
    "FDSNStationXML": "STATIONXML",
    "seiscomp": "SC3ML",
    "inventory": "INVENTORYXML",
    "xseed": "XSEED",
}
_NAMES = {"STATIONXML": "StationXML", "SC3ML": "SeisComP XML", "INVENTORYXML": "ArcLink XML"}
_XML_ROOT = re.compile(r"<(?:\w+:)?([A-Za-z]\w*)")

log = logging.getLogger(__name__)


class NotStationsError(InputError):
    """A file that is no station file, such as the notes in a folder of them."""


def inventory_format(path: Path, name: str) -> str | None:
    """ObsPy's name for the file's format, or None for a table."""
    head = peek(path)
    if head.lstrip().startswith("<"):
        root = _XML_ROOT.search(re.sub(r"(?s)<!--.*?(-->|$)", "", head))
        if root and root[1] not in _XML_ROOTS:
            cause = f"XML with the root {root[1]}, not StationXML or SeisComP XML"
            raise NotStationsError(f"{name}: {cause}; download it again, or use a CSV")
        return _XML_ROOTS[root[1]] if root else "STATIONXML"
    if head.startswith("000001V"):
        return "SEED"
    return "RESP" if re.search(r"(?m)^B05[02]F0\d ", head) else None


def read_inventory(path: Path, name: str, kind: str) -> Iterator[Station]:
    """Each epoch of each station. RESP holds no places, so those are NaN."""
    import obspy

    if path.stat().st_size > MAX_INVENTORY_BYTES:
        limit = f"{MAX_INVENTORY_BYTES >> 20} MiB"
        raise InputError(
            f"{name}: larger than the {limit} that it may be; split it, or ask for level=channel"
        )
    content = (
        read_text(path, MAX_INVENTORY_BYTES).encode("ascii", "replace")
        if kind == "RESP"
        else path.read_bytes()
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            inventory = obspy.read_inventory(io.BytesIO(content.lstrip()), format=kind)
    except Exception as error:  # ObsPy raises whatever its parser trips on.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name}: not valid {_NAMES.get(kind, kind)} ({cause}); download it again, or use a CSV"
        ) from error
    at_odds: list[tuple[str, float]] = []
    for network in inventory:
        for station in network:
            place = (math.nan, math.nan, 0.0) if kind == "RESP" else _place(station)
            code = f"{network.code.strip()}.{station.code.strip()}"
            yield Station(
                code,
                *place,
                (station.site.name if station.site else "") or "",
                tuple(_gains(code, station, at_odds)),
                *_epoch(station),
                tuple(_orientation(channel) for channel in station if channel.dip is not None),
                positions=() if kind == "RESP" else _positions(station),
            )
    if at_odds:
        cause = "%s: the sensitivity of %s is %.3g times its stages' product, and %d channels disagree in all"
        remedy = (
            "the stages are used unless no instrument has such a gain, so correct the file if they are wrong"
        )
        log.warning(f"{cause}; {remedy}", name, *at_odds[0], len(at_odds))


def _place(station: Any) -> tuple[float, float, float]:
    return float(station.latitude), float(station.longitude), float(station.elevation)


def _positions(station: Any) -> tuple[SensorPosition, ...]:
    own, positions = _place(station), []
    for channel in station:
        latitude, longitude, elevation_m = _place(channel)
        location, code, *epoch = _scope(channel)
        elevation_m = sensor_elevation_m(elevation_m, float(channel.depth), own[2])
        place = (latitude, longitude) if latitude or longitude else own[:2]
        positions.append(SensorPosition(*place, elevation_m, location, code[:2] + "*", *epoch))
    is_apart = any((each.latitude, each.longitude, each.elevation_m) != own for each in positions)
    return tuple(dict.fromkeys(positions)) if is_apart else ()


def _epoch(item: Any) -> tuple[int, int]:
    start, end = item.start_date, item.end_date
    return -ALWAYS_NS if start is None else start.ns, ALWAYS_NS if end is None else end.ns


def _scope(channel: Any) -> tuple[str, str, int, int]:
    return plain_location(channel.location_code), channel.code.upper(), *_epoch(channel)


def _orientation(channel: Any) -> Orientation:
    azimuth_deg = None if channel.azimuth is None else float(channel.azimuth)
    return Orientation(float(channel.dip), azimuth_deg, *_scope(channel))


def _gains(code: str, station: Any, at_odds: list[tuple[str, float]]) -> Iterator[Gain]:
    for channel in station:
        gain, ratio = gain_of(channel.response, channel.sample_rate) if channel.response else (None, None)
        if ratio:
            at_odds.append((f"{code}.{channel.location_code}.{channel.code}", ratio))
        if gain:
            yield Gain(gain.counts_per_unit, gain.quantity, *_scope(channel), gain.sign, gain.response)
