"""`larzeh.pick` and `larzeh.detect`."""

from __future__ import annotations

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from larzeh.archive.detect import DETECTIONS, DetectorChoice, DetectTask, run_detection
from larzeh.archive.inputs.finder import Input
from larzeh.archive.inputs.selection import Selection, parse_patterns
from larzeh.archive.jobs.journal import PICKS, open_journal
from larzeh.archive.jobs.runner import Executor, Run
from larzeh.archive.pick import PickRun, PickTask
from larzeh.errors import InputError, UsageError
from larzeh.pickers.choice import PickerChoice
from larzeh.pickers.detector import DEFAULT_DETECTOR, DEFAULT_OVERLAP
from larzeh.pickers.registry import DEFAULT_MODEL
from larzeh.picks import Detection, Picks
from larzeh.tables.times import parse_time
from larzeh.times import from_datetime
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.channels import parse_components
from larzeh.waveforms.reading import packets_from_stream
from larzeh.waveforms.stations import Stations, read_stations

if TYPE_CHECKING:
    import obspy

    Data: TypeAlias = obspy.Stream | obspy.Trace | np.ndarray | str | os.PathLike[str]
    StationSource: TypeAlias = Stations | str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
    Moment: TypeAlias = obspy.UTCDateTime | datetime | str


def pick(
    data: Data | Iterable[Data],
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    *,
    rate_hz: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    threads: int = 1,
    device: str = "cpu",
    chunk_s: float | None = None,
    select: str | Iterable[str] = (),
    start: Moment | None = None,
    end: Moment | None = None,
    components: str | Mapping[str, str] | None = None,
    fill_gaps_s: float | None = None,
    plot: str | os.PathLike[str] | None = None,
    stations: StationSource | None = None,
) -> Picks:
    """Pick P and S arrivals, and return them in time order.

    An input that cannot be used gives a warning, or an InputError if nothing else could be picked.

    Args:
        data: ObsPy streams or traces, files, folders, globs or an FDSN service. A stream is left untouched.
            Or an array: (3, samples) in Z, N, E order, a batch of those, or a vertical alone. Each record is
            a station named by its number, whose `time_ns` counts from its first sample.
        model: A picker's name, a model file, or `seisbench:CLASS:NAME_OR_PATH`.
        rate_hz: An array's sampling rate.
        parameters: The picker's settings, such as `p_threshold`.
        chunk_s: Feed this many seconds at a time, as a live link would.
        threads: How many cores to use.
        device: `cpu`, `cuda`, or `cuda:N` for one of several GPUs.
        select: Patterns such as `STA`, `NET.STA` or `NET.STA.LOC.CHA`, with `*` and `?`.
        start: The first time to take, in UTC.
        end: The last time to take.
        components: The channels, as in "Z=ch1,N=ch2,E=ch3", where their codes do not tell.
        fill_gaps_s: Rebuild gaps up to this long before picking.
        plot: An image, or a folder for a picture of each sensor and day.
        stations: Station files. They orient the channels, and add amplitudes.

    Examples:
        >>> [pick.phase for pick in larzeh.pick(obspy.read())]
        ['P', 'S']
    """
    task = PickTask(
        PickerChoice(os.fspath(model), threads, device, dict(parameters or {})),
        selection_of(select, start, end),
        parse_components(components),
        None if stations is None else stations_of(stations),
        chunk_s=chunk_s,
        fill_gaps_s=fill_gaps_s,
        amplitudes=stations is not None,
        plot=None if plot is None else Path(plot),
    )
    run = threaded_run(threads)
    with open_journal(None, PICKS) as journal:
        PickRun(run, inputs_of(data, rate_hz), task).execute(journal)
        picks = Picks(journal.records())
    _report(run)
    return picks


