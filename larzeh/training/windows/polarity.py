"""Windows for the polarity network. Clear onsets are model-labelled by a rule, and then buried in noise."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy.interpolate import CubicSpline
from torch import Tensor

from larzeh.datasets.noise_pool import NoisePool
from larzeh.datasets.records import Dataset, Samples
from larzeh.errors import InputError
from larzeh.training.windows.augment import Transform, Windows, tilt
from larzeh.training.windows.feed import Batch
from larzeh.training.windows.tensors import Array, clock, each, log_uniform, sent

logger = logging.getLogger(__name__)

_BEFORE, _AFTER = 190, 110
_SEARCH = 25
# An onset is clear if its first swing is this far above the noise, and nothing came just before it.
_CLEAR, _HINT = 7.0, 3.0
_RISE_SAMPLES = 5
_FINER = 4
_DEV_WINDOWS = 2000
# Every onset is found before the first step, and this many are ample for so small a network.
MAX_RECORDS = 50_000


def first_motion(vertical: Samples, pick: int) -> tuple[int, int] | None:
    """Give the sample and the sign of the first swing near a pick, if it is beyond doubt."""
    clock = np.arange(pick - 4 * _SEARCH, pick + _SEARCH)
    piece, quiet = vertical[clock].astype(float), slice(3 * _SEARCH)
    piece -= np.polyval(np.polyfit(clock[quiet] - pick, piece[quiet], 1), clock - pick)
    swing = piece[quiet.stop :] / (piece[quiet].std() or np.inf)
    hints = np.flatnonzero(np.abs(swing) > _HINT)
    if not len(hints) or hints[0] < 2:
        return None
    rise = swing[hints[0] : hints[0] + _RISE_SAMPLES] * np.sign(swing[hints[0]])
    # A digitiser's filter rings before a sharp onset, so the swing must also last.
    if len(rise) < _RISE_SAMPLES or rise[:3].min() < _HINT or rise.max() < _CLEAR:
        return None
    return int(clock[quiet.stop + hints[0]]) - 1, int(np.sign(swing[hints[0]]))


@dataclass(frozen=True)
class _PolarityPlan:
    is_clear: Array
    rng: Generator


class PolarityWindows:
    """Windows with only a vertical, each with a label that is 1 for up."""

    def __init__(self, dataset: Dataset, model: Any, noise: Sequence[Samples], seed: int) -> None:
        table, onsets, clear, self._quiet = dataset.metadata, [], [], list[Samples]()
        picks = table["p_sample"].to_numpy()
        stated = table["polarity"].to_numpy() if "polarity" in table else np.full(len(table), np.nan)
        for row in _chosen_rows(picks >= _BEFORE + _SEARCH, np.isfinite(stated), dataset.name):
            vertical, pick = dataset.waveform(row)[0], round(picks[row])
            if pick + _AFTER + _SEARCH >= len(vertical):
                continue
            found = first_motion(vertical, pick)
            self._quiet.append(vertical[max(pick - 1000, 0) : pick - 2 * _SEARCH].copy())
            at, sign = (pick, stated[row]) if np.isfinite(stated[row]) else found or (pick, 0)
            if sign:
                onsets.append(np.float32(sign) * vertical[at - _BEFORE : at + _AFTER])
                clear.append(found is not None)
        if not onsets:
            raise InputError(f"{dataset.name}: no P has a polarity label or a clear onset; add records")
        # Each is turned so that its first motion is up, which is at `_BEFORE`.
        self._onsets, self._is_clear = np.array(onsets), np.array(clear)
        # A spline is linear in its samples, so one matrix gives `_FINER` times as many of them.
        times = np.arange(_BEFORE + _AFTER)
        spline = CubicSpline(times, np.eye(len(times)))(np.arange(_FINER * len(times)) / _FINER)
        self._refine = np.where(np.abs(spline) > 1e-9, spline, 0).T.astype(np.float32)
        self._noise, self._seed = NoisePool(noise), seed
        self._length, self._onset = model.window_samples, model.onset_samples

    def __len__(self) -> int:
        return _DEV_WINDOWS

    def read(self, start: int, count: int) -> tuple[Tensor, _PolarityPlan]:
        """Each row has an onset, and then noise."""
        rng = np.random.default_rng([self._seed, start])
        rows = rng.integers(len(self._onsets), size=count)
        samples = np.hstack([self._onsets[rows], [self._background(rng) for _ in rows]])
        return torch.from_numpy(samples), _PolarityPlan(self._is_clear[rows], rng)

    def _background(self, rng: Generator) -> Samples:
        if len(self._noise) and rng.random() < 0.4:
            stretch, start = self._noise.draw(rng, self._length)
            noise = stretch[0, start:]
        else:
            noise = self._quiet[int(rng.integers(len(self._quiet)))]
            noise = noise[int(rng.integers(max(len(noise) - self._length, 1))) :]
        return np.resize(noise[: self._length], self._length)

    def finish(self, samples: Tensor, plan: _PolarityPlan) -> Batch:
        rng, count = plan.rng, len(samples)
        onsets, noise = samples.unsqueeze(1).tensor_split([_BEFORE + _AFTER], dim=2)
        finer = onsets @ sent(self._refine, samples)
        # The pick is a little off, and the wave faster or slower.
        times = clock(noise) + each(rng.standard_t(4, count) * 3.5 + 1 - self._onset, samples)
        places = _FINER * (_BEFORE + times * each(log_uniform(rng, 0.5, 1.6, count), samples))
        whole = places.clamp_(0, finer.shape[2] - 2).long()
        vertical = torch.lerp(finer.gather(2, whole), finer.gather(2, whole + 1), places - whole)
        windows = Windows(vertical - vertical[:, :, :1], np.full((count, 1), float(self._onset)))
        Transform(tilt, 0.5)(windows, rng)
        share = log_uniform(rng, 0.02, 0.7, count) * (plan.is_clear & (rng.random(count) < 0.85))
        size = windows.samples[:, :, self._onset : self._onset + 15].std(dim=2, correction=0, keepdim=True)
        loudness = noise[:, :, -40:].std(dim=2, correction=0, keepdim=True)
        vertical = windows.samples + noise * torch.where(loudness > 0, size * each(share, size) / loudness, 0)
        is_up = rng.random(count) < 0.5
        signs = np.outer(np.where(is_up, 1, -1), [1, 0, 0])
        return {"waveforms": vertical * each(signs, samples), "labels": sent(is_up * 1.0, samples)}


def _chosen_rows(is_usable: Array, is_stated: Array, name: str) -> list[int]:
    rows = np.random.default_rng(0).permutation(np.flatnonzero(is_usable))
    if len(rows) > MAX_RECORDS:
        logger.warning(
            "%s: polarity is learnt from %d of its records, labelled ones first", name, MAX_RECORDS
        )
    return sorted(rows[np.argsort(~is_stated[rows], kind="stable")][:MAX_RECORDS].tolist())
