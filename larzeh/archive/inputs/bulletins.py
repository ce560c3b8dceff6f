"""Picks from any bulletin: a table, what ObsPy reads, NonLinLoc's observations, or a catalogue's folder."""

from __future__ import annotations

import logging
import math
import os
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from larzeh.archive.inputs.pick_tables import (
    POLARITIES,
    ListedPick,
    direct_wave,
    event_id,
    positive,
    read_pick_table,
    sensor_of,
    warn_of_other_phases,
    weight_of_code,
)
from larzeh.errors import InputError
from larzeh.picks import Pick
from larzeh.tables.numbers import parse_number
from larzeh.tables.rows import read_table
from larzeh.tables.text import WrongFileError, peek, read_text
from larzeh.tables.times import parse_time
from larzeh.tables.units import KM_PER_DEGREE
from larzeh.times import NS, iso
from larzeh.waveforms.formats.containers import members
from larzeh.waveforms.formats.obspy_formats import matching_format
from larzeh.waveforms.reading import find_files

MAX_BULLETIN_BYTES = 256 << 20

_SHOWN_STRAYS = 5
_TEXT_FORMATS = {
    "NLLOC_HYP": "NonLinLoc",
    "HYPODDPHA": "hypoDD",
    "IMS10BULLETIN": "ISF",
    "GSE2": "GSE2",
    "NORDIC": "Nordic",
    "MCHEDR": "MCHEDR",
    "EVT": "Seismic Handler",
}
_XML_FORMATS = {"QUAKEML": "QuakeML", "SC3ML": "SeisComP XML"}
# By default ObsPy drops the picks of an ISF event that does not say which origin they belong to.
_OPTIONS = {"IMS10BULLETIN": {"skip_orphan": False, "origin_specific_to_comments": True}}
_OBSERVATION = re.compile(
    r"(?m)^ *(?P<station>[^#\s]\S*) +\S+ +(?P<channel>\S+) +\S+ +(?P<phase>\S+) +(?P<motion>\S+)"
    r" +(?P<date>\d{8}) +(?P<clock>\d{1,4}) +(?P<seconds>\S+) +(?:GAU|BOX|FIX|NON)\b"
    r"(?: +(?P<error>[-+.\d]\S*)(?:(?: +\S+){3} +(?P<weight>[.\d]\S*))?)?"
)
_MADE_UP_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")

log = logging.getLogger(__name__)


class NoPicksError(InputError):
    """A file of some other kind, such as the notes in a folder of bulletins."""


def read_bulletins(paths: Iterable[str | os.PathLike[str]]) -> list[list[ListedPick]]:
    """The direct P and S picks of each file that paths, folders and globs name. Files may be compressed.

    The folder that `larzeh catalogue` wrote stands for its `picks.csv`.
    """
    given = [Path(path, "picks.csv") if _is_catalogue(Path(path)) else path for path in paths]
    named = {Path(path) for path in given}
    found, strays = [], list[InputError]()
    for path in find_files(given, "a file of picks"):
        own, others = _read_members(path)
        if path in named and not own:
            raise others[0] if others else NoPicksError(f"{path}: holds no files; give a file of picks")
        found += own
        strays += others
    if not found:
        raise strays[0] if strays else NoPicksError("no picks were given; name a file of them")
    for stray in strays[:_SHOWN_STRAYS]:
        log.warning("left out %s", stray)
    if len(strays) > _SHOWN_STRAYS:
        log.warning("left out %d more files that hold no picks", len(strays) - _SHOWN_STRAYS)
    return found


def stream_picks(paths: Iterable[str | os.PathLike[str]]) -> Iterator[Pick]:
    """The picks of the same files. A plain table is read a batch at a time, so it may be of any length."""
    for path in map(Path, paths):
        if path.is_file() and path.suffix.lower() in (".csv", ".parquet", ".pq"):
            yield from (listed.pick for listed in read_pick_table(path))
        else:
            yield from (listed.pick for bulletin in read_bulletins([path]) for listed in bulletin)


def _is_catalogue(folder: Path) -> bool:
    return (folder / "picks.csv").is_file() and (folder / "events.csv").is_file()


def _read_members(path: Path) -> tuple[list[list[ListedPick]], list[InputError]]:
    def refuse(message: str) -> None:
        raise InputError(message)

    found, strays = [], list[InputError]()
    try:
        for file, name in members(path, refuse):
            try:
                picks = list(_read_file(file, name))
            except WrongFileError as error:
                kinds = "QuakeML, Nordic, NonLinLoc, hypoDD or ISF"
                strays.append(NoPicksError(f"{error}. Nor is it a bulletin in {kinds} format"))
                continue
            if picks:
                found.append(_with_catalogue(picks, file))
            else:
                strays.append(
                    NoPicksError(f"{name}: no P or S picks in it; export the events with their picks")
                )
    except OSError as error:
        raise InputError(f"{path}: cannot read the picks ({error.strerror}); check the path") from error
    return found, strays


