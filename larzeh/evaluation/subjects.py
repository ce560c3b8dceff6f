"""Any model that can be named, in the one form that benchmarks and calibration need."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from larzeh import __version__
from larzeh.pickers.detector import Detector, file_detector
from larzeh.pickers.devices import Device
from larzeh.pickers.model_file import ModelSpec, model_path, open_model
from larzeh.pickers.protocol import Picker
from larzeh.pickers.registry import file_picker, load_picker
from larzeh.pickers.windowed import WindowedPicker
from larzeh.pickers.windows import Network


@dataclass(frozen=True)
class Subject:
    """A classical picker has no `spec`, no size and no thresholds."""

    label: str
    sha256: str
    runtime: str
    load: Callable[[Mapping[str, float]], Picker]
    """A new picker or detector, with these of its thresholds (P, S, event) replaced."""
    spec: ModelSpec | None = None
    size_bytes: int | None = None

    @property
    def is_detector(self) -> bool:
        return self.spec is not None and self.spec.kind == "detector"

    @property
    def has_event_curve(self) -> bool:
        return self.spec is not None and bool(self.spec.provenance.get("event_curve", True))

    @property
    def thresholds(self) -> dict[str, float]:
        stored = self.spec.thresholds if self.spec else {}
        return {key: stored[key] for key in ("P", "S", "event") if key in stored}


def open_subject(name: str, device: str = "cpu") -> Subject:
    """A network runs on `device`, and a classical picker on the CPU."""
    chosen = Device.parse(device)
    if name.startswith("seisbench:"):
        return _peer(name, chosen)
    return _model_file(name, device) if model_path(name).is_file() else _classical(name)


def torch_subject(
    label: str, sha256: str, spec: ModelSpec, network: Network, device: Device, size_bytes: int
) -> Subject:
    def load(thresholds: Mapping[str, float]) -> Picker:
        if spec.kind == "detector":
            return Detector(spec, network, thresholds.get("event"), device=device)
        return WindowedPicker(spec, network, _parameters(thresholds), device=device)

    return Subject(label, sha256, f"torch on {device.kind}", load, spec, size_bytes)


def _parameters(thresholds: Mapping[str, float]) -> dict[str, Any]:
    return {f"{key.lower()}_threshold": value for key, value in thresholds.items()}


def _model_file(name: str, device: str) -> Subject:
    file = open_model(name, device=device)

    def load(thresholds: Mapping[str, float]) -> Picker:
        if file.spec.kind == "detector":
            return file_detector(file, thresholds.get("event"))
        return file_picker(file, _parameters(thresholds))

    runtime = f"ONNX Runtime on {file.device.kind}"
    # Every training run calls its file model.onnx.
    label = file.path.resolve().parent.name if file.path.name == "model.onnx" else file.path.stem
    return Subject(label, file.sha256, runtime, load, file.spec, file.path.stat().st_size)


def _classical(name: str) -> Subject:
    digest = hashlib.sha256(f"{name} {type(load_picker(name)).__module__} {__version__}".encode()).hexdigest()
    return Subject(name, digest, "classical", lambda _: load_picker(name))


def _peer(name: str, device: Device) -> Subject:
    import torch

    from larzeh.models.running import as_function
    from larzeh.peers.network import Peer

    # Speeds are those of one thread.
    torch.set_num_threads(1)
    peer = Peer(name)
    size_bytes = sum(tensor.nbytes for tensor in peer.model.state_dict().values())
    return torch_subject(
        peer.spec.name, peer.sha256, peer.spec, as_function(peer, device), device, size_bytes
    )
