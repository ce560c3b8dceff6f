"""The model file: one ONNX graph, with all that is needed to run it in its metadata."""

import base64
import hashlib
import json
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import onnxruntime as ort
from numpy.typing import NDArray

from larzeh.errors import LarzehError, UsageError
from larzeh.pickers.devices import CPU, Device, checked_threads, open_session
from larzeh.pickers.outputs import CURVES

FORMAT_VERSION = 2
METADATA_KEY = "larzeh"
# The small networks that a picker's file may hold, each under the metadata key larzeh.KIND.
INNER_KINDS = ("polarity", "second_look")
MAX_MODEL_BYTES = 1 << 30
_MODELS_KEPT = 8
WEIGHTS = Path(__file__).parents[1] / "weights"

Kind = Literal["window", "stream", "detector", "polarity", "second_look"]
_GEOMETRY = {
    "window": {"window_samples", "hop_samples"},
    "detector": {"window_samples"},
    "polarity": {"window_samples", "onset_samples"},
    "second_look": {"window_samples", "onset_samples"},
    "stream": {
        "frame_samples",
        "curve_step_samples",
        "early_delay_samples",
        "late_delay_samples",
        "memory_samples",
    },
}
_THRESHOLDS = {
    "window": {"P", "S"},
    "detector": {"event"},
    "stream": {"P", "S", "provisional"},
    "polarity": {"polarity"},
    "second_look": {"second_look"},
}
TIMING_TERMS = ("constant", "probability", "rise", "log_frequency")


@dataclass(frozen=True)
class ModelSpec:
    """What a model file says about itself.

    The graph's first input is `waveforms`, (batch, 3, samples), in Z, N, E order at any scale.
    A `window` model returns `curves`, (batch, outputs, samples). A `detector` returns `probability`,
    (batch,), and so does a `polarity` model; a `second_look`'s is (batch, 2), for a P and for an S.
    A `stream` model also takes and returns a state.
    """

    kind: Kind
    name: str
    thresholds: dict[str, float]
    geometry: dict[str, int]
    rate_hz: float = 100.0
    components: str = "ZNE"
    provenance: dict[str, Any] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()
    """The names of the rows of `curves`. By default they are event, P, S and a stream's provisional."""
    uncertainty: dict[str, dict[str, float]] = field(default_factory=dict)
    """For each phase, the weights of the terms that add up to the logarithm of a pick's uncertainty."""

    def __post_init__(self) -> None:
        if self.kind not in _GEOMETRY:
            raise ValueError(f"unknown kind {self.kind!r}")
        object.__setattr__(self, "outputs", tuple(self.outputs) or CURVES[self.kind])
        missing = (
            (_GEOMETRY[self.kind] - set(self.geometry))
            | (_THRESHOLDS[self.kind] - set(self.thresholds))
            | {f"output named {name}" for name in CURVES[self.kind] if self.outputs.count(name) != 1}
        )
        if missing:
            raise ValueError(f"no {', '.join(sorted(missing))}")
        if not all(0 < value <= 1 for value in self.thresholds.values()):
            raise ValueError("thresholds must be above 0 and at most 1")
        if not all(isinstance(value, int) and 0 <= value < 10**7 for value in self.geometry.values()):
            raise ValueError("sizes must be whole numbers of samples")
        if not all(self.geometry[key] > 0 for key in _GEOMETRY[self.kind]):
            raise ValueError("sizes must be positive")
        terms = [term for weights in self.uncertainty.values() for term in weights.items()]
        if not all(name in TIMING_TERMS and math.isfinite(weight) for name, weight in terms):
            raise ValueError(f"uncertainty takes a finite weight for any of {', '.join(TIMING_TERMS)}")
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
    content: bytes = field(repr=False)
    device: Device
    polarity: "ModelFile | None" = None
    """The small network inside a picker's file that tells first motions. It always runs on the CPU."""
    second_look: "ModelFile | None" = None
    """The one that tells which picks were no earthquake. It does too."""

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @cached_property
    def with_byte_state(self) -> "ModelFile | None":
        """The same streaming model with the codes in its state as an input of their own, if it can be."""
        from larzeh.pickers.byte_state import with_byte_state

        graph = None if self.device.is_gpu else with_byte_state(self.content)
        threads = self.session.get_session_options().intra_op_num_threads
        return replace(self, session=open_session(graph, str(self.path), threads)) if graph else None

    @property
    def can_keep_state(self) -> bool:
        """Whether a stream's state is worth leaving on the device between calls."""
        return self.device.is_gpu

    def run_windows(self, output: str, windows: NDArray[np.float32]) -> NDArray[np.float32]:
        """A GPU always gets a full batch, since cuDNN plans every convolution anew when a shape changes."""
        count, missing = len(windows), self.device.batch_windows - len(windows)
        if self.device.is_gpu and missing > 0:
            windows = np.pad(windows, ((0, missing), (0, 0), (0, 0)))
        return self.run([output], {"waveforms": windows})[0][:count]

    def run(self, outputs: list[str], inputs: dict[str, Any]) -> Any:
        with self.running():
            return self.session.run(outputs, inputs)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Names this file in whatever error ONNX Runtime raises."""
        try:
            yield
        except Exception as error:  # ONNX Runtime's errors share no narrower base.
            remedy = f"see that {self.device} has memory free" if self.device.is_gpu else "export it again"
            raise UsageError(f"{self.path}: the model does not run ({error}); {remedy}") from error


def shipped_models() -> list[str]:
    return sorted(path.stem for path in WEIGHTS.glob("*.onnx"))


def model_path(model: str | Path) -> Path:
    """The file of a shipped model's name, or else the path as given."""
    return WEIGHTS / f"{model}.onnx" if str(model) in shipped_models() else Path(model)


