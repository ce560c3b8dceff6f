"""Cuts recorded data into the full miniSEED records that a digitiser sends."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymseed import DataEncoding, MS3Record

from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed_records import RECORD_BYTES
from larzeh.waveforms.joining import joined

ROUND_S = 0.05
"""Records that are finished this close together reach a node together."""
# Steim2 holds differences of up to 30 bits.
_LARGEST_COUNT = 2**28 - 1
# Data in physical units is sized as if its noise moved this many counts a sample, as a quiet site's does.
_USUAL_STEP_COUNTS = 10.0
# Where a record ends depends on the next few samples, which at the lowest rate take nearly this long.
_UNSURE_NS = 2 * NS
_COUNT_FIELD = slice(30, 32)


def full_records(packets: Iterable[Packet]) -> list[Packet]:
    """Cut packets where a digitiser would end each 512-byte Steim2 record, and order them by last sample.

    The samples are shared and unchanged. Quiet data packs best, so its records last longest: up to 721
    samples. A packet's last record may be short.
    """
    return sorted((record for packet in packets for record in _cut(packet)), key=attrgetter("last_ns"))


def streamed_records(windows: Iterable[list[Packet]]) -> Iterator[Packet]:
    """Give the same records from data that comes in consecutive windows, which do not cut them short."""
    tails: list[Packet] = []
    for window in windows:
        sure_ns = max(packet.last_ns for packet in window) - _UNSURE_NS
        packets, finished, tails = joined(tails + window, exactly=True), [], []
        for packet in packets:
            records = [record for record in _cut(packet) if record.last_ns < sure_ns]
            finished += records
            if (count := sum(len(record.samples) for record in records)) < len(packet.samples):
                tails.append(packet.part(count, len(packet.samples)))
        yield from sorted(finished, key=attrgetter("last_ns"))
    yield from full_records(tails)


def in_rounds(records: Iterable[Packet]) -> Iterator[list[Packet]]:
    """Group records that are in order of their last samples into the rounds that a live node would take."""
    step_ns = round(ROUND_S * NS)
    for _, group in groupby(records, key=lambda record: record.last_ns // step_ns):
        yield list(group)


def _cut(packet: Packet) -> Iterator[Packet]:
    if not 0 < packet.rate_hz < math.inf or packet.samples.dtype.kind not in "iuf" or len(packet.samples) < 2:
        yield packet
        return
    header = MS3Record(reclen=RECORD_BYTES, encoding=DataEncoding.STEIM2)
    # A plain time and rate need no further blockette, which leaves the usual seven frames for samples.
    header.formatversion, header.sourceid, header.starttime, header.samprate = 2, "FDSN:XX_X__H_H_Z", 0, 100
    first = 0
    for record in header.generate(_counts(packet.samples), "i"):
        stop = first + int.from_bytes(record[_COUNT_FIELD], "big")
        yield packet.part(first, stop)
        first = stop


def _counts(samples: NDArray[Any]) -> NDArray[np.int32]:
    """Give whole numbers that pack as the digitiser's counts did."""
    values = np.nan_to_num(np.ma.filled(samples.astype(np.float64), 0), posinf=0, neginf=0)
    if samples.dtype.kind == "f" and (values != np.round(values)).any():
        steps = np.abs(np.diff(values))
        if steps.any() and (usual := np.median(steps[steps > 0])) < 1:
            values = (values - np.median(values)) * (_USUAL_STEP_COUNTS / usual)
    return np.round(values).clip(-_LARGEST_COUNT, _LARGEST_COUNT).astype(np.int32)
