"""A network's own picks, from QuakeML or CSV, as one reading for each event at each station."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from larzeh.datasets.metadata import plain_code
from larzeh.errors import InputError
from larzeh.tables import read_table
from larzeh.tables.text import read_start
from larzeh.times import NS, iso

logger = logging.getLogger(__name__)

MAX_QUAKEML_BYTES = 256 << 20
SAME_EVENT_S = 60
"""Picks that name no event count as one event until there is a silence this long."""
KM_PER_DEGREE = 111.195

_PHASES = {f"{phase}{branch}": phase for phase in "PS" for branch in ("", "G", "N", "B", "1", "*")}
_COLUMNS = {
    "network": ["net", "network_code"],
    "station": ["sta", "station_code"],
    "location": ["loc", "location_code"],
    "channel": ["cha", "chan", "channel_code"],
    "phase": ["phase_hint", "phase_type"],
    "time": ["pick_time", "arrival_time", "phase_time"],
    "event": ["event_id", "source_id", "evid"],
    "magnitude": ["mag"],
    "distance_km": [],
    "mode": ["evaluation_mode"],
}


@dataclass(frozen=True)
class Arrival:
    event: str
    network: str
    station: str
    location: str
    channel: str
    phase: str
    time_ns: int
    mode: str
    magnitude: float = math.nan
    distance_km: float = math.nan


@dataclass(frozen=True)
class Reading:
    """The first P and the first S of one event at one station. One of them may be missing."""

    first: Arrival
    p: Arrival | None
    s: Arrival | None


def read_bulletin(paths: Sequence[Path]) -> list[Reading]:
    """Readings in order of station and time. Phases other than direct P and S are left out."""
    arrivals = [arrival for path in paths for arrival in _read_file(path)]
    groups: dict[tuple[str, str, str], list[Arrival]] = defaultdict(list)
    for arrival in _with_events(sorted(arrivals, key=lambda arrival: arrival.time_ns)):
        groups[arrival.event, arrival.network, arrival.station].append(arrival)
    named = {arrival.event for arrival in arrivals}
    readings = [
        _reading(part)
        for (event, _, _), group in groups.items()
        for part in ([group] if event in named else _at_each_p(group))
    ]
    return sorted(readings, key=lambda r: (r.first.network, r.first.station, r.first.time_ns))


def _reading(arrivals: list[Arrival]) -> Reading:
    p, s = (next((arrival for arrival in arrivals if arrival.phase == phase), None) for phase in "PS")
    if p and s and s.time_ns <= p.time_ns:
        raise InputError(f"{p.station}, event {p.event}: S at {iso(s.time_ns)} is not after P; mend the pick")
    return Reading(arrivals[0], p, s)


def _with_events(arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
    event, last_ns = "", -math.inf
    for arrival in arrivals:
        if not arrival.event:
            if arrival.time_ns - last_ns > SAME_EVENT_S * NS:
                event = iso(arrival.time_ns)
            arrival, last_ns = replace(arrival, event=event), arrival.time_ns
        yield arrival


def _at_each_p(arrivals: list[Arrival]) -> list[list[Arrival]]:
    parts: list[list[Arrival]] = []
    for arrival in arrivals:
        # The same P may be read on several channels.
        repeated = parts and parts[-1][0].phase == "P" and arrival.time_ns - parts[-1][0].time_ns < NS
        if not parts or (arrival.phase == "P" and not repeated):
            parts.append([])
        parts[-1].append(arrival)
    return parts


def _read_file(path: Path) -> list[Arrival]:
    is_xml = read_start(path, 200).lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"<")
    arrivals = list(_read_quakeml(path) if is_xml else _read_csv(path))
    if not arrivals:
        raise InputError(f"{path}: no P or S picks in it; export the catalogue with its picks")
    return arrivals


def _read_csv(path: Path) -> Iterator[Arrival]:
    left_out = Counter[str]()
    for row in read_table(path, ["station", "phase", "time"], _COLUMNS):
        if not row.text("station") or not row.text("phase"):
            raise row.error("no station or no phase; fill it in or remove the row")
        if phase := _direct_phase(row.text("phase")):
            network, station, location, channel = (
                plain_code(row.text(name)) for name in ("network", "station", "location", "channel")
            )
            yield Arrival(
                *(row.text("event"), network, station, location, channel, phase),
                time_ns=row.time_ns("time"),
                mode=row.text("mode").lower(),
                magnitude=row.number("magnitude", -10, 10) if row.has("magnitude") else math.nan,
                distance_km=row.number("distance_km", 0, 21_000) if row.has("distance_km") else math.nan,
            )
        else:
            left_out[row.text("phase")] += 1
    if left_out:
        listed = ", ".join(f"{name!r} ({count})" for name, count in left_out.most_common(10))
        logger.warning("%s: left out phases other than direct P and S: %s", path, listed)


def _direct_phase(name: str | None) -> str | None:
    return _PHASES.get(plain_code(name or ""))


def _read_quakeml(path: Path) -> Iterator[Arrival]:
    import obspy

    if path.stat().st_size > MAX_QUAKEML_BYTES:
        raise InputError(f"{path}: larger than {MAX_QUAKEML_BYTES >> 20} MiB; split it, and repeat --picks")
    try:
        with path.open("rb") as file:
            catalog = obspy.read_events(file)
    except Exception as error:  # ObsPy's readers share no narrower base.
        raise InputError(f"{path}: damaged, or not QuakeML; export it again") from error
    for event in catalog:
        yield from _event_arrivals(event)


def _event_arrivals(event: Any) -> Iterator[Arrival]:
    origin = event.preferred_origin() or next(iter(event.origins), None)
    magnitude = event.preferred_magnitude() or next(iter(event.magnitudes), None)
    used = {str(arrival.pick_id): arrival for arrival in (origin.arrivals if origin else [])}
    # An event keeps the picks of superseded origins too, such as automatic ones that an analyst moved.
    for pick in [pick for pick in event.picks if str(pick.resource_id) in used] or event.picks:
        arrival, where = used.get(str(pick.resource_id)), pick.waveform_id
        phase = _direct_phase((arrival and arrival.phase) or pick.phase_hint)
        if phase and where and pick.time is not None and pick.evaluation_status != "rejected":
            codes = (where.network_code, where.station_code, where.location_code, where.channel_code)
            network, station, location, channel = ((code or "").strip().upper() for code in codes)
            degrees = arrival.distance if arrival else None
            yield Arrival(
                *(str(event.resource_id), network, station, location, channel, phase),
                time_ns=pick.time.ns,
                mode=str(pick.evaluation_mode or ""),
                magnitude=magnitude.mag if magnitude and magnitude.mag is not None else math.nan,
                distance_km=math.nan if degrees is None else degrees * KM_PER_DEGREE,
            )
