"""Where stations stand and what their counts mean, from StationXML or a table, looked up at data time."""

from __future__ import annotations

import math
import os
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

from larzeh.errors import InputError
from larzeh.tables import Row, read_table

Quantity = Literal["displacement", "velocity", "acceleration"]
MAX_XML_BYTES = 256 << 20
_ALWAYS = 2**63 - 1

_LENGTHS_M = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "nm": 1e-9}
_PER_TIME: dict[str, Quantity] = {
    "": "displacement",
    "s": "velocity",
    "s2": "acceleration",
    "s/s": "acceleration",
}
_NAMED_UNITS: dict[str, tuple[Quantity, float]] = {
    "g": ("acceleration", 9.80665),
    "gal": ("acceleration", 0.01),
    "velocity": ("velocity", 1.0),
    "acceleration": ("acceleration", 1.0),
}
_ALIASES = {
    "network": ["net", "network_code", "station_network_code"],
    "station": ["sta", "code", "id", "station_code", "station_id"],
    "location": ["loc", "location_code"],
    "channel": ["cha", "chan", "channel_code"],
    "latitude": ["lat", "latitude_deg", "station_latitude", "station_latitude_deg", "stla"],
    "longitude": [
        "lon",
        "long",
        "lng",
        "longitude_deg",
        "station_longitude",
        "station_longitude_deg",
        "stlo",
    ],
    "elevation_m": ["elevation", "elev", "elev_m", "altitude", "station_elevation_m", "stel"],
    "gain": ["sensitivity", "scale"],
    "unit": ["units", "scaleunits", "scale_units", "input_units", "gain_unit"],
    "start": ["starttime", "start_time", "start_date"],
    "end": ["endtime", "end_time", "end_date"],
    "name": ["sitename", "site_name", "site"],
}


@dataclass(frozen=True, slots=True)
class Gain:
    """Counts for one m, m/s or m/s². `location` and `channel` may be patterns."""

    counts_per_unit: float
    quantity: Quantity
    location: str = "*"
    channel: str = "*"
    start_ns: int = -_ALWAYS
    end_ns: int = _ALWAYS


@dataclass(frozen=True, slots=True)
class Station:
    """One epoch of a station. `code` is NET.STA; with no network, it stands for that station in any."""

    code: str
    latitude: float
    longitude: float
    elevation_m: float = 0.0
    name: str = ""
    gains: tuple[Gain, ...] = ()
    start_ns: int = -_ALWAYS
    end_ns: int = _ALWAYS


class Stations:
    """Iterating gives each station's latest epoch. Codes match in either case."""

    def __init__(self, epochs: Iterable[Station]) -> None:
        self._epochs: dict[str, list[Station]] = {}
        for epoch in sorted(epochs, key=lambda epoch: (epoch.code, -epoch.start_ns)):
            self._epochs.setdefault(epoch.code.upper(), []).append(epoch)

    def __len__(self) -> int:
        return len(self._epochs)

    def __iter__(self) -> Iterator[Station]:
        return (epochs[0] for epochs in self._epochs.values())

    def __contains__(self, code: str) -> bool:
        return bool(self._of(code))

    def subset(self, codes: Iterable[str]) -> Stations:
        return Stations({epoch for code in codes for epoch in self._of(code)})

    def at(self, code: str, time_ns: int | None = None) -> Station | None:
        """The station NET.STA as it was at that time, or at its latest. None if it was not open."""
        for epoch in self._of(code):
            if time_ns is None or epoch.start_ns <= time_ns < epoch.end_ns:
                return epoch
        return None

    def gain(self, code: str, location: str, channel: str, time_ns: int) -> Gain | None:
        matching = [
            gain
            for epoch in self._of(code)
            for gain in epoch.gains
            if gain.start_ns <= time_ns < gain.end_ns
            and fnmatchcase(_location(location), gain.location)
            and fnmatchcase(channel.upper(), gain.channel)
        ]
        return min(matching, key=_vagueness, default=None)

    def _of(self, code: str) -> list[Station]:
        code = code.upper()
        return self._epochs.get(code) or self._epochs.get("." + code.partition(".")[2], [])


def _vagueness(gain: Gain) -> tuple[int, int, int]:
    return -len(gain.channel.strip("*?")), gain.location == "*", -gain.start_ns


def _location(code: str) -> str:
    code = code.strip(" -").upper()
    return code.zfill(2) if code.isdigit() else code  # A spreadsheet turns 00 into 0.


def read_stations(path: str | os.PathLike[str]) -> Stations:
    """The stations in a StationXML file, or in a table with station, latitude and longitude columns."""
    try:
        with Path(path).open("rb") as file:
            opening = file.read(256).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    except OSError as error:
        raise InputError(f"{path}: cannot read the stations ({error.strerror}); check the path") from error
    stations = Stations(_from_xml(Path(path)) if opening.startswith(b"<") else _from_table(path))
    if not stations:
        raise InputError(f"{path}: lists no stations; add at least one")
    return stations


