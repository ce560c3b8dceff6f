"""Gap filling by empirical mode decomposition and singular spectrum analysis."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from larzeh.errors import InputError, UsageError
from larzeh.signal.checks import Floats, find_gaps
from larzeh.signal.emd import decompose
from larzeh.signal.ssa import fill_by_ssa

Method = Literal["emd-ssa", "ssa"]

MAX_GAP_SAMPLES = 20_000
MIN_RECORDED_SAMPLES = 16

_MODE_WINDOW, _RECORD_WINDOW = 32, 96


def context_samples(count: int) -> int:
    """How many samples on each side are read to fill a gap of `count`."""
    return min(max(15 * count, 1000), 2 * MAX_GAP_SAMPLES)


def fill_gaps(samples: ArrayLike, missing: ArrayLike | None = None, *, method: Method = "emd-ssa") -> Floats:
    """Return a float64 copy of one channel with its gaps filled, and every recorded sample as it was.

    A sample is missing where `missing` is true, where it is masked, and where it is not a number.

    Examples:
        >>> samples = np.sin(np.arange(2000) / 10)
        >>> filled = fill_gaps(np.where(abs(np.arange(2000) - 900) < 20, np.nan, samples))
        >>> np.allclose(filled, samples, atol=0.05)
        True
    """
    record = np.array(np.ma.getdata(samples), np.float64)
    if record.ndim != 1 or (missing is not None and np.shape(missing) != record.shape):
        raise InputError(f"the samples have shape {record.shape}; give one channel, and a mask of its length")
    absent = np.ma.getmaskarray(np.asanyarray(samples)) | ~np.isfinite(record)
    if missing is not None:
        absent |= np.asarray(missing, bool)
    gaps = find_gaps(absent)
    ends = [start for start, _ in gaps[1:]] + [len(record)]
    for (start, stop), end in zip(gaps, ends, strict=False):
        check_gap(start, end - stop, stop - start)
    # Earlier fills serve as data for later ones, so that close gaps still have a long stretch on one side.
    for (start, stop), end in zip(gaps, ends, strict=False):
        record[start:stop] = fill_gap(record[:start], record[stop:end], stop - start, method=method)
    return record


def check_gap(before: int, after: int, count: int) -> None:
    """Refuse a gap of `count` samples that cannot be filled from so many on each side."""
    if count > MAX_GAP_SAMPLES:
        raise InputError(f"a gap of {count:,} samples is too long to fill; the limit is {MAX_GAP_SAMPLES:,}")
    if not before or not after:
        raise InputError("a gap at the end of a record cannot be filled; trim the record")
    if before + after < max(count, MIN_RECORDED_SAMPLES):
        raise InputError(
            f"a gap of {count:,} samples is too long to fill from the {before + after:,} beside it"
        )


def fill_gap(before: ArrayLike, after: ArrayLike, count: int, *, method: Method = "emd-ssa") -> Floats:
    """The `count` samples between two recorded stretches. The cost does not depend on their length."""
    if method not in ("emd-ssa", "ssa"):
        raise UsageError(f"there is no method {method!r}; use emd-ssa or ssa")
    if count < 1:
        raise UsageError(f"a gap of {count} samples is out of range; give at least 1")
    reach = context_samples(count)
    left, right = np.asarray(before)[-reach:].astype(np.float64), np.asarray(after)[:reach].astype(np.float64)
    check_gap(len(left), len(right), count)
    recorded: NDArray[np.float64] = np.concatenate([left, right])
    if not np.isfinite(recorded).all():
        raise InputError("the samples beside the gap are not all numbers; use fill_gaps for several gaps")
    level, scale = recorded.mean(), np.ptp(recorded)
    if not scale:
        return np.full(count, left[-1])
    left, right = (left - level) / scale, (right - level) / scale
    # Each mode is least sure at its ends. Those errors cancel in the record but not in the modes' fills, so
    # their sum is rebuilt once more with the record's own eigenvectors.
    guess = sum_of_modes(left, right, count) if method == "emd-ssa" else None
    return level + scale * fill_by_ssa(left, right, count, _RECORD_WINDOW, guess)


def sum_of_modes(before: Floats, after: Floats, count: int) -> Floats:
    """Each empirical mode filled on its own, and added up."""
    return np.sum([fill_by_ssa(*sides, count, _MODE_WINDOW) for sides in decompose(before, after)], axis=0)
