"""A SeisBench model to a model file that runs without torch."""

from pathlib import Path

import torch

from larzeh.errors import UsageError
from larzeh.export.writer import write_model
from larzeh.peers.network import Peer
from larzeh.pickers.model_file import ModelSpec


def export_seisbench(name: str, output: str | Path) -> ModelSpec:
    """Write `seisbench:CLASS:NAME_OR_PATH` as ONNX, with its filter, normalisation and defaults inside."""
    if Path(output).exists() and {".pt", ".json"} & set(Path(output).suffixes):
        raise UsageError(f"{output}: that may be SeisBench's own weights; give another name, ending in .onnx")
    peer = Peer(name)
    if peer.spec.kind == "detector":
        raise UsageError(
            f"{name}: only SeisBench's pickers can be exported; give this name to `larzeh detect`"
        )
    samples = peer.window_samples + 2 * peer.inputs.context_samples
    example = torch.randn(2, 3, samples, generator=torch.Generator().manual_seed(0))
    write_model(peer, peer.spec, (example,), Path(output))
    return peer.spec
