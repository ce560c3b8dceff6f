"""One sensor's picture: waveforms, scalogram, probability curves and picks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pywt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from larzeh.pickers.protocol import Curves
from larzeh.picks import Pick
from larzeh.reports.figures import draw_levels, save
from larzeh.times import NS, iso
from larzeh.waveforms.blocks import Block

# These are 90 s, 15 s and 1 Hz at the usual 100 Hz. Data that a picker slows is drawn at its higher rate.
CLOSE_UP_SAMPLES, LEAD_SAMPLES, HIGH_PASS_SAMPLES = 9000, 1500, 100

_COLOURS = {"P": "#0072b2", "S": "#d55e00", "earthquake": "#8c8c8c"}
_INK = "#222222"
_WAVELET = "cmor1.5-1.0"
_COLUMNS = 2000
_FFT_SAMPLES = 1 << 14

Segment = Block | Curves


def plot_picks(
    blocks: Sequence[Block], picks: Sequence[Pick], curves: Sequence[Curves], model: str, path: Path
) -> None:
    save(draw_picks(Figure(dpi=130), blocks, picks, curves, model), path)


def draw_picks(
    figure: Figure, blocks: Sequence[Block], picks: Sequence[Pick], curves: Sequence[Curves], model: str
) -> Figure:
    """Draw one sensor's picture. A long record gets an overview and a close-up of its strongest arrival."""
    blocks = [_high_passed(block) for block in blocks]
    whole = blocks[0].start_ns, _end_ns(blocks[-1])
    view = _close_up(blocks, picks, *whole)
    heights = {"all": 1.1, "gap": 0.55} if view != whole else {}
    heights |= {"Z": 1, "N": 1, "E": 1, "scalogram": 1.7} | ({"curves": 1.1} if curves else {})
    figure.set_size_inches(12, inches := 1.1 + 1.1 * sum(heights.values()))
    figure.subplots_adjust(0.065, 0.5 / inches, 0.91, 1 - 0.55 / inches, hspace=0.12)
    axes = dict(
        zip(heights, figure.subplots(len(heights), height_ratios=list(heights.values())), strict=True)
    )
    counts = " and ".join(f"{sum(pick.phase == phase for pick in picks)} {phase}" for phase in "PS")
    title = f"{blocks[0].sensor}: {counts} picks by {model}"
    figure.suptitle(title, y=1 - 0.07 / inches, fontweight="bold", parse_math=False)
    if view != whole:
        axes.pop("gap").set_axis_off()
        _draw_overview(axes.pop("all"), blocks, picks, whole, view)
    _draw_close_up(axes, blocks, [pick for pick in picks if view[0] <= pick.time_ns < view[1]], curves, view)
    figure.align_ylabels()
    return figure


def _high_passed(block: Block) -> Block:
    # Ocean microseisms would hide small earthquakes. The filter is causal, so no onset moves earlier.
    # It is a two-pole Butterworth, applied by FFT because compiled code is slow to load.
    s = 1j * np.tan(np.pi * np.fft.rfftfreq(_FFT_SAMPLES)) / np.tan(np.pi / HIGH_PASS_SAMPLES)
    gain, settling = s**2 / (s**2 + np.sqrt(2) * s + 1), 8 * HIGH_PASS_SAMPLES
    passed = np.empty_like(block.samples, np.float32)
    for start in range(0, passed.shape[1], _FFT_SAMPLES - settling):
        first, stop = max(start - settling, 0), min(start + _FFT_SAMPLES - settling, passed.shape[1])
        part = block.samples[:, first:stop].astype(float)
        whole = np.fft.irfft(np.fft.rfft(part - part[:, :1], _FFT_SAMPLES) * gain)
        passed[:, start:stop] = whole[:, start - first : stop - first]
    return Block(block.sensor, block.start_ns, block.rate_hz, passed)


def _values(segment: Segment) -> np.ndarray:
    return segment.samples if isinstance(segment, Block) else segment.values


