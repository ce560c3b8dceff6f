"""Stations from a typed table, or from the text that an FDSN station service sends."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from larzeh.errors import InputError
from larzeh.picks import plain_code
from larzeh.tables.columns import PLACE, aliases_of
from larzeh.tables.places import read_place, read_site_term
from larzeh.tables.rows import Row, Table, read_table
from larzeh.tables.text import WrongFileError, peek
from larzeh.waveforms.instruments import (
    ALWAYS_NS,
    Gain,
    Orientation,
    Response,
    parse_unit,
    quantity_of_channel,
)
from larzeh.waveforms.stations.inventories import NotStationsError
from larzeh.waveforms.stations.lookup import SensorPosition, Station, plain_location, sensor_elevation_m

SAME_PLACE_DEG = 0.05
USUAL_DAMPING = 0.707

_ALIASES = aliases_of(
    "network station location channel gain unit start end name dip azimuth corner_hz period_s damping "
    "site_term magnitude_term"
) | aliases_of(f"{PLACE} elevation_m depth_m", ["station", "sta", "st"])
_ANGLE = r"[-+]?\d+[.:][\d.:]+"
_HEADERLESS = {  # As hypoDD and NonLinLoc list stations.
    rf"\w\S* {_ANGLE} {_ANGLE}( -?[\d.]+)?": "station latitude longitude elevation_m",
    r"(GT|LOC)SRCE \S+ LATLON .*": "statement station form latitude longitude depth(km) elevation(km)",
}
_FDSN_HEADER = re.compile(
    r"(?i)^\W*network\W+station\W+(location\W+channel\W+)?latitude\W+longitude\W+elevation"
)
_GAIN_WITH_UNIT = re.compile(r"(?i)(?:gain|sensitivity|scale) *[(\[](.+)[)\]]")
_OTHER_UNITS = re.compile(r"(?i)[mµun]?v|volts?|counts?|[hk]?pa|m?bar|[mµun]?rad.*|[ack]|n?t|%|percent|m/m")
_SHOWN_ROWS = 3

log = logging.getLogger(__name__)


def read_station_table(path: Path, name: str) -> list[Station]:
    """A wrong row of a typed table is an error. One of a service's list, which nobody edits, is left out."""
    try:
        text = peek(path, 300)
        is_list = _FDSN_HEADER.match(text) is not None and "starttime" in text.lower()
        odd_rows: list[InputError] = []
        table = read_table(
            path,
            ["station", "latitude", "longitude"],
            _ALIASES,
            headerless=_HEADERLESS,
            name=name,
            odd_rows=odd_rows if is_list and "|" in text[:30] else None,
        )
    except WrongFileError as error:
        raise NotStationsError(str(error)) from error
    reader = _RowReader(table, odd_rows if is_list else None)
    stations = [station for row in table if (station := reader.read(row))]
    if odd_rows and not stations:
        raise odd_rows[0]
    for odd_row in odd_rows[:_SHOWN_ROWS]:
        log.warning("left out of the stations: %s", odd_row)
    if len(odd_rows) > _SHOWN_ROWS:
        log.warning("%s: %d more rows were left out", name, len(odd_rows) - _SHOWN_ROWS)
    if not is_list:
        table.warn_of_unknown(elevation_m="stations are at sea level")
        _warn_if_kilometres(table, stations)
    return stations


def are_apart(one: Station, other: Station) -> bool:
    return math.dist((one.latitude, one.longitude), (other.latitude, other.longitude)) > SAME_PLACE_DEG


def _warn_if_kilometres(table: Table, stations: list[Station]) -> None:
    heights = {station.elevation_m for station in stations}
    if len(heights) > 2 and all(abs(each) < 9 for each in heights) and any(each % 1 for each in heights):
        log.warning("%s: every elevation is under 9 m; if they are km, say so in the header", table.source)


def _code(row: Row, column: str) -> str:
    return plain_code(row.text(column))