def _read_file(path: Path, name: str) -> Iterator[ListedPick]:
    head = peek(path).lstrip("\n")
    with tempfile.TemporaryDirectory(prefix="larzeh-") as folder:
        # ObsPy's readers count columns in bytes, and take no UTF-16, so they get a plain copy.
        copy = Path(folder) / "bulletin"
        copy.write_bytes(head.encode("ascii", "replace"))
        if head.lstrip().startswith("<"):
            kind: str | None = "SC3ML" if "<seiscomp" in head else "QUAKEML"
        else:
            kind = matching_format(copy, "event", _TEXT_FORMATS) if head else None
        if not kind and not _OBSERVATION.search(head.expandtabs()):
            yield from read_pick_table(path, name)
            return
        if path.stat().st_size > MAX_BULLETIN_BYTES:
            limit = f"{MAX_BULLETIN_BYTES >> 20} MiB"
            raise InputError(f"{name}: larger than the {limit} that a bulletin may be; split it")
        text, left_out = read_text(path, MAX_BULLETIN_BYTES, name), Counter[str]()
        if kind in _XML_FORMATS:
            text = re.sub(r"^\s*(<\?xml.*?\?>)?", "", text, count=1)
        copy.write_bytes(text.lstrip("\n").encode("utf-8" if kind in _XML_FORMATS else "ascii", "replace"))
        if kind:
            for event in _read_events(copy, name, kind):
                yield from _event_picks(event, kind in _XML_FORMATS, left_out)
        else:
            yield from _observations(text, name, left_out)
        warn_of_other_phases(name, left_out)


def _read_events(path: Path, name: str, kind: str) -> Any:
    import obspy

    try:
        with warnings.catch_warnings(action="ignore"):
            return obspy.read_events(str(path), kind, check_compression=False, **_OPTIONS.get(kind, {}))
    except Exception as error:  # ObsPy's readers share no narrower base.
        cause = " ".join(str(error).replace(str(path), name).split())[:200] or type(error).__name__
        title = (_TEXT_FORMATS | _XML_FORMATS)[kind]
        raise InputError(f"{name}: damaged, or not {title} ({cause}); export it again") from error


def _event_picks(event: Any, is_xml: bool, left_out: Counter[str]) -> Iterator[ListedPick]:
    origin = event.preferred_origin() or next(iter(event.origins), None)
    magnitude = event.preferred_magnitude() or next(iter(event.magnitudes), None)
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
        codes = (where.network_code, where.station_code, where.location_code, where.channel_code)
        polarity = POLARITIES.get(str(pick.polarity)) if phase == "P" else None
        sensor = sensor_of(*((code or "").strip("?") for code in codes))
        listed = ListedPick(
            Pick(sensor, phase, pick.time.ns, pick.time.ns, "", polarity=polarity, **stated),  # type: ignore[arg-type]
            mode=str(pick.evaluation_mode or ""),
            magnitude=math.nan if magnitude is None or magnitude.mag is None else float(magnitude.mag),
            distance_km=math.nan
            if not arrival or arrival.distance is None
            else arrival.distance * KM_PER_DEGREE,
        )
        (used if arrival or not arrivals or not is_xml else unused).append(listed)
    # QuakeML also keeps the picks of superseded origins. Of those, only an analyst's corrections count.
    automatic = {(each.pick.sensor[:2], each.pick.phase) for each in used if each.mode == "automatic"}
    automatic -= {(each.pick.sensor[:2], each.pick.phase) for each in used if each.mode == "manual"}
    used += [e for e in unused if e.mode == "manual" and (e.pick.sensor[:2], e.pick.phase) in automatic]
    name = str(event.resource_id)
    if origin is None and all(each.mode == "automatic" for each in used):
        name = ""  # A picker has nowhere else to put its picks.
    elif used and not is_xml and _MADE_UP_ID.search(name):  # ObsPy makes up another at each reading.
        name = iso(origin.time.ns if origin and origin.time else min(each.pick.time_ns for each in used))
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
        if not line.strip() or line.lstrip().startswith(("#", "!", "PUBLIC_ID")):
            continue
        try:
            if not (parts := _OBSERVATION.match(line)):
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
        if wave := direct_wave(parts["phase"]):
            sensor = sensor_of("", parts["station"], "", parts["channel"].strip("?"))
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
        table = read_table(path.with_name("events.csv"), ["id"], {"magnitude": []})
    except WrongFileError:
        return picks
    if len(table) and not any(each.event for each in picks):
        return picks
    magnitudes = {
        event_id(row, "id"): row.number("magnitude") if row.has("magnitude") else None for row in table
    }
    joined = []
    for each in picks:
        if not each.event or each.event not in magnitudes:
            each = each._replace(is_accepted=each.mode != "automatic")
        elif (magnitude := magnitudes[each.event]) is not None:
            each = each._replace(magnitude=magnitude)
        joined.append(each)
    return joined
