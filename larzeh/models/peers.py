"""SeisBench's networks as plain modules that take Z, N, E at any scale, with their preprocessing inside."""

from collections.abc import Mapping
from fnmatch import fnmatch
from typing import Any

import numpy as np
import obspy
import seisbench.models as sbm
import torch
from torch import Tensor, nn
from torch.nn import functional

from larzeh.pickers.model_file import ModelSpec

_SOURCE_ROW = {"Z": 0, "N": 1, "1": 1, "E": 2, "2": 2}
# SeisBench adds 1e-10 before it divides, which ground motion in m/s does not dwarf.
_WORKING_PEAK = 1e4
_RESPONSE_FLOOR = 1e-6
_RARE_LOGIT = -4.0


class StreamFilter(nn.Module):
    """An ObsPy filter as a convolution with its impulse response, which ONNX can hold."""

    response: Tensor

    def __init__(self, arguments: Any, keywords: Mapping[str, Any], samples: int, rate_hz: float) -> None:
        super().__init__()
        self.both_ways = bool(keywords.get("zerophase"))
        impulse = obspy.Trace(np.eye(1, samples)[0], {"sampling_rate": rate_hz})
        response = impulse.filter(*arguments, **{**keywords, "zerophase": False}).data
        taps = np.flatnonzero(np.abs(response) > _RESPONSE_FLOOR * np.abs(response).max())[-1] + 1
        self.taps = int(taps)
        self.register_buffer("response", torch.tensor(response[:taps].copy()).float().view(1, 1, -1), False)

    def forward(self, samples: Tensor, recorded: Tensor) -> Tensor:
        """Each pass starts at rest where the record does, as ObsPy's do."""
        padded = functional.pad(samples * recorded, (self.taps - 1, 0))
        samples = functional.conv1d(padded, self.response.flip(-1))
        if self.both_ways:
            samples = functional.conv1d(functional.pad(samples * recorded, (0, self.taps - 1)), self.response)
        return samples


class Inputs(nn.Module):
    """What SeisBench does to a stream before it cuts windows. A hydrophone's channel is zeros.

    Given more than a window, it keeps the middle, where its filter has settled as it would on a stream.
    NaN marks what lies beyond the record.
    """

    def __init__(self, model: sbm.WaveformModel) -> None:
        super().__init__()
        self.window_samples: int = model.in_samples
        self.rows = [_SOURCE_ROW.get(code) for code in model.component_order]
        self.filters = nn.ModuleList(_filters(model, code) for code in model.component_order)
        self.context_samples = max(
            sum(step.taps for step in each.modules() if isinstance(step, StreamFilter))
            for each in self.filters
        )

    def forward(self, waveforms: Tensor) -> Tensor:
        recorded = ~waveforms.isnan()
        waveforms = torch.where(recorded, waveforms, 0)
        peak = waveforms.abs().amax(dim=(1, 2), keepdim=True)
        waveforms = waveforms / peak.clamp_min(1e-30) * _WORKING_PEAK
        spare = (int(waveforms.shape[2]) - self.window_samples) // 2
        middle = slice(spare, spare + self.window_samples)
        waveforms = waveforms - waveforms[:, :, middle].mean(dim=2, keepdim=True)
        components = []
        for row, filters in zip(self.rows, self.filters, strict=True):
            samples = waveforms[:, :1] * 0 if row is None else waveforms[:, row : row + 1]
            for step in filters.children():
                samples = step(samples, recorded[:, :1].float())
            components.append(samples)
        return torch.cat(components, dim=1)[:, :, middle]


def _filters(model: sbm.WaveformModel, component: str) -> nn.ModuleList:
    arguments, keywords = model.filter_args, model.filter_kwargs
    if component not in _SOURCE_ROW:
        chosen = []
    elif isinstance(arguments, dict):
        chosen = [(arguments[key], keywords[key]) for key in arguments if fnmatch(f"HH{component}", key)]
    else:
        chosen = [(arguments or (), keywords or {})] if arguments or keywords else []
    return nn.ModuleList(StreamFilter(*each, model.in_samples, model.sampling_rate) for each in chosen)


class _Trainable(nn.Module):
    """An untrained peer under the contract of Larzeh's own models, so that both get the same training."""

    def __init__(self, network: sbm.WaveformModel, heads: list[nn.Module]) -> None:
        super().__init__()
        self.network, self.inputs = network, Inputs(network)
        self.window_samples: int = network.in_samples
        for head in heads:
            nn.init.constant_(head.get_parameter("bias"), _RARE_LOGIT)

    def logits(self, waveforms: Tensor) -> Tensor:
        with torch.autocast(waveforms.device.type, enabled=False):
            prepared = self.network.annotate_batch_pre(self.inputs(waveforms), {})
        outputs = self.network(prepared, logits=True)
        return torch.stack(outputs, dim=1) if isinstance(outputs, tuple) else outputs

    def forward(self, waveforms: Tensor) -> Tensor:
        return torch.sigmoid(self.logits(waveforms))

    def spec(self, name: str, thresholds: dict[str, float], provenance: dict[str, Any]) -> ModelSpec:
        geometry = {"window_samples": self.window_samples, "hop_samples": self.window_samples // 2}
        return ModelSpec("window", name, thresholds, geometry, provenance=provenance)


class PhaseNet(_Trainable):
    """Zhu and Beroza 2019. Its three outputs are read as event, P and S in place of a softmax."""

    def __init__(self, filter_factor: int = 1) -> None:
        network = sbm.PhaseNet(component_order="ZNE", filter_factor=filter_factor)
        super().__init__(network, [network.out])


class EQTransformer(_Trainable):
    """Mousavi et al. 2020, with the band-pass of 1 to 45 Hz that its authors apply."""

    def __init__(self, lstm_blocks: int = 3, drop_rate: float = 0.1) -> None:
        network = sbm.EQTransformer(
            component_order="ZNE",
            lstm_blocks=lstm_blocks,
            drop_rate=drop_rate,
            filter_args=["bandpass"],
            filter_kwargs={"freqmin": 1, "freqmax": 45, "corners": 2, "zerophase": True},
        )
        super().__init__(network, list(network.pick_convs))