class _RowReader:
    def __init__(self, table: Table, odd_rows: list[InputError] | None) -> None:
        self._odd_rows = odd_rows
        self._first: dict[tuple[str, int, int], tuple[Station, str]] = {}
        self._sensors: dict[str, list[tuple[Station, str]]] = {}
        self._warned: set[str] = set()
        self._gain_column, self._gain_unit = "gain", ""
        for column, typed in table.unknown.items():
            if "gain" not in table.columns and (match := _GAIN_WITH_UNIT.fullmatch(typed)):
                self._gain_column, self._gain_unit = column, match[1].replace(" per ", "/")
        table.unknown.pop(self._gain_column, None)

    def read(self, row: Row) -> Station | None:
        try:
            return self._at_one_place(row, self._station(row))
        except InputError as error:
            if self._odd_rows is None:
                raise
            self._odd_rows.append(error)
            return None

    def _station(self, row: Row) -> Station:
        network, code = _code(row, "network"), _code(row, "station")
        location, channel = _code(row, "location"), _code(row, "channel")
        if "." in code and (not network or code.startswith(f"{network}.")):
            network, code = code.split(".")[:2]
        if not code:
            raise row.error("no station code; fill it in or remove the row")
        start_ns = row.time_ns("start") if row.has("start") else -ALWAYS_NS
        end_ns = row.time_ns("end") if row.has("end") else ALWAYS_NS
        scope = plain_location(location) or "*", channel + "*", start_ns, end_ns
        orientations = []
        if row.has("dip") and channel:
            azimuth_deg = row.number("azimuth", -360, 360) if row.has("azimuth") else None
            orientations.append(Orientation(row.number("dip", -90, 90), azimuth_deg, *scope))
        place = read_place(row)
        elevation_m = row.number("elevation_m", -12_000, 9_000) if row.has("elevation_m") else 0.0
        depth_m = row.number("depth_m", -1_000, 13_000) if row.has("depth_m") else 0.0
        # A service lists the sensor's elevation, and people type the ground's.
        is_grounds = self._odd_rows is None or not elevation_m
        sensor_m = sensor_elevation_m(elevation_m, depth_m, elevation_m) if is_grounds else elevation_m
        position = SensorPosition(*place, sensor_m, scope[0], channel[:2] + "*", start_ns, end_ns)
        return Station(
            f"{network}.{code}",
            *place,
            elevation_m,
            row.text("name"),
            tuple(self._gains(row, channel, scope)),
            start_ns,
            end_ns,
            tuple(orientations),
            read_site_term(row),
            (position,),
            row.number("magnitude_term", -5, 5) if row.has("magnitude_term") else None,
        )

    def _gains(self, row: Row, channel: str, scope: tuple[str, str, int, int]) -> Iterator[Gain]:
        # 0 and -1 are what other programs write for a gain that they do not know.
        if not row.has(self._gain_column) or (value := row.number(self._gain_column)) in (0, -1):
            return
        implied, typed = quantity_of_channel(channel), row.text("unit") or self._gain_unit
        if unit := parse_unit(typed) if typed else implied and (implied, 1.0):
            response = _seismometer(row) if unit[0] == "velocity" else None
            yield Gain(abs(value) / unit[1], unit[0], *scope, 1 if value > 0 else -1, response)
        elif len(channel) < 2 or implied:
            error = row.error(f"cannot tell what the gain counts (unit {typed!r}); write m/s or m/s2 as unit")
            if self._odd_rows is None and not (implied and _OTHER_UNITS.fullmatch(typed)):
                raise error
            self._warn_once(f"unit {typed}", f"no gain from {error}")

    def _at_one_place(self, row: Row, station: Station) -> Station:
        """A station has one place at a time: that of the sensor listed first."""
        sensor = plain_location(_code(row, "location"))
        first, own = self._first.setdefault(
            (station.code, station.start_ns, station.end_ns), (station, sensor)
        )
        if own == sensor and are_apart(first, station):
            raise row.error(
                f"{station.code} is listed at two places; keep one, or give each a start and an end"
            )
        listed = self._sensors.setdefault(station.code, [])
        for other, location in listed:
            overlaps = other.start_ns < station.end_ns and station.start_ns < other.end_ns
            if overlaps and location != sensor and are_apart(other, station):
                cause = f"{station.code} has sensors far apart; the first one's place was kept"
                self._warn_once(station.code, str(row.error(cause)))
                place = {"latitude": other.latitude, "longitude": other.longitude, "positions": ()}
                return replace(station, **place, elevation_m=other.elevation_m)  # type: ignore[arg-type]
        if first is station:
            listed.append((station, sensor))
        return station

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            log.warning("%s", message)


def _seismometer(row: Row) -> Response | None:
    damping = row.number("damping", 0.05, 10) if row.has("damping") else USUAL_DAMPING
    if row.has("corner_hz"):
        return Response.of_seismometer(row.number("corner_hz", 1e-4, 200), damping)
    if row.has("period_s"):
        return Response.of_seismometer(1 / row.number("period_s", 5e-3, 1e4), damping)
    return None