def quantity_of_channel(channel: str) -> Quantity | None:
    """What a SEED channel code says that the instrument measures."""
    instrument = channel[1:2].upper()
    if instrument in ("N", "G"):
        return "acceleration"
    return "velocity" if instrument in ("H", "L", "P") else None


def _unit(text: str) -> tuple[Quantity, float] | None:
    """The quantity that a unit measures, and its size in SI."""
    text = text.lower().replace("²", "2").replace("sec", "s").translate(str.maketrans("", "", " *^()"))
    text = text.removeprefix("counts/").removeprefix("count/")
    length, _, per_time = text.partition("/")
    if length in _LENGTHS_M and per_time in _PER_TIME:
        return _PER_TIME[per_time], _LENGTHS_M[length]
    return _NAMED_UNITS.get(text)


def _from_xml(path: Path) -> Iterator[Station]:
    from obspy import read_inventory

    if path.stat().st_size > MAX_XML_BYTES:
        raise InputError(f"{path}: larger than the 256 MiB that StationXML may be; ask for level=channel")
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            inventory = read_inventory(file, format="STATIONXML")
    except Exception as error:  # ObsPy raises whatever its parser trips on.
        raise InputError(
            f"{path}: not valid StationXML ({error}); download it again, or use a CSV"
        ) from error
    for network in inventory:
        for station in network:
            place = float(station.latitude), float(station.longitude), float(station.elevation)
            gains = tuple(gain for channel in station if (gain := _channel_gain(channel)))
            name = (station.site.name if station.site else "") or ""
            yield Station(f"{network.code}.{station.code}", *place, name, gains, *_epoch(station))


def _epoch(item: Any) -> tuple[int, int]:
    return item.start_date.ns if item.start_date else -_ALWAYS, item.end_date.ns if item.end_date else _ALWAYS


def _channel_gain(channel: Any) -> Gain | None:
    sensitivity = channel.response and channel.response.instrument_sensitivity
    unit = sensitivity and _unit(sensitivity.input_units or "")
    if not unit or not sensitivity.value or not math.isfinite(sensitivity.value):
        return None
    codes = _location(channel.location_code), channel.code.upper()
    return Gain(abs(sensitivity.value) / unit[1], unit[0], *codes, *_epoch(channel))


def _from_table(path: str | os.PathLike[str]) -> Iterator[Station]:
    places: dict[tuple[str, int, int], tuple[float, float]] = {}
    for row in read_table(path, ["station", "latitude", "longitude"], _ALIASES):
        station = _row_station(row)
        place = station.latitude, station.longitude
        first = places.setdefault((station.code, station.start_ns, station.end_ns), place)
        if math.dist(first, place) > 0.05:
            raise row.error(
                f"{station.code} is listed at two places; keep one, or give each a start and an end"
            )
        yield station


def _code(row: Row, column: str) -> str:
    return unicodedata.normalize("NFKC", row.text(column)).strip(". ").upper()


def _row_station(row: Row) -> Station:
    network, code = _code(row, "network"), _code(row, "station")
    if "." in code:
        network, code = code.split(".")[:2]
    if not code:
        raise row.error("no station code; fill it in or remove the row")
    start_ns = row.time_ns("start") if row.has("start") else -_ALWAYS
    end_ns = row.time_ns("end") if row.has("end") else _ALWAYS
    longitude = row.number("longitude", -180, 360)
    return Station(
        f"{network}.{code}",
        row.number("latitude", -90, 90),
        longitude - 360 if longitude > 180 else longitude,
        row.number("elevation_m", -12_000, 9_000) if row.has("elevation_m") else 0.0,
        row.label("name"),
        tuple(_row_gain(row, start_ns, end_ns)),
        start_ns,
        end_ns,
    )


def _row_gain(row: Row, start_ns: int, end_ns: int) -> Iterator[Gain]:
    # 0 and -1 are what other programs write for a gain that they do not know.
    if not row.has("gain") or row.number("gain") in (0, -1):
        return
    channel = _code(row, "channel")
    implied = quantity_of_channel(channel)
    unit = _unit(row.text("unit")) if row.text("unit") else implied and (implied, 1.0)
    if unit:
        location = _location(_code(row, "location")) or "*"
        yield Gain(abs(row.number("gain")) / unit[1], unit[0], location, channel + "*", start_ns, end_ns)
    elif len(channel) < 2 or implied:
        raise row.error(
            f"cannot tell what the gain counts (unit {row.text('unit')!r}); write m/s or m/s2 as unit"
        )
