"""A torch module as a picker's or a detector's network."""

import torch
from torch import nn

from larzeh.errors import UsageError
from larzeh.pickers.devices import Device
from larzeh.pickers.windows import Network, Samples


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
