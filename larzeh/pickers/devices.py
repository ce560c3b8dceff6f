"""ONNX Runtime sessions on a CPU or a GPU. A device that cannot be used is an error, never a fall back."""

import io
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, NamedTuple

from larzeh.errors import UsageError

if TYPE_CHECKING:
    from onnxruntime import InferenceSession, SessionOptions

CUDA_PROVIDER = "CUDAExecutionProvider"
# Runs on the CPU all that a GPU would: its graph, its batches and its shared session. It is for tests.
CPU_AS_GPU = "cpu-as-gpu"


class Device(NamedTuple):
    kind: str
    number: int = 0

    @classmethod
    def parse(cls, text: str) -> "Device":
        """`cpu`, `cuda`, or `cuda:N` for one of several GPUs."""
        found = re.fullmatch(rf"(cpu|{CPU_AS_GPU})|cuda(?::([0-9]{{1,3}}))?", str(text).strip().lower())
        if not found:
            raise UsageError(f"unknown device {text!r}; choose cpu, cuda, or cuda:N for GPU number N")
        return cls(found[1]) if found[1] else cls("cuda", int(found[2] or 0))

    def __str__(self) -> str:
        return f"cuda:{self.number}" if self.kind == "cuda" else self.kind

    @property
    def is_gpu(self) -> bool:
        return self.kind != "cpu"

    @property
    def hardware(self) -> str:
        return "cuda" if self.kind == "cuda" else "cpu"

    @property
    def batch_windows(self) -> int:
        """A CPU is fastest while a batch stays in its cache."""
        return 128 if self.is_gpu else 8

    @property
    def batch_samples(self) -> int:
        """How many samples of all sensors are worth gathering for a call, which costs a GPU milliseconds."""
        return 1 << 20 if self.is_gpu else 0


CPU = Device("cpu")


def checked_threads(threads: int) -> int:
    if threads < 1:
        raise UsageError(f"threads must be at least 1, not {threads}")
    return threads


def open_session(graph: bytes, source: str, threads: int = 1, device: Device = CPU) -> "InferenceSession":
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    options.log_severity_level = 4
    # Idle threads that spin would burn a station's power between packets.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if device.hardware == "cuda":
        return _on_gpu(graph, options, device)
    try:
        return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"], enable_fallback=False)
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        raise UsageError(
            f"{source}: damaged, or not an ONNX model; copy it again, or make one with `larzeh export`"
        ) from error


def _on_gpu(graph: bytes, options: "SessionOptions", device: Device) -> "InferenceSession":
    import onnxruntime

    if CUDA_PROVIDER not in onnxruntime.get_available_providers():
        raise UsageError("device cuda is not available; it needs a GPU and onnxruntime-gpu")
    if hasattr(onnxruntime, "preload_dlls"):
        # Finds the CUDA libraries that pip installed. It prints, and picks may be going to standard output.
        with redirect_stdout(io.StringIO()):
            onnxruntime.preload_dlls()
    # TF32 keeps 10 bits of a number, which is enough to move picks. cuDNN's default search for the best
    # algorithm takes longer than a short run.
    settings = {"device_id": str(device.number), "use_tf32": "0", "cudnn_conv_algo_search": "HEURISTIC"}
    with _native_log() as reasons:
        try:
            providers = [(CUDA_PROVIDER, settings)]
            session = onnxruntime.InferenceSession(graph, options, providers, enable_fallback=False)
            if session.get_providers()[0] == CUDA_PROVIDER:
                return session
        except Exception as error:  # ONNX Runtime's errors share no narrower base.
            reasons.append(str(error))
    reason = " ".join(re.sub(r"\x1b\[[0-9;]*m", "", " ".join(reasons)).split()) or "no reason was given"
    raise UsageError(f"device {device} is not available: {reason}")


@contextmanager
def _native_log() -> Iterator[list[str]]:
    """Collects standard error. When a CUDA library is missing, ONNX Runtime says so only there."""
    lines: list[str] = []
    with tempfile.TemporaryFile() as log:
        original = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield lines
        finally:
            os.dup2(original, 2)
            os.close(original)
            log.seek(0)
            lines.append(log.read().decode(errors="replace"))
