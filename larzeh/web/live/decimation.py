"""Samples cut down to what a screen can show."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from larzeh.pickers.protocol import Curves
from larzeh.picks import Pick
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.stations import Stations

COLUMNS = 500
MS = NS // 1000
_UNITS = {"displacement": "m", "velocity": "m/s", "acceleration": "m/s²"}

Piece = tuple[int, float, NDArray[Any]]
"""The first sample's time, the rate and the samples."""


def envelope(pieces: Sequence[Piece], start_ns: int, end_ns: int) -> tuple[int, int, NDArray[np.float64]]:
    """The first column's time, the columns' width, and the lowest and highest sample in each (NaN in a gap).

    Columns are anchored to absolute time, so that a scrolling trace does not shimmer.
    """
    slowest_hz = min(rate_hz for _, rate_hz, _ in pieces)
    step_ns = MS * math.ceil(max((end_ns - start_ns) / COLUMNS, NS / slowest_hz) / MS)
    first_ns = start_ns - start_ns % step_ns
    extremes = np.full(((end_ns - first_ns) // step_ns + 1, 2), np.nan)
    offsets_ns = np.concatenate(
        [t - first_ns + np.arange(len(s)) * (NS / rate_hz) for t, rate_hz, s in pieces]
    )
    samples = np.concatenate([samples for _, _, samples in pieces]).astype(float)
    columns = (offsets_ns // step_ns).astype(int)
    shown = (columns >= 0) & (columns < len(extremes)) & np.isfinite(samples)
    np.fmin.at(extremes[:, 0], columns[shown], samples[shown])
    np.fmax.at(extremes[:, 1], columns[shown], samples[shown])
    return first_ns, step_ns, extremes


def _series(first_ns: int, step_ns: float, values: NDArray[np.float64]) -> dict[str, Any]:
    plain = [None if math.isnan(value) else value for value in values.round(3).tolist()]
    return {"start_ms": first_ns // MS, "step_ms": step_ns / MS, "values": plain}


def channel_traces(
    packets: Iterable[Packet],
    start_ns: int,
    end_ns: int,
    stations: Stations | None = None,
    longest_period_s: float | None = None,
) -> list[dict[str, Any]]:
    """Each channel scaled to ±1, in turns of lowest and highest. Verticals come first.

    `peak` is what 1 stands for in counts, and `scale` the same in `unit`, which is SI if the gain is known.
    """
    channels: dict[tuple[str, str], list[Piece]] = {}
    newest: dict[tuple[str, str], Packet] = {}
    for packet in packets:
        key = packet.location, packet.channel
        newest[key] = packet
        channels.setdefault(key, []).append((packet.start_ns, packet.rate_hz, packet.samples))
    traces = []
    for location, channel in sorted(channels, key=lambda key: (not _is_vertical(key[1]), key)):
        first_ns, step_ns, extremes = envelope(channels[location, channel], start_ns, end_ns)
        if np.isnan(extremes).all():
            continue
        if longest_period_s:
            extremes -= _running_mean(extremes.mean(axis=1), longest_period_s * NS / step_ns)[:, None]
        centred = extremes.ravel() - np.nanmedian(extremes.mean(axis=1))
        peak = float(np.nanmax(np.abs(centred)))
        series = _series(first_ns, step_ns / 2, centred / (peak or 1))
        gain = stations.instrument_of(newest[location, channel]).gain if stations else None
        scale, unit = (peak / gain.counts_per_unit, _UNITS[gain.quantity]) if gain else (peak, "counts")
        name = f"{location}.{channel}".lstrip(".")
        traces.append({"channel": name, "peak": peak, "scale": scale, "unit": unit, **series})
    return traces


def _running_mean(values: NDArray[np.float64], width: float) -> NDArray[np.float64]:
    """Centred, over at least three values, and without those in gaps."""
    size = 2 * math.ceil(width / 2) + 1
    sums, counts = uniform_filter1d([np.nan_to_num(values), np.isfinite(values)], size, mode="constant")
    return sums / np.maximum(counts, 1 / size)


def _is_vertical(channel: str) -> bool:
    return channel.upper().endswith(("Z", "UD"))


def probability_traces(curves: Sequence[Curves], start_ns: int, end_ns: int) -> dict[str, Any]:
    """The highest event, P and S probability in each column, over all of a station's sensors."""
    traces = {}
    for row, name in enumerate(("event", "P", "S") if curves else ()):
        pieces = [(piece.start_ns, piece.rate_hz, piece.values[row]) for piece in curves]
        first_ns, step_ns, extremes = envelope(pieces, start_ns, end_ns)
        traces[name] = _series(first_ns, step_ns, extremes[:, 1])
    return traces


def pick_marks(picks: Iterable[Pick], start_ns: int, end_ns: int) -> list[dict[str, Any]]:
    newest = {pick.id: pick for pick in picks}
    return [
        {
            "phase": pick.phase,
            "time_ms": pick.time_ns / MS,
            "status": pick.status,
            "probability": pick.probability,
        }
        for pick in newest.values()
        if pick.status != "withdrawn" and start_ns <= pick.time_ns <= end_ns
    ]
