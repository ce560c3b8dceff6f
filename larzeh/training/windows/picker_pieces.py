"""The host's part in a picker's windows: which records they show, from where, and where their picks fall."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from torch import Tensor

from larzeh.datasets.noise_pool import NoisePool
from larzeh.datasets.order import DrawOrder, balanced
from larzeh.datasets.records import RATE_HZ, Dataset, Samples
from larzeh.errors import InputError
from larzeh.training.windows.curves import ONSET, labelled_onsets
from larzeh.training.windows.pieces import STRETCHES_PER_OCTAVE, RecordPiece, Resampling, cut, stretch_factors
from larzeh.training.windows.tensors import SECOND, Array, level, log_uniform

NO_ONSETS = np.empty(0, ONSET)
_MIRRORED_CODA = 3 * SECOND


@dataclass(frozen=True)
class Augmentation:
    """The chance of each change. With all at 0, a window is a piece of a record as it was stored."""

    shift: float = 1.0
    stretch: float = 0.0
    low_rate: float = 0.0
    rupture: float = 0.0
    swell: float = 0.0
    second_event: float = 0.0
    noise: float = 0.0
    faint_onset: float = 0.0
    traffic: float = 0.0
    interference: float = 0.0
    turn: float = 0.0
    tilt: float = 0.0
    clip: float = 0.0
    glitch: float = 0.0
    gap: float = 0.0
    coarse_counts: float = 0.0
    outage: float = 0.0
    weak_channels: float = 0.0
    drop_channels: float = 0.0
    short_record: float = 0.0


@dataclass(frozen=True)
class Sampling:
    noise_share: float | None = 0.15
    """The share of windows that hold no earthquake. None keeps the data set's own."""
    burst_share: float = 0.0
    """How often a window of continuous noise is placed on one of its bursts."""
    sequence_share: float = 0.0
    """How often an earthquake is drawn from labelled continuous data, if there is any."""
    balance: float = 0.0
    """0 draws all records alike, and 1 all collections alike."""
    p_label_shift_s: Mapping[str, float] = field(default_factory=dict)
    """Added to the P labels of a collection whose picks are known to run early or late."""


class Labelled(NamedTuple):
    """An earthquake in a record, and the record's other onsets, in samples. NaN is not picked."""

    samples: Samples
    p: float
    s: float
    others: Array = NO_ONSETS

    @property
    def first(self) -> float:
        return self.s if math.isnan(self.p) else self.p

    @property
    def last(self) -> float:
        return self.p if math.isnan(self.s) else self.s


class Placed(NamedTuple):
    """A piece, with its picks and the end of its record in the window's samples."""

    piece: RecordPiece
    p: float
    s: float
    recorded: int
    others: Array = NO_ONSETS


@dataclass(frozen=True)
class PickerPlan:
    """The pieces are one for each window, then the second earthquakes, and then the added noise."""

    resampling: Resampling
    picks: Array
    """(pieces, 2): P and S."""
    recorded: Array
    others: Array
    """Each one's `window` is the number of its piece."""
    doubled: Array
    """The windows that get a second earthquake."""
    noisy: Array
    """The windows that get noise."""
    rng: Generator


