"""`larzeh.annotate` and `Picks.plot`: curves and pictures of data that fits in memory."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from larzeh.archive.api import inputs_of
from larzeh.archive.outputs.curves import COMPONENTS, CurveCollector
from larzeh.errors import InputError, UsageError
from larzeh.pickers.model_file import ModelFile, model_path, open_model, shipped_models
from larzeh.pickers.pipeline import Pipeline
from larzeh.pickers.protocol import Curves, CurveSource, Picker
from larzeh.pickers.registry import DEFAULT_MODEL, load_picker
from larzeh.picks import Pick
from larzeh.times import NS
from larzeh.waveforms.assembly import segments
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.reading import find_files, read_packets

if TYPE_CHECKING:
    import obspy
    from matplotlib.figure import Figure


def annotate(
    data: Any,
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    *,
    rate_hz: float | None = None,
    threads: int = 1,
    device: str = "cpu",
) -> Any:
    """Give a model's probabilities of an earthquake, a P and an S.

    Streams and files give an ObsPy stream, with channels that end in D, P and S. An array gives three rows
    for each record, with a value at each of its samples, or NaN in a gap. A detector takes arrays of its
    own window, and gives one probability for each.

    Args:
        data: ObsPy streams, paths, or an array as `pick` takes.
        model: A network's name, a model file, or `seisbench:CLASS:NAME_OR_PATH`.
        rate_hz: An array's sampling rate.
        threads: How many cores to use.
        device: `cpu`, `cuda` or `cuda:N`.

    Examples:
        >>> [trace.stats.channel for trace in larzeh.annotate(obspy.read())]
        ['EHD', 'EHP', 'EHS']
        >>> larzeh.annotate(np.array([obspy.read()] * 2), rate_hz=100).shape
        (2, 3, 3000)
    """
    if model_path(os.fspath(model)).is_file():
        file = open_model(os.fspath(model), threads, device)
        if file.spec.kind == "detector":
            return _window_probabilities(file, data, rate_hz)
    picker = load_picker(os.fspath(model), threads=threads, device=device)
    if not isinstance(picker, CurveSource):
        raise UsageError(f"{model} has no probability curves; use larzeh.pick")
    _, curves = picks_and_curves(picker, _packets(data, rate_hz))
    if not hasattr(data, "shape"):
        return as_stream(curves)
    *batch, count = np.shape(data)
    values = np.full((int(np.prod(batch[:-1])), 3, count), np.nan, np.float32)
    times_s = np.arange(count) / rate_hz
    for each in curves:
        own_s = each.start_ns / NS + np.arange(each.values.shape[1] + 1) / each.rate_hz
        inside = slice(*times_s.searchsorted(own_s[[0, -1]] - 1e-9))
        values[int(each.sensor.station), :, inside] = [
            np.interp(times_s[inside], own_s[:-1], row) for row in each.values
        ]
    return values.reshape(*batch[:-1], 3, count)


def _window_probabilities(file: ModelFile, data: Any, rate_hz: float | None) -> np.ndarray:
    shape, size = (3, file.spec.geometry["window_samples"]), file.device.batch_windows
    if tuple(getattr(data, "shape", ()))[-2:] != shape or rate_hz != file.spec.rate_hz:
        raise UsageError(
            f"{file.spec.name} takes arrays of shape {shape}, or a batch of them, with "
            f"rate_hz={file.spec.rate_hz:g}; larzeh.detect takes any length and rate"
        )
    windows = np.asarray(data, np.float32).reshape(-1, *shape)
    found = [file.run_windows("probability", windows[at : at + size]) for at in range(0, len(windows), size)]
    return np.concatenate([np.empty(0, np.float32), *found], axis=None).reshape(data.shape[:-2])


def _packets(data: Any, rate_hz: float | None) -> list[Packet]:
    given = list(inputs_of(data, rate_hz))
    paths = [path for each in given if not isinstance(each, Packet) for path in find_files(each)]
    return [each for each in given if isinstance(each, Packet)] + [
        p for path in paths for p in read_packets(path)
    ]


def picks_and_curves(picker: Picker, packets: list[Packet]) -> tuple[list[Pick], list[Curves]]:
    """The confirmed picks, and each sensor's unbroken stretches of curves, if the picker has any."""
    collector, pipeline = CurveCollector(-(2**63), 2**63), Pipeline(picker)
    if isinstance(picker, CurveSource):
        picker.on_curves = collector
    picks = pipeline.feed(packets) + pipeline.flush()
    curves = [each for sensor in collector.sensors for each in collector.take(sensor)]
    if pipeline.summary.problems and not (picks or curves):
        raise InputError("; ".join(pipeline.summary.problems))
    for problem in pipeline.summary.problems:
        warnings.warn(problem, stacklevel=3)
    return [pick for pick in picks if pick.status == "confirmed"], curves


def as_stream(curves: Sequence[Curves], channels: Sequence[str] = ()) -> obspy.Stream:
    """By default the channels are named as in the files of `larzeh pick --curves`."""
    import obspy

    stream = obspy.Stream()
    for each in curves:
        timing = {"starttime": obspy.UTCDateTime(ns=each.start_ns), "sampling_rate": each.rate_hz}
        names = channels or [each.sensor.channel[:2].ljust(2, "X") + letter for letter in COMPONENTS]
        for name, row in zip(names, each.values, strict=True):
            stream.append(obspy.Trace(row, each.sensor._asdict() | timing | {"channel": name}))
    return stream


def plot(picks: Sequence[Pick], data: Any, rate_hz: float | None, station: str | None, model: Any) -> Figure:
    """See `Picks.plot`."""
    from matplotlib import pyplot

    from larzeh.archive.outputs.plot import draw_picks

    packets = [
        each
        for each in _packets(data, rate_hz)
        if station is None or each.station.upper() == str(station).upper()
    ]
    if not (blocks := segments(packets)):
        raise InputError(f"no waveforms to plot{'' if station is None else f' of station {station}'}")
    counts = Counter(pick.sensor for pick in picks)
    sensor = max((block.sensor for block in blocks), key=lambda each: counts[each])
    name = next((pick.model for pick in picks), "the model")
    model, curves = model or (name if name in shipped_models() else None), list[Curves]()
    if model:
        own = [each for each in packets if each.station.upper() == sensor.station.upper()]
        curves = [each for each in picks_and_curves(load_picker(model), own)[1] if each.sensor == sensor]
    blocks, picks = [b for b in blocks if b.sensor == sensor], [p for p in picks if p.sensor == sensor]
    return draw_picks(pyplot.figure(), blocks, picks, curves, name)
