"""Continuous noise to mix into training windows."""

from larzeh.datasets.augment import Samples
from larzeh.datasets.records import RATE_HZ
from larzeh.errors import InputError
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.reading import NotWaveformError, find_files, read_packets

MIN_STRETCH_S = 30
MAX_HOURS = 100


def read_noise(source: str) -> list[Samples]:
    """The unbroken stretches in some waveform files, each (3, n) at 100 Hz."""
    stretches = []
    for path in find_files([source]):
        try:
            blocks = segments(read_packets(path), RATE_HZ)
        except NotWaveformError:
            continue
        stretches += [block.samples for block in blocks if block.samples.shape[1] >= MIN_STRETCH_S * RATE_HZ]
        if sum(stretch.shape[1] for stretch in stretches) > MAX_HOURS * 3600 * RATE_HZ:
            raise InputError(f"{source}: more than {MAX_HOURS} hours of noise; give less")
    if not stretches:
        raise InputError(f"{source}: no unbroken stretch of {MIN_STRETCH_S} s; give continuous waveforms")
    return stretches
