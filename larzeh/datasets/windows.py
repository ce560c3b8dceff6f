"""Labelled windows for a picker: endless augmented ones to train on, and fixed ones to validate on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import fft

from larzeh.datasets import augment
from larzeh.datasets.augment import Samples, level, log_uniform
from larzeh.datasets.bursts import burst_onsets
from larzeh.datasets.labels import Arrivals, label_curves
from larzeh.datasets.records import RATE_HZ, Dataset
from larzeh.errors import InputError
from larzeh.pickers.windowed import padded

Example = dict[str, Samples]
SECOND = int(RATE_HZ)
CACHE_BYTES = 300_000_000


@dataclass(frozen=True)
class Augmentation:
    """The chance of each change. Every window is shifted, whatever these are."""

    stretch: float = 0.0
    low_rate: float = 0.0
    rupture: float = 0.0
    swell: float = 0.0
    second_event: float = 0.0
    noise: float = 0.0
    traffic: float = 0.0
    turn: float = 0.0
    tilt: float = 0.0
    clip: float = 0.0
    glitch: float = 0.0
    gap: float = 0.0
    drop_channels: float = 0.0
    short_record: float = 0.0


@dataclass(frozen=True)
class Sampling:
    noise_share: float = 0.15
    burst_share: float = 0.0
    """How often a window of continuous noise is placed on one of its bursts."""
    balance: float = 0.0
    """0 draws all records alike, and 1 all collections alike."""
    p_label_shift_s: Mapping[str, float] = field(default_factory=dict)
    """Added to the P labels of a collection whose picks are known to run early or late."""


class RecordPool:
    """Draws some of a data set's records, and keeps the first that it reads in memory."""

    def __init__(self, dataset: Dataset, mask: pd.Series, balance: float) -> None:
        self._dataset, self._rows = dataset, np.flatnonzero(mask)
        numbers, _ = pd.factorize(dataset.metadata["collection"][mask])
        self._cumulative = np.cumsum(np.bincount(numbers).astype(float)[numbers] ** -balance)
        self._cache: dict[int, Samples] = {}
        self._cached_bytes = 0

    def __len__(self) -> int:
        return len(self._rows)

    def draw(self, rng: Generator) -> tuple[int, Samples]:
        """A row and its samples, which must not be written to."""
        row = int(self._rows[np.searchsorted(self._cumulative, rng.random() * self._cumulative[-1])])
        samples = self._cache.get(row)
        if samples is None:
            samples = _normalised(self._dataset.waveform(row))
            if self._cached_bytes < CACHE_BYTES:
                self._cache[row] = samples
                self._cached_bytes += samples.nbytes
        return row, samples


