"""Any model that can be named, in the one form that benchmarks and calibration need."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from larzeh.pickers.detector import load_detector
from larzeh.pickers.model_file import ModelSpec, model_path, open_model
from larzeh.pickers.protocol import Picker
from larzeh.pickers.registry import load_picker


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
    if name.startswith("seisbench:"):
        return _peer(name, device)
    return _model_file(name, device) if model_path(name).is_file() else _classical(name, device)


def _parameters(thresholds: Mapping[str, float]) -> dict[str, Any]:
    return {f"{key.lower()}_threshold": value for key, value in thresholds.items()}


def _model_file(name: str, device: str) -> Subject:
    file = open_model(name, device=device)

    def load(thresholds: Mapping[str, float]) -> Picker:
        if file.spec.kind == "detector":
            return load_detector(name, device=device, threshold=thresholds.get("event"))
        return load_picker(name, device=device, parameters=_parameters(thresholds))

    runtime = f"ONNX Runtime on {device}"
    # Every training run calls its file model.onnx.
    label = file.path.resolve().parent.name if file.path.name == "model.onnx" else file.path.stem
    return Subject(label, file.sha256, runtime, load, file.spec, file.path.stat().st_size)


def _classical(name: str, device: str) -> Subject:
    picker = load_picker(name, device=device)
    digest = hashlib.sha256(f"{name} {type(picker).__module__} {version('larzeh')}".encode()).hexdigest()
    return Subject(name, digest, "classical", lambda _: load_picker(name, device=device))


def _peer(name: str, device: str) -> Subject:
    from larzeh.peers.network import Peer
    from larzeh.peers.picker import as_function
    from larzeh.pickers.detector import Detector
    from larzeh.pickers.windowed import WindowedPicker

    peer = Peer(name)
    network = as_function(peer, device=device)

    def load(thresholds: Mapping[str, float]) -> Picker:
        if peer.spec.kind == "detector":
            return Detector(peer.spec, network, thresholds.get("event"))
        return WindowedPicker(peer.spec, network, _parameters(thresholds))

    size_bytes = sum(tensor.nbytes for tensor in peer.model.state_dict().values())
    return Subject(peer.spec.name, peer.sha256, f"torch on {device}", load, peer.spec, size_bytes)
