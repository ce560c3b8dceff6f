"""Joins packets of a channel that follow one another."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.times import NS
from larzeh.waveforms.blocks import Packet

# A packet that is this share of a sample off its place still has its own time when joined.
_EXACT_SAMPLES = 0.01


@dataclass
class _Run:
    first: Packet
    parts: list[NDArray[Any]]
    length: int


def concatenated(first: Packet, parts: Sequence[NDArray[Any]]) -> Packet:
    """One packet of these samples, which starts as `first` does."""
    if len(parts) == 1:
        return first
    is_masked = np.ma.MaskedArray in map(type, parts)
    return replace(first, samples=np.ma.concatenate(parts) if is_masked else np.concatenate(parts))


def joined(packets: Iterable[Packet], exactly: bool = False) -> list[Packet]:
    """Join each packet to the one before it on its channel, if they touch, or overlap and agree.

    Each channel's packets must be in time order, and the order is kept. With `exactly`, packets stay apart if
    joining them would lose a repeated sample, a flag or a difference between their clocks.
    """
    runs: list[_Run] = []
    latest: dict[Any, _Run] = {}
    for packet in packets:
        key, samples = (packet.codes, packet.rate_hz, exactly and packet.quality), packet.samples
        run = latest.get(key) if 0 < packet.rate_hz < math.inf else None
        early = run.length - (packet.start_ns - run.first.start_ns) * packet.rate_hz / NS if run else -1
        overlap = round(early)
        if run and (abs(early) < _EXACT_SAMPLES if exactly else _agrees(run, overlap, samples)):
            run.parts.append(samples[overlap:])
            run.length += len(run.parts[-1])
        else:
            runs.append(_Run(packet, [samples], len(samples)))
            if overlap <= 0:
                latest[key] = runs[-1]
    return [concatenated(run.first, run.parts) for run in runs]


def _agrees(run: _Run, overlap: int, samples: NDArray[Any]) -> bool:
    if overlap <= 0:
        return overlap == 0
    first, held = len(run.parts), 0
    while held < overlap:
        first -= 1
        held += len(run.parts[first])
    tail = np.concatenate([run.parts[first][held - overlap :], *run.parts[first + 1 :]])
    return np.array_equal(tail[: len(samples)], samples[:overlap])
