"""The streaming picker's front end: causal wavelets, and their energy against its own recent past."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

RATE_HZ = 100.0
FRAME_SAMPLES = 20
FILTER_FRAMES = 4
_VANISHING_MOMENTS = 3
_DECAY_PER_CYCLE = 2.5
# A dead component borrows a faint copy of the others, so that it never divides by zero.
_CROSSTALK = 1e-4
_TINY = 1e-36


def causal_wavelet(frequency_hz: float, taps: int) -> NDArray[np.complex128]:
    """A complex gammatone of unit energy that is blind to offsets, trends and the microseism."""
    time_s = np.arange(1, taps + 1) / RATE_HZ
    envelope = time_s * np.exp(-_DECAY_PER_CYCLE * frequency_hz * time_s)
    envelope *= np.cos(np.pi / 2 * np.arange(taps) / taps)
    wavelet = envelope * np.exp(2j * np.pi * frequency_hz * time_s)
    powers = np.vander(time_s, _VANISHING_MOMENTS).T
    wavelet -= np.linalg.solve((powers * envelope) @ powers.T, powers @ wavelet) @ (powers * envelope)
    # A far tail would be subnormal in float32, which processors multiply slowly.
    wavelet[np.abs(wavelet) < 1e-9 * np.abs(wavelet).max()] = 0
    return wavelet / np.linalg.norm(wavelet)


def tap_places(frames: int, taps: int) -> tuple[Tensor, Tensor]:
    """The frame and the tap of each row, when every frame is given `taps` rows."""
    rows = torch.arange(frames * taps)
    frame = torch.div(rows, taps, rounding_mode="trunc")
    return frame, rows - frame * taps


class BankState(NamedTuple):
    """All zeros at the start of a record."""

    samples: Tensor
    levels: Tensor
    age: Tensor


class FilterBank(nn.Module):
    """One vector of features for each frame of 0.2 s.

    Every feature is a ratio of energies, so the scale of the input drops out. The horizontals' energies
    are added, so their orientation does too. Band `i` is read `steps[i]` times a frame.
    """

    real: Tensor
    imaginary: Tensor
    to_bands: Tensor
    to_steps: Tensor
    contrasts: Tensor

    def __init__(
        self, bands_hz: Sequence[float], steps: Sequence[int], short_frames: int, long_frames: int
    ) -> None:
        super().__init__()
        self.short_frames, self.long_frames = short_frames, long_frames
        self.levels = 2 * len(bands_hz)
        self.features = 2 * sum(steps) + 2 * self.levels
        filters = torch.tensor(_frame_filters(bands_hz, steps))
        to_steps = torch.eye(self.levels).repeat_interleave(torch.tensor([*steps, *steps]), dim=1)
        for name, value in {
            "real": filters.real,
            "imaginary": filters.imag,
            "to_bands": (to_steps / to_steps.sum(dim=1, keepdim=True)).T,
            "to_steps": to_steps,
            "contrasts": torch.eye(self.levels) - 1 / self.levels,
        }.items():
            self.register_buffer(name, value.float().contiguous(), persistent=False)

    @property
    def memory_frames(self) -> int:
        return FILTER_FRAMES + self.long_frames

    def state_shapes(self) -> list[tuple[int, ...]]:
        return [(3, FILTER_FRAMES - 1, FRAME_SAMPLES), (self.long_frames, self.levels), (1, 1)]

    def forward(self, frames: Tensor, state: BankState) -> tuple[Tensor, BankState]:
        """From (batch, 3, frames, 20) to (batch, frames, features)."""
        count = frames.shape[2]
        clock = torch.arange(count, device=frames.device)
        # Until the filters are full they see the start of the record as a step, so they are ignored.
        heard = state.age + (clock.unsqueeze(1) + (2 - FILTER_FRAMES)).float()
        ready = heard.clamp(0, 1)
        samples = torch.cat([state.samples, frames], dim=2)
        energy = self._energy(samples, count) * ready
        # The fourth root keeps one loud frame, or a silent one, from ruling the mean.
        levels = torch.cat([state.levels, (energy @ self.to_bands).sqrt().sqrt()], dim=1)
        sums = levels.double().cumsum(dim=1)
        short, long = (self._mean_energy(sums, heard, span) for span in (self.short_frames, self.long_frames))
        fine = (energy / (short @ self.to_steps) + 0.25).log()
        log_short = short.log()
        trend = (log_short - long.log()).clamp(-8, 8)
        shape = (log_short @ self.contrasts).clamp(-9, 9)
        after = BankState(
            samples[:, :, 1 - FILTER_FRAMES :],
            levels[:, -self.long_frames :],
            (state.age + count).clamp(max=self.memory_frames),
        )
        return torch.cat([fine, trend, shape], dim=2), after

    def _energy(self, samples: Tensor, count: int) -> Tensor:
        frame, tap = tap_places(count, FILTER_FRAMES)
        windows = samples.index_select(2, (frame + tap).to(samples.device))
        windows = windows.reshape(samples.shape[0], 3, count, FILTER_FRAMES * FRAME_SAMPLES)
        real, imaginary = windows @ self.real, windows @ self.imaginary
        vertical, north, east = (real * real + imaginary * imaginary).unbind(dim=1)
        horizontal = north + east
        return torch.cat([vertical + _CROSSTALK * horizontal, horizontal + _CROSSTALK * vertical], dim=2)

    def _mean_energy(self, sums: Tensor, heard: Tensor, span: int) -> Tensor:
        total = sums[:, self.long_frames :] - sums[:, self.long_frames - span : -span]
        root = total.float() / heard.clamp(1, span)
        amplitude = root * root
        return amplitude * amplitude + _TINY


def _frame_filters(bands_hz: Sequence[float], steps: Sequence[int]) -> NDArray[np.complex128]:
    """One column for each band and step, which weighs the last 80 samples, oldest first."""
    span = FILTER_FRAMES * FRAME_SAMPLES
    columns = []
    for frequency_hz, count in zip(bands_hz, steps, strict=True):
        lags = [FRAME_SAMPLES * step // count for step in reversed(range(count))]
        wavelet = causal_wavelet(frequency_hz, span - max(lags))
        columns += [np.pad(wavelet, (lag, max(lags) - lag))[::-1] for lag in lags]
    return np.column_stack(columns)
