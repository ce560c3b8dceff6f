"""A labelled data set in SeisBench's format, cut from waveforms at a bulletin's picks."""

from __future__ import annotations

import bisect
import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import pandas as pd

from larzeh import errors
from larzeh.archive.api import inputs_of
from larzeh.archive.inputs.bulletins import read_bulletins
from larzeh.archive.inputs.pick_tables import ListedPick
from larzeh.archive.inputs.selection import Selection, StationCode
from larzeh.archive.inputs.waveforms import Waveforms
from larzeh.archive.jobs.progress import Progress
from larzeh.datasets.bulletin import BulletinReading, join_readings
from larzeh.datasets.records import RATE_HZ, SPLITS
from larzeh.datasets.reviewed import catalogue_of, read_catalogue
from larzeh.datasets.splits import assign_splits, stable_fractions
from larzeh.errors import InputError, UsageError
from larzeh.files import atomic_folder
from larzeh.pickers.detector import Detector, load_detector
from larzeh.picks import Sensor
from larzeh.seismology.records import NOISE
from larzeh.tables.writing import write_csv
from larzeh.times import NS, iso
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Block, Packet
from larzeh.waveforms.channels import parse_components
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.stations import Station, Stations, read_stations
from larzeh.waveforms.summary import Summary

LEAD_SHARES = (0.15, 0.5)
"""P lies anywhere in this part of its record, so that its place teaches nothing."""
AFTER_S_S = 10
MIN_RECORD_S, MAX_RECORD_S = 10, 600
QUIET_S = 300
"""Noise is cut only this long after the last pick at any station."""
CLEAR_OF_PICKS_S = 5
NOT_NOISE_PROBABILITY = 0.3
"""Below the detector's own threshold: a lost noise record costs less than an earthquake taught as one."""
_SCREENED_AFTER_S = 3
"""The detector needs this much of an earthquake that starts in a record's last moments."""
_MARGIN_NS = 2 * NS
_SENSOR_ORDER = ("HH", "EH", "BH", "SH", "HN", "EN")
_POLARITY_LABELS = {"up": "positive", "down": "negative", None: None}

PathLike = str | os.PathLike[str]


@dataclass
class CutReport:
    """What `cut` wrote, and what it left out."""

    folder: Path
    counts: Counter[str] = field(default_factory=Counter)
    """Records by split, and as `earthquake` and `noise`."""
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """Files, channels and picks that should have been used and could not be."""

    def lines(self) -> list[str]:
        """The account for a person to read."""
        splits = ", ".join(f"{self.counts[split]} {split}" for split in SPLITS)
        kinds = f"{self.counts['earthquake']} earthquake and {self.counts['noise']} noise records"
        total = [f"{self.folder}: {kinds}; {splits}"] if self.counts else []
        return [*self.notes, *(f"could not use {text}" for text in self.problems), *total]


