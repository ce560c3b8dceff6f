"""A labelled data set in SeisBench's format, cut from waveform files at a bulletin's picks."""

import bisect
import functools
import itertools
import shutil
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import pandas as pd

from larzeh.datasets.bulletin import Arrival, Reading
from larzeh.datasets.records import RATE_HZ
from larzeh.datasets.splits import assign_splits, stable_fractions
from larzeh.errors import InputError, UsageError
from larzeh.tables import write_csv
from larzeh.times import NS, iso
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Block
from larzeh.waveforms.reading import NotWaveformError, looks_like_waveforms, read_packets, scan, trimmed

LEAD_SHARES = (0.15, 0.5)
"""P lies anywhere in this part of its record, so that its place teaches nothing."""
AFTER_S_S = 10
MAX_RECORD_S = 600
QUIET_S = 300
"""Noise is cut only this long after the last pick at any station."""
CLEAR_OF_PICKS_S = 5
_MARGIN_NS = 2 * NS
_SENSOR_ORDER = ("HH", "EH", "BH", "SH", "HN", "EN")


class WaveformIndex:
    """Which files hold which station at what time. `problems` names those that could not be read."""

    def __init__(self, files: Iterable[Path], components: Mapping[str, str] | None = None) -> None:
        self.problems: list[str] = []
        self._components = components
        self._spans: dict[str, list[tuple[Any, Path]]] = defaultdict(list)
        self._read = functools.lru_cache(maxsize=6)(self._packets)
        for path in files:
            try:
                if not (spans := scan(path)):
                    raise InputError(f"{path}: holds no whole record; copy it again")
                for span in spans:
                    self._spans[span.station.upper()].append((span, path))
            except InputError as error:
                if not isinstance(error, NotWaveformError) or looks_like_waveforms(path):
                    self.problems.append(str(error))

    def stretch(self, at: Arrival, anchor_ns: int, start_ns: int, end_ns: int) -> Block | None:
        """The unbroken samples around `anchor_ns`, from the sensor that was picked or else the best one."""
        low_ns, high_ns = start_ns - _MARGIN_NS, end_ns + _MARGIN_NS
        spans = self._spans.get(at.station, [])
        paths = dict.fromkeys(path for s, path in spans if s.start_ns < high_ns and s.last_ns > low_ns)
        packets = [
            packet
            for path in paths
            for packet in self._read(path)
            if packet.station.upper() == at.station and at.network in ("", packet.network.upper())
        ]
        blocks = segments(trimmed(packets, low_ns, high_ns), RATE_HZ, components=self._components)
        around = [b for b in blocks if 0 <= _position(b, anchor_ns) < b.samples.shape[1] and b.samples.any()]
        if not around:
            return None
        block = min(around, key=lambda block: _preference(block, at))
        first = max(round(_position(block, start_ns)), 0)
        samples = block.samples[:, first : round(_position(block, end_ns))]
        return replace(block, start_ns=block.start_ns + first * block.period_ns, samples=samples)

    def _packets(self, path: Path) -> list[Any]:
        try:
            return read_packets(path, self.problems.append)
        except InputError as error:
            self.problems.append(str(error))
            return []


def _position(block: Block, time_ns: int) -> float:
    return (time_ns - block.start_ns) / block.period_ns


def _preference(block: Block, at: Arrival) -> tuple[bool, bool, int, str]:
    _, _, location, channel = block.sensor
    rank = _SENSOR_ORDER.index(channel) if channel in _SENSOR_ORDER else len(_SENSOR_ORDER)
    return channel != at.channel[:2], location != at.location, rank, location


@dataclass(frozen=True)
class Record:
    block: Block
    reading: Reading
    is_noise: bool


def cut_records(
    index: WaveformIndex,
    readings: Sequence[Reading],
    length_s: float,
    noise: bool,
    on_missing: Callable[[Reading], None],
) -> Iterator[Record]:
    """A record for each reading, clear of the station's other readings, and one of noise before it."""
    length_ns = round(length_s * NS)
    all_picks_ns = sorted(a.time_ns for reading in readings for a in (reading.p, reading.s) if a)
    for _, group in itertools.groupby(readings, lambda r: (r.first.network, r.first.station)):
        here = list(group)
        for before, reading, after in zip([None, *here], here, [*here[1:], None], strict=False):
            start_ns, end_ns = _bounds(before, reading, after, length_ns)
            block = index.stretch(reading.first, reading.first.time_ns, start_ns, end_ns)
            if block is None:
                on_missing(reading)
                continue
            yield Record(block, reading, is_noise=False)
            if noise and (quiet := _noise_before(index, reading, start_ns, length_ns, all_picks_ns)):
                yield Record(quiet, reading, is_noise=True)


