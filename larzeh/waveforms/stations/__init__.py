"""Station files of any kind, packed or plain, read and joined."""

from __future__ import annotations

import logging
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from larzeh.errors import InputError
from larzeh.waveforms.formats.containers import members
from larzeh.waveforms.reading import find_files
from larzeh.waveforms.stations.inventories import NotStationsError, inventory_format, read_inventory
from larzeh.waveforms.stations.lookup import Station, Stations
from larzeh.waveforms.stations.tables import are_apart, read_station_table

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_SHOWN_STRAYS = 5

log = logging.getLogger(__name__)


def station_files(path: Paths) -> list[Path]:
    """The files that paths, folders and globs name."""
    return find_files(path, "a station file")


def read_stations(path: Paths) -> Stations:
    """Read where stations stand and what their counts mean.

    A file is StationXML, dataless SEED, SeisComP XML, RESP, an FDSN text list, or a table with station,
    latitude and longitude columns. It may be compressed. Where files disagree, the first one wins.

    Args:
        path: A file, a folder or a glob, or a list of those.

    Examples:
        >>> obspy.read_inventory().write("stations.xml", "STATIONXML")
        >>> larzeh.read_stations("stations.xml").at("GR.FUR").latitude
        48.162899
    """
    given = [path] if isinstance(path, str | os.PathLike) else list(path)
    named = {Path(each) for each in given}
    found: list[list[Station]] = []
    strays: list[InputError] = []
    for file in station_files(given):
        try:
            found.append(list(_read_file(file, strays)))
        except NotStationsError as error:
            if file in named:
                raise
            strays.append(error)
    for stray in strays[:_SHOWN_STRAYS]:
        log.warning("left out %s", stray)
    if len(strays) > _SHOWN_STRAYS:
        log.warning("left out %d more files that list no stations", len(strays) - _SHOWN_STRAYS)
    stations = Stations(_joined(found))
    if not stations:
        raise InputError(f"{', '.join(map(str, given))}: lists no stations with a place; add at least one")
    return stations


def _read_file(path: Path, strays: list[InputError]) -> Iterator[Station]:
    def refuse(message: str) -> None:
        raise InputError(message)

    try:
        for file, name in members(path, refuse):
            try:
                kind = inventory_format(file, name)
                yield from read_inventory(file, name, kind) if kind else read_station_table(file, name)
            except NotStationsError as error:
                if name == str(path):
                    raise
                strays.append(error)
    except OSError as error:
        raise InputError(f"{path}: cannot read the stations ({error.strerror}); check the path") from error


def _joined(files: list[list[Station]]) -> Iterator[Station]:
    """Every epoch, with the place that the first file gave it, and the terms that any gave."""
    networked = Stations(epoch for epochs in files for epoch in epochs if not epoch.code.startswith("."))
    by_code: dict[str, list[tuple[int, Station]]] = defaultdict(list)
    for number, epochs in enumerate(files):
        for epoch in epochs:
            namesake = networked.at(epoch.code) if len(files) > 1 else None
            by_code[(namesake or epoch).code].append((number, epoch))
    for code, listed in by_code.items():
        placed = [(number, epoch) for number, epoch in listed if not math.isnan(epoch.latitude)]
        if not placed:
            log.warning("%s: left out, as RESP gives no place; give a station table beside it", code)
            continue
        site_term = next((epoch.site_term for _, epoch in listed if epoch.site_term), 0.0)
        term = next((epoch.magnitude_term for _, epoch in listed if epoch.magnitude_term is not None), None)
        first_file = [epoch for number, epoch in placed if number == placed[0][0]]
        for number, epoch in listed:
            earlier = [e for e in first_file if e.start_ns < epoch.end_ns and epoch.start_ns < e.end_ns]
            if math.isnan(epoch.latitude) or (number != placed[0][0] and earlier):
                place, epoch = (earlier or first_file)[-1], replace(epoch, positions=())
                if all(are_apart(epoch, other) for other in earlier or first_file):
                    log.warning("%s: the station files give it two places; the first was kept", code)
                    epoch = _moved(epoch, place)
                elif math.isnan(epoch.latitude) or len(earlier) == 1:
                    epoch = _moved(epoch, place)
            own_term = term if epoch.magnitude_term is None else epoch.magnitude_term
            yield replace(epoch, code=code, site_term=epoch.site_term or site_term, magnitude_term=own_term)


def _moved(epoch: Station, to: Station) -> Station:
    elevation_m, name = to.elevation_m or epoch.elevation_m, to.name or epoch.name
    return replace(epoch, latitude=to.latitude, longitude=to.longitude, elevation_m=elevation_m, name=name)
