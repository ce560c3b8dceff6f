"""Picks and events from any bulletin: a table, what ObsPy reads, NonLinLoc's, or a catalogue's folder."""

from __future__ import annotations

import functools
import logging
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from larzeh.archive.inputs.event_files import (
    MAX_BULLETIN_BYTES,
    XML_FORMATS,
    BulletinEvent,
    ListedEvent,
    read_event_file,
    read_with_obspy,
)
from larzeh.archive.inputs.pick_tables import (
    POLARITIES,
    ListedPick,
    component_code,
    direct_wave,
    event_id,
    is_deleted,
    positive,
    read_pick_table,
    sensor_of,
    warn_of_other_phases,
    weight_of_code,
)
from larzeh.errors import InputError
from larzeh.picks import Pick, Sensor, station_code
from larzeh.tables.columns import aliases_of
from larzeh.tables.numbers import parse_number
from larzeh.tables.rows import read_table
from larzeh.tables.text import WrongFileError, peek, read_text
from larzeh.tables.times import parse_time
from larzeh.tables.units import KM_PER_DEGREE
from larzeh.times import NS
from larzeh.waveforms.formats.containers import members
from larzeh.waveforms.reading import find_files
from larzeh.waveforms.stations import Stations

_SHOWN_STRAYS = 5
_UNUSED_ERROR_S = 999
"""An error by which NonLinLoc's users switch a pick off."""
_NOT_OBSERVATIONS = re.compile(r"\s*(?:$|[#!]|(?:PUBLIC_ID|QUALITY|PHASE|END_PHASE|FOCALMECH|END_NLLOC)\b)")
_OBSERVATION = re.compile(
    r"(?m)^ *(?P<station>[^#\s]\S*) +\S+ +(?P<channel>\S+) +\S+ +(?P<phase>\S+) +(?P<motion>\S+)"
    r" +(?P<date>\d{8}) +(?P<clock>\d{1,4}) +(?P<seconds>\S+) +(?:GAU|BOX|FIX|NON)\b"
    r"(?: +(?P<error>[-+.\d]\S*)(?:(?: +\S+){3} +(?P<weight>[.\d]\S*))?)?"
)

_Item = TypeVar("_Item")
Paths = Iterable[str | os.PathLike[str]]

log = logging.getLogger(__name__)


def read_bulletins(paths: Paths) -> list[list[ListedPick]]:
    """The direct P and S picks of each file that paths, folders and globs name. Files may be compressed.

    The folder that `larzeh catalogue` wrote stands for its `picks.csv`. Events that a bulletin marks as not
    real are left out.
    """
    return _read_all(paths, "picks", _read_picks)


def read_events(paths: Paths) -> list[ListedEvent]:
    """The events of such files, and of lists of events. A catalogue's folder stands for its `events.csv`."""
    return list(
        dict.fromkeys(event for file in _read_all(paths, "events", read_event_file) for event in file)
    )


def stream_picks(paths: Paths, stations: Stations | None = None) -> Iterator[Pick]:
    """The picks of the same files, each with its mode and event, and under the codes that `stations` has.

    A plain table is read a batch at a time, so it may be of any length.
    """

    @functools.cache
    def listed_as(sensor: Sensor) -> Sensor:
        station = stations.at(station_code(sensor)) if stations else None
        network, _, code = station.code.upper().partition(".") if station else ("", "", "")
        return sensor._replace(network=network, station=code) if network else sensor

    for path in map(Path, paths):
        is_table = path.is_file() and path.suffix.lower() in (".csv", ".parquet", ".pq")
        for file in [read_pick_table(path)] if is_table else read_bulletins([path]):
            for pick, event, mode, *_ in file:
                known = mode if mode in ("manual", "automatic") else None
                yield replace(pick, sensor=listed_as(pick.sensor), mode=known, event_id=event or None)  # type: ignore[arg-type]


def _is_catalogue(folder: Path) -> bool:
    return (folder / "picks.csv").is_file() and (folder / "events.csv").is_file()