def cut(
    inputs: Any,
    picks: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    length_s: float = 60,
    noise: bool = True,
    min_stations: int = 1,
    unreviewed: bool = False,
    collection: str | None = None,
    components: Mapping[str, str] | str | None = None,
    stations: Stations | PathLike | Sequence[PathLike] | None = None,
    selection: Selection | None = None,
    progress: bool = False,
) -> CutReport:
    """Cut a labelled data set from waveforms and picks, as `larzeh cut` does.

    Args:
        inputs: An ObsPy stream, or files, folders, globs, SDS trees and FDSN services.
        picks: Bulletins or tables of picks, or a catalogue: the folder that `larzeh catalogue` wrote, or
            a centre's. Its confirmed events are the labels, and those rejected as noise are noise.
        output: A new or empty folder. It is written whole or not at all.
        length_s: A record's usual length.
        noise: Whether to cut a record of noise before each earthquake too, where the detector finds none.
        min_stations: Events that were picked at fewer stations get no records.
        unreviewed: Whether a catalogue's other events are labels too, as they are while none is confirmed.
        collection: A name for these records, if not the folder's.
        components: The channels, as in "Z=ch1,N=ch2,E=ch3", where their codes do not tell.
        stations: Station files, whose dips tell numbered channels apart and make up positive.
        selection: The stations and times to take. An FDSN service needs one.
        progress: Whether to show a progress bar.

    Examples:
        >>> report = larzeh.cut("archive/", "bulletin.xml", "my-set")  # doctest: +SKIP
        >>> report.counts["earthquake"], report.problems  # doctest: +SKIP
    """
    folder, summary = Path(output), Summary()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder}: already exists; choose a new or empty folder")
    if not MIN_RECORD_S <= length_s <= MAX_RECORD_S:
        raise UsageError(f"a record must be from {MIN_RECORD_S} to {MAX_RECORD_S} s long, not {length_s}")
    named = parse_components(components)
    if not isinstance(stations, Stations):
        stations = read_stations(stations) if stations else None
    files, sources = _read_picks([picks] if isinstance(picks, str | os.PathLike) else list(picks), unreviewed)
    waveforms = Waveforms(
        inputs_of(inputs), summary, selection, progress=progress, flags=False, trust_names=True
    )
    files = _with_recorded_codes(files, waveforms.stations, summary)
    readings = join_readings(files, min_stations, lambda name, fault: summary.skip(name, fault, problem=True))
    cutter = _Cutter(waveforms, summary, named, stations)
    records = cutter.records(readings, round(length_s * NS), noise, progress)
    with atomic_folder(folder) as scratch:
        table = _write_waveforms(records, scratch / "waveforms.hdf5", collection or folder.resolve().name)
        report = CutReport(
            folder, Counter(), [*sources, *summary.notes, *cutter.notes(readings)], summary.problems
        )
        if table.empty:
            cause = "no record could be cut; check the picks' station codes, and that their times are UTC"
            raise InputError("\n".join([cause, *report.lines()]))
        table.insert(1, "split", assign_splits(pd.DataFrame({"event": table["source_id"], "split": None})))
        write_csv(scratch / "metadata.csv", list(table), table.itertuples(index=False))
    return replace(report, counts=Counter([*table["split"], *table["trace_category"]]))


def _read_picks(paths: list[PathLike], unreviewed: bool) -> tuple[list[list[ListedPick]], list[str]]:
    """Each source's picks, and what was taken from each catalogue."""
    catalogues = {path: found for path in paths if (found := catalogue_of(Path(path)))}
    read = [read_catalogue(each, unreviewed) for each in catalogues.values()]
    bulletins = [path for path in paths if path not in catalogues]
    files = read_bulletins(bulletins) if bulletins or not read else []
    return [picks for picks, _ in read] + files, [line for _, line in read]


def _with_recorded_codes(
    files: list[list[ListedPick]], recorded: Sequence[StationCode], summary: Summary
) -> list[list[ListedPick]]:
    """The picks under the codes that the waveforms have, where only one station can be meant."""
    known, meant = Stations(Station(".".join(code), 0, 0) for code in recorded), {}
    for code in sorted({each.pick.sensor[:2] for file in files for each in file}.difference(recorded)):
        name = ".".join(code)
        if len(found := known.meant(name)) == 1:
            meant[code] = found[0].split(".", 1)
        elif found:
            choices = " or ".join(found)
            summary.skip(code[1], f"its picks could be of {choices}; choose one with --select", problem=True)
        elif namesakes := known.meant(f".{code[1]}"):
            summary.skip(
                name, f"the waveforms have {namesakes[0]}; if that is meant, mend the picks' network"
            )

    def recoded(listed: ListedPick) -> ListedPick:
        sensor = listed.pick.sensor
        if (code := meant.get(sensor[:2])) is None:
            return listed
        sensor = sensor._replace(network=code[0], station=code[1])
        return listed._replace(pick=replace(listed.pick, sensor=sensor))

    return [list(map(recoded, file)) for file in files]


class _CutRecord(NamedTuple):
    name: str
    block: Block
    reading: BulletinReading
    is_noise: bool


