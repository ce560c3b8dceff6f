"""Labelled windows for a picker: endless augmented ones to train on, and fixed ones to validate on."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from larzeh.datasets.labels import USUAL_SHAPE, LabelShape
from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.pickers.windowed import padded
from larzeh.training.windows import augment
from larzeh.training.windows.augment import Transform, Windows
from larzeh.training.windows.curves import EARTHQUAKE, label_curves, labelled_onsets, table
from larzeh.training.windows.feed import Batch
from larzeh.training.windows.interference import interference, suits_interference
from larzeh.training.windows.picker_pieces import Augmentation, PickerPieces, PickerPlan
from larzeh.training.windows.tensors import (
    SECOND,
    TINY,
    Array,
    between,
    clock,
    delayed,
    each,
    excerpts,
    level,
    level_between,
    live,
    log_uniform,
    sent,
)


class PickerWindows:
    """Mixes the pieces into windows, puts those through `transforms` in turn, and labels them."""

    def __init__(self, pieces: PickerPieces, chance: Augmentation, shape: LabelShape = USUAL_SHAPE) -> None:
        self._pieces, self._chance, self._shape = pieces, chance, shape
        self.transforms = [
            Transform(interference, chance.interference, suits_interference),
            Transform(augment.turn, chance.turn),
            Transform(augment.tilt, chance.tilt),
            Transform(augment.clip, chance.clip, Windows.shows_onset),
            Transform(augment.glitch, chance.glitch),
            Transform(augment.gap, chance.gap),
            Transform(augment.coarse_counts, chance.coarse_counts, augment.shows_background),
            Transform(augment.outage, chance.outage),
            Transform(augment.weak_channels, chance.weak_channels),
            Transform(augment.drop_channels, chance.drop_channels),
        ]

    def read(self, start: int, count: int) -> tuple[Tensor, PickerPlan]:
        return self._pieces.read(start, count)

    def finish(self, samples: Tensor, plan: PickerPlan) -> Batch:
        rng, chance = plan.rng, self._chance
        pieces = Windows(plan.resampling.windows(samples), plan.picks)
        if chance.swell or chance.traffic:
            _wander(pieces, chance, rng)
        _rupture(pieces, plan, chance.rupture)
        block = _with_second_earthquakes(pieces, plan)
        if len(plan.noisy):
            _add_noise(block, pieces.samples[-len(plan.noisy) :], plan, chance.faint_onset)
        for transform in self.transforms:
            transform(block.windows, rng)
        if len(rows := np.flatnonzero(rng.random(len(block.windows)) < chance.short_record)):
            _shorten(block, rows, rng)
        return block.labelled(self._shape)


@dataclass
class _Block:
    windows: Windows
    """The arrivals are the P and S of each earthquake in turn."""
    recorded: Array
    others: Array
    certain: Tensor

    def labelled(self, shape: LabelShape) -> Batch:
        picks, samples = self.windows.arrivals.reshape(len(self.windows), -1, 2), self.windows.samples
        rows, turns = np.nonzero(np.isfinite(picks).any(axis=2))
        earthquakes = table(EARTHQUAKE, rows, *picks[rows, turns].T)
        labels, mask = label_curves(samples, self.recorded, earthquakes, self.others, self.certain, shape)
        facts = {"recorded": sent(self.recorded, samples), "is_noise": sent(self.windows.is_noise(), samples)}
        return {"waveforms": samples, "labels": labels, "mask": mask, **facts}


def _wander(pieces: Windows, chance: Augmentation, rng: Generator) -> None:
    """Earthquakes swell a little, and traffic passes in noise."""
    is_noise, count = pieces.is_noise(), len(pieces)
    is_chosen = rng.random(count) < np.where(is_noise, chance.traffic, chance.swell)
    spread = np.where(is_noise, rng.uniform(0.3, 1, count), 0.3) * is_chosen
    augment.wander(pieces.samples, rng, spread, np.where(is_noise, rng.uniform(2, 8, count), 5))


def _rupture(pieces: Windows, plan: PickerPlan, chance: float) -> None:
    """A long rupture hides S, and makes any later onset doubtful."""
    (p, s), rng = plan.picks.T, plan.rng
    is_chosen = (rng.random(len(p)) < chance) & (p > 0) & (p < pieces.length - SECOND)
    if len(rows := np.flatnonzero(is_chosen)):
        duration = (log_uniform(rng, 0.5, 8, len(rows)) * SECOND).round()
        pieces[rows] = augment.rupture(Windows(pieces[rows].samples, p[rows, None]), rng, duration)
        s[rows[duration >= s[rows] - p[rows]]] = np.nan
        piece = plan.others["window"]
        plan.others["certain"] &= ~is_chosen[piece] | (plan.others["sample"] < p[piece])


def _with_second_earthquakes(pieces: Windows, plan: PickerPlan) -> _Block:
    rows, others = plan.doubled, plan.others
    count = len(pieces) - len(rows) - len(plan.noisy)
    added = slice(count, count + len(rows))
    seconds = Windows(pieces.samples[added], plan.picks[added])
    arrivals, second_onset = np.full((count, 4), np.nan), np.full(count, np.inf)
    arrivals[:, :2], arrivals[rows, 2:], second_onset[rows] = (
        plan.picks[:count],
        seconds.arrivals,
        seconds.onset,
    )
    windows = Windows(pieces.samples[:count], arrivals)
    if len(rows):
        _add_in_coda(windows.samples, rows, seconds, plan.recorded[added], plan.rng)
    # A second earthquake fades in just before its onset, and no other onset after that is sure to show.
    is_added = others["window"] >= count
    others["window"] = np.concatenate([np.arange(count), rows])[others["window"]]
    is_later = others["sample"] > second_onset[others["window"]]
    others["certain"] &= ~is_later
    others = others[is_later | ~is_added]
    return _Block(windows, plan.recorded[:count], others, sent(others["certain"] * 1.0, pieces.samples))


def _add_in_coda(samples: Tensor, rows: Array, seconds: Windows, recorded: Array, rng: Generator) -> None:
    """Add earthquakes at a size at which they can be seen, and their own noise cannot."""
    onset, times, places = seconds.onset, clock(samples), sent(rows, samples)
    coda = level_between(samples, onset - SECOND, onset + SECOND, rows)
    hiss = level_between(seconds.samples, onset - 2 * SECOND, onset - 20)
    wanted = each(log_uniform(rng, 1, 20, len(onset)), samples) / (seconds.onset_level() + TINY)
    gain = coda * torch.minimum(wanted, 0.6 / (hiss + TINY))
    end = np.where(recorded < seconds.length, recorded, 2 * seconds.length + 2 * SECOND)
    fade = torch.minimum(times - each(onset - 2 * SECOND, samples), each(end, samples) - times)
    seconds.samples -= excerpts(seconds.samples, onset, 1)
    added = augment.turn(seconds, rng).mul_(fade.div_(2 * SECOND).clamp_(0, 1))
    samples.index_add_(0, places, added.mul_(gain * live(samples).index_select(0, places)))


def _add_noise(block: _Block, noise: Tensor, plan: PickerPlan, faint_chance: float) -> None:
    """The noise is sized by the first onset, which must stay visible, if only just."""
    rows, rng, samples = plan.noisy, plan.rng, block.windows.samples
    onset, count, places = block.windows.onset[rows], len(rows), sent(rows, samples)
    size = level_between(samples, onset, onset + SECOND, rows)
    if len(blind := np.flatnonzero(~block.windows.shows_onset()[rows])):
        whole = block.windows[rows[blind]]
        size[sent(blind, samples)] = level(whole.samples) * each(np.where(whole.is_noise(), 3, 0.3), samples)
    is_faint = rng.random(count) < faint_chance
    size *= each(np.where(is_faint, rng.uniform(0.4, 1, count), log_uniform(rng, 0.04, 0.6, count)), samples)
    loudness = torch.maximum(level(noise), level_between(noise, onset - SECOND, onset + SECOND))
    gain = torch.where(loudness > 0, size / loudness, 0) * live(samples).index_select(0, places)
    samples.index_add_(0, places, noise.mul_(gain))
    if len(buried := np.flatnonzero(np.isin(block.others["window"], rows))):
        window, sample = block.others["window"][buried], block.others["sample"][buried]
        noise_size = size.index_select(0, sent(rows.searchsorted(window), samples))
        stands_out = level_between(samples, sample, sample + SECOND, window) > 1.5 * noise_size
        block.certain[sent(buried, samples)] *= stands_out.flatten()


def _shorten(block: _Block, rows: Array, rng: Generator) -> None:
    """Short records, padded as the windowed picker pads them."""
    windows, recorded, length = block.windows[rows], block.recorded[rows], block.windows.length
    onset = np.where(windows.is_noise(), length / 2, np.minimum(windows.onset, recorded - 4 * SECOND))
    start = (rng.random(len(rows)) * np.maximum(onset - 2 * SECOND, 0)).astype(int)
    stop = np.maximum(rng.uniform(0.7, 1, len(rows)) * recorded, start + 2 * SECOND).astype(int)
    count = np.minimum(stop, length) - start
    kept, samples = between(windows.samples, 0, count), delayed(windows.samples, -start)
    samples -= (samples * kept).sum(dim=2, keepdim=True) / each(count, samples)
    fade = sent(padded(np.array([[-1, 1]], np.float32), length + 2, RATE_HZ)[:, 2:], samples)
    fades = delayed(fade.expand(len(rows), 1, length), count)
    block.windows[rows] = (samples * kept).addcmul_(excerpts(samples, count - 1, 1), fades)
    shift = np.zeros(len(block.windows))
    shift[rows], block.recorded[rows] = start, count
    block.windows.arrivals[:] -= shift[:, None]
    block.others["sample"] -= shift[block.others["window"]]


@dataclass(frozen=True)
class _DevPlan:
    picks: Array
    recorded: Array
    is_noise: Array


class PickerDevWindows:
    """One window a record, shifted but not otherwise changed.

    `picks` are as a data set's `arrivals`, in the window's samples, and NaN if outside it.
    """

    def __init__(self, dataset: Dataset, length: int, tail: int = 0, shape: LabelShape = USUAL_SHAPE) -> None:
        self._dataset, self._length, self._room = dataset, length, length - tail
        self._picks, self._shape = dataset.arrivals(), shape
        self._is_noise = dataset.metadata["is_noise"].to_numpy(bool)

    def __len__(self) -> int:
        return len(self._dataset)

    def read(self, start: int, count: int) -> tuple[Tensor, _DevPlan]:
        rows = np.arange(start, start + count)
        samples, starts, recorded = np.empty((count, 3, self._length), np.float32), [], []
        for row, record, window in zip(rows.tolist(), self._dataset.waveforms(rows), samples, strict=True):
            starts.append(min(self._start(row), record.shape[1] - 1))
            recorded.append(min(record.shape[1] - starts[-1], self._room))
            window[:] = padded(record[:, starts[-1] : starts[-1] + self._length], self._length, RATE_HZ)
        picks = self._picks[rows] - np.array(starts)[:, None, None]
        return torch.from_numpy(samples), _DevPlan(picks, np.array(recorded), self._is_noise[rows])

    def _start(self, row: int) -> int:
        first, last = np.fmin(*self._picks[row, :, 0]), np.fmax(*self._picks[row, :, 0])
        if self._is_noise[row] or not first > 0:
            return 0
        latest = max(first - 3 * SECOND, 0)
        earliest = min(max(last + 3 * SECOND - self._room, 0), latest)
        return round(np.random.default_rng(row).triangular(0, 0, 1) * (latest - earliest) + earliest)

    def finish(self, samples: Tensor, plan: _DevPlan) -> Batch:
        rows = np.flatnonzero(~plan.is_noise)
        earthquakes = table(EARTHQUAKE, rows, *plan.picks[rows, :, 0].T)
        later = labelled_onsets(plan.picks[:, :, 1:])
        certain = samples.new_ones(len(later))
        labels, mask = label_curves(samples, plan.recorded, earthquakes, later, certain, self._shape)
        is_inside = (plan.picks >= 0) & (plan.picks < plan.recorded[:, None, None])
        return {
            "waveforms": samples,
            "labels": labels,
            "mask": mask,
            "picks": sent(np.where(is_inside, plan.picks, np.nan), samples),
            "recorded": sent(plan.recorded, samples),
            "is_noise": sent(plan.is_noise, samples),
        }
