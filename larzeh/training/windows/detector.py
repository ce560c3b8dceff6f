"""Windows for a detector, drawn so that nothing but the earthquake tells the two classes apart.

Every window has one length, whatever its record's. Part of the noise comes from before the P of the
earthquakes' own records, so both classes share collections, stations and sensors. Padding and every
other change are applied without regard to the class.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from larzeh.datasets.holding import normalised
from larzeh.datasets.order import DrawOrder, balanced
from larzeh.datasets.records import RATE_HZ, Dataset, Samples
from larzeh.errors import InputError
from larzeh.training.windows.augment import Transform, Windows, drop_channels
from larzeh.training.windows.feed import Batch
from larzeh.training.windows.pieces import RecordPiece, Resampling, cut, stretch_factors
from larzeh.training.windows.tensors import (
    TINY,
    Array,
    between,
    clock,
    each,
    excerpts,
    fast_size,
    live,
    log_uniform,
    sent,
)

LEAD_SAMPLES = 100
"""An earthquake's window holds at least this much from before the onset."""
TAIL_SAMPLES = 300
"""And at least this much from after it."""
GUARD_SAMPLES = 100
"""Noise ends this long before a P label, which may be late."""
MIN_NOISE_SAMPLES = 400
EARTHQUAKE_SHARE = 0.4
BALANCE = 0.5
"""A collection's share grows with the square root of its size."""
_MOST_STRETCH_STEPS = 4
_MOST_BURSTS = 4


@dataclass(frozen=True)
class _DetectorPlan:
    """The pieces are one for each window, and then the noise that the `noisy` windows get."""

    resampling: Resampling
    onsets: Array
    noisy: Array
    rng: Generator


