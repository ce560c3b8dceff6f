"""miniSEED 2 and 3 through libmseed, keeping every sound record of a damaged file."""

import re
import struct
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import pymseed

from larzeh.errors import InputError
from larzeh.times import NS, iso
from larzeh.waveforms.blocks import Packet, Span

_HEADER = re.compile(
    rb"[0-9 \x00]{6}[DRQM][ \x00][ -~\x00]{12}....[\x00-\x17][\x00-\x3b][\x00-\x3c]|MS\x03", re.S
)
_SMALLEST_RECORD_BYTES = 64
_PEEK_BYTES = 1 << 14
_DRIFT_SAMPLES = 2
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
) -> list[Packet]:
    """Only the records that touch the window are decoded."""
    first = None if start_ns is None else iso(start_ns - NS)
    last = None if end_ns is None else iso(end_ns + NS)
    pattern = None
    if station and station.isascii() and station.isalnum():
        pattern = "*" + "".join(f"[{char.upper()}{char.lower()}]" for char in station) + "*"
    with _traces(
        path, name, warn, unpack_data=True, starttime=first, endtime=last, sourceid=pattern
    ) as traces:
        return [
            Packet(*_codes(source_id), part.starttime, _true_rate_hz(part), _samples(part))
            for source_id, part in _parts(traces)
        ]


def scan_miniseed(path: Path, name: str) -> list[Span]:
    with _traces(path, name, lambda _: None, unpack_data=False) as traces:
        return [
            Span(*_codes(source_id), part.starttime, part.endtime, part.samprate, part.samplecnt)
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


@lru_cache(maxsize=256)
def _codes(source_id: str) -> tuple[str, str, str, str]:
    try:
        network, station, location, channel = pymseed.sourceid2nslc(source_id)
    except ValueError:
        return "", source_id, "", ""
    # A code of under three letters comes back with its parts still apart, as in U_D_.
    return network, station, location, channel.replace("_", "")


def _traces(path: Path, name: str, warn: Callable[[str], None], **options: Any) -> pymseed.MS3TraceList:
    traces = pymseed.MS3TraceList()
    try:
        traces.add_file(str(path), **options)
        for trace in traces:
            _codes(trace.sourceid)
        if options["unpack_data"] and _is_cut_short(path):
            warn(f"{name}: its last record is truncated, and was left out")
        return traces
    except _DAMAGE:
        traces.close()
    raw = path.read_bytes()
    sound = b"".join(_sound_records(raw))
    pymseed.clear_error_messages()
    if not sound:
        raise InputError(f"{name}: miniSEED with no whole, sound record; copy it again")
    if len(sound) < len(raw):
        warn(f"{name}: {len(raw) - len(sound)} bytes of damaged or truncated records were left out")
    return pymseed.MS3TraceList.from_buffer(sound, **options)


def _is_cut_short(path: Path) -> bool:
    """libmseed passes over a partial last record in silence."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _PEEK_BYTES, 0))
        tail = file.read()
    records = list(_sound_records(tail))
    return bool(records) and not tail.endswith(records[-1])


def _sound_records(raw: bytes) -> Iterator[memoryview]:
    view, offset = memoryview(bytearray(raw)), 0
    while header := _HEADER.search(raw, offset):
        offset = header.start()
        if header[0] != b"MS\x03" and (fraction := _FULL_SECONDS.get(raw[offset + 28 : offset + 30])):
            view[offset + 28 : offset + 30] = fraction
        try:
            record = pymseed.MS3Record.parse(view[offset:], unpack_data=True)
            _codes(record.sourceid)
        except _DAMAGE:
            offset += 1
            continue
        yield view[offset : offset + record.reclen]
        offset += record.reclen
