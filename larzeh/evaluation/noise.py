"""Continuous noise, on which every pick and every detection is false."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from larzeh.errors import InputError
from larzeh.pickers.pipeline import Pipeline
from larzeh.pickers.protocol import Picker
from larzeh.picks import Pick
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import NotWaveformError, find_files, read_packets

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Noise:
    packets: list[Packet]
    hours: float
    sha256: str

    @classmethod
    def read(cls, inputs: Sequence[str | Path]) -> "Noise":
        packets: list[Packet] = []
        for path in find_files(inputs):
            try:
                packets += read_packets(path, warn=logger.warning)
            except NotWaveformError:
                logger.warning("%s: not a waveform file; left out", path)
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


def confirmed_picks(picker: Picker, packets: list[Packet]) -> list[Pick]:
    pipeline = Pipeline(picker)
    return [pick for pick in pipeline.feed(packets) + pipeline.flush() if pick.status == "confirmed"]
