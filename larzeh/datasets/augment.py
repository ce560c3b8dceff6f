"""Changes to a window, (3, n) in Z, N, E order at 100 Hz, that leave its picks true.

Filters that colour the spectrum are causal, as the ground and sensors are, so onsets stay where they were.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, signal

from larzeh.datasets.records import RATE_HZ

Samples = NDArray[np.float32]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def level(samples: Samples, start: float = 0, stop: float = math.inf) -> float:
    """The size of the motion above a few hertz, between two samples."""
    part = samples[:, max(int(start), 0) : int(max(min(stop, samples.shape[1]), 0))]
    change = part[:, 3:] - part[:, :-3]
    return math.sqrt(float(np.vdot(change, change)) / change.size) if change.size else 0.0


def stretched(samples: Samples, length: int, cutoff_hz: float = RATE_HZ) -> Samples:
    """The same motion over `length` samples, as a recorder with nothing above `cutoff_hz` would give it."""
    count = samples.shape[1]
    # With both ends at zero, the transform sees no step where they wrap round.
    ramp = np.arange(count, dtype=np.float32) / np.float32(count - 1)
    spectrum = fft.rfft(samples - samples[:, :1] - (samples[:, -1:] - samples[:, :1]) * ramp)
    if cutoff_hz < RATE_HZ / 2:
        frequency = np.arange(spectrum.shape[1], dtype=np.float32) * np.float32(RATE_HZ / length / cutoff_hz)
        spectrum *= np.maximum(1 / (1 + np.minimum(frequency, 4) ** 12), 1e-4)
    return fft.irfft(spectrum, length)


def turned(samples: Samples, rng: Generator) -> Samples:
    """Any polarity, any azimuth of the horizontals, and another gain on the vertical."""
    angle = rng.uniform(0, 2 * math.pi)
    cos, sin = math.cos(angle), math.sin(angle)
    vertical = rng.choice((-1, 1)) * math.exp(0.3 * rng.standard_normal())
    return np.array([[vertical, 0, 0], [0, cos, -sin], [0, sin, cos]], np.float32) @ samples


def tilted(samples: Samples, rng: Generator) -> Samples:
    """Another sensor, site or path: a slope over the spectrum, and a resonance."""
    corner_hz = log_uniform(rng, 1, 15)
    low, high = (math.exp(-2 * math.pi * hz / RATE_HZ) for hz in (corner_hz, corner_hz * rng.uniform(1.5, 6)))
    zero, pole = ((low, high), (high, low), (high, low), (1.0, 0.0))[rng.integers(4)]
    sections = np.array([[1, -zero, 0, 1, -pole, 0], _resonance(rng)], np.float32)
    return signal.sosfilt(sections, samples)


def _resonance(rng: Generator) -> list[float]:
    angle, gain = 2 * math.pi * log_uniform(rng, 1.5, 30) / RATE_HZ, log_uniform(rng, 0.5, 2)
    width, cos = math.sin(angle) / (2 * rng.uniform(0.7, 3)), math.cos(angle)
    terms = (1 + width * gain, -2 * cos, 1 - width * gain, 1 + width / gain, -2 * cos, 1 - width / gain)
    return [term / terms[3] for term in terms]


def swelled(samples: Samples, rng: Generator, spread: float, knot_s: float) -> Samples:
    """A gain that wanders slowly. On noise with a wide spread, it is passing traffic."""
    count = samples.shape[1]
    knots = spread * rng.standard_normal(int(count / (knot_s * RATE_HZ)) + 3)
    gain = np.interp(np.arange(count) / (knot_s * RATE_HZ) + rng.random(), np.arange(len(knots)), knots)
    return samples * np.exp(gain.astype(np.float32))


def ruptured(samples: Samples, onset: int, duration: int, rng: Generator) -> Samples:
    """A larger earthquake: the small one, repeated along a rupture of `duration` samples."""
    quake = samples[:, onset:] - samples[:, onset : onset + 1]
    # Larger slips come later and last longer, so they add mostly at low frequency.
    smoothing = math.exp(-2 * math.pi * log_uniform(rng, 0.5, 8) / RATE_HZ)
    source = signal.lfilter([1], [1, -smoothing], rng.standard_normal(duration) * np.hanning(duration))
    repeats = signal.fftconvolve(quake, source[np.newaxis].astype(np.float32), axes=1)[:, : quake.shape[1]]
    grown = samples.copy()
    grown[:, onset:] += repeats * np.float32(log_uniform(rng, 0.5, 30) * level(quake) / (level(repeats) or 1))
    return grown


def add_glitches(samples: Samples, rng: Generator) -> None:
    """Spikes, steps and ringing pulses, as digitisers, telemetry and knocks on a sensor make them."""
    size = level(samples) * log_uniform(rng, 2, 200)
    gains = (size * rng.standard_normal((3, 1)) * (rng.random((3, 1)) < 0.6)).astype(np.float32)
    clock = np.arange(samples.shape[1], dtype=np.float32)
    decay = (0.1, log_uniform(rng, 0.5, 6), log_uniform(rng, 30, 3000))[rng.integers(3)]
    shape = np.exp(-np.minimum(clock / decay, 30))
    if decay < 30:
        shape *= np.cos(clock * rng.uniform(0, 2.5))
    for start in rng.integers(len(clock), size=rng.integers(1, 4)):
        samples[:, start:] += gains * shape[: len(clock) - start] * np.float32(rng.uniform(0.3, 1))


def add_gap(samples: Samples, rng: Generator, onsets: list[float]) -> None:
    """A gap bridged by a line, away from every onset."""
    width = round(log_uniform(rng, 5, 250))
    start = int(rng.integers(samples.shape[1] - width))
    if not any(start - 50 < onset < start + width + 50 for onset in onsets):
        rows = slice(None) if rng.random() < 0.6 else rng.integers(3)
        ends = samples[rows, start], samples[rows, start + width]
        samples[rows, start : start + width] = np.linspace(*ends, width, endpoint=False, axis=-1)


def clip(samples: Samples, rng: Generator, onset: int) -> None:
    """Saturate the earthquake, but not the noise before it."""
    samples -= samples[:, :onset].mean(axis=1, keepdims=True)
    limit = max(np.abs(samples).max() * log_uniform(rng, 0.03, 0.7), 3 * np.abs(samples[:, :onset]).max())
    np.clip(samples, -limit, limit, out=samples)


def drop_channels(samples: Samples, rng: Generator) -> None:
    dropped = ([1, 2], [1, 2], [1, 2], [0], [1], [2])[rng.integers(6)]
    if np.delete(samples, dropped, axis=0).any():
        samples[dropped] = 0
