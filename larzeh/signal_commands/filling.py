"""A channel's stretches joined across the gaps that can be filled."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from larzeh.errors import InputError
from larzeh.signal.gaps import Method, check_gap, fill_gap
from larzeh.signal_commands.channels import index_of
from larzeh.times import iso
from larzeh.waveforms.blocks import Packet

SPAN_COLUMNS = ("network", "station", "location", "channel", "start", "end", "samples", "method")


@dataclass(frozen=True)
class Fill:
    """The samples of `record` from `start` up to `stop` were rebuilt."""

    record: Packet
    start: int
    stop: int
    method: Method

    def row(self) -> list[Any]:
        record = self.record
        times = iso(record.time_ns(self.start)), iso(record.time_ns(self.stop - 1))
        return [*record.codes, *times, self.stop - self.start, self.method]


def fill_channel(
    stretches: Sequence[Packet], method: Method, max_gap_s: float | None, report: Callable[[str], None]
) -> Iterator[Packet | Fill]:
    """Each fill as it is made, and each record once it is whole. `report` hears of what is left open."""
    for group in _groups(stretches, max_gap_s, report):
        starts = [index_of(group[0], stretch.start_ns) for stretch in group]
        stops = [start + len(stretch.samples) for start, stretch in zip(starts, group, strict=True)]
        samples = np.zeros(stops[-1], np.result_type(*{stretch.samples.dtype for stretch in group}))
        for start, stop, stretch in zip(starts, stops, group, strict=True):
            samples[start:stop] = stretch.samples
        record = replace(group[0], samples=samples)
        for start, stop, end in zip(stops, starts[1:], stops[1:], strict=False):
            if start < stop:
                values = fill_gap(samples[:start], samples[stop:end], stop - start, method=method)
                samples[start:stop] = _as_recorded(values, samples.dtype)
                yield Fill(record, start, stop, method)
        yield record


def _groups(
    stretches: Sequence[Packet], max_gap_s: float | None, report: Callable[[str], None]
) -> Iterator[list[Packet]]:
    group, length = [stretches[0]], len(stretches[0].samples)
    for stretch in stretches[1:]:
        count = index_of(group[0], stretch.start_ns) - length
        if count < 0:
            report(f"{stretch.name}: other samples for the same time, {iso(stretch.start_ns)}; both are kept")
            yield [stretch]
            continue
        try:
            if max_gap_s is not None and count > max_gap_s * stretch.rate_hz + 1e-6:
                raise InputError(f"a gap of {count / stretch.rate_hz:g} s is too long for --max-gap")
            check_gap(length, len(stretch.samples), count)
        except InputError as error:
            report(f"{stretch.name} at {iso(group[0].time_ns(length))}: {error}. It is left open")
            yield group
            group, length = [stretch], len(stretch.samples)
        else:
            group.append(stretch)
            length += count + len(stretch.samples)
    yield group


def _as_recorded(values: NDArray[np.float64], dtype: np.dtype[Any]) -> NDArray[np.float64]:
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max)
    return values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