def open_model(model: str | Path, threads: int = 1, device: str = "cpu") -> ModelFile:
    """Load a shipped model by name, or a model file by path. One that is unchanged is not loaded twice."""
    chosen, threads = Device.parse(device), checked_threads(threads)
    path = model_path(model)
    try:
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise UsageError(f"{path}: larger than the 1 GiB that a model file may be")
        graph = path.read_bytes()
    except OSError as error:
        raise UsageError(f"{path}: cannot read the model ({error.strerror})") from error
    if chosen.is_gpu:
        return _kept(graph, path, 1, chosen, None)
    # A session's own threads do not survive a fork, and two callers would compete for them.
    return _kept(graph, path, threads, CPU, (os.getpid(), threading.get_ident()) if threads > 1 else None)


@lru_cache(_MODELS_KEPT)
def _kept(graph: bytes, path: Path, threads: int, device: Device, owner: object) -> ModelFile:
    # The CPU reads it first, so that a damaged file is not blamed on the GPU.
    file = _opened(graph, path, threads)
    if not device.is_gpu:
        return file
    if file.spec.kind == "stream":
        from larzeh.pickers.gpu_graph import for_gpu

        graph = for_gpu(graph)
    return replace(file, session=open_session(graph, str(path), device=device), device=device)


def _opened(graph: bytes, path: Path, threads: int = 1) -> ModelFile:
    session = open_session(graph, str(path), threads)
    metadata = session.get_modelmeta().custom_metadata_map
    if METADATA_KEY not in metadata or [node.name for node in session.get_inputs()][:1] != ["waveforms"]:
        raise UsageError(f"{path}: an ONNX file, but not a Larzeh model; make one with `larzeh export`")
    spec, inner = ModelSpec.from_json(metadata[METADATA_KEY], str(path)), {}
    for kind in () if spec.kind in INNER_KINDS else INNER_KINDS:
        if (stored := metadata.get(f"{METADATA_KEY}.{kind}")) is None:
            continue
        try:
            inner[kind] = _opened(base64.b64decode(stored), path)
        except ValueError as error:
            raise UsageError(f"{path}: its {kind} network is damaged; export it again") from error
        if (inner[kind].spec.kind, inner[kind].spec.rate_hz) != (kind, spec.rate_hz):
            raise UsageError(f"{path}: its {kind} network does not fit it; export it again")
    return ModelFile(path, spec, session, graph, CPU, **inner)


def is_model_file(path: Path) -> bool:
    try:
        open_model(path)
    except LarzehError:
        return False
    return True