class TrainingWindows:
    """A window depends only on the seed and its index, so a run repeats exactly, resumed or not."""

    def __init__(
        self,
        dataset: Dataset,
        length: int,
        noise: Sequence[Samples],
        augmentation: Augmentation,
        sampling: Sampling,
        seed: int,
    ) -> None:
        table = dataset.metadata
        shift_s = table["collection"].astype(str).map(dict(sampling.p_label_shift_s)).astype(float).fillna(0)
        self._picks = np.column_stack([table["p_sample"] + shift_s * RATE_HZ, table["s_sample"]])
        picked = ~table["is_noise"] & np.isfinite(self._picks).any(axis=1)
        self._earthquakes = RecordPool(dataset, picked, sampling.balance)
        self._quiet = RecordPool(dataset, table["is_noise"], sampling.balance)
        if not len(self._earthquakes):
            raise InputError(f"{dataset.name}: its train split has no picked earthquake; add some")
        self._noise = [_normalised(stretch) for stretch in noise]
        self._bursts = [(each, int(onset)) for each in self._noise for onset in burst_onsets(each)]
        self._has_noise = bool(self._noise or len(self._quiet))
        self._length, self._chance, self._sampling, self._seed = length, augmentation, sampling, seed

    def __getitem__(self, index: int) -> Example:
        rng = np.random.default_rng([self._seed, index])
        if self._has_noise and rng.random() < self._sampling.noise_share:
            samples, events, recorded = self._background(rng), [], self._length
        else:
            samples, arrivals, recorded = self._earthquake(rng)
            events = [arrivals]
            if rng.random() < self._chance.second_event:
                events += self._add_earthquake(samples, arrivals, recorded, rng)
        samples = self._disturbed(samples, events, rng)
        if rng.random() < self._chance.short_record:
            samples, events, recorded = _shortened(samples, events, recorded, rng)
        labels, mask = label_curves(events, self._length)
        mask[:, recorded:] = 0
        return {"waveforms": samples, "labels": labels, "mask": mask}

    def _span(self, rng: Generator) -> int:
        """How many recorded samples are stretched over the window."""
        if rng.random() >= self._chance.stretch:
            return self._length
        return fft.next_fast_len(round(self._length * 2 ** rng.triangular(-1, 0, 1)), real=True)

    def _background(self, rng: Generator) -> Samples:
        span = self._span(rng)
        quiet, start = self._noise_place(span, rng)
        samples = augment.stretched(_cut(quiet, start, span, quiet.shape[1]), self._length)
        if rng.random() < self._chance.traffic:
            samples = augment.swelled(samples, rng, rng.uniform(0.3, 1), rng.uniform(2, 8))
        return samples

    def _noise_place(self, span: int, rng: Generator) -> tuple[Samples, int]:
        if not self._noise or (len(self._quiet) and rng.random() < 0.5):
            _, quiet = self._quiet.draw(rng)
        elif self._bursts and rng.random() < self._sampling.burst_share:
            quiet, onset = self._bursts[rng.integers(len(self._bursts))]
            return quiet, max(min(onset - int(rng.uniform(0.1, 0.85) * span), quiet.shape[1] - span), 0)
        else:
            quiet = self._noise[rng.integers(len(self._noise))]
        return quiet, int(rng.integers(max(quiet.shape[1] - span, 0) + 1))

    def _earthquake(self, rng: Generator, place: float | None = None) -> tuple[Samples, Arrivals, int]:
        """A window, its picks, and where the record ends in it. The first pick is put at `place`."""
        row, record = self._earthquakes.draw(rng)
        arrivals, span = Arrivals(*self._picks[row].tolist()), self._span(rng)
        stretch = self._length / span
        lead = _lead(arrivals, record.shape[1], span, rng) if place is None else place / stretch
        start = min(round(arrivals.first - lead), record.shape[1] - 1)
        cutoff_hz = log_uniform(rng, 8, 22) if rng.random() < self._chance.low_rate else RATE_HZ
        samples = _cut(record, start, span, int(arrivals.first) - SECOND // 2)
        samples = augment.stretched(samples, self._length, cutoff_hz)
        arrivals = arrivals.moved(-start, stretch)
        if rng.random() < self._chance.swell:
            samples = augment.swelled(samples, rng, 0.3, 5)
        if rng.random() < self._chance.rupture and 0 < arrivals.p < self._length - SECOND:
            duration = round(log_uniform(rng, 0.5, 8) * SECOND)
            samples = augment.ruptured(samples, int(arrivals.p), duration, rng)
            if not duration < arrivals.s - arrivals.p:
                arrivals = Arrivals(arrivals.p, math.nan)
        return samples, arrivals, min(int((record.shape[1] - start) * stretch), self._length)

    def _add_earthquake(self, samples: Samples, first: Arrivals, end: int, rng: Generator) -> list[Arrivals]:
        """Put another earthquake in the coda, if it can be seen there and its own noise cannot."""
        earliest = max(first.last, 0) + 2 * SECOND
        if earliest > end - 4 * SECOND:
            return []
        other, arrivals, recorded = self._earthquake(rng, rng.uniform(earliest, end - 4 * SECOND))
        onset = int(arrivals.first)
        coda, size = level(samples, onset - SECOND, onset + SECOND), level(other, onset, onset + SECOND)
        hiss = level(other, onset - 2 * SECOND, onset - 20)
        if not size > 3 * hiss > 0:
            return []
        gain = min(log_uniform(rng, 2.5, 30) * coda / size, 0.8 * coda / hiss)
        clock = np.arange(self._length, dtype=np.float32)
        fade = np.clip((clock - onset) / (2 * SECOND) + 1, 0, 1)
        if recorded < self._length:
            fade *= np.clip((recorded - clock) / (2 * SECOND), 0, 1)
        other = augment.turned(other - other[:, onset : onset + 1], rng)
        samples += other * (fade * np.float32(gain)) * samples.any(axis=1, keepdims=True)
        return [arrivals]

    def _disturbed(self, samples: Samples, events: list[Arrivals], rng: Generator) -> Samples:
        chance, live = self._chance, samples.any(axis=1, keepdims=True)
        onset = int(events[0].first) if events else -1
        inside = SECOND // 2 < onset < self._length - SECOND
        if self._has_noise and rng.random() < chance.noise:
            noise = self._background(rng)
            # The noise is sized by the first onset, which must stay visible.
            size = (
                level(samples, onset, onset + SECOND) if inside else level(samples) * (0.3 if events else 3)
            )
            loudness = max(level(noise), level(noise, onset - SECOND, onset + SECOND)) or 1
            samples = samples + noise * np.float32(log_uniform(rng, 0.04, 0.6) * size / loudness) * live
        if rng.random() < chance.turn:
            samples = augment.turned(samples, rng)
        if rng.random() < chance.tilt:
            samples = augment.tilted(samples, rng)
        if rng.random() < chance.clip and inside:
            augment.clip(samples, rng, onset)
        if rng.random() < chance.glitch:
            augment.add_glitches(samples, rng)
        if rng.random() < chance.gap:
            augment.add_gap(samples, rng, [sample for event in events for sample in event])
        if rng.random() < chance.drop_channels:
            augment.drop_channels(samples, rng)
        return samples


class ValidationWindows:
    """One window a record, shifted but not otherwise changed. `picks` are in samples, NaN if outside."""

    def __init__(self, dataset: Dataset, length: int, tail: int = 0) -> None:
        self._dataset, self._length, self._tail = dataset, length, tail
        self._picks = dataset.metadata[["p_sample", "s_sample"]].to_numpy(float)
        self._is_noise = dataset.metadata["is_noise"].to_numpy(bool)

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: int) -> Example:
        record, arrivals = _normalised(self._dataset.waveform(index)), Arrivals(*self._picks[index].tolist())
        room, start = self._length - self._tail, 0
        if not self._is_noise[index] and arrivals.first > 0:
            latest = max(arrivals.first - 3 * SECOND, 0)
            earliest = min(max(arrivals.last + 3 * SECOND - room, 0), latest)
            start = min(
                round(np.random.default_rng(index).triangular(0, 0, 1) * (latest - earliest) + earliest),
                record.shape[1] - 1,
            )
        samples, arrivals = record[:, start : start + self._length], arrivals.moved(-start)
        recorded = min(samples.shape[1], room)
        labels, mask = label_curves([] if self._is_noise[index] else [arrivals], self._length)
        mask[:, recorded:] = 0
        return {
            "waveforms": np.ascontiguousarray(padded(samples, self._length, RATE_HZ)),
            "labels": labels,
            "mask": mask,
            "picks": np.array([pick if 0 <= pick < recorded else np.nan for pick in arrivals], np.float32),
            "recorded": np.array(recorded, np.float32),
            "is_noise": np.array(self._is_noise[index], np.float32),
        }