class DetectorWindows:
    """`count` windows, each with a label that is 1 for an earthquake. `noise` is continuous, (3, n) each."""

    def __init__(
        self,
        dataset: Dataset,
        window_samples: int,
        count: int = sys.maxsize,
        noise: Sequence[Samples] = (),
        augment: bool = True,
        seed: int = 0,
        each_once: bool = False,
    ) -> None:
        """With `each_once`, a pass has one window of each record, and nothing is balanced."""
        table = dataset.metadata
        self._dataset, self._noise = dataset, [normalised(stretch) for stretch in noise]
        self._length, self._count, self._augment, self._seed = window_samples, count, augment, seed
        self._onsets = table["p_sample"].fillna(table["s_sample"]).to_numpy()
        has_room = table["p_sample"] >= MIN_NOISE_SAMPLES + GUARD_SAMPLES
        earthquakes, before_p, quiet = (
            balanced(table["collection"], among, BALANCE)
            for among in (~table["is_noise"] & (self._onsets >= LEAD_SAMPLES), has_room, table["is_noise"])
        )
        # The records come twice, for their earthquakes and for their noise. The last row is continuous noise.
        backgrounds = np.concatenate([np.zeros(len(table)), before_p + quiet, [bool(noise)]])
        if not earthquakes.any() or not backgrounds.any():
            raise InputError(
                f"{dataset.name}: a detector needs picked earthquakes and noise in each split; add records"
            )
        weights = backgrounds * ((1 - EARTHQUAKE_SHARE) / backgrounds.sum())
        weights[: len(table)] = earthquakes * EARTHQUAKE_SHARE
        if each_once:
            if not quiet.any():
                raise InputError(f"{dataset.name}: has no noise records; set task.each_record_once=false")
            weights = np.concatenate([earthquakes > 0, quiet > 0, [False]])
        self._order, self._noise_order = DrawOrder(weights, seed, 1), DrawOrder(backgrounds, seed, 2)
        changes = {_bursts: 0.25, _glitch: 0.15, _flat_stretch: 0.1, drop_channels: 0.12} if augment else {}
        self.transforms = [Transform(change, chance) for change, chance in changes.items()]

    def __len__(self) -> int:
        return self._count

    def read(self, start: int, count: int) -> tuple[Tensor, _DetectorPlan]:
        rng, total = np.random.default_rng([self._seed, 0, start]), len(self._dataset)
        noisy = np.flatnonzero(rng.random(count) < 0.5 * self._augment)
        drawn = [self._order.take(start, count, rng), self._noise_order.take(start, len(noisy), rng)]
        kinds, rows = np.divmod(np.concatenate(drawn), total)
        steps = rng.uniform(-_MOST_STRETCH_STEPS, _MOST_STRETCH_STEPS, len(rows)).round()
        steps *= (rng.random(len(rows)) < 0.5 * self._augment) & (np.arange(len(rows)) < count)
        stretches, records = stretch_factors(steps, self._length), self._dataset.waveforms(rows)
        pieces, onsets = [], np.full(len(rows), np.nan)
        for at, (kind, record, stretch) in enumerate(zip(kinds.tolist(), records, stretches, strict=True)):
            onset = self._onsets[rows[at]]
            if kind == 0:
                piece, onsets[at] = self._earthquake(record, int(onset), stretch, rng)
            elif kind == 1:
                piece = self._background(record, onset - GUARD_SAMPLES, stretch, rng)
            else:
                piece = self._background(self._noise[rng.integers(len(self._noise))], math.nan, stretch, rng)
            pieces.append(piece)
        samples, resampling = cut(pieces, self._length, odd=False)
        return samples, _DetectorPlan(resampling, onsets[:count], noisy, rng)

    def _earthquake(
        self, record: Samples, onset: int, stretch: float, rng: Generator
    ) -> tuple[RecordPiece, int]:
        """A piece, and where in the window its onset falls."""
        end, place = record.shape[1], int(rng.integers(LEAD_SAMPLES, self._length - TAIL_SAMPLES))
        onset = min(onset, end - 1)
        # Only noise is mirrored into the time before the record, lest the onset appear twice.
        quiet = max(onset - GUARD_SAMPLES, onset // 2, 1)
        return RecordPiece(record, onset - round(place / stretch), stretch, quiet, end - quiet, end), place

    def _background(self, record: Samples, until: float, stretch: float, rng: Generator) -> RecordPiece:
        span, end = round(self._length / stretch), int(np.fmin(until, record.shape[1]))
        return RecordPiece(
            record, int(rng.integers(-span // 4, max(end - 3 * span // 4, 1))), stretch, end, end, end
        )

    def finish(self, samples: Tensor, plan: _DetectorPlan) -> Batch:
        pieces, count = plan.resampling.windows(samples), len(plan.onsets)
        windows = Windows(pieces[:count], plan.onsets[:, None])
        if len(plan.noisy):
            windows[plan.noisy] = _with_noise(windows[plan.noisy], pieces[count:], plan.rng)
        for transform in self.transforms:
            transform(windows, plan.rng)
        return {"waveforms": windows.samples, "labels": sent(np.isfinite(plan.onsets) * 1.0, samples)}


def _roughness(samples: Tensor, start: Array | None = None, stop: Array | None = None) -> Tensor:
    """(windows, 1, 1): the mean change from one sample to the next. A bound that is NaN is the window's."""
    changes = samples.diff(dim=2).abs_().mean(dim=1, keepdim=True)
    if start is None or stop is None:
        return changes.mean(dim=2, keepdim=True) + TINY
    weights = between(changes, np.nan_to_num(start), np.nan_to_num(stop, nan=samples.shape[2]))
    return (changes * weights).sum(dim=2, keepdim=True) / weights.sum(dim=2, keepdim=True) + TINY


def _with_noise(windows: Windows, noise: Tensor, rng: Generator) -> Tensor:
    """An earthquake must stay visible, so the added noise is sized by what follows its onset."""
    share = 10 ** rng.uniform(-1.3, np.where(windows.is_noise(), 0.3, -0.3))
    size = _roughness(windows.samples, windows.onset, windows.onset + 1000) * each(share, noise)
    return windows.samples.addcmul(noise, size / _roughness(noise))


def _bursts(windows: Windows, rng: Generator) -> Tensor:
    """Thuds and passing traffic: bursts that swell and fade alike, where an earthquake has a coda."""
    samples, count, size = windows.samples, len(windows), fast_size(windows.length)
    spectrum = torch.fft.rfft(sent(rng.random((count, 3, size), np.float32), samples) - 0.5)
    octave = (clock(spectrum) * (RATE_HZ / size)).clamp_(min=0.1).log2()
    apart = (octave - each(rng.uniform(1.5, 5.3, count), samples)) / each(
        rng.uniform(0.2, 1.2, count), samples
    )
    noise = torch.fft.irfft(spectrum * (-0.5 * apart**2).clamp_(min=-20).exp_(), size)[:, :, : windows.length]
    shape = count, _MOST_BURSTS
    width = np.minimum(
        8 + log_uniform(rng, 20, 500, count)[:, None] * rng.uniform(0.5, 2, shape), windows.length
    )
    start = rng.random(shape) * (windows.length - width)
    progress = ((clock(samples) - each(start, samples)) / each(width, samples)).clamp_(0, 1)
    heights = rng.uniform(0.3, 1, shape) * (
        np.arange(_MOST_BURSTS) <= rng.integers(_MOST_BURSTS, size=(count, 1))
    )
    envelope = (torch.sin(math.pi * progress) ** 2 * each(heights, samples)).sum(dim=1, keepdim=True)
    gains = each(log_uniform(rng, 1, 10, count)[:, None] * rng.uniform(0.3, 1, (count, 3)), samples)
    gains *= live(samples) * _roughness(samples, np.zeros(count), windows.onset) / _roughness(noise)
    return samples.addcmul(noise * envelope, gains)


def _glitch(windows: Windows, rng: Generator) -> Tensor:
    """Spikes or steps, as digitisers and telemetry make them."""
    samples, count = windows.samples, len(windows)
    gains = (
        rng.normal(size=(count, 3)) * (rng.random((count, 3)) < 0.6) * 10 ** rng.uniform(0.5, 3, (count, 1))
    )
    start, width = (
        rng.integers(windows.length, size=(count, 3)),
        rng.choice([1, 1, 3, 20, windows.length], (count, 1)),
    )
    width = width * (np.arange(3) <= rng.integers(3, size=(count, 1)))
    pulses = between(samples, start, start + width).sum(dim=1, keepdim=True)
    return samples.addcmul(pulses, each(gains, samples) * live(samples) * _roughness(samples))


def _flat_stretch(windows: Windows, rng: Generator) -> Tensor:
    """A gap that someone has filled, or padding. The end of one is not an onset."""
    samples, length, onset = windows.samples, windows.length, windows.onset
    width = rng.integers(20, length // 2, len(windows))
    start = np.clip(rng.integers(-width, length), 0, length - width)
    hides_onset = (start + width >= onset - LEAD_SAMPLES) & (start <= onset + TAIL_SAMPLES)
    value = excerpts(samples, start, 1) * each(rng.integers(2, size=len(windows)), samples)
    return samples.lerp(value, between(samples, start, start + width * ~hides_onset))
