"""Checkpoints: weights, and what rebuilds their model. They hold no code, and load with `weights_only`."""

import logging
import math
import os
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object
from torch import nn

from larzeh.datasets.records import RATE_HZ
from larzeh.errors import UsageError
from larzeh.export.writer import model_bytes, write_model
from larzeh.files import atomic_path
from larzeh.models.protocol import StreamingNetwork, TrainableNetwork
from larzeh.models.stream_graph import StreamGraph
from larzeh.pickers.model_file import WEIGHTS, ModelSpec

FORMAT_VERSION = 2
DESCRIPTION_KEY = "larzeh"
_PREFIX = "model."
_HYDRA_KEYS = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")
# The most that integers may move the height of a curve's peak, on average, for the graph to be kept so.
MAX_ROUNDING_ERROR = 0.03

logger = logging.getLogger(__name__)


@dataclass
class Description:
    """What a checkpoint holds beside its weights: all that rebuilds and exports the network."""

    name: str
    model: dict[str, Any]
    """`_target_`, the model's class, and its arguments."""
    provenance: dict[str, Any] = field(default_factory=dict)
    thresholds: dict[str, float] = field(default_factory=dict)
    dev_metrics: dict[str, float] = field(default_factory=dict)
    uncertainty: dict[str, dict[str, float]] = field(default_factory=dict)
    """As in the model file. Checkpoints of format 1 have none."""

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}


def build_model(config: Any) -> Any:
    """Hydra's `instantiate` for torch modules alone, so that a checkpoint cannot name a function to call."""
    if isinstance(config, list):
        return [*map(build_model, config)]
    if not isinstance(config, dict):
        return config
    is_recursive = config.get("_recursive_", True)
    arguments = {key: build_model(value) if is_recursive else value for key, value in config.items()}
    if "_target_" not in config:
        return arguments
    kind, positional, is_partial, *_ = (arguments.pop(key, ()) for key in _HYDRA_KEYS)
    kind = get_object(kind)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise TypeError(f"{config['_target_']} is not a torch module")
    return partial(kind, *positional, **arguments) if is_partial else kind(*positional, **arguments)


def checkpoint_path(source: str | os.PathLike[str]) -> Path:
    """A shipped model's checkpoint, a run's, or else the path as given."""
    if str(source) in (path.stem for path in WEIGHTS.glob("*.ckpt")):
        return WEIGHTS / f"{source}.ckpt"
    path = Path(source).expanduser()
    if path.is_dir():
        return path / "model.ckpt" if (path / "model.ckpt").exists() else path / "last.ckpt"
    return path


def load_checkpoint(source: str | os.PathLike[str]) -> tuple[Any, Description]:
    """Load a torch module, in evaluation mode, and its description.

    Args:
        source: A checkpoint, a run's folder or a shipped model's name.

    Examples:
        >>> model, description = load_checkpoint("stream")
        >>> sorted(description.thresholds)
        ['P', 'S', 'provisional']
    """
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
            weights = stored["state_dict"].items()
            model.load_state_dict({k.removeprefix(_PREFIX): v for k, v in weights if k.startswith(_PREFIX)})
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


def export_checkpoint(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    quantise: bool = True,
    polarity: str | os.PathLike[str] | None = "polarity",
    second_look: str | os.PathLike[str] | None = None,
) -> ModelSpec:
    """Write a checkpoint as a model file. A streaming picker's layers become integers, if `quantise` is set.

    `polarity` is the checkpoint of the network that tells a picker's first motions, by default ours.
    `second_look` is that of the one that judges its picks. By default only the shipped pickers have ours,
    since another picker may be meant for signals that it would take for noise.
    """
    model, spec = _described(source)
    if second_look is None and checkpoint_path(source).parent == WEIGHTS:
        second_look = "second-look"
    inner = {}
    if spec.kind in ("stream", "window") and spec.rate_hz == RATE_HZ:
        for kind, part in (("polarity", polarity), ("second_look", second_look)):
            if part is not None:
                is_shipped = checkpoint_path(part).parent == WEIGHTS
                inner[kind] = (_shipped_inner_bytes if is_shipped else _inner_bytes)(str(part), kind)
    if spec.kind == "stream":
        graph = _stream_graph(model, quantise, str(source))
        example = _example(model.window_samples)
        with torch.no_grad():
            _, pending, state = graph(_example(1003), *graph.start(len(example)))
        write_model(graph, spec, (example, pending, state), Path(output), inner)
    else:
        example = _example(model.window_samples + 2 * spec.geometry.get("context_samples", 0))
        write_model(model, spec, (example,), Path(output), inner)
    return spec


def _inner_bytes(source: str | os.PathLike[str], kind: str) -> bytes:
    network, spec = _described(source)
    if spec.kind != kind:
        name = kind.replace("_", "-")
        raise UsageError(f"{source}: not a {name} network; train one with experiment={name}")
    return model_bytes(network, spec, [_example(network.window_samples)], str(source))


_shipped_inner_bytes = cache(_inner_bytes)


def _described(source: str | os.PathLike[str]) -> tuple[Any, ModelSpec]:
    model, description = load_checkpoint(source)
    parameters = sum(each.numel() for each in model.parameters())
    if not isinstance(model, TrainableNetwork):
        raise UsageError(f"{source}: its model needs window_samples, logits, forward and spec")
    if not description.thresholds:
        raise UsageError(f"{source}: saved before any validation, so it has no thresholds; train for longer")
    scores = {
        name: round(value, 4) for name, value in description.dev_metrics.items() if math.isfinite(value)
    }
    provenance = {**description.provenance, "parameters": parameters, "dev": scores}
    spec = model.spec(description.name, description.thresholds, provenance)
    return model, replace(spec, uncertainty=description.uncertainty or spec.uncertainty)


@torch.no_grad()
def _stream_graph(model: StreamingNetwork, quantise: bool, source: str) -> StreamGraph:
    graph = model.graph().eval()
    if not quantise or not isinstance(graph, StreamGraph):
        return graph
    if not all(each.isfinite().all() for each in graph.buffers()):
        raise UsageError(f"{source}: some weights are not finite; train again with a lower optimizer.lr")
    from larzeh.export.calibration import calibration_waveforms

    waveforms = calibration_waveforms()
    integer, checked = graph.quantised(waveforms), waveforms[::3]
    exact, rounded = (each(checked, *each.start(len(checked)))[0].amax(dim=2) for each in (graph, integer))
    if (error := float((exact - rounded).abs().mean())) <= MAX_ROUNDING_ERROR:
        return integer
    logger.warning("%s: integers would move its peaks by %.2f, so it is exported in float", source, error)
    return graph


def _example(samples: int) -> torch.Tensor:
    """Noise with an onset in it, so that the parity check sees curves that move."""
    clock = torch.arange(samples) - samples // 3
    envelope = 1 + 30 * (clock > 0) * torch.exp(-clock.abs() / 300)
    return torch.randn(2, 3, samples, generator=torch.Generator().manual_seed(0)) * envelope
