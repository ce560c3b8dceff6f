"""Networks such as a user might write, sound and faulty, that train in milliseconds."""

import torch

from larzeh.pickers.model_file import ModelSpec


class Tiny(torch.nn.Conv1d):
    window_samples = 1000

    def __init__(self):
        super().__init__(3, 3, 5, padding=2)

    def logits(self, waveforms):
        levels = (waveforms / (waveforms.std(dim=(1, 2), keepdim=True) + 1e-9)).abs()
        return super().forward(torch.nn.functional.dropout(levels, 0.1, self.training)) - 4

    def forward(self, waveforms):
        return self.logits(waveforms).sigmoid()

    def spec(self, name, thresholds, provenance):
        sizes = {"window_samples": 1000, "hop_samples": 1000}
        return ModelSpec("window", name, thresholds, sizes, provenance=provenance)


class TimeFirst(Tiny):
    def logits(self, waveforms):
        return super().logits(waveforms).mT


class HalfRate(Tiny):
    def logits(self, waveforms):
        return super().logits(waveforms)[:, :, ::2]


class NoSigmoid(Tiny):
    def forward(self, waveforms):
        return self.logits(waveforms)


class OneChannel(Tiny):
    def logits(self, waveforms):
        return super().logits(waveforms[:, :1])


class NoLogits(torch.nn.Identity):
    window_samples = 1000


class Spectral(Tiny):
    """The exporter has no Fourier transform."""

    def logits(self, waveforms):
        return super().logits(torch.fft.irfft(torch.fft.rfft(waveforms)))


class Recurrent(Tiny):
    def __init__(self):
        super().__init__()
        self.lstm = torch.nn.LSTM(3, 3, batch_first=True)

    def logits(self, waveforms):
        return super().logits(waveforms) + self.lstm(waveforms[:, :, :4].transpose(1, 2))[0][:, -1, :, None]
