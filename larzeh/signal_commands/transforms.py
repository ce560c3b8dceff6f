"""A channel's S-transform and first arrival, and the files that hold them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from larzeh.files import atomic_path
from larzeh.signal.checks import require_range
from larzeh.signal.first_arrival import CURVATURE_SAMPLES, FirstArrival, first_arrival
from larzeh.signal.stransform import Hyperbolic, STransform, Window, stransform
from larzeh.times import iso
from larzeh.waveforms.blocks import Packet

FORMAT_VERSION = 1
ARRIVAL_COLUMNS = (
    *("network", "station", "location", "channel"),
    *("time", "offset_s", "uncertainty_s", "polarity"),
)


@dataclass(frozen=True)
class Analysis:
    window: Window
    curvature_follows_rate: bool
    """Make a hyperbolic window lopsided in every band, as first arrivals need."""
    min_hz: float | None
    max_hz: float | None
    bands: int
    """0 keeps every frequency."""
    derivative: bool
    threshold: float

    def __post_init__(self) -> None:
        require_range("the threshold", self.threshold, 1, 1e12)
        require_range("the lowest frequency", self.min_hz or 0, 0, 1e9)
        if self.max_hz is not None:
            require_range("the highest frequency", self.max_hz, self.min_hz or 1e-9, 1e9)

    def of(self, record: Packet) -> tuple[STransform, FirstArrival | None]:
        window = self.window
        if self.curvature_follows_rate and isinstance(window, Hyperbolic):
            window = replace(window, curvature_s=CURVATURE_SAMPLES / record.rate_hz)
        given = record.samples, record.rate_hz, window
        shared: dict[str, Any] = {"max_hz": self.max_hz, "derivative": self.derivative}
        transform = stransform(*given, min_hz=self.min_hz or 0, bands=self.bands or None, **shared)
        shared |= {"threshold": self.threshold, "onset_level": min(2, self.threshold)}
        return transform, first_arrival(*given, min_hz=self.min_hz or None, **shared)


def arrival_row(record: Packet, arrival: FirstArrival | None) -> list[Any]:
    if arrival is None:
        return [*record.codes, None, None, None, None]
    moment = iso(record.time_ns(arrival.time_s * record.rate_hz))
    return [*record.codes, moment, f"{arrival.time_s:.6f}", f"{arrival.uncertainty_s:.6f}", arrival.polarity]


def save_transform(record: Packet, transform: STransform, path: Path) -> None:
    with atomic_path(path) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, start_ns=record.start_ns, **vars(transform))
