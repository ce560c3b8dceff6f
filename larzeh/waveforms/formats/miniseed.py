"""miniSEED 2 and 3 through libmseed, keeping every sound record of a damaged file."""

import bisect
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, repeat, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pymseed
from numpy.typing import NDArray

from larzeh.errors import InputError
from larzeh.files import atomic_path
from larzeh.times import NS, iso
from larzeh.waveforms.blocks import Packet, PacketSpan
from larzeh.waveforms.formats.miniseed_records import (
    V2_CODE_LENGTHS,
    codes_of,
    decode_record,
    quality_of,
    source_id_of,
)

MAX_SAMPLES = 500_000_000
"""The most that is decoded from one file at once."""

_HEADER = re.compile(
    rb"[0-9 \x00]{6}[DRQM][ \x00][ -~\x00]{12}....[\x00-\x17][\x00-\x3b][\x00-\x3c]|MS\x03", re.S
)
_SMALLEST_RECORD_BYTES = 64
_PEEK_BYTES = 1 << 14
_TAIL_BYTES = 1 << 18
_DRIFT_SAMPLES = 2
_STEIM_2_STEP = 2**29
_MAX_SAMPLES_A_BYTE = 2
# Some recorders round a start up to 10,000 ten-thousandths of a second, which libmseed refuses.
_FULL_SECONDS = {struct.pack(form, 10_000): struct.pack(form, 9_999) for form in (">H", "<H")}
# The second comes from codes that are not text.
_DAMAGE = (pymseed.MiniSEEDError, UnicodeDecodeError)


def is_miniseed(path: Path) -> bool:
    with path.open("rb") as file:
        return _HEADER.match(file.read(_SMALLEST_RECORD_BYTES)) is not None


def holds_records(path: Path) -> bool:
    """Whether miniSEED follows a damaged start, which the headers of a full SEED volume are not."""
    with path.open("rb") as file:
        head = file.read(_PEEK_BYTES)
    return not head.startswith(b"000001V") and next(_sound_records(head), None) is not None


def read_miniseed(
    path: Path,
    name: str,
    warn: Callable[[str], None],
    start_ns: int | None,
    end_ns: int | None,
    station: str | None,
    flags: bool = False,
) -> list[Packet]:
    """Only the records that touch the window are decoded. With `flags`, a packet ends where they change."""
    first = None if start_ns is None else iso(start_ns - NS)
    last = None if end_ns is None else iso(end_ns + NS)
    pattern = None
    if station and station.isascii() and station.isalnum():
        pattern = "*" + "".join(f"[{char.upper()}{char.lower()}]" for char in station) + "*"
    chosen = {"starttime": first, "endtime": last, "sourceid": pattern}
    if path.stat().st_size * _MAX_SAMPLES_A_BYTE > MAX_SAMPLES:
        with _traces(path, name, lambda _: None, unpack_data=False, **chosen) as traces:
            check_sample_count(sum(part.samplecnt for _, part in _parts(traces)), name)
    packets: list[Packet] = []
    with _traces(path, name, warn, unpack_data=True, record_list=flags, **chosen) as traces:
        for source_id, part in _parts(traces):
            whole = Packet(*codes_of(source_id), part.starttime, _true_rate_hz(part), _samples(part))
            packets += _by_quality(whole, part) if flags and whole.rate_hz > 0 else [whole]
    return packets


def check_sample_count(count: int, name: str) -> None:
    if count > MAX_SAMPLES:
        raise InputError(
            f"{name}: has {count:,} samples, and at most {MAX_SAMPLES:,} are read at once; split it"
        )


def _by_quality(whole: Packet, part: "pymseed.mstracelist.MS3TraceSeg") -> Iterator[Packet]:
    first, records = 0, (entry.record for entry in part.recordlist or ())
    for quality, run in groupby(records, key=lambda record: quality_of(record.flags, record.extra)):
        stop = first + sum(record.samplecnt for record in run)
        yield replace(whole.part(first, stop), quality=quality)
        first = stop


