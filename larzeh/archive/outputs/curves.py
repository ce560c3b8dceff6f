"""Probability curves, collected as a picker gives them and written as miniSEED."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from larzeh.pickers.protocol import Curves
from larzeh.picks import Sensor
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.miniseed import write_miniseed

COMPONENTS = "DPS"


class CurveCollector:
    """Keeps the curves between two times."""

    def __init__(self, start_ns: int, end_ns: int) -> None:
        self._start_ns, self._end_ns = start_ns, end_ns
        self._segments: dict[Sensor, list[list[Curves]]] = defaultdict(list)

    def __call__(self, curves: Curves) -> None:
        period_ns = NS / curves.rate_hz
        first = max(0, math.ceil((self._start_ns - curves.start_ns) / period_ns))
        stop = min(curves.values.shape[1], math.ceil((self._end_ns - curves.start_ns) / period_ns))
        if first >= stop:
            return
        start_ns = curves.start_ns + round(first * period_ns)
        segments = self._segments[curves.sensor]
        last = segments[-1][-1] if segments else None
        if last is None or abs(last.start_ns + last.values.shape[1] * period_ns - start_ns) > period_ns / 2:
            segments.append([])
        segments[-1].append(
            Curves(curves.sensor, start_ns, curves.rate_hz, curves.values[:, first:stop].copy())
        )

    @property
    def sensors(self) -> list[Sensor]:
        return list(self._segments)

    def take(self, sensor: Sensor) -> list[Curves]:
        """A sensor's continuous segments."""
        return [
            Curves(sensor, parts[0].start_ns, parts[0].rate_hz, np.hstack([piece.values for piece in parts]))
            for parts in self._segments.pop(sensor, [])
        ]


def write_curves(segments: Sequence[Curves], path: Path) -> None:
    """One sensor's curves, as channels that end in D (detection), P and S."""
    network, station, location, channel = segments[0].sensor
    codes = [(network, station, location, channel[:2].ljust(2, "X") + letter) for letter in COMPONENTS]
    write_miniseed(
        [
            Packet(*codes[row], each.start_ns, each.rate_hz, each.values[row])
            for row in range(3)
            for each in segments
        ],
        path,
    )