def detect(
    data: Data | Iterable[Data],
    model: str | os.PathLike[str] = DEFAULT_DETECTOR,
    *,
    rate_hz: float | None = None,
    threshold: float | None = None,
    overlap: float = DEFAULT_OVERLAP,
    threads: int = 1,
    device: str = "cpu",
    select: str | Iterable[str] = (),
    start: Moment | None = None,
    end: Moment | None = None,
    components: str | Mapping[str, str] | None = None,
    stations: StationSource | None = None,
) -> list[Detection]:
    """Find the spans of time that hold an earthquake, and return them in time order.

    An input that cannot be used gives a warning, or an InputError if nothing else could be scanned.

    Args:
        data: What `pick` takes.
        model: A detector's name, a model file, or `seisbench:CLASS:NAME_OR_PATH`.
        rate_hz: An array's sampling rate.
        threshold: The least probability of a hit. By default it is the model's own.
        overlap: The share of a window that the next one covers too.
        threads: How many cores to use.
        device: `cpu`, `cuda`, or `cuda:N` for one of several GPUs.
        select: Patterns such as `STA`, `NET.STA` or `NET.STA.LOC.CHA`, with `*` and `?`.
        start: The first time to take, in UTC.
        end: The last time to take.
        components: The channels, as in "Z=ch1,N=ch2,E=ch3", where their codes do not tell.
        stations: Station files, which tell how numbered channels point.

    Examples:
        >>> len(larzeh.detect(obspy.read()))
        1
    """
    task = DetectTask(
        DetectorChoice(os.fspath(model), threads, device, {"threshold": threshold, "overlap": overlap}),
        selection_of(select, start, end),
        parse_components(components),
        None if stations is None else stations_of(stations),
    )
    run = threaded_run(threads)
    with open_journal(None, DETECTIONS) as journal:
        detections = list(run_detection(run, inputs_of(data, rate_hz), task, journal))
    _report(run)
    return detections


def threaded_run(cores: int, scheduler: str | None = None) -> Run:
    if cores < 1:
        raise UsageError(f"threads and workers must be at least 1, not {cores}")
    # Threads, since processes would run a caller's unguarded script again.
    return Run(Executor(cores, scheduler, processes=False))


def selection_of(select: str | Iterable[str], start: Moment | None, end: Moment | None) -> Selection:
    patterns = parse_patterns([select] if isinstance(select, str) else select)
    return Selection(patterns, _time_ns(start), _time_ns(end))


def stations_of(source: StationSource) -> Stations:
    return source if isinstance(source, Stations) else read_stations(source)


def inputs_of(
    data: Any, rate_hz: float | None = None, numbers: Iterator[int] | None = None
) -> Iterator[Input]:
    """`numbers` name the records that come as arrays."""
    numbers = numbers or itertools.count()
    if isinstance(data, str | os.PathLike | Packet):
        yield data
    elif hasattr(data, "stats") or hasattr(data, "traces"):
        yield from packets_from_stream(data)
    elif hasattr(data, "shape") and not hasattr(data, "columns"):
        yield from _array_packets(np.asanyarray(data), rate_hz, numbers)
    elif isinstance(data, Iterable) and not isinstance(data, bytes) and not hasattr(data, "shape"):
        for item in data:
            yield from inputs_of(item, rate_hz, numbers)
    else:
        raise UsageError(f"cannot read a {type(data).__name__}; give an ObsPy Stream or Trace, or paths")


def _array_packets(array: np.ndarray, rate_hz: float | None, numbers: Iterator[int]) -> Iterator[Packet]:
    if rate_hz is None or not 0 < rate_hz < math.inf:
        raise UsageError("an array needs its sampling rate, as in rate_hz=100; or give an ObsPy Stream")
    if array.dtype.kind not in "iuf" or not (
        array.ndim == 1 or (array.ndim in (2, 3) and array.shape[-2] == 3)
    ):
        raise UsageError(
            "an array must hold numbers, as (3, samples) in Z, N, E order or as (records, 3, samples); "
            f"this is {array.dtype} of shape {array.shape}"
        )
    for record in array if array.ndim == 3 else [np.atleast_2d(array)]:
        station = str(next(numbers))
        for code, row in zip("ZNE", record, strict=False):
            yield Packet("", station, "", code, 0, float(rate_hz), row)


def _time_ns(moment: Any) -> int | None:
    if isinstance(moment, datetime):
        return from_datetime(moment)
    return None if moment is None else parse_time(str(moment))


def _report(run: Run) -> None:
    summary = run.summary
    if summary.problems and not run.has_read_data:
        raise InputError("\n".join(summary.problems))
    for text in (summary.problems + summary.warnings) if run.has_read_data else summary.lines()[1:]:
        warnings.warn(text, stacklevel=3)
