"""Keeps the last seconds of the blocks that a sensor's picker has had."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float32]

# An onset is this many times the noise: compared over up to half a second after it, and two before.
_ONSET_RATIO = 3.0
_SIGNAL_S, _NOISE_S, _MARGIN_S = 0.5, 2.0, 0.1


class BlockHistory:
    """Holds at least `keep` samples, by their index on the picker's grid."""

    def __init__(self, keep: int) -> None:
        self.keep = keep
        self.blocks: deque[tuple[int, Samples]] = deque()
        """Each with its first index."""

    def trim(self, stop: int) -> None:
        """Forget all but the last samples before the index `stop`."""
        blocks, oldest = self.blocks, stop - self.keep
        while len(blocks) > 1 and blocks[1][0] <= oldest:
            blocks.popleft()
        first, samples = blocks[0]
        if oldest - first > self.keep:
            blocks[0] = oldest, samples[:, oldest - first :].copy()

    def read(self, first: int, stop: int) -> Samples:
        """Give the samples from `first` up to `stop`, with NaN where there are none."""
        found = np.full((3, stop - first), np.nan, np.float32)
        for start, samples in self.blocks:
            low, high = max(start, first), min(start + samples.shape[1], stop)
            if low < high:
                found[:, low - first : high - first] = samples[:, low - start : high - start]
        return found

    def has_onset(self, row: int, onset: int, known: int, rate_hz: float) -> bool:
        """Say whether a row grows clearly at the index `onset`, judging by no sample after `known`."""
        noise, margin = round(_NOISE_S * rate_hz), round(_MARGIN_S * rate_hz)
        stop = min(onset + round(_SIGNAL_S * rate_hz), known + 1)
        if stop <= onset + 1:
            return False
        power = np.diff(self.read(onset - margin - noise, stop)[row].astype(np.float64)) ** 2
        return bool(power[noise + margin :].mean() > _ONSET_RATIO**2 * power[:noise].mean() > 0)
