"""Simulated disturbances that look like earthquakes: calls, machines, footsteps and sensor steps.

Each kind gives waves that start with the window, and how many seconds each lasts.
"""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from larzeh.datasets.records import RATE_HZ
from larzeh.training.windows.augment import Windows
from larzeh.training.windows.tensors import (
    TINY,
    Array,
    between,
    clock,
    columns,
    convolve,
    delayed,
    each,
    fast_size,
    level,
    live,
    log_uniform,
    response,
    sent,
)

_LONGEST_CALL_SAMPLES = 300


def interference(windows: Windows, rng: Generator) -> Tensor:
    """Add one disturbance, which is larger than the background, to the live components."""
    samples, count = windows.samples, len(windows)
    times_s, counts = clock(samples) / RATE_HZ, rng.multinomial(count, list(_SHARES.values())).tolist()
    made = [kind(rng, number, times_s) for kind, number in zip(_SHARES, counts, strict=True) if number]
    lasting = np.minimum(np.concatenate([duration_s for _, duration_s in made]) * RATE_HZ, windows.length)
    waves = torch.cat([wave for wave, _ in made])
    gains = np.exp(0.7 * rng.standard_normal((count, 3)))
    gains *= (log_uniform(rng, 1, 15, count) * np.sqrt(lasting / windows.length))[:, None]
    waves *= between(samples, 0, lasting.round())
    waves = delayed(waves / (level(waves) + TINY), rng.integers(windows.length, size=count))
    return samples.addcmul(waves, each(gains, samples) * live(samples) * windows.background_level())


def suits_interference(windows: Windows) -> Array:
    return windows.is_noise() + 0.25 * windows.shows_onset()


def _tone(rng: Generator, cycles: Tensor) -> Tensor:
    return torch.sin(2 * math.pi * (cycles + each(rng.random((len(cycles), 3)), cycles)))


def _band_noise(rng: Generator, centre_hz: Array, width_hz: Array, times_s: Tensor) -> Tensor:
    radius, cos = np.exp(-math.pi * width_hz / RATE_HZ), np.cos(2 * math.pi * centre_hz / RATE_HZ)
    size = fast_size(len(times_s))
    white = sent(rng.random((len(radius), 3, size), np.float32), times_s)
    band = response(columns(1, 0, -1, 1, -2 * radius * cos, radius**2), size, times_s)
    return torch.fft.irfft(torch.fft.rfft(white) * band, size)[:, :, : len(times_s)]


def _calls(rng: Generator, count: int, times_s: Tensor) -> tuple[Tensor, Array]:
    """Tones that swell, glide and fade, with echoes, as whales make them."""
    duration_s, early_s = log_uniform(rng, 0.5, 3, count), times_s[:_LONGEST_CALL_SAMPLES]
    progress = (early_s / each(duration_s, times_s)).clamp_(max=1)
    glide = 1 - each(rng.uniform(-0.05, 0.2, count), times_s) * progress
    call = _tone(rng, each(log_uniform(rng, 6, 40, count), times_s) * early_s * glide)
    pauses = rng.integers(80, 900, (count, 4)) * (np.arange(4) > 0)
    starts = pauses.cumsum(axis=1)
    is_heard = (np.arange(4) <= rng.integers(4, size=(count, 1))) & (starts < len(times_s))
    rows, echoes = np.nonzero(is_heard)
    impulses = np.zeros((count, 3, len(times_s)), np.float32)
    impulses[rows, :, starts[rows, echoes]] = rng.uniform(0.2, 1, (len(rows), 3))
    waves = convolve(sent(impulses, times_s), call * torch.sin(math.pi * progress) ** 2)
    return waves, (starts * is_heard).max(axis=1) / RATE_HZ + duration_s


def _hum(rng: Generator, count: int, times_s: Tensor) -> tuple[Tensor, Array]:
    """A machine's two tones."""
    first = _tone(rng, each(log_uniform(rng, 4, 45, count), times_s) * times_s)
    second = _tone(rng, each(rng.uniform(1, 45, count), times_s) * times_s)
    return _switched(rng, first.addcmul_(second, each(rng.random(count), times_s)), times_s)


def _whine(rng: Generator, count: int, times_s: Tensor) -> tuple[Tensor, Array]:
    """A machine's narrow band of noise."""
    pitch_hz = log_uniform(rng, 4, 45, count)
    waves = _band_noise(rng, np.maximum(pitch_hz, 45 - pitch_hz), log_uniform(rng, 0.3, 2, count), times_s)
    return _switched(rng, waves, times_s)


def _switched(rng: Generator, waves: Tensor, times_s: Tensor) -> tuple[Tensor, Array]:
    """A machine is switched on, stays level and is switched off."""
    duration_s, rise_s = log_uniform(rng, 1.5, 30, len(waves)), log_uniform(rng, 0.03, 1.5, len(waves))
    envelope = torch.minimum(times_s, each(duration_s, waves) - times_s) / each(rise_s, waves)
    return waves * envelope.clamp_(0, 1), duration_s


def _footsteps(rng: Generator, count: int, times_s: Tensor) -> tuple[Tensor, Array]:
    """Short knocks at a steady pace, which come nearer and go away."""
    duration_s, pace_s = log_uniform(rng, 2, 20, count), each(log_uniform(rng, 0.35, 1.5, count), times_s)
    knocks = ((times_s % pace_s) / each(-log_uniform(rng, 0.03, 0.12, count), times_s)).clamp_(min=-15).exp_()
    passing = torch.sin(times_s * each(math.pi / duration_s, times_s)) ** 2
    passing += each(0.3 * rng.random(count), times_s)
    noise = _band_noise(rng, rng.uniform(12, 45, count), rng.uniform(4, 15, count), times_s)
    return noise * (knocks * passing), duration_s


def _sensor_step(rng: Generator, count: int, times_s: Tensor) -> tuple[Tensor, Array]:
    """A seismometer's own damped swing after a calibration step or a knock."""
    period_s, damping = log_uniform(rng, 0.3, 30, count), log_uniform(rng, 0.15, 0.9, count)
    angle = times_s * each(2 * math.pi / period_s, times_s)
    decay = (angle * each(-damping, times_s)).clamp_(min=-20).exp_()
    swing = decay * torch.sin(angle * each(np.sqrt(1 - damping**2), times_s))
    return swing * each(rng.standard_normal((count, 3)), times_s), 3 * period_s / damping


_SHARES = {_calls: 0.2, _hum: 0.2, _whine: 0.2, _footsteps: 0.2, _sensor_step: 0.2}
