"""SeisBench's models as Larzeh's pickers and detectors, run by torch."""

from collections.abc import Mapping
from typing import Any

import torch

from larzeh.errors import UsageError
from larzeh.peers.network import Peer
from larzeh.pickers.model_file import ModelSpec
from larzeh.pickers.windowed import Network, Samples, WindowedPicker


def from_name(
    name: str, threads: int = 1, device: str = "cpu", parameters: Mapping[str, Any] | None = None
) -> WindowedPicker:
    peer = Peer(name)
    if peer.spec.kind == "detector":
        raise UsageError(f"{name} detects earthquakes but picks no phases; use it with `larzeh detect`")
    return WindowedPicker(peer.spec, as_function(peer, threads, device), parameters or {})


def as_function(peer: Peer, threads: int = 1, device: str = "cpu") -> Network:
    if device not in ("cpu", "cuda"):
        raise UsageError(f"unknown device {device!r}; choose cpu or cuda")
    if device == "cuda" and not torch.cuda.is_available():
        raise UsageError("device cuda is not available; a SeisBench model needs a GPU and torch built for it")
    if threads < 1:
        raise UsageError(f"threads must be at least 1, not {threads}")
    torch.set_num_threads(threads)
    peer.to(device)

    def run(windows: Samples) -> Samples:
        with torch.inference_mode():
            return peer(torch.from_numpy(windows).to(device)).cpu().numpy()

    return run


def detector_from_name(name: str, threads: int = 1, device: str = "cpu") -> tuple[ModelSpec, Network]:
    """Any peer as a detector: a window's probability is the top of its event curve."""
    peer = Peer(name, as_detector=True)
    return peer.spec, as_function(peer, threads, device)
