"""What the signal tools ask of their arguments."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from larzeh.errors import InputError, UsageError

Floats = NDArray[np.float64]


def require_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise UsageError(f"{name} is {value:g}, which is out of range; give a value from {low:g} to {high:g}")


def find_gaps(missing: ArrayLike) -> list[tuple[int, int]]:
    """The start and stop of each run of True."""
    edges = np.flatnonzero(np.diff(np.asarray(missing, bool), prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def as_record(samples: ArrayLike, rate_hz: float, shortest: int = 2) -> Floats:
    """One channel with no gaps, as float64."""
    require_range("the sampling rate", rate_hz, 1e-9, 1e9)
    if np.iscomplexobj(samples):
        raise InputError("the samples are complex; give a real record")
    record = np.asarray(samples, np.float64)
    if record.ndim != 1 or len(record) < shortest:
        raise InputError(f"the samples have shape {record.shape}; give one channel of at least {shortest}")
    if np.ma.is_masked(samples) or not np.isfinite(record).all():
        raise InputError(
            "the record has gaps or samples that are not numbers; fill them with `larzeh fill-gaps`"
        )
    return record
