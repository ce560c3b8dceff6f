"""Continuous noise: to count false picks on, and to mix into training windows."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from larzeh.datasets.records import RATE_HZ, Samples
from larzeh.errors import InputError
from larzeh.pickers.pipeline import Pipeline
from larzeh.pickers.protocol import Picker
from larzeh.picks import Pick
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import NotWaveformError, find_files, read_packets

logger = logging.getLogger(__name__)

MIN_STRETCH_S = 30
MAX_HOURS = 100


@dataclass(frozen=True)
class ContinuousNoise:
    packets: list[Packet]
    hours: float
    sha256: str

    @classmethod
    def read(cls, inputs: Sequence[str | Path]) -> "ContinuousNoise":
        packets = [packet for file in _files(inputs) for packet in file]
        hours = sum(block.samples.shape[1] / block.rate_hz for block in segments(packets)) / 3600
        if not hours:
            raise InputError(
                f"{', '.join(map(str, inputs))}: no usable noise; give waveform files or a folder"
            )
        digest = hashlib.sha256()
        for packet in packets:
            digest.update(f"{packet.channel} {packet.start_ns} {packet.rate_hz}".encode())
            digest.update(packet.samples.tobytes())
        return cls(packets, hours, digest.hexdigest())


def noise_stretches(source: str) -> list[Samples]:
    """Give the unbroken stretches to train on, each (3, n) at 100 Hz."""
    stretches = []
    for packets in _files([source]):
        blocks = segments(packets, RATE_HZ)
        stretches += [block.samples for block in blocks if block.samples.shape[1] >= MIN_STRETCH_S * RATE_HZ]
        if sum(stretch.shape[1] for stretch in stretches) > MAX_HOURS * 3600 * RATE_HZ:
            raise InputError(f"{source}: more than {MAX_HOURS} hours of noise; give less")
    if not stretches:
        raise InputError(f"{source}: no unbroken stretch of {MIN_STRETCH_S} s; give continuous waveforms")
    return stretches


def _files(inputs: Sequence[str | Path]) -> Iterator[list[Packet]]:
    for path in find_files(inputs):
        try:
            yield list(read_packets(path, warn=logger.warning))
        except NotWaveformError:
            logger.warning("%s: not a waveform file; left out", path)


def confirmed_picks(picker: Picker, packets: list[Packet]) -> list[Pick]:
    pipeline = Pipeline(picker)
    return [pick for pick in pipeline.feed(packets) + pipeline.flush() if pick.status == "confirmed"]