class _Cutter:
    def __init__(
        self, waveforms: Waveforms, summary: Summary, components: Mapping[str, str], stations: Stations | None
    ) -> None:
        self._waveforms, self._summary = waveforms, summary
        self._components, self._stations = components, stations
        self._missing: list[BulletinReading] = []
        self._partial: set[Sensor] = set()
        self._used: set[Sensor] = set()
        self._unlisted = 0

    def records(
        self, readings: list[BulletinReading], length_ns: int, noise: bool, progress: bool
    ) -> Iterator[_CutRecord]:
        """A record for each label, clear of the station's other readings, and one of noise before it."""
        picks_ns = sorted(time_ns for reading in readings for time_ns in (reading.first_ns, reading.last_ns))
        planned: list[Any] = []
        recorded = set(self._waveforms.stations)
        for station, group in itertools.groupby(readings, lambda reading: reading.station):
            here = list(group)
            if station not in recorded:
                self._missing += [reading for reading in here if reading.is_label]
                continue
            for before, reading, after in zip([None, *here], here, [*here[1:], None], strict=False):
                if reading.is_label:
                    rank = self._waveforms.source_rank(station, reading.first_ns)
                    planned.append((rank, len(planned), reading, _bounds(before, reading, after, length_ns)))
        with Progress(len(planned), "record", "cutting", progress) as bar:
            for _, number, reading, (start_ns, end_ns) in sorted(planned):
                bar.update()
                is_noise = reading.first.pick.event_type == NOISE
                quiet = _quiet_before(start_ns, length_ns, picks_ns) if noise and not is_noise else None
                first_ns = quiet[0] if quiet else start_ns
                packets = self._waveforms.read(first_ns - _MARGIN_NS, end_ns + _MARGIN_NS, [reading.station])
                if (block := self._segment(packets, reading, reading.first_ns, start_ns, end_ns)) is None:
                    self._missing.append(reading)
                    continue
                self._used.add(block.sensor)
                if not block.samples.any(axis=1).all():
                    self._partial.add(block.sensor)
                yield _CutRecord(f"trace_{number:07d}", block, reading, is_noise)
                if quiet and (block := self._noise(packets, reading, *quiet, length_ns // 2)):
                    yield _CutRecord(f"trace_{number:07d}_noise", block, reading, is_noise=True)

    def notes(self, readings: Sequence[BulletinReading]) -> Iterator[str]:
        skipped = defaultdict(list)
        for name, reason in self._summary.skipped.items():
            skipped[reason].append(name)
        yield from (f"skipped {_listed(names)}: {reason}" for reason, names in skipped.items())
        if others := self._summary.sensors.keys() - self._used:
            yield f"a reading is cut from one sensor, so these were not used: {_listed(map(str, others))}"
        if self._partial:
            yield f"cut with fewer than three components: {_listed(map(str, self._partial))}"
        if unfit := sum(not reading.is_label for reading in readings):
            yield f"{unfit} of {len(readings)} readings are in no listed event, in too small a one, or unfit"
        if unweighted := sum(each.pick.weight == 0 for one in readings for each in (one.p, one.s) if each):
            yield f"{unweighted} picks have no weight, so they are not labels"
        if self._unlisted:
            yield f"{self._unlisted} noise records were left out, as they may hold an unpicked earthquake"
        if self._missing:
            stations = _listed(".".join(reading.station).lstrip(".") for reading in self._missing)
            yield f"{len(self._missing)} of {len(readings)} readings have no waveforms, at {stations}"

    def _noise(
        self, packets: list[Packet], reading: BulletinReading, start_ns: int, end_ns: int, shortest_ns: int
    ) -> Block | None:
        """The samples of that time, unless the detector finds an earthquake that the bulletin lacks."""
        heard = self._segment(packets, reading, end_ns - NS, start_ns, end_ns + _SCREENED_AFTER_S * NS)
        if heard is None:
            return None
        block = replace(heard, samples=heard.samples[:, : round(_position(heard, end_ns))])
        if block.samples.shape[1] * block.period_ns < shortest_ns:
            return None
        self._detector.feed([heard])
        self._detector.flush(heard.sensor)
        if self._detector.take():
            self._unlisted += 1
            return None
        return block

    @cached_property
    def _detector(self) -> Detector:
        return load_detector(threshold=NOT_NOISE_PROBABILITY)

    def _segment(
        self, packets: list[Packet], reading: BulletinReading, anchor_ns: int, start_ns: int, end_ns: int
    ) -> Block | None:
        """The unbroken samples around `anchor_ns`, from the sensor that was picked or else the best one."""
        blocks = segments(
            trimmed(packets, start_ns - _MARGIN_NS, end_ns + _MARGIN_NS),
            RATE_HZ,
            components=self._components,
            summary=self._summary,
            stations=self._stations,
        )
        around = [b for b in blocks if 0 <= _position(b, anchor_ns) < b.samples.shape[1] and b.samples.any()]
        if not around:
            return None
        block = min(around, key=lambda block: _preference(block.sensor, reading.first.pick.sensor))
        first = max(round(_position(block, start_ns)), 0)
        samples = block.samples[:, first : round(_position(block, end_ns))]
        return replace(block, start_ns=block.start_ns + first * block.period_ns, samples=samples)


def _listed(names: Iterable[str]) -> str:
    return errors.listed(sorted(set(names)))


def _position(block: Block, time_ns: int) -> float:
    return (time_ns - block.start_ns) / block.period_ns


def _preference(sensor: Sensor, picked: Sensor) -> tuple[bool, bool, bool, int, str]:
    _, _, location, channel = sensor
    rank = _SENSOR_ORDER.index(channel) if channel in _SENSOR_ORDER else len(_SENSOR_ORDER)
    # Nordic files give only the band and the component, as in SZ.
    other_band = len(picked.channel) < 2 or channel[:1] != picked.channel[0]
    return channel != picked.channel, location != picked.location, other_band, rank, location


def _bounds(
    before: BulletinReading | None, reading: BulletinReading, after: BulletinReading | None, length_ns: int
) -> tuple[int, int]:
    onset_ns, (low, high) = reading.first_ns, LEAD_SHARES
    share = low + (high - low) * stable_fractions([f"{reading.station[1]}{onset_ns // NS}"])[0]
    start_ns = onset_ns - round(share * length_ns)
    end_ns = max(start_ns + length_ns, reading.last_ns + AFTER_S_S * NS)
    # A record has one P and one S, so a neighbour's onsets in it would be taught as noise.
    if before:
        start_ns = max(start_ns, min(before.last_ns + NS, onset_ns - NS))
    if after:
        end_ns = min(end_ns, max(after.first_ns - NS // 2, onset_ns + NS))
    return start_ns, min(end_ns, start_ns + MAX_RECORD_S * NS)


def _quiet_before(end_ns: int, length_ns: int, picks_ns: list[int]) -> tuple[int, int] | None:
    start_ns = end_ns - length_ns
    following_ns = picks_ns[bisect.bisect(picks_ns, start_ns - QUIET_S * NS)]
    end_ns = min(end_ns, following_ns - CLEAR_OF_PICKS_S * NS)
    return (start_ns, end_ns) if end_ns - start_ns >= length_ns / 2 else None


def _write_waveforms(records: Iterable[_CutRecord], path: Path, collection: str) -> pd.DataFrame:
    rows = []
    with h5py.File(path, "w") as file:
        layout = {"dimension_order": "CW", "component_order": "ZNE", "sampling_rate": RATE_HZ}
        for key, value in layout.items():
            file[f"data_format/{key}"] = value
        for record in records:
            file[f"data/{record.name}"] = record.block.samples
            rows.append({"trace_name": record.name, **_describe(record), "trace_collection": collection})
    return pd.DataFrame(sorted(rows, key=lambda row: row["trace_name"]))


def _describe(record: _CutRecord) -> dict[str, Any]:
    block, reading = record.block, record.reading
    row: dict[str, Any] = {
        "trace_category": "noise" if record.is_noise else "earthquake",
        "trace_start_time": iso(block.start_ns),
        "trace_sampling_rate_hz": RATE_HZ,
        "trace_channel": block.sensor.channel,
        "station_network_code": block.sensor.network,
        "station_code": block.sensor.station,
        "station_location_code": block.sensor.location,
        "source_id": reading.event,
        "source_magnitude": None if record.is_noise else reading.first.magnitude,
        "path_ep_distance_km": None if record.is_noise else round(reading.first.distance_km, 3),
    }
    for phase, listed in (("p", reading.p), ("s", reading.s)):
        sample = round(_position(block, listed.pick.time_ns), 2) if listed and not record.is_noise else -1
        inside = listed and listed.pick.weight != 0 and 0 <= sample < block.samples.shape[1]
        row[f"trace_{phase}_arrival_sample"] = sample if inside else None
        row[f"trace_{phase}_status"] = listed.mode if listed and inside else None
    has_onset = reading.p and reading.p.pick.weight != 0 and not record.is_noise and block.samples[0].any()
    row["trace_polarity"] = _POLARITY_LABELS[reading.p.pick.polarity] if reading.p and has_onset else None
    return row
