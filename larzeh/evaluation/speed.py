"""CPU time from miniSEED to picks."""

import platform
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from larzeh.datasets.records import RATE_HZ
from larzeh.evaluation.noise import confirmed_picks
from larzeh.pickers.protocol import Picker
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import read_packets

_PEAK_COUNTS = 2**16


def longest_stretch(packets: list[Packet]) -> NDArray[np.float32]:
    return max((block.samples for block in segments(packets)), key=np.size)


def write_station(path: Path, samples: NDArray[np.float32], hours: float) -> None:
    """Steim-2 miniSEED of Z, N, E at 100 Hz, mirrored to length so that its seams are no steps."""
    import obspy

    if np.any(samples % 1) or np.abs(samples).max() >= 2**28:
        samples = samples / np.abs(samples).max() * _PEAK_COUNTS
    length = round(hours * 3600 * RATE_HZ)
    counts = samples[:, :length].round().astype(np.int32)
    counts = np.pad(counts, ((0, 0), (0, length - counts.shape[1])), "symmetric")
    header = {"network": "XX", "station": "SPEED", "sampling_rate": RATE_HZ, "starttime": "2020-01-01"}
    traces = [
        obspy.Trace(row, header | {"channel": f"HH{code}"}) for code, row in zip("ZNE", counts, strict=True)
    ]
    obspy.Stream(traces).write(str(path), "MSEED", encoding="STEIM2")


def cpu_seconds(picker: Picker, path: Path) -> float:
    started = time.process_time()
    confirmed_picks(picker, read_packets(path))
    return time.process_time() - started


def processor_name() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