def _end_ns(segment: Segment) -> int:
    return segment.start_ns + round(_values(segment).shape[1] * NS / segment.rate_hz)


def _window(segments: Sequence[Segment], start_ns: int, end_ns: int, rows: int = 3) -> np.ndarray:
    """The first rows between two times, with NaN in gaps."""
    rate_hz = segments[0].rate_hz
    window = np.full((rows, max(1, round((end_ns - start_ns) * rate_hz / NS))), np.nan, np.float32)
    for segment in segments:
        offset = round((segment.start_ns - start_ns) * rate_hz / NS)
        first, stop = max(offset, 0), min(offset + _values(segment).shape[1], window.shape[1])
        if first < stop:
            window[:, first:stop] = _values(segment)[:rows, first - offset : stop - offset]
    return window


def _close_up(blocks: Sequence[Block], picks: Sequence[Pick], start_ns: int, end_ns: int) -> tuple[int, int]:
    length_ns, lead_ns = CLOSE_UP_SAMPLES * blocks[0].period_ns, LEAD_SAMPLES * blocks[0].period_ns
    if end_ns - start_ns <= 1.5 * length_ns:
        return start_ns, end_ns
    loudest = max(blocks, key=lambda block: np.ptp(block.samples))
    peak_ns = loudest.start_ns + int(np.abs(loudest.samples).max(axis=0).argmax()) * loudest.period_ns
    nearest_ns = min((pick.time_ns for pick in picks), key=lambda time: abs(time - peak_ns), default=peak_ns)
    reach_ns = length_ns - 2 * lead_ns
    onset_ns = min((p.time_ns for p in picks if 0 <= nearest_ns - p.time_ns <= reach_ns), default=nearest_ns)
    round_ns = NS if lead_ns > NS else NS // 100
    first_ns = min(max(start_ns, (onset_ns - lead_ns) // round_ns * round_ns), end_ns - length_ns)
    return first_ns, first_ns + length_ns


def _draw_trace(axis: Axes, samples: np.ndarray, length: float) -> None:
    step = len(samples) // _COLUMNS
    if step > 8:
        columns = samples[: len(samples) // step * step].reshape(-1, step)
        length *= columns.size / len(samples)
        samples = np.column_stack([np.fmin.reduce(columns, 1), np.fmax.reduce(columns, 1)]).ravel()
    axis.plot(np.linspace(0, length, len(samples), endpoint=False), samples, color=_INK, linewidth=0.5)
    axis.set_yticks([])
    axis.spines[["top", "right", "left"]].set_visible(False)


def _draw_overview(
    axis: Axes, blocks: Sequence[Block], picks: Sequence[Pick], whole: tuple[int, int], view: tuple[int, int]
) -> None:
    unit, unit_ns = ("Hours", 3600 * NS) if whole[1] - whole[0] > 3 * 3600 * NS else ("Minutes", 60 * NS)
    length = (whole[1] - whole[0]) / unit_ns
    (vertical,) = _window(blocks, *whole, rows=1)
    # On a linear scale one large earthquake flattens all the others.
    _draw_trace(axis, np.sign(vertical) * np.sqrt(np.abs(vertical)), length)
    for phase, height, marker in (("P", 0.96, "v"), ("S", 0.04, "^")):
        times = [(pick.time_ns - whole[0]) / unit_ns for pick in picks if pick.phase == phase]
        style: dict[str, Any] = {"color": _COLOURS[phase], "transform": axis.get_xaxis_transform()}
        axis.plot(times, [height] * len(times), marker, markersize=4, clip_on=False, **style)
    axis.axvspan((view[0] - whole[0]) / unit_ns, (view[1] - whole[0]) / unit_ns, color="#f0c040", alpha=0.35)
    axis.margins(y=0.15)
    axis.set(xlim=(0, length), ylabel="Whole record\n(Z, square root)")
    axis.set_xlabel(f"{unit} after {_clock(whole[0])}; the shaded part is shown below")


def _draw_close_up(
    axes: dict[str, Axes],
    blocks: Sequence[Block],
    picks: Sequence[Pick],
    curves: Sequence[Curves],
    view: tuple[int, int],
) -> None:
    length_s, samples = (view[1] - view[0]) / NS, _window(blocks, *view)
    for component, row in zip("ZNE", samples, strict=True):
        _draw_trace(axes[component], row, length_s)
        axes[component].set_ylabel(component, rotation=0, fontweight="bold", va="center")
    _draw_scalogram(axes["scalogram"], samples, blocks[0].rate_hz)
    if curves:
        _draw_curves(axes["curves"], _window(curves, *view), length_s)
    for name, axis in axes.items():
        axis.set_xlim(0, length_s)
        axis.tick_params(labelbottom=False)
        for pick in picks if name != "curves" else []:
            colour = "white" if name == "scalogram" else _COLOURS[pick.phase]
            axis.axvline((pick.time_ns - view[0]) / NS, color=colour, linewidth=1.2, alpha=0.9)
    for pick in picks:
        label = (
            pick.phase
            if pick.probability is None or len(picks) > 6
            else f"{pick.phase} {pick.probability:.2f}"
        )
        place = (pick.time_ns - view[0]) / NS, 1.02
        side = "right" if pick.phase == "P" else "left"
        style: dict[str, Any] = {
            "color": _COLOURS[pick.phase],
            "fontweight": "bold",
            "ha": side,
            "va": "bottom",
        }
        axes["Z"].text(*place, label, transform=axes["Z"].get_xaxis_transform(), **style)
    bottom = list(axes.values())[-1]
    bottom.tick_params(labelbottom=True)
    low_hz = blocks[0].rate_hz / HIGH_PASS_SAMPLES
    bottom.set_xlabel(f"Seconds after {_clock(view[0])}; waveforms above {low_hz:g} Hz")


def _draw_scalogram(axis: Axes, samples: np.ndarray, rate_hz: float) -> None:
    frequencies_hz = np.geomspace(rate_hz / HIGH_PASS_SAMPLES, 0.4 * rate_hz, 48)
    scales = pywt.frequency2scale(_WAVELET, frequencies_hz / rate_hz)
    unit = np.nan_to_num(samples.astype(float))
    unit /= np.abs(unit).max() or 1
    power = (np.abs(pywt.cwt(unit, scales, _WAVELET, method="fft")[0]) ** 2).sum(axis=1)
    step = max(1, power.shape[1] // _COLUMNS)
    level_db = 10 * np.log10(power[:, ::step] + 1e-20)
    level_db -= level_db.max()
    floor_db = np.clip(np.percentile(level_db, 5), -80, -20)
    draw_levels(axis, level_db, frequencies_hz, samples.shape[1] / rate_hz, floor_db)
    axis.set_ylabel("Scalogram (Hz)")
    axis.set_yticks(np.round(frequencies_hz[0] * np.array([1, 2, 5, 10, 20, 40])))
    axis.minorticks_off()


def _draw_curves(axis: Axes, values: np.ndarray, length_s: float) -> None:
    times_s = np.linspace(0, length_s, values.shape[1], endpoint=False)
    for name, row in zip(("earthquake", "P", "S"), values, strict=True):
        axis.plot(times_s, row, color=_COLOURS[name], linewidth=1.3, label=name)
        axis.fill_between(times_s, row, color=_COLOURS[name], alpha=0.12, linewidth=0)
    axis.set(ylim=(0, 1.05), yticks=[0, 0.5, 1], ylabel="Probability")
    axis.spines[["top", "right"]].set_visible(False)
    axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=1, fontsize="small")


def _clock(time_ns: int) -> str:
    return f"{iso(time_ns)[:22].replace('T', ' ')} UTC"