def outer_records(path: Path) -> list[tuple[tuple[str, str, str, str], int]]:
    """The codes and start times of the first and the last record, as far as they are miniSEED."""
    with path.open("rb") as file:
        head = file.read(_PEEK_BYTES // 2)
        file.seek(max(path.stat().st_size - _PEEK_BYTES // 2, 0))
        ends = next(_sound_records(head), None), next(reversed(list(_sound_records(file.read()))), None)
    records = [pymseed.MS3Record.parse(end) for end in ends if end is not None]
    return [(codes_of(record.sourceid), record.starttime) for record in records]


def scan_miniseed(path: Path, name: str) -> list[PacketSpan]:
    with _traces(path, name, lambda _: None, unpack_data=False) as traces:
        return [
            PacketSpan(*codes_of(source_id), part.starttime, part.endtime, part.samprate, part.samplecnt)
            for source_id, part in _parts(traces)
        ]


def _parts(traces: pymseed.MS3TraceList) -> Iterator[tuple[str, "pymseed.mstracelist.MS3TraceSeg"]]:
    for trace in traces:
        yield from zip(repeat(trace.sourceid), trace)


def _true_rate_hz(part: "pymseed.mstracelist.MS3TraceSeg") -> float:
    """libmseed joins records that are each a little late or early, and over a day that adds up."""
    steps, length_s = part.samplecnt - 1, (part.endtime - part.starttime) / NS
    drifts = part.samprate > 0 and length_s > 0 and abs(length_s * part.samprate - steps) > _DRIFT_SAMPLES
    return steps / length_s if drifts else part.samprate


def _samples(part: "pymseed.mstracelist.MS3TraceSeg") -> np.ndarray:
    return part.take_np_datasamples() if part.numsamples else np.empty(0, np.int32)


def _traces(path: Path, name: str, warn: Callable[[str], None], **options: Any) -> pymseed.MS3TraceList:
    traces = pymseed.MS3TraceList()
    try:
        traces.add_file(str(path), **options)
        for trace in traces:
            codes_of(trace.sourceid)
        if options["unpack_data"] and is_cut_short(path):
            warn(f"{name}: its last record is truncated, and was left out")
        # libmseed finds no fault in a file that ends within its first record.
        if len(traces) or path.stat().st_size > _PEEK_BYTES or holds_records(path):
            return traces
    except _DAMAGE:
        pass
    traces.close()
    raw = path.read_bytes()
    sound = b"".join(_sound_records(raw))
    pymseed.clear_error_messages()
    if not sound:
        raise InputError(f"{name}: miniSEED with no whole, sound record; copy it again")
    if len(sound) < len(raw):
        warn(f"{name}: {len(raw) - len(sound)} bytes of damaged or truncated records were left out")
    return pymseed.MS3TraceList.from_buffer(sound, **options)


def is_cut_short(path: Path) -> bool:
    """libmseed passes over a partial last record in silence."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _PEEK_BYTES, 0))
        tail = file.read()
    records = list(_sound_records(tail))
    return bool(records) and not tail.endswith(records[-1])


def mended_tail(path: Path) -> list[list[int]]:
    """Cut off what a crash left after a file's last sound record. Gives the first and last time of each
    unbroken stretch near its end, in order.
    """
    with path.open("rb+") as file:
        offset = file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        tail = file.read()
        last = list(_sound_records(tail[-_PEEK_BYTES:])) or list(_sound_records(tail))
        end = tail.rfind(last[-1]) + len(last[-1]) if last else 0
        if end < len(tail) and (last or not offset):
            file.truncate(offset + end)
    try:
        start = tail.find(next(_sound_records(tail)))
        with pymseed.MS3TraceList.from_buffer(tail[start:end], unpack_data=False) as traces:
            return sorted([part.starttime, part.endtime] for _, part in _parts(traces))
    except (*_DAMAGE, StopIteration):
        return []


def bisected_packets(path: Path, start_ns: int, end_ns: int) -> list[Packet]:
    """The records of one channel's file that touch a window, if they are of one length and in time order.

    It reads little else. Of any other file it may give only some, or none.
    """
    with path.open("rb") as file:
        size = len(next(_sound_records(file.read(_PEEK_BYTES)), b""))

        def packet_at(index: int) -> Packet:
            file.seek(index * size)
            if (packet := decode_record(file.read(size))) is None:
                raise InputError("a record with no samples")
            return packet

        count = path.stat().st_size // size if size else 0
        try:
            first = bisect.bisect_left(range(count), start_ns, key=lambda index: packet_at(index).last_ns)
            return list(takewhile(lambda each: each.start_ns < end_ns, map(packet_at, range(first, count))))
        except InputError:
            return []


def _sound_records(raw: bytes) -> Iterator[memoryview]:
    view, offset = memoryview(bytearray(raw)), 0
    while header := _HEADER.search(raw, offset):
        offset = header.start()
        if header[0] != b"MS\x03" and (fraction := _FULL_SECONDS.get(raw[offset + 28 : offset + 30])):
            view[offset + 28 : offset + 30] = fraction
        try:
            record = pymseed.MS3Record.parse(view[offset:], unpack_data=True)
            codes_of(record.sourceid)
        except _DAMAGE:
            offset += 1
            continue
        yield view[offset : offset + record.reclen]
        offset += record.reclen


def write_miniseed(stretches: Sequence[Packet], path: Path) -> None:
    """With no sample changed. It is version 2, unless a code is too long for that."""
    lengths = np.max([list(map(len, stretch.codes)) for stretch in stretches], axis=0)
    version = 2 if (lengths <= V2_CODE_LENGTHS).all() else 3
    with atomic_path(path) as scratch:
        scratch.touch()
        for stretch in stretches:
            codes = [re.sub(r"[^A-Za-z0-9-]", "-", code) for code in stretch.codes]
            samples, encoding = _encoded(stretch.samples)
            with pymseed.MS3TraceList() as traces:
                kind = samples.dtype.char
                traces.add_data(
                    source_id_of(*codes), samples, kind, stretch.rate_hz, starttime=stretch.start_ns
                )
                traces.to_file(scratch, encoding=encoding, format_version=version)


def _encoded(samples: NDArray[Any]) -> tuple[NDArray[Any], pymseed.DataEncoding]:
    if np.can_cast(samples.dtype, np.int32):
        fits = np.abs(np.diff(samples.astype(np.int64))).max(initial=0) < _STEIM_2_STEP
        return samples.astype(np.int32), pymseed.DataEncoding.STEIM2 if fits else pymseed.DataEncoding.INT32
    if np.can_cast(samples.dtype, np.float32):
        return samples.astype(np.float32), pymseed.DataEncoding.FLOAT32
    return samples.astype(np.float64), pymseed.DataEncoding.FLOAT64