def _read_all(paths: Paths, what: str, read: Callable[[Path, str], list[_Item]]) -> list[list[_Item]]:
    """A file of another kind is an error if it was named, and is passed over if it lies in a folder."""

    def refuse(message: str) -> None:
        raise InputError(message)

    given = [Path(path, f"{what}.csv") if _is_catalogue(Path(path)) else path for path in paths]
    named = {Path(path) for path in given}
    found, strays = list[list[_Item]](), list[InputError]()
    for path in find_files(given, f"a file of {what}"):
        files_before, strays_before = len(found), len(strays)
        try:
            for file, name in members(path, refuse):
                try:
                    found.append(read(file, name))
                except WrongFileError as error:
                    strays.append(error)
        except OSError as error:
            raise InputError(f"{path}: cannot read the {what} ({error.strerror}); check the path") from error
        if path in named and len(found) == files_before:
            raise [*strays[strays_before:], InputError(f"{path}: holds no files; give a file of {what}")][0]
    if not found:
        raise strays[0] if strays else InputError(f"no {what} were given; name a file of them")
    for stray in strays[:_SHOWN_STRAYS]:
        log.warning("left out %s", stray)
    if len(strays) > _SHOWN_STRAYS:
        log.warning("left out %d more files that hold no %s", len(strays) - _SHOWN_STRAYS, what)
    return found


def _read_picks(path: Path, name: str) -> list[ListedPick]:
    left_out = Counter[str]()
    if (events := read_with_obspy(path, name)) is not None:
        picks = [pick for event in events for pick in _event_picks(event, left_out)]
    elif _OBSERVATION.search(peek(path).expandtabs()):
        picks = list(_observations(read_text(path, MAX_BULLETIN_BYTES, name), name, left_out))
    else:
        try:
            picks = _with_catalogue(list(read_pick_table(path, name)), path)
        except WrongFileError as error:
            kinds = "QuakeML, Nordic, NonLinLoc, hypoDD or ISF"
            raise WrongFileError(f"{error}. Nor is it a bulletin in {kinds} format") from error
    warn_of_other_phases(name, left_out)
    if not picks:
        raise WrongFileError(f"{name}: no P or S picks in it; export the events with their picks")
    return picks


def _event_picks(source: BulletinEvent, left_out: Counter[str]) -> Iterator[ListedPick]:
    event, origin, magnitude, is_xml = (
        source.event,
        source.origin,
        source.magnitude,
        source.format in XML_FORMATS,
    )
    arrivals = {str(arrival.pick_id): arrival for arrival in (origin.arrivals if origin else [])}
    used, unused = list[ListedPick](), list[ListedPick]()
    for pick in event.picks:
        arrival, where = arrivals.get(str(pick.resource_id)), pick.waveform_id
        if not (where and where.station_code) or pick.time is None or pick.evaluation_status == "rejected":
            continue
        typed = (arrival and arrival.phase) or pick.phase_hint or ""
        if not (wave := direct_wave(typed)):
            left_out[typed] += 1
            continue
        (phase, branch), (error_s, weight) = wave, _error_and_weight(pick, arrival)
        stated = {"uncertainty_s": error_s, "branch": branch, "weight": weight}
        info = pick.creation_info
        stated |= {
            "author": (info and (info.author or info.agency_id)) or None,
            "public_id": str(pick.resource_id) if is_xml else None,
            "channel_code": component_code(where.channel_code or ""),
            "event_type": source.type or None,
        }
        codes = (where.network_code, where.station_code, where.location_code, where.channel_code)
        polarity = POLARITIES.get(str(pick.polarity)) if phase == "P" else None
        sensor = sensor_of(*(code or "" for code in codes))
        listed = ListedPick(
            Pick(sensor, phase, pick.time.ns, pick.time.ns, "", polarity=polarity, **stated),  # type: ignore[arg-type]
            mode=str(pick.evaluation_mode or ""),
            magnitude=math.nan if magnitude is None else magnitude,
            distance_km=math.nan
            if not arrival or arrival.distance is None
            else arrival.distance * KM_PER_DEGREE,
        )
        (used if arrival or not arrivals or not is_xml else unused).append(listed)
    # QuakeML also keeps the picks of superseded origins. Of those, only an analyst's corrections count.
    automatic = {(each.pick.sensor[:2], each.pick.phase) for each in used if each.mode == "automatic"}
    automatic -= {(each.pick.sensor[:2], each.pick.phase) for each in used if each.mode == "manual"}
    used += [e for e in unused if e.mode == "manual" and (e.pick.sensor[:2], e.pick.phase) in automatic]
    # A picker has nowhere else to put its picks than in an event.
    name = "" if origin is None and all(each.mode == "automatic" for each in used) else source.id
    return (each._replace(event=name) for each in used)