class PickerPieces:
    """Reads blocks of a picker's training windows.

    `find_others` gives the further onsets of some of the data set's rows, and `sequence` has the
    earthquakes of labelled continuous data.
    """

    def __init__(
        self,
        dataset: Dataset,
        length: int,
        noise: Sequence[Samples],
        augmentation: Augmentation,
        sampling: Sampling,
        seed: int,
        find_others: Callable[[Mapping[int, Labelled]], Mapping[int, Array]] | None = None,
        sequence: Sequence[Labelled] = (),
    ) -> None:
        table = dataset.metadata
        shift_s = table["collection"].astype(str).map(dict(sampling.p_label_shift_s)).astype(float).fillna(0)
        arrivals = dataset.arrivals()
        arrivals[:, 0] += shift_s.to_numpy()[:, None] * RATE_HZ
        self._picks, self._later = arrivals[:, :, 0], arrivals[:, :, 1:]
        is_noise = table["is_noise"].to_numpy(bool)
        picked = ~is_noise & np.isfinite(self._picks).any(axis=1)
        if not picked.any():
            raise InputError(f"{dataset.name}: its train split has no picked earthquake; add some")
        self._dataset, self._find_others, self._sequence = dataset, find_others, sequence
        self._noise = NoisePool(noise, sampling.burst_share)
        self._length, self._chance, self._seed = length, augmentation, seed

        # Two rows after the records stand for the labelled continuous data, and for the continuous noise.
        self._is_noise, self._sequence_row = np.append(is_noise, [False, True]), len(table)
        sequence_share, quiet = sampling.sequence_share * bool(sequence), int(is_noise.sum())
        records = balanced(table["collection"], picked, sampling.balance)
        earthquakes = np.append(records * (1 - sequence_share), [sequence_share, 0])
        # Each noise record counts as a minute, but the records never get less than a quarter of the draws.
        minutes = sum(each.shape[1] for each in noise) / (60 * SECOND)
        quiet_share = max(quiet / (quiet + minutes), 0.25) if quiet else 0
        records = balanced(table["collection"], is_noise, sampling.balance)
        backgrounds = np.append(records * quiet_share, [0, (1 - quiet_share) * bool(noise)])
        self._has_noise = bool(backgrounds.any())
        share = quiet / (quiet + picked.sum()) if sampling.noise_share is None else sampling.noise_share
        share *= self._has_noise
        self._order = DrawOrder((1 - share) * earthquakes + share * backgrounds, seed, 1)
        self._noise_order = DrawOrder(backgrounds, seed, 2)

    def read(self, start: int, count: int) -> tuple[Tensor, PickerPlan]:
        rng, chance = np.random.default_rng([self._seed, 0, start]), self._chance
        rows = self._order.take(start, count, rng)
        noisy = np.flatnonzero(rng.random(count) < chance.noise * self._has_noise)
        noise_rows = self._noise_order.take(start, len(noisy), rng)
        records = self._records(np.concatenate([rows, noise_rows]))
        stretches = self._stretches(count, rng)
        placed = [
            self._placed(row, records, by, rng) for row, by in zip(rows.tolist(), stretches, strict=True)
        ]
        # Second earthquakes come from among those at hand, which spares the disk.
        at_hand = [records[row] for row in rows.tolist() if row in records and not self._is_noise[row]]
        seconds = self._second_earthquakes(placed, at_hand, rng)
        placed += [*seconds.values(), *(self._placed(row, records, 1.0, rng) for row in noise_rows.tolist())]
        is_low = rng.random(len(placed)) < chance.low_rate
        cutoff_hz = np.where(is_low, log_uniform(rng, 8, 22, len(placed)), np.inf)
        pieces, p, s, recorded, others = zip(*placed, strict=True)
        samples, resampling = cut(pieces, self._length, cutoff_hz)
        onsets = np.frombuffer(bytearray().join(each.tobytes() for each in others), ONSET)
        onsets["window"] = np.repeat(np.arange(len(others)), [len(each) for each in others])
        picks, doubled = np.column_stack([p, s]), np.array([*seconds], int)
        return samples, PickerPlan(resampling, picks, np.array(recorded), onsets, doubled, noisy, rng)

    def _records(self, rows: Array) -> dict[int, Labelled]:
        rows = rows[rows < self._sequence_row]
        read = zip(rows.tolist(), self._dataset.waveforms(rows), self._picks[rows].tolist(), strict=True)
        records = {row: Labelled(samples, p, s) for row, samples, (p, s) in read}
        for row in rows[np.isfinite(self._later[rows]).any(axis=(1, 2))].tolist():
            records[row] = records[row]._replace(others=labelled_onsets(self._later[[row]]))
        if self._find_others:
            found = self._find_others({row: each for row, each in records.items() if not self._is_noise[row]})
            for row, others in found.items():
                given = records[row].others
                records[row] = records[row]._replace(
                    others=np.append(given, others) if len(given) else others
                )
        return records

    def _stretches(self, count: int, rng: Generator) -> list[float]:
        steps = (rng.triangular(-1, 0, 1, count) * STRETCHES_PER_OCTAVE).round()
        return stretch_factors(steps * (rng.random(count) < self._chance.stretch), self._length)

    def _placed(self, row: int, records: Mapping[int, Labelled], stretch: float, rng: Generator) -> Placed:
        if row == self._sequence_row:
            return self._earthquake(self._sequence[int(rng.integers(len(self._sequence)))], stretch, rng)
        if self._is_noise[row]:
            return self._background(records.get(row), stretch, rng)
        return self._earthquake(records[row], stretch, rng)

    def _background(self, record: Labelled | None, stretch: float, rng: Generator) -> Placed:
        """A piece of a noise record or, without one, of the continuous noise."""
        span = round(self._length / stretch)
        if record is None:
            samples, start = self._noise.draw(rng, span)
        else:
            samples, is_shifted = record.samples, rng.random() < self._chance.shift
            start = int(rng.random() * (max(samples.shape[1] - span, 0) + 1) * is_shifted)
        end = samples.shape[1]
        return Placed(RecordPiece(samples, start, stretch, end, end, end), math.nan, math.nan, self._length)

    def _earthquake(
        self, record: Labelled, stretch: float, rng: Generator, place: float = math.nan
    ) -> Placed:
        """A piece of a record, with its first pick at `place` if that is given."""
        span, end = self._length / stretch, record.samples.shape[1]
        if not math.isnan(place):
            lead = place / stretch
        elif rng.random() < self._chance.shift:
            lead = _lead(record, span, rng)
        else:
            lead = min(record.first, span / 2)
        start, others = min(round(record.first - lead), end - 1), record.others
        # What is mirrored in front of the record must hold no onset.
        quiet = record.first
        if len(others):
            quiet = others["sample"].min(initial=quiet, where=others["certain"])
            others = others[np.abs(others["sample"] - start) < span]
            others["sample"] = (others["sample"] - start) * stretch
        piece = RecordPiece(record.samples, start, stretch, int(quiet) - SECOND // 2, _MIRRORED_CODA, end)
        p, s = (record.p - start) * stretch, (record.s - start) * stretch
        return Placed(piece, p, s, min(int((end - start) * stretch), self._length), others)

    def _second_earthquakes(
        self, placed: Sequence[Placed], records: Sequence[Labelled], rng: Generator
    ) -> dict[int, Placed]:
        """Another earthquake for the coda of some windows, if its onset stands out from its own noise."""
        seconds, records = {}, [each for each in records if each.first < each.samples.shape[1]]
        chosen = np.flatnonzero(rng.random(len(placed)) < self._chance.second_event * bool(records)).tolist()
        for window, stretch in zip(chosen, self._stretches(len(chosen), rng), strict=True):
            _, p, s, recorded, _ = placed[window]
            last = p if math.isnan(s) else s
            earliest, latest = max(last, 0) + SECOND, recorded - 4 * SECOND
            if not math.isnan(last) and earliest <= latest:
                record, place = records[int(rng.random() * len(records))], _uniform(rng, earliest, latest)
                seconds[window] = self._earthquake(record, stretch, rng, place)
        is_clear = _stand_out([*seconds.values()]) if seconds else []
        return dict(itertools.compress(seconds.items(), is_clear))


def _stand_out(earthquakes: Sequence[Placed]) -> list[bool]:
    """Whether each one's first second has twice the level of the two before it."""
    around = [
        piece._replace(start=piece.start + int(np.fmin(p, s) / piece.stretch) - 2 * SECOND, stretch=1)
        for piece, p, s, *_ in earthquakes
    ]
    flat, resampling = cut(around, 3 * SECOND)
    samples = resampling.windows(flat)
    hiss, size = level(samples[:, :, : 2 * SECOND - 20]), level(samples[:, :, 2 * SECOND :])
    return ((size > 2 * hiss) & (hiss > 0)).flatten().tolist()


def _lead(record: Labelled, span: float, rng: Generator) -> float:
    """How far into the window the first pick lies. Most windows hold both picks and end within the record."""
    remaining = record.samples.shape[1] - record.first
    if rng.random() < 0.1:
        return _uniform(rng, -min(span, max(remaining, 0)) / 2, span)
    latest = max(span - (record.last - record.first) - 5 * SECOND, span / 4)
    earliest = min(max(span - remaining, 0), 0.7 * latest) if rng.random() < 0.6 else 0
    return _uniform(rng, min(max(earliest, 1.2 * SECOND), latest), latest)


def _uniform(rng: Generator, low: float, high: float) -> float:
    """For one number, `rng.uniform` takes four times as long."""
    return low + (high - low) * rng.random()
