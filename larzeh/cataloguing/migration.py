"""Makes a catalogue of a results folder that has only tables and QuakeML, as those of format 1 do."""

from __future__ import annotations

import csv
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from lxml import etree

from larzeh.cataloguing.association.network import Calibration, Correction, SensorSite
from larzeh.cataloguing.setup import Setup, thresholds_of
from larzeh.errors import InputError
from larzeh.network.catalogue.store import HOUR_NS, RunPick, Store
from larzeh.picks import Pick, Sensor, station_code
from larzeh.seismology.magnitudes import Attenuation, ScaleReading, SensorAmplitude
from larzeh.seismology.records import (
    Arrival,
    Earthquake,
    NetworkMagnitude,
    Origin,
    Phase,
    Revision,
    StationMagnitude,
)
from larzeh.seismology.travel_times import Layer, Slowing
from larzeh.tables.times import parse_time
from larzeh.tables.writing import unguard

Row = defaultdict[str, Any]
_USUAL_RATE_HZ = 100.0


def import_exports(folder: Path, store: Store) -> None:
    try:
        run = _setup(folder).add_to(store)
        sizes, pick_ids = {}, {}
        for event in _events(folder / "events.xml"):
            sizes[event.get("publicID").rpartition("/")[2]] = tuple(_station_magnitudes(event))
            for pick in event.iterfind("{*}pick"):
                key = _sensor(pick)[:3], pick.findtext("{*}phaseHint"), pick.findtext("{*}time/{*}value")
                pick_ids[key] = pick.get("publicID")
        phases = _import_picks(folder, store, pick_ids)
        store.put(
            _earthquake(row, phases[row["id"]], sizes.get(row["id"], ()), run)
            for row in _rows(folder / "events.csv")
        )
    except (ValueError, KeyError, TypeError, csv.Error, etree.XMLSyntaxError) as error:
        raise InputError(f"{folder}: its results are damaged ({error}); name another folder") from error


def _rows(path: Path) -> Iterator[Row]:
    """A column that is empty or missing reads as None."""
    if path.exists():
        with path.open(encoding="utf-8-sig", newline="") as file:
            for row in csv.DictReader(file):
                yield defaultdict(lambda: None, {name: unguard(text) for name, text in row.items() if text})


def _setup(folder: Path) -> Setup:
    settings = json.loads((folder / "run.json").read_bytes())
    corrections = {
        (row["station"], row["phase"]): Correction(float(row["correction_s"]), int(row["picks"]))
        for row in _rows(folder / "corrections.csv")
    }
    terms = _rows(folder / "magnitude_terms.csv")
    networks = {
        row["station"]: row["network"] or "" for row in _rows(folder / "picks.csv") if row["event_id"]
    }
    listed = (folder / "stations.dat").read_text().splitlines() if (folder / "stations.dat").exists() else []
    return Setup(
        tuple(Layer(*layer) for layer in settings["velocity_model"]),
        Attenuation(**settings["attenuation"]),
        thresholds_of(settings["association"]),
        components=settings.get("components") or {},
        every_site=tuple(
            SensorSite(f"{networks[label]}.{label}", *map(float, place))
            for label, *place in map(str.split, listed)
            if label in networks
        ),
        calibration=Calibration(corrections, slowing=Slowing(**settings.get("slowing", {}))),
        terms={f"{row['network'] or ''}.{row['station']}": float(row["magnitude_term"]) for row in terms},
        provenance={name: value for name, value in settings.items() if name != "summary"},
    )


def _import_picks(folder: Path, store: Store, ids: dict[Any, str]) -> dict[str, list[Phase]]:
    phases = defaultdict(list)
    listed = ((_pick(row, ids), row) for row in _rows(folder / "picks.csv"))
    for hour, own in groupby(listed, lambda each: each[0].time_ns // HOUR_NS):
        picks = []
        for pick, row in own:
            picks.append(RunPick(pick, is_weak=False))
            if row["event_id"]:
                numbers = (_number(row, name) for name in Arrival._fields[1:7])
                fit = Arrival._make([0, *numbers, pick.branch or "", ""])
                phases[row["event_id"]].append(Phase(pick, station_code(pick.sensor), fit))
        store.replace_picks(hour, picks, lambda _: False)
    return phases


def _pick(row: Row, ids: dict[Any, str]) -> Pick:
    sensor = Sensor(*(row[name] or "" for name in Sensor._fields))
    numbers = "probability", "snr_db", "uncertainty_s"
    stated: dict[str, Any] = {name: row[name] and float(row[name]) for name in numbers}
    stated |= {name: row[name] for name in ("polarity", "branch", "mode", "author")}
    stated["public_id"] = ids.get((sensor[:3], row["phase"], row["time"]))
    times_ns = parse_time(row["time"]), parse_time(row["declared"])
    return Pick(sensor, row["phase"], *times_ns, row["model"] or "", **stated)


def _number(row: Row, name: str) -> float:
    return float(row[name] or math.nan)


def _earthquake(row: Row, phases: list[Phase], sizes: tuple[StationMagnitude, ...], run: int) -> Earthquake:
    numbers: Any = (_number(row, name) for name in Origin._fields[1:12])
    origin = Origin._make([parse_time(row["time"]), *numbers, row["depth_constrained"] != "False", False])
    magnitudes = []
    if row["magnitude"]:
        scatter, count = (
            row["magnitude_scatter"] and float(row["magnitude_scatter"]),
            row["magnitude_stations"],
        )
        size = (
            row["magnitude_type"],
            float(row["magnitude"]),
            scatter,
            int(count or 0),
            row["magnitude_bound"],
        )
        magnitudes.append(NetworkMagnitude(*size))
    if row["local_magnitude"] and row["magnitude_type"] != "ML":
        magnitudes.append(NetworkMagnitude("ML", float(row["local_magnitude"]), None, 0, None))
    note, revision = row["magnitude_note"] or "", Revision(row["id"], run=run)
    return Earthquake(origin, phases, tuple(magnitudes), sizes, note, revision)


def _events(path: Path) -> Iterator[Any]:
    for _, event in etree.iterparse(path, tag="{*}event", resolve_entities=False) if path.exists() else ():
        yield event
        event.clear()


def _sensor(element: Any) -> Sensor:
    return Sensor(*(element.find("{*}waveformID").get(f"{name}Code") for name in Sensor._fields))


def _station_magnitudes(event: Any) -> Iterator[StationMagnitude]:
    amplitudes = {each.get("publicID"): each for each in event.iterfind("{*}amplitude")}
    for each in event.iterfind("{*}stationMagnitude"):
        amplitude, scale = amplitudes[each.findtext("{*}amplitudeID")], each.findtext("{*}type")
        remark, value = amplitude.findtext("{*}comment/{*}text", ""), float(each.findtext("{*}mag/{*}value"))
        bound: Any = next((side for side in ("lower", "upper") if remark.startswith(side)), None)
        metres = float(amplitude.findtext("{*}genericAmplitude/{*}value"))
        yield StationMagnitude(
            ScaleReading(station_code(_sensor(each)), scale, value, math.nan, math.nan, bound),
            SensorAmplitude(scale, _sensor(each), _USUAL_RATE_HZ, metres, 0, bound),
            remark.removeprefix(f"{bound} bound").removeprefix(": "),
        )
