"""The signal tools' pictures."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from larzeh.reports.figures import draw_levels, save
from larzeh.times import iso
from larzeh.waveforms.blocks import Packet

if TYPE_CHECKING:
    from larzeh.signal.first_arrival import FirstArrival
    from larzeh.signal.stransform import STransform
    from larzeh.signal_commands.filling import Fill
    from larzeh.signal_commands.sections import Sharpened

MOST_PANELS = 6

_INK, _ORANGE, _BLUE = "#222222", "#d55e00", "#0072b2"
_COLUMNS = 1500
_RANGE_DB = 60


def plot_fills(fills: Sequence[Fill], path: Path) -> None:
    """The longest fills, each among the recorded samples."""
    longest = sorted(fills, key=lambda fill: (fill.start - fill.stop) / fill.record.rate_hz)[:MOST_PANELS]
    figure = _figure(11, 1 + 2.1 * max(len(longest), 1), f"Gaps filled: {len(fills)}")
    for row, fill in enumerate(longest):
        axes, record = figure.add_subplot(len(longest), 1, row + 1), fill.record
        reach = max(3 * (fill.stop - fill.start), 50)
        shown = np.arange(max(fill.start - reach, 0), min(fill.stop + reach, len(record.samples)))
        times_s, values = (shown - fill.start) / record.rate_hz, record.samples[shown]
        rebuilt = np.zeros(len(shown), bool)
        for other in fills:
            if other.record is record:
                rebuilt[max(other.start - shown[0], 0) : max(other.stop - shown[0], 0)] = True
        axes.plot(times_s, values, color=_ORANGE, linewidth=0.9, label="filled")
        axes.plot(times_s, np.where(rebuilt, np.nan, values), color=_INK, linewidth=1, label="recorded")
        axes.set_xlabel(f"{record.name}, s from {iso(record.time_ns(fill.start))}", parse_math=False)
        axes.margins(x=0)
        axes.legend(loc="upper right")
    save(figure, path)


def plot_sections(records: Sequence[Sharpened], path: Path) -> None:
    """Record sections before and after, aligned on each record's reference onset."""
    records = sorted(records, key=lambda each: each.prediction.distance_deg if each.prediction else 0)
    figure = _figure(13, min(3 + 0.2 * len(records), 30), "Blind total-variation deconvolution", left=1.5)
    before, after = figure.subplots(1, 2, sharex=True, sharey=True, gridspec_kw={"wspace": 0.03})
    for row, each in enumerate(records):
        times_s = np.arange(len(each.record.samples)) / each.record.rate_hz - each.reference.time_s
        for axes, values in (before, each.record.samples), (after, each.result.samples):
            axes.plot(times_s, row + 0.9 * values / np.abs(values).max(), color=_INK, linewidth=0.6)
        predicted_s = list(each.predicted_s().values())[1:]
        onsets = each.phases.values() if each.prediction else each.onsets
        found_s = [onset.time_s - each.reference.time_s for onset in onsets]
        (due,) = after.plot(predicted_s, [row] * len(predicted_s), "|", color=_BLUE, markeredgewidth=2)
        (found,) = after.plot(found_s, [row] * len(found_s), ".", color=_ORANGE)
    labels = [
        each.record.name + (f"  {each.prediction.distance_deg:.1f}°" if each.prediction else "")
        for each in records
    ]
    step = 1 + len(records) // 150
    before.set_yticks(range(0, len(records), step), labels[::step], fontsize=7, parse_math=False)
    for axes, title in (before, "before"), (after, "after"):
        axes.set(title=title, xlabel=f"s after the {next(iter(records[0].phases))} onset")
        axes.margins(x=0, y=0.01)
    marks = {"onset": found} | ({"TauP's delay": due} if records[0].prediction else {})
    figure.legend(list(marks.values()), list(marks), loc="upper right", ncols=2)
    save(figure, path)


def plot_l_curves(records: Sequence[Sharpened], path: Path) -> None:
    """The blind search on the first few records."""
    shown = records[:MOST_PANELS]
    columns, rows = min(len(shown), 3), 1 + (len(shown) > 3)
    figure = _figure(1 + 4 * columns, 0.8 + 3.7 * rows, "L-curves")
    for place, each in enumerate(shown):
        axes, chosen = figure.add_subplot(rows, columns, place + 1), each.result.chosen
        for blur_s in sorted({trial.blur_s for trial in each.result.trials}):
            points = [(trial.misfit, trial.penalty) for trial in each.result.trials if trial.blur_s == blur_s]
            axes.loglog(*zip(*points, strict=True), ".-", label=f"blur {blur_s:g} s")
        axes.plot(chosen.misfit, chosen.penalty, "o", color=_INK, fillstyle="none", ms=11, label="chosen")
        axes.set(xlabel="misfit", ylabel="penalty")
        axes.set_title(each.record.name, parse_math=False)
        axes.legend(fontsize=8)
    save(figure, path)


def plot_transform(record: Packet, transform: STransform, arrival: FirstArrival | None, path: Path) -> None:
    figure = _figure(11, 6.5, f"S-transform of {record.name}")
    above, below = figure.subplots(2, sharex=True, height_ratios=[1, 2.5], gridspec_kw={"hspace": 0.05})
    length = len(record.samples)
    above.plot(np.arange(length) / record.rate_hz, record.samples, color=_INK, linewidth=0.7)
    _draw_amplitudes(below, transform)
    if arrival:
        label = f"first arrival at {arrival.time_s:.3f} s, polarity {arrival.polarity or 'unclear'}"
        above.axvline(arrival.time_s, color=_ORANGE, label=label)
        above.legend(loc="upper right")
    below.set(xlabel=f"s from {iso(record.start_ns)}", ylabel="Hz")
    save(figure, path)


def _draw_amplitudes(axes: Axes, transform: STransform) -> None:
    length, kept = transform.values.shape[1], transform.frequencies_hz > 0
    # The largest value in each column, so that a brief arrival shows in a long record.
    starts = np.arange(0, length, -(-length // _COLUMNS))
    amplitudes = np.maximum.reduceat(np.abs(transform.values), starts, axis=1)[kept]
    decibels = 20 * np.log10(np.maximum(amplitudes / (amplitudes.max() or 1), 1e-9))
    draw_levels(axes, decibels, transform.frequencies_hz[kept], length / transform.rate_hz, -_RANGE_DB)


def _figure(width: float, height: float, title: str, left: float = 0.9) -> Figure:
    """Sizes are in inches. The margins are fixed, since fitting them would double the time to draw."""
    figure = Figure(figsize=(width, height), dpi=110)
    figure.subplots_adjust(left / width, 0.55 / height, 1 - 0.85 / width, 1 - 0.7 / height, 0.25, 0.35)
    figure.suptitle(title, y=1 - 0.1 / height, fontweight="bold", parse_math=False)
    return figure
