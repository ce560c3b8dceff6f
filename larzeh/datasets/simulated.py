"""Simulated records, for tests and first runs. They are no substitute for real ones."""

from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from larzeh.datasets.records import RATE_HZ, Dataset

RECORD_SAMPLES = 6000
STATIONS_PER_EVENT = 2
NOISE_SHARE = 0.25
S_MINUS_P_KM_PER_S = 8.0


def simulated_dataset(records: int = 400, seed: int = 0) -> Dataset:
    """Bursts of filtered noise as P and S, in coloured noise. The same arguments give the same samples."""
    rng = np.random.default_rng(seed)
    number = np.arange(records)
    event = number // STATIONS_PER_EVENT
    is_noise = event % round(1 / NOISE_SHARE) == 1
    hidden = np.where(is_noise, np.nan, 1.0)
    p_sample = rng.integers(500, 3000, records) * hidden
    delay = rng.integers(100, 1200, records) * hidden
    metadata = pd.DataFrame(
        {
            "name": [f"simulated_{n:05d}" for n in number],
            "split": np.array(["train", "train", "dev", "train", "test", "train", "train"])[event % 7],
            "event": [f"simulated_event_{n:05d}" for n in event],
            "station": [f"XX.SIM{n % 11:02d}" for n in number],
            "collection": [f"simulated_{'abcde'[n % 5]}" for n in event],
            "is_noise": is_noise,
            "p_sample": p_sample,
            "s_sample": p_sample + delay,
            "p_manual": False,
            "s_manual": False,
            "magnitude": np.nan,
            "distance_km": delay / RATE_HZ * S_MINUS_P_KM_PER_S,
            "snr_db": rng.uniform(10, 35, records) * hidden,
        }
    )
    return Dataset("simulated", metadata, _Simulator(metadata, seed))


class _Simulator:
    def __init__(self, metadata: pd.DataFrame, seed: int) -> None:
        self._truth = metadata[["p_sample", "s_sample", "snr_db"]].fillna(0).to_numpy()
        self._seed = seed

    def read(self, row: int) -> NDArray[np.float32]:
        return _record(self._seed, row, *self._truth[row]).copy()


@lru_cache(128)
def _record(seed: int, row: int, p_sample: float, s_sample: float, snr_db: float) -> NDArray[np.float32]:
    """A run reads each record several times. One of noise has no `p_sample`."""
    rng = np.random.default_rng([seed, row])
    samples = _band_noise(rng, centre_hz=rng.uniform(1, 10), octaves=2.5)
    if p_sample:
        size, delay, centre_hz = 10 ** (snr_db / 20), s_sample - p_sample, rng.uniform(5, 14)
        p_wave = _band_noise(rng, centre_hz, 0.7) * _envelope(p_sample, 0.5 * delay)
        s_wave = _band_noise(rng, 0.6 * centre_hz, 0.7) * _envelope(s_sample, 0.6 * delay)
        samples += size * (p_wave * [[1.0], [0.4], [0.4]] + s_wave * [[0.8], [2.5], [2.5]])
    return (samples * 10 ** rng.uniform(1, 3)).astype(np.float32)


def _band_noise(rng: np.random.Generator, centre_hz: float, octaves: float) -> NDArray[np.float64]:
    frequencies_hz = np.fft.rfftfreq(RECORD_SAMPLES, 1 / RATE_HZ).clip(1e-3)
    shape = np.exp(-0.5 * (np.log2(frequencies_hz / centre_hz) / octaves) ** 2)
    samples = np.fft.irfft(np.fft.rfft(rng.standard_normal((3, RECORD_SAMPLES))) * shape)
    return samples / samples.std()


def _envelope(onset_sample: float, decay_samples: float) -> NDArray[np.float64]:
    elapsed = (np.arange(RECORD_SAMPLES) - onset_sample + 1).clip(0)
    return (1 - np.exp(-elapsed / 3)) * np.exp(-elapsed / decay_samples)
