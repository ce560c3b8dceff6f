"""Checkpoints: weights, and what rebuilds their model. They hold no code, and load with `weights_only`."""

import math
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object
from torch import nn

from larzeh.errors import UsageError
from larzeh.export.writer import write_model
from larzeh.files import atomic_path
from larzeh.pickers.model_file import WEIGHTS, ModelSpec

FORMAT_VERSION = 1
DESCRIPTION_KEY = "larzeh"
_PREFIX = "model."


@dataclass
class Description:
    name: str
    model: dict[str, Any]
    """`_target_`, the model's class, and its arguments."""
    provenance: dict[str, Any] = field(default_factory=dict)
    thresholds: dict[str, float] = field(default_factory=dict)
    dev_metrics: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}


def build_model(config: dict[str, Any]) -> Any:
    """Only a torch module is built, so a checkpoint cannot name some other function to be called."""
    arguments = dict(config)
    kind = get_object(arguments.pop("_target_"))
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise TypeError(f"{config['_target_']} is not a torch module")
    return kind(**arguments)


def checkpoint_path(source: str | os.PathLike[str]) -> Path:
    """A shipped model's checkpoint, a run's, or else the path as given."""
    if str(source) in (path.stem for path in WEIGHTS.glob("*.ckpt")):
        return WEIGHTS / f"{source}.ckpt"
    path = Path(source).expanduser()
    if path.is_dir():
        return path / "model.ckpt" if (path / "model.ckpt").exists() else path / "last.ckpt"
    return path


def load_checkpoint(source: str | os.PathLike[str]) -> tuple[Any, Description]:
    path = checkpoint_path(source)
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, PermissionError) as error:
        raise UsageError(f"{path}: cannot read the checkpoint ({error.strerror})") from error
    except Exception as error:  # torch's unpickler fails in many ways.
        raise UsageError(f"{path}: damaged, or not a checkpoint; give one from `larzeh train`") from error
    if not isinstance(stored, dict) or DESCRIPTION_KEY not in stored:
        raise UsageError(f"{path}: not a Larzeh checkpoint; give one from `larzeh train`")
    try:
        fields = dict(stored[DESCRIPTION_KEY])
        version = fields.pop("format_version")
        if version <= FORMAT_VERSION:
            description = Description(**fields)
            model = build_model(description.model)
            model.load_state_dict({k.removeprefix(_PREFIX): v for k, v in stored["state_dict"].items()})
            return model.eval(), description
    except (KeyError, TypeError, ValueError, ImportError, RuntimeError) as error:
        raise UsageError(f"{path}: its model cannot be rebuilt ({error})") from error
    raise UsageError(
        f"{path}: checkpoint format {version} is newer than this Larzeh reads ({FORMAT_VERSION}); upgrade it"
    )


def save_checkpoint(model: nn.Module, description: Description, path: Path) -> None:
    weights = {_PREFIX + name: value.cpu() for name, value in model.state_dict().items()}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save({DESCRIPTION_KEY: description.to_dict(), "state_dict": weights}, file)


def export_checkpoint(source: str | os.PathLike[str], output: str | os.PathLike[str]) -> ModelSpec:
    model, description = load_checkpoint(source)
    if not description.thresholds:
        raise UsageError(f"{source}: saved before any validation, so it has no thresholds; train for longer")
    scores = {
        name: round(value, 4) for name, value in description.dev_metrics.items() if math.isfinite(value)
    }
    parameters = sum(each.numel() for each in model.parameters())
    provenance = {**description.provenance, "parameters": parameters, "dev": scores}
    spec = model.spec(description.name, description.thresholds, provenance)
    example = _example(model.window_samples)
    if spec.kind == "stream":
        graph = model.graph().eval()
        with torch.no_grad():
            _, pending, state = graph(_example(1003), *graph.start(len(example)))
        write_model(graph, spec, (example, pending, state), Path(output))
    else:
        write_model(model, spec, (example,), Path(output))
    return spec


def _example(samples: int) -> torch.Tensor:
    """Noise with an onset in it, so that the parity check sees curves that move."""
    clock = torch.arange(samples) - samples // 3
    envelope = 1 + 30 * (clock > 0) * torch.exp(-clock.abs() / 300)
    return torch.randn(2, 3, samples, generator=torch.Generator().manual_seed(0)) * envelope