def _normalised(samples: Samples) -> Samples:
    centred = samples - samples.mean(axis=1, keepdims=True, dtype=np.float64)
    return (centred / (np.abs(centred).max() or 1)).astype(np.float32)


def _lead(arrivals: Arrivals, count: int, span: int, rng: Generator) -> float:
    """How far into the window the first pick lies. Most windows hold both picks and end within the record."""
    if rng.random() < 0.1:
        return rng.uniform(-min(span, count - arrivals.first) / 2, span)
    latest = max(span - (arrivals.last - arrivals.first) - 5 * SECOND, span / 4)
    earliest = min(max(span - (count - arrivals.first), 0), 0.7 * latest) if rng.random() < 0.6 else 0
    return rng.uniform(min(max(earliest, 1.2 * SECOND), latest), latest)


def _cut(record: Samples, start: int, count: int, quiet: int) -> Samples:
    """`count` samples from `start`, mirrored past the ends. Only the first `quiet` go before the start."""
    pieces = [record[:, max(start, 0) : max(start + count, 0)]]
    if start < 0:
        before = _mirrored(record[:, : max(quiet, 2)], -start)
        pieces.insert(0, before[:, :count])
    missing = start + count - record.shape[1]
    if missing > 0:
        coda = record[:, : -3 * SECOND : -1] if quiet < record.shape[1] else record[:, ::-1]
        pieces.append(_mirrored(coda, missing)[:, ::-1])
    return np.concatenate(pieces, axis=1)


def _mirrored(samples: Samples, count: int) -> Samples:
    """What might have come before. An odd mirror keeps the slope, so the join does not ring."""
    return np.pad(samples, ((0, 0), (count, 0)), mode="reflect", reflect_type="odd")[:, :count]


def _shortened(
    samples: Samples, events: list[Arrivals], recorded: int, rng: Generator
) -> tuple[Samples, list[Arrivals], int]:
    """A short record, padded as the windowed picker pads it."""
    length = samples.shape[1]
    onset = min(events[0].first, recorded - 4 * SECOND) if events else length / 2
    start = int(rng.uniform(0, max(onset - 2 * SECOND, 0)))
    stop = max(int(rng.uniform(0.7, 1) * recorded), start + 2 * SECOND)
    return (
        padded(samples[:, start:stop], length, RATE_HZ),
        [each.moved(-start) for each in events],
        stop - start,
    )
