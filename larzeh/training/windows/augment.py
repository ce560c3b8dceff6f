"""Changes to a batch of windows, in Z, N, E order, that leave their picks true.

Each takes some windows and gives their new samples, which may be the old ones overwritten. Filters that
colour the spectrum are causal, as the ground and sensors are, so onsets stay where they were.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike
from torch import Tensor

from larzeh.datasets.records import RATE_HZ
from larzeh.training.windows.tensors import (
    RESPONSE_SAMPLES,
    SECOND,
    TINY,
    Array,
    between,
    clock,
    columns,
    convolve,
    each,
    excerpts,
    in_cache,
    level,
    level_between,
    live,
    log_uniform,
    response,
    sent,
)

VERTICAL, NORTH, EAST, HORIZONTALS, ALL = (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)
# A wandering gain is worked out at every so many samples, and is straight between them.
_GAIN_STEP = 32


@dataclass
class Windows:
    samples: Tensor
    """(windows, 3, samples), on the device."""
    arrivals: Array
    """(windows, arrivals) on the host, in samples. NaN is none, and a window of noise has no other."""

    def __len__(self) -> int:
        return len(self.arrivals)

    def __getitem__(self, rows: Array) -> "Windows":
        """A copy of some windows."""
        return Windows(self.samples.index_select(0, sent(rows, self.samples)), self.arrivals[rows])

    def __setitem__(self, rows: Array, samples: Tensor) -> None:
        self.samples.index_copy_(0, sent(rows, samples), samples)

    @property
    def length(self) -> int:
        return self.samples.shape[2]

    @property
    def onset(self) -> Array:
        return np.trunc(np.fmin.reduce(self.arrivals, axis=1))

    def is_noise(self) -> Array:
        return np.isnan(self.onset)

    def shows_onset(self) -> Array:
        """Whether the first onset is in the window, with a little before and after it."""
        return (self.onset > SECOND // 2) & (self.onset < self.length - SECOND)

    def onset_level(self) -> Tensor:
        return level_between(self.samples, self.onset, self.onset + SECOND)

    def background_level(self) -> Tensor:
        before = level_between(self.samples, self.onset - 3 * SECOND, self.onset - 20)
        return self.where(self.shows_onset(), before, level(self.samples))

    def where(self, condition: Array, chosen: Tensor, other: Tensor | float) -> Tensor:
        return torch.where(sent(condition[:, None, None], self.samples), chosen, other)


@dataclass(frozen=True)
class Transform:
    """A change that each window of a batch gets with some chance, which `suits` multiplies."""

    change: Callable[[Windows, Generator], Tensor]
    chance: float
    suits: Callable[[Windows], ArrayLike] | None = None

    def __call__(self, windows: Windows, rng: Generator) -> None:
        chance = self.chance * np.asarray(self.suits(windows) if self.suits else 1)
        rows = np.flatnonzero(rng.random(len(windows)) < chance)
        if len(rows) == len(windows):
            windows.samples = self.change(windows, rng)
        elif len(rows):
            windows[rows] = self.change(windows[rows], rng)


def turn(windows: Windows, rng: Generator) -> Tensor:
    """Any polarity, any azimuth of the horizontals, and another gain on the vertical."""
    count = len(windows)
    angle = rng.uniform(0, 2 * math.pi, count)
    cos, sin = np.cos(angle), np.sin(angle)
    vertical = np.exp(0.3 * rng.standard_normal(count)) * rng.choice([-1, 1], count)
    matrices = columns(vertical, 0, 0, 0, cos, -sin, 0, sin, cos).reshape(count, 3, 3)
    for part, own in in_cache(windows.samples, sent(matrices, windows.samples)):
        part.copy_(own @ part)
    return windows.samples


def tilt(windows: Windows, rng: Generator) -> Tensor:
    """Another sensor, site or path: a slope over the spectrum, and a resonance."""
    count, samples = len(windows), windows.samples
    corner_hz = log_uniform(rng, 1, 15, count)
    low, high = (np.exp(-2 * math.pi * corner_hz * by / RATE_HZ) for by in (1, rng.uniform(1.5, 6, count)))
    kind = rng.integers(4, size=count)
    zero, pole = np.choose(kind, [low, high, high, 1]), np.choose(kind, [high, low, low, 0])
    slope = response(columns(1, -zero, 0, 1, -pole, 0), RESPONSE_SAMPLES, samples)
    angle, gain = 2 * math.pi * log_uniform(rng, 1.5, 30, count) / RATE_HZ, log_uniform(rng, 0.5, 2, count)
    width, cos = np.sin(angle) / (2 * rng.uniform(0.7, 3, count)), np.cos(angle)
    peak = columns(1 + width * gain, -2 * cos, 1 - width * gain, 1 + width / gain, -2 * cos, 1 - width / gain)
    return convolve(samples, torch.fft.irfft(slope * response(peak, RESPONSE_SAMPLES, samples)))


def wander(samples: Tensor, rng: Generator, spread: Array, knot_s: Array) -> None:
    """Multiply each window, in place, by a gain that wanders slowly. A wide `spread` is passing traffic."""
    count, _, length = samples.shape
    times_s = np.arange(0, length + _GAIN_STEP, _GAIN_STEP) / RATE_HZ
    knots = each(spread[:, None] * rng.standard_normal((count, int(times_s[-1] / knot_s.min()) + 3)), samples)
    places = each(times_s / knot_s[:, None] + rng.random((count, 1)), samples)
    before = places.long()
    gain = torch.lerp(knots.gather(1, before), knots.gather(1, before + 1), places - before).exp_()
    ramp = torch.arange(_GAIN_STEP, device=gain.device) / _GAIN_STEP
    for part, starts, rises in in_cache(samples, gain[:, :-1], gain.diff(dim=1)):
        part *= (rises * ramp).add_(starts).view(len(part), 1, -1)[:, :, :length]


def rupture(windows: Windows, rng: Generator, duration: Array) -> Tensor:
    """A larger earthquake: the small one, repeated along a rupture of `duration` samples."""
    samples, count, longest = windows.samples, len(windows), int(duration.max())
    after = between(samples, windows.onset, windows.length)
    quake = (samples - excerpts(samples, windows.onset, 1)) * after
    progress = np.minimum(np.arange(longest) / (duration[:, None] - 1), 1)
    slips = sent((rng.standard_normal((count, longest)) * np.sin(math.pi * progress) ** 2)[:, None], samples)
    # Larger slips come later and last longer, so they add mostly at low frequency.
    smoothing = np.exp(-2 * math.pi * log_uniform(rng, 0.5, 8, count) / RATE_HZ)
    size = RESPONSE_SAMPLES * (2 + longest // RESPONSE_SAMPLES)
    spectrum = torch.fft.rfft(slips, size) * response(columns(1, 0, 0, 1, -smoothing, 0), size, samples)
    repeats = convolve(quake.clone(), torch.fft.irfft(spectrum)) * after
    gain = each(log_uniform(rng, 0.5, 30, count), samples) * level(quake) / (level(repeats) + TINY)
    return samples.addcmul(repeats, gain)


def glitch(windows: Windows, rng: Generator) -> Tensor:
    """Spikes, steps and ringing pulses, as digitisers, telemetry and knocks on a sensor make them."""
    samples, count = windows.samples, len(windows)
    sizes = rng.standard_normal((count, 3)) * (rng.random((count, 3)) < 0.6)
    gains = each(sizes * log_uniform(rng, 2, 200, count)[:, None], samples) * level(samples)
    decays = columns(0.1, log_uniform(rng, 0.5, 6, count), log_uniform(rng, 30, 3000, count))
    decay = decays[np.arange(count), rng.integers(3, size=count)]
    elapsed = clock(samples) - each(rng.integers(windows.length, size=(count, 3)), samples)
    shapes = (elapsed / each(-decay, samples)).clamp_(-30, 0).exp_() * (elapsed + 1).clamp_(0, 1)
    shapes *= torch.cos(elapsed * each(rng.uniform(0, 2.5, count) * (decay < 30), samples))
    sizes = rng.uniform(0.3, 1, (count, 3)) * (np.arange(3) <= rng.integers(3, size=(count, 1)))
    return samples.addcmul(gains, (shapes * each(sizes, samples)).sum(dim=1, keepdim=True))


def gap(windows: Windows, rng: Generator) -> Tensor:
    """A gap bridged by a line, away from every onset."""
    samples, count = windows.samples, len(windows)
    width = np.minimum(log_uniform(rng, 5, 250, count).round(), windows.length // 2)
    start = rng.integers(windows.length - width)
    offset = windows.arrivals - start[:, None]
    is_clear = ~((offset > -50) & (offset < width[:, None] + 50)).any(axis=1, keepdims=True)
    chosen = rng.choice([ALL, VERTICAL, NORTH, EAST], count, p=np.array([9, 2, 2, 2]) / 15) * is_clear
    part = (clock(samples) - each(start, samples)) / each(width, samples)
    line = torch.lerp(excerpts(samples, start, 1), excerpts(samples, start + width, 1), part)
    return samples.lerp(line, between(samples, start, start + width) * each(chosen, samples))


def clip(windows: Windows, rng: Generator) -> Tensor:
    """Saturate the earthquake, but not the noise before it."""
    before = between(windows.samples, 0, windows.onset)
    mean = (windows.samples * before).sum(dim=2, keepdim=True) / each(windows.onset, before)
    samples = windows.samples - mean
    sizes = samples.abs().amax(dim=1, keepdim=True)
    limit = sizes.amax(dim=2, keepdim=True) * each(log_uniform(rng, 0.03, 0.7, len(windows)), samples)
    limit = torch.maximum(limit, 3 * (sizes * before).amax(dim=2, keepdim=True))
    return samples.clamp_(-limit, limit)


def drop_channels(windows: Windows, rng: Generator) -> Tensor:
    dropped = rng.choice([HORIZONTALS, HORIZONTALS, HORIZONTALS, VERTICAL, NORTH, EAST], len(windows))
    return windows.samples * (1 - _unless_last_live(windows.samples, dropped))


def _unless_last_live(samples: Tensor, components: Array) -> Tensor:
    """(windows, 3, 1): 1 for the chosen components, but only where another one is live."""
    chosen = each(components, samples)
    return chosen * (live(samples) * (1 - chosen)).amax(dim=1, keepdim=True)


def weak_channels(windows: Windows, rng: Generator) -> Tensor:
    """A component that is almost dead, or horizontals that are: a faint copy of the motion, and hiss."""
    samples, count = windows.samples, len(windows)
    chosen = rng.choice([VERTICAL, VERTICAL, NORTH, HORIZONTALS], count)
    gain, share = (log_uniform(rng, 1e-3, 0.1, count)[:, None] for _ in range(2))
    hiss = sent(rng.random(samples.shape, np.float32), samples) - 0.5
    size = level(samples[:, :, :SECOND]) * each(share * chosen, samples)
    return (samples * each(np.where(chosen, gain, 1), samples)).addcmul_(hiss, size)


def coarse_counts(windows: Windows, rng: Generator) -> Tensor:
    """A digitiser whose counts are as large as the background noise, or larger, but not than the onset."""
    size = windows.background_level() * each(log_uniform(rng, 0.3, 6, len(windows)), windows.samples)
    size = torch.minimum(size, windows.where(windows.shows_onset(), windows.onset_level(), math.inf))
    # Noise that is only rounding error is no measure of a count.
    is_measured = size > 1e-7 * level(windows.samples)
    return torch.where(is_measured, (windows.samples / size).round_(), windows.samples)


def shows_background(windows: Windows) -> Array:
    return windows.is_noise() | windows.shows_onset()


def outage(windows: Windows, rng: Generator) -> Tensor:
    """One or two components hold their value before some moment, or after it."""
    samples, count = windows.samples, len(windows)
    chosen = _unless_last_live(samples, rng.choice([HORIZONTALS, HORIZONTALS, VERTICAL, NORTH], count))
    moment, is_early = rng.integers(windows.length, size=count), rng.random(count) < 0.5
    held = between(samples, np.where(is_early, 0, moment), np.where(is_early, moment, windows.length))
    return samples.lerp(excerpts(samples, moment, 1), held * chosen)