def _error_and_weight(pick: Any, arrival: Any) -> tuple[float | None, float | None]:
    errors = pick.time_errors or {}
    sides = [side for name in ("lower", "upper") if (side := errors.get(f"{name}_uncertainty"))]
    error_s = positive(errors.get("uncertainty") or sum(sides) / max(len(sides), 1))
    code = str(getattr(pick, "extra", {}).get("nordic_pick_weight", {}).get("value"))
    if code.isdigit():
        return error_s, weight_of_code(int(code))
    weight = None if arrival is None or arrival.time_weight is None else min(abs(arrival.time_weight), 1.0)
    # A locator works its weights out from the errors, where it has them.
    return error_s, None if error_s and weight else weight


def _observations(text: str, name: str, left_out: Counter[str]) -> Iterator[ListedPick]:
    """NLLOC_OBS, which ObsPy only writes. A block of it may hold several events, so it gives no ids."""
    for number, line in enumerate(text.expandtabs().split("\n"), 1):
        if not (parts := _OBSERVATION.match(line)) and _NOT_OBSERVATIONS.match(line):
            continue
        try:
            if not parts:
                raise InputError("not one of NonLinLoc's observations; mend or remove it")
            seconds = parse_number(parts["seconds"], ".")
            if abs(seconds) > 86_400:
                raise InputError(f"{seconds:g} seconds is more than a day; mend it")
            time_ns = parse_time(f"{parts['date']}T{parts['clock']:0>4}") + round(seconds * NS)
            error_s, weight = (
                parse_number(parts["error"] or "0", "."),
                parse_number(parts["weight"] or "1", "."),
            )
        except InputError as error:
            raise InputError(f"{name}, line {number}: {error}") from error
        if error_s >= _UNUSED_ERROR_S:
            weight = 0.0
        if wave := direct_wave(parts["phase"]):
            sensor = sensor_of("", parts["station"], "", parts["channel"])
            polarity = POLARITIES.get(parts["motion"].lower()) if wave[0] == "P" else None
            pick = Pick(sensor, wave[0], time_ns, time_ns, "", polarity=polarity, branch=wave[1])
            yield ListedPick(
                replace(pick, uncertainty_s=positive(error_s), weight=weight if weight < 1 else None)
            )
        else:
            left_out[parts["phase"]] += 1


def _with_catalogue(picks: list[ListedPick], path: Path) -> list[ListedPick]:
    """The picks, with what the `events.csv` beside a catalogue's `picks.csv` says of their events."""
    if path.name != "picks.csv" or not _is_catalogue(path.parent):
        return picks
    try:
        table = read_table(
            path.with_name("events.csv"), ["id"], aliases_of("magnitude event_type evaluation_status")
        )
    except WrongFileError:
        return picks
    if len(table) and not any(each.event for each in picks):
        return picks
    magnitudes = {
        event_id(row, "id"): row.number("magnitude") if row.has("magnitude") else None for row in table
    }
    deleted = {
        event_id(row, "id")
        for row in table
        if is_deleted(row.text("event_type"), row.text("evaluation_status"))
    }
    joined = []
    for each in picks:
        if each.event in deleted:
            continue
        if not each.event or each.event not in magnitudes:
            each = each._replace(is_accepted=each.mode != "automatic")
        elif (magnitude := magnitudes[each.event]) is not None:
            each = each._replace(magnitude=magnitude)
        joined.append(each)
    return joined
