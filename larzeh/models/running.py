"""A torch module as a picker's or a detector's network."""

import torch
from torch import nn

from larzeh.errors import UsageError
from larzeh.pickers.devices import Device
from larzeh.pickers.windows import Network, Samples


def require_window(waveforms: torch.Tensor, window_samples: int) -> None:
    if not torch.jit.is_tracing() and waveforms.shape[1:] != (3, window_samples):
        raise UsageError(
            f"this network takes the shape (batch, 3, {window_samples}), not {tuple(waveforms.shape)}; "
            "larzeh.pick and larzeh.detect take any length"
        )


def as_function(module: nn.Module, device: Device) -> Network:
    """Move a module to the device, and give a function that runs it there on arrays."""
    if device.hardware == "cuda" and device.number >= torch.cuda.device_count():
        raise UsageError(f"device {device} is not available; this model needs a GPU and torch built for it")
    place = torch.device("cuda", device.number) if device.hardware == "cuda" else torch.device("cpu")
    module.to(place)

    def run(windows: Samples) -> Samples:
        with torch.inference_mode():
            return module(torch.from_numpy(windows).to(place)).float().cpu().numpy()

    return run
