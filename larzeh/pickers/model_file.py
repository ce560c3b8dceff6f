"""The model file: one ONNX graph, with all that is needed to run it in its metadata."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import onnxruntime as ort

from larzeh.errors import UsageError

FORMAT_VERSION = 1
METADATA_KEY = "larzeh"
MAX_MODEL_BYTES = 1 << 30
WEIGHTS = Path(__file__).parents[1] / "weights"
PROVIDERS = {"cpu": "CPUExecutionProvider", "cuda": "CUDAExecutionProvider"}

Kind = Literal["window", "stream", "detector"]
_GEOMETRY = {
    "window": {"window_samples", "hop_samples"},
    "detector": {"window_samples"},
    "stream": {
        "frame_samples",
        "curve_step_samples",
        "early_delay_samples",
        "late_delay_samples",
        "memory_samples",
    },
}
_THRESHOLDS = {"window": {"P", "S"}, "detector": {"event"}, "stream": {"P", "S", "provisional"}}


@dataclass(frozen=True)
class ModelSpec:
    """What a model file says about itself.

    The graph's first input is `waveforms`, (batch, 3, samples), in Z, N, E order at any scale.
    A `window` model returns `curves`, (batch, 3, samples): event, P and S. A `detector` returns
    `probability`, (batch,). A `stream` model also takes and returns a state.
    """

    kind: Kind
    name: str
    thresholds: dict[str, float]
    geometry: dict[str, int]
    rate_hz: float = 100.0
    components: str = "ZNE"
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.kind not in _GEOMETRY:
            raise ValueError(f"unknown kind {self.kind!r}")
        missing = (_GEOMETRY[self.kind] - set(self.geometry)) | (
            _THRESHOLDS[self.kind] - set(self.thresholds)
        )
        if missing:
            raise ValueError(f"no {', '.join(sorted(missing))}")
        if not all(0 < value <= 1 for value in self.thresholds.values()):
            raise ValueError("thresholds must be above 0 and at most 1")
        if not all(isinstance(value, int) and 0 <= value < 10**7 for value in self.geometry.values()):
            raise ValueError("sizes must be whole numbers of samples")
        if not all(self.geometry[key] > 0 for key in _GEOMETRY[self.kind]):
            raise ValueError("sizes must be positive")
        if self.components != "ZNE" or not (math.isfinite(self.rate_hz) and self.rate_hz > 0):
            raise ValueError("components must be ZNE and the rate positive")

    def to_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})

    @classmethod
    def from_json(cls, text: str, source: str) -> "ModelSpec":
        try:
            fields = json.loads(text)
            version = fields.pop("format_version")
            if version <= FORMAT_VERSION:
                return cls(**fields)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise UsageError(f"{source}: its metadata is damaged ({error}); export it again") from error
        raise UsageError(
            f"{source}: model format {version} is newer than this Larzeh reads ({FORMAT_VERSION}); upgrade it"
        )


@dataclass(frozen=True)
class ModelFile:
    path: Path
    spec: ModelSpec
    session: ort.InferenceSession
    sha256: str


def shipped_models() -> list[str]:
    return sorted(path.stem for path in WEIGHTS.glob("*.onnx"))


def model_path(model: str | Path) -> Path:
    """The file of a shipped model's name, or else the path as given."""
    return WEIGHTS / f"{model}.onnx" if str(model) in shipped_models() else Path(model)


def open_model(model: str | Path, threads: int = 1, device: str = "cpu") -> ModelFile:
    """Load a shipped model by name, or a model file by path."""
    path = model_path(model)
    try:
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise UsageError(f"{path}: larger than the 1 GiB that a model file may be")
        graph = path.read_bytes()
    except OSError as error:
        raise UsageError(f"{path}: cannot read the model ({error.strerror})") from error
    session = open_session(graph, str(path), threads, device)
    text = session.get_modelmeta().custom_metadata_map.get(METADATA_KEY)
    if text is None or [node.name for node in session.get_inputs()][:1] != ["waveforms"]:
        raise UsageError(f"{path}: an ONNX file, but not a Larzeh model; make one with `larzeh export`")
    return ModelFile(path, ModelSpec.from_json(text, str(path)), session, hashlib.sha256(graph).hexdigest())


def open_session(graph: bytes, source: str, threads: int = 1, device: str = "cpu") -> ort.InferenceSession:
    provider = PROVIDERS.get(device)
    if provider is None:
        raise UsageError(f"unknown device {device!r}; choose cpu or cuda")
    no_device = UsageError(f"device {device} is not available; it needs a GPU and onnxruntime-gpu")
    if provider not in ort.get_available_providers():
        raise no_device
    if threads < 1:
        raise UsageError(f"threads must be at least 1, not {threads}")
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    options.log_severity_level = 4
    # Idle threads that spin would burn a station's power between packets.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    try:
        session = ort.InferenceSession(graph, options, providers=[provider], enable_fallback=False)
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        if device != "cpu":
            open_session(graph, source)
            raise no_device from error
        raise UsageError(
            f"{source}: damaged, or not an ONNX model; copy it again, or make one with `larzeh export`"
        ) from error
    if session.get_providers()[0] != provider:
        raise no_device
    return session