def _bounds(
    before: Reading | None, reading: Reading, after: Reading | None, length_ns: int
) -> tuple[int, int]:
    onset_ns, (low, high) = reading.first.time_ns, LEAD_SHARES
    share = low + (high - low) * stable_fractions([f"{reading.first.station}{onset_ns // NS}"])[0]
    start_ns = onset_ns - round(share * length_ns)
    end_ns = max(start_ns + length_ns, (reading.s or reading.first).time_ns + AFTER_S_S * NS)
    # A record has one P and one S, so a neighbour's onsets in it would be taught as noise.
    if before:
        start_ns = max(start_ns, min((before.s or before.first).time_ns + NS, onset_ns - NS))
    if after:
        end_ns = min(end_ns, max(after.first.time_ns - NS // 2, onset_ns + NS))
    return start_ns, min(end_ns, start_ns + MAX_RECORD_S * NS)


def _noise_before(
    index: WaveformIndex, reading: Reading, end_ns: int, length_ns: int, picks_ns: list[int]
) -> Block | None:
    start_ns = end_ns - length_ns
    following_ns = picks_ns[bisect.bisect(picks_ns, start_ns - QUIET_S * NS)]
    end_ns = min(end_ns, following_ns - CLEAR_OF_PICKS_S * NS)
    if end_ns - start_ns < length_ns / 2:
        return None
    block = index.stretch(reading.first, end_ns - NS, start_ns, end_ns)
    return block if block and block.samples.shape[1] * block.period_ns >= length_ns / 2 else None


def check_free(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder}: already exists; choose a new or empty folder")


def write_records(records: Iterable[Record], folder: Path, collection: str) -> Counter[str]:
    """Write a folder that appears whole or not at all, and count its records by split and by category."""
    check_free(folder)
    folder = folder.resolve()
    scratch = folder.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    scratch.mkdir(parents=True)
    try:
        table = pd.DataFrame(_write_waveforms(records, scratch / "waveforms.hdf5", collection))
        if table.empty:
            raise InputError(
                "no pick lies within the waveforms; check their station codes, and that times are UTC"
            )
        unsplit = pd.DataFrame({"event": table["source_id"], "split": None})
        table.insert(1, "split", assign_splits(unsplit))
        write_csv(scratch / "metadata.csv", list(table), table.itertuples(index=False))
        folder.mkdir(exist_ok=True)
        for name in ("waveforms.hdf5", "metadata.csv"):
            (scratch / name).replace(folder / name)
    finally:
        shutil.rmtree(scratch)
    return Counter([*table["split"], *table["trace_category"]])


def _write_waveforms(records: Iterable[Record], path: Path, collection: str) -> list[dict[str, Any]]:
    rows = []
    with h5py.File(path, "w") as file:
        for key, value in {
            "dimension_order": "CW",
            "component_order": "ZNE",
            "sampling_rate": RATE_HZ,
        }.items():
            file[f"data_format/{key}"] = value
        for number, record in enumerate(records):
            name = f"trace_{number:07d}"
            file[f"data/{name}"] = record.block.samples
            rows.append({"trace_name": name, **_describe(record), "trace_collection": collection})
    return rows


def _describe(record: Record) -> dict[str, Any]:
    block, reading = record.block, record.reading
    row: dict[str, Any] = {
        "trace_category": "noise" if record.is_noise else "earthquake",
        "trace_start_time": iso(block.start_ns),
        "trace_sampling_rate_hz": RATE_HZ,
        "trace_channel": block.sensor.channel,
        "station_network_code": block.sensor.network,
        "station_code": block.sensor.station,
        "station_location_code": block.sensor.location,
        "source_id": reading.first.event,
        "source_magnitude": None if record.is_noise else reading.first.magnitude,
        "path_ep_distance_km": None if record.is_noise else round(reading.first.distance_km, 3),
    }
    for phase, arrival in (("p", reading.p), ("s", reading.s)):
        sample = round(_position(block, arrival.time_ns), 2) if arrival else -1
        inside = arrival is not None and 0 <= sample < block.samples.shape[1]
        row[f"trace_{phase}_arrival_sample"] = sample if inside else None
        row[f"trace_{phase}_status"] = arrival.mode if arrival and inside else None
    return row
