"""A pretrained SeisBench picker as a network that Larzeh fine-tunes, and saves for SeisBench again."""

import copy
import json
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import seisbench.models as sbm
import torch
from torch import Tensor, nn

from larzeh.datasets.records import RATE_HZ
from larzeh.errors import UsageError
from larzeh.files import atomic_path
from larzeh.peers.loading import load_seisbench
from larzeh.peers.network import Peer
from larzeh.pickers.model_file import ModelSpec

# Keeps the logarithm of a probability that has rounded to 0 finite.
_FLOOR = 1e-9


class Pretrained(nn.Module):
    """The network keeps its own filter, normalisation and softmax, so its weights still suit SeisBench.

    `kind` names a class of `seisbench.models`. `model_args` and `default_args` are those of its JSON file.
    """

    def __init__(
        self, kind: str, model_args: dict[str, Any], default_args: dict[str, Any], docstring: str
    ) -> None:
        super().__init__()
        self.arguments = copy.deepcopy(
            {"kind": kind, "model_args": model_args, "default_args": default_args, "docstring": docstring}
        )
        network_class = getattr(sbm, kind, None)
        if not (isinstance(network_class, type) and issubclass(network_class, sbm.WaveformModel)):
            raise TypeError(f"SeisBench has no model {kind}")
        network = network_class(**copy.deepcopy(model_args))
        network.default_args = copy.deepcopy(default_args)
        self.peer = Peer(network)
        self.window_samples = self.peer.window_samples

    @classmethod
    def load(cls, name: str) -> tuple["Pretrained", str]:
        """The weights that `seisbench:CLASS:NAME_OR_PATH` names, and a short label for them."""
        network, label = load_seisbench(name)
        if Peer(network).spec.kind == "detector" or network.sampling_rate != RATE_HZ:
            raise UsageError(f"{name}: only pickers that run at {RATE_HZ:g} Hz can be fine-tuned")
        # The class's own list leaves out some arguments, such as PhaseNet's width.
        model_args = network.get_model_args() | network._weights_metadata.get("model_args", {})
        facts = [type(network).__name__, model_args, network.default_args, network.weights_docstring or ""]
        model = cls(*json.loads(json.dumps(facts)))
        model.peer.model.load_state_dict(network.state_dict())
        return model.eval(), label

    def logits(self, waveforms: Tensor) -> Tensor:
        curves = self.peer.curves(waveforms).float()
        logits = torch.log(curves + _FLOOR) - torch.log(1 - curves + _FLOOR)
        # A curve that the network does not have must not pull on those that stand in for it.
        rows = zip(logits.unbind(dim=1), self.peer.columns.values(), strict=True)
        return torch.stack([row * bool(columns) for row, columns in rows], dim=1)

    def forward(self, waveforms: Tensor) -> Tensor:
        return self.peer.curves(waveforms)

    def spec(self, name: str, thresholds: dict[str, float], provenance: dict[str, Any]) -> ModelSpec:
        credits = self.peer.spec.provenance | {"weights": self.arguments["docstring"]}
        return replace(self.peer.spec, name=name, thresholds=thresholds, provenance=credits | provenance)

    def save_as_seisbench(self, stem: Path, name: str, thresholds: Mapping[str, float]) -> None:
        """Write STEM.json and STEM.pt, which the network's class loads."""
        docstring = f"{name}, fine-tuned with Larzeh from these weights: {self.arguments['docstring']}"
        with tempfile.TemporaryDirectory() as folder:
            self.peer.model.save(Path(folder, "weights"), docstring)
            metadata = json.loads(Path(folder, "weights.json").read_bytes())
            metadata["model_args"] = self.arguments["model_args"]
            metadata["default_args"] |= {f"{phase}_threshold": thresholds[phase] for phase in "PS"}
            with atomic_path(f"{stem}.pt") as weights, atomic_path(f"{stem}.json") as description:
                shutil.copyfile(Path(folder, "weights.pt"), weights)
                description.write_text(json.dumps(metadata, indent=4), encoding="utf-8")
