"""Checks a user's network before it trains, and runs one that cannot be exported."""

import copy
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from larzeh.errors import UsageError
from larzeh.evaluation.subjects import Subject, open_subject, torch_subject
from larzeh.export.checkpoint import (
    Description,
    export_checkpoint,
    load_checkpoint,
    save_checkpoint,
)
from larzeh.models.running import as_function
from larzeh.pickers.devices import Device
from larzeh.pickers.model_file import ModelSpec
from larzeh.pickers.registry import model_names
from larzeh.training.provenance import model_sha256

_ANY_THRESHOLDS = dict.fromkeys(("event", "P", "S", "provisional", "polarity", "second_look"), 0.5)
_BATCH = 2
_MESSAGE_LENGTH = 200


def checked_spec(model: Any, description: Description) -> ModelSpec:
    """The network's description of itself. A user's network must also give outputs of the right shapes."""
    name = description.model["_target_"]
    if missing := [key for key in ("window_samples", "logits", "spec") if not hasattr(model, key)]:
        raise UsageError(f"{name} has no {' and no '.join(missing)}; see docs/reference/architecture.md")
    spec = _call(f"{name}.spec fails", model.spec, description.name, dict(_ANY_THRESHOLDS), {})
    if not isinstance(spec, ModelSpec):
        raise UsageError(f"{name}.spec must return a ModelSpec, not {type(spec).__name__}")
    if not _is_ours(description.model):
        _check_outputs(copy.deepcopy(model).eval(), spec, name)
    return spec


@torch.no_grad()
def _check_outputs(model: Any, spec: ModelSpec, name: str) -> None:
    window = model.window_samples
    if spec.geometry.get("window_samples", window) != window:
        raise UsageError(f"{name}: its spec and its window_samples, {window}, give different windows")
    waveforms = torch.randn(_BATCH, 3, window, generator=torch.Generator().manual_seed(0))
    for method, step in (("logits", getattr(model, "curve_step", 1)), ("forward", 1)):
        failure = f"{name}.{method} fails on waveforms of shape {tuple(waveforms.shape)}"
        output = _call(failure, getattr(model, method), waveforms.clone())
        shape = tuple(output.shape) if isinstance(output, torch.Tensor) else f"a {type(output).__name__}"
        wanted = {"detector": (_BATCH,), "window": (_BATCH, 3, window // step)}.get(spec.kind, shape)
        if shape != wanted:
            meaning = "one value a window" if spec.kind == "detector" else "batch; event, P and S; samples"
            raise UsageError(f"{name}.{method} gives {shape}, but must give {wanted}: {meaning}")
        if not output.isfinite().all():
            raise UsageError(f"{name}.{method} gives NaN or infinity on plain noise")
    if output.min() < 0 or output.max() > 1:
        raise UsageError(f"{name}.forward must give probabilities, from 0 to 1; apply a sigmoid")


def export_problem(model: Any, description: Description) -> str | None:
    """Why a user's network cannot be exported, if a trial fails."""
    if _is_ours(description.model):
        return None
    with tempfile.TemporaryDirectory() as folder:
        checkpoint, output = Path(folder, "model.ckpt"), Path(folder, "model.onnx")
        save_checkpoint(model, replace(description, thresholds=dict(_ANY_THRESHOLDS)), checkpoint)
        try:
            with _silenced_output():
                export_checkpoint(checkpoint, output)
        except Exception as error:  # The tracer, the exporter and the runtime share no narrower base.
            return first_line(error).replace(f"{output}: ", "").replace(f"{checkpoint}: ", "")
    return None


@contextmanager
def _silenced_output() -> Iterator[None]:
    """When the exporter fails, its C++ code prints the whole graph."""
    sys.stdout.flush()
    with Path(os.devnull).open("w") as nowhere:
        usual = os.dup(1)
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(usual, 1)
            os.close(usual)


def _is_ours(section: Any) -> bool:
    """Whether a model's settings name only our classes, at any depth."""
    if isinstance(section, dict):
        return section.get("_target_", "larzeh.").startswith("larzeh.") and _is_ours([*section.values()])
    return not isinstance(section, list) or all(map(_is_ours, section))


def _call(failure: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:  # A user's code may raise anything.
        raise UsageError(f"{failure}: {first_line(error)}") from error


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:_MESSAGE_LENGTH]


def result_file(folder: Path) -> Path:
    """A finished run's model file, or its checkpoint if it could not be exported."""
    return folder / "model.onnx" if (folder / "model.onnx").exists() else folder / "model.ckpt"


def open_any(name: str, device: str = "cpu") -> Subject:
    """Any model to score: whatever `larzeh pick` or `detect` takes, a checkpoint, or a run's folder."""
    path = Path(name)
    if (path / "model.ckpt").is_file() and name not in model_names():
        path = result_file(path)
        name = str(path)
    return _open_checkpoint(path, device) if path.suffix == ".ckpt" else open_subject(name, device)


def _open_checkpoint(path: Path, device: str) -> Subject:
    """A checkpoint as a model to score. torch runs it, so it need not be exportable."""
    model, description = load_checkpoint(path)
    if not description.thresholds:
        raise UsageError(f"{path}: saved before any validation, so it has no thresholds; train for longer")
    provenance = {"parameters": sum(each.numel() for each in model.parameters())}
    spec = model.spec(description.name, description.thresholds, provenance)
    label = path.resolve().parent.name if path.name == "model.ckpt" else path.stem
    sha256, size_bytes, chosen = model_sha256(model, description), path.stat().st_size, Device.parse(device)
    if spec.kind != "stream":
        return torch_subject(label, sha256, spec, as_function(model, chosen), chosen, size_bytes)
    # Only the exported form of a streaming network has a state.
    with tempfile.TemporaryDirectory() as scratch:
        export_checkpoint(path, Path(scratch, "model.onnx"))
        exported = open_subject(str(Path(scratch, "model.onnx")), device)
    return replace(exported, label=label, sha256=sha256, spec=spec, size_bytes=size_bytes)
